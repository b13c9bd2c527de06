"""Restarts with a growing population, for a black box that has many minima.

This is IPOP (Auger and Hansen, 2005), but it begins only on evidence: Φ rises along every
ray from the minimum of a function that has no other, and a few rays cost far less than a
restart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.evolution import verdicts
from torch_eki._methods.evolution.state import Evolution
from torch_eki._methods.losses import losses_at
from torch_eki._methods.protocol import Report, State, Task, Verdict, Wrapper
from torch_eki._problem.problem import Problem

_RAYS = 4
_DISTANCES = 2 ** torch.arange(-3, 2.5, 0.5)  # Along a ray, in units of the first width.
_GROWTH = 3  # Of the population, at each restart.
_MOST_GROWTHS = 3
_WIDENING = 1.5  # Of the first width, in case that was too small to leave a basin.
_PATIENCE = 3  # Restarts in a row that find nothing lower.


@dataclass(frozen=True)
class Minimum:
    """Where a run has ended."""

    point: Tensor
    loss: float
    verdict: Verdict


@dataclass(frozen=True)
class Restarts(Wrapper, kind="evolution/restarts"):
    """Stands for the present run, or for the lowest end of an earlier one.

    Attributes:
        first: the state from which a run begins.
        restarts: how many there have been, and ``fruitless`` how many since the last gain.
        growths: how often the population has grown.
        done: whether the search has ended.
    """

    first: Evolution
    lowest: Minimum | None = None
    restarts: int = 0
    growths: int = 0
    fruitless: int = 0
    done: bool = False

    def launched(self, state: Evolution) -> State:
        """The run that begins with ``state``."""
        return state

    def evolved(self) -> bool:
        """Whether the present run has tried its population."""
        return True

    def estimate(self) -> Tensor:
        leader = self._leader()
        return self.inner.estimate() if leader is None else leader.point

    def loss(self) -> float | None:
        leader = self._leader()
        return self.inner.loss() if leader is None else leader.loss

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        inner = self.inner.moved_to(centre, problem)
        return replace(
            self, inner=inner, lowest=None, restarts=0, growths=0, fruitless=0, done=False
        )

    def advance(self, task: Task) -> tuple[State, Report]:
        known = self.loss()
        if self.done and self.lowest is not None:
            return self, Report(self.lowest.loss, verdict=self.lowest.verdict)
        inner, report = self.inner.advance(task)
        state, loss = replace(self, inner=inner), inner.loss()
        if report.verdict is None or loss is None:  # Noisy runs cannot be compared.
            return state, replace(report, loss=report.loss if known is None else known)
        state = state._ended(Minimum(inner.estimate(), loss, report.verdict), task)
        assert state.lowest is not None
        verdict = state.lowest.verdict if state.done else None
        return state, Report(report.loss if known is None else known, verdict=verdict)

    def _leader(self) -> Minimum | None:
        loss = self.inner.loss()
        if self.lowest is None or (loss is not None and loss < self.lowest.loss):
            return None
        return self.lowest

    def _ended(self, end: Minimum, task: Task) -> Restarts:
        old, problem = self.lowest, task.problem
        if old is None:
            state, done = replace(self, lowest=end), not self._has_other_minima(end, task)
        else:
            units = self.first.distribution.units(problem)
            again = bool(((end.point - old.point).abs() <= 1e-3 * units).all())
            gained = end.loss < old.loss - (problem.settings.tol or 0.0)
            fruitless = 0 if gained else self.fruitless + 1
            lowest = end if end.loss < old.loss else old
            state = replace(self, lowest=lowest, fruitless=fruitless)
            done = again or fruitless >= _PATIENCE
        return replace(state, done=True) if done else state._restarted(task)

    def _restarted(self, task: Task) -> Restarts:
        """Near the lowest minimum. A run that began on it would keep it as its best point."""
        assert self.lowest is not None
        problem, restarts = task.problem, self.restarts + 1
        around = replace(self.first.distribution, centre=self.lowest.point)
        centre = around.points_(around.sample(1, task) / 4, problem)[0]
        state, workers = self.first.moved_to(centre, problem), problem.workers or 1
        growths = self.growths + self.evolved()
        size = 1 + (state.size - 1) * _GROWTH ** min(growths, _MOST_GROWTHS)
        state = replace(
            state,
            distribution=state.distribution.scaled(_WIDENING**restarts, problem),
            size=workers * math.ceil(size / workers),
            best=replace(state.best, doubt=0),
            reach=1.0,
        )
        return replace(self, inner=self.launched(state), restarts=restarts, growths=growths)

    def _has_other_minima(self, end: Minimum, task: Task) -> bool:
        """Whether Φ falls anywhere along a few rays, or does not rise at first."""
        rays, problem = self.first.distribution.sample(_RAYS // 2, task), task.problem
        rays = torch.cat([rays, -rays])
        points = (end.point + rays[:, None] * _DISTANCES.to(rays)[:, None]).flatten(0, 1)
        inside = points if problem.bounds is None else problem.bounds.clip(points)
        found = losses_at(task, inside)
        values = found.values.view(_RAYS, -1)
        before = torch.cat([torch.full_like(values[:, :1], end.loss), values[:, :-1]], 1)
        falls = (values < before - found.worth(end.loss, problem)) & before.isfinite()
        # Bounds bend a ray, and even a convex function may fall along the bent part.
        straight = (inside == points).all(1).view(_RAYS, -1) | (values < end.loss)
        return bool((falls & straight).any()) or end.verdict == verdicts.PLATEAU
