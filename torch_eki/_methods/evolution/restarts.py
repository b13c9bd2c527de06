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
_GROWTH = 2  # Of the population, at each restart.
_MOST_GROWTHS = 5
_WIDENING = 1.5  # Of the first width, in case that was too small to leave a basin.
_PATIENCE = 3  # Restarts in a row that find nothing lower.
# Two ends are equally low within this share of the rise about them, and one minimum within
# this share of a unit. Both are far above a converged run's error.
_EQUAL, _SAME_PLACE = 1e-8, 1e-3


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
        width: the first run's, or the distance to the nearest other basin if that is more.
        resolution: the least difference between two minima that counts.
        done: whether the search has ended.
    """

    first: Evolution
    lowest: Minimum | None = None
    restarts: int = 0
    growths: int = 0
    fruitless: int = 0
    width: float = 1.0
    resolution: float = 0.0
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
        report = report if known is None else replace(report, loss=known)
        if report.verdict is None or loss is None:  # Noisy runs cannot be compared.
            return state, report
        state = state._ended(Minimum(inner.estimate(), loss, report.verdict), task)
        assert state.lowest is not None
        verdict = state.lowest.verdict if state.done else None
        return state, Report(report.loss, verdict=verdict)

    def _leader(self) -> Minimum | None:
        loss = self.inner.loss()
        if self.lowest is None or (loss is not None and loss < self.lowest.loss):
            return None
        return self.lowest

    def _ended(self, end: Minimum, task: Task) -> Restarts:
        """The search is over once a minimum is reached twice, or restarts cease to gain."""
        old = self.lowest
        if old is None:
            state = self._surveyed(end, task)
            return state if state.done else state._restarted(task)
        gain, units = old.loss - end.loss, self.first.variances.sqrt()
        # A tie is better evidence than a worse minimum that there is none lower.
        fruitless = self.fruitless + 1 + (gain >= -self.resolution)
        fruitless *= gain <= self.resolution
        state = replace(self, lowest=end if gain > 0 else old, fruitless=fruitless)
        again = bool(((end.point - old.point).abs() <= _SAME_PLACE * units).all())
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
            distribution=state.distribution.scaled(self.width * _WIDENING**restarts, problem),
            size=workers * math.ceil(size / workers),
            best=replace(state.best, doubt=0),
            reach=1.0,
        )
        return replace(self, inner=self.launched(state), restarts=restarts, growths=growths)

    def _surveyed(self, end: Minimum, task: Task) -> Restarts:
        """With the first minimum, and done unless Φ falls somewhere along rays from it."""
        rays, problem = self.first.distribution.sample(_RAYS // 2, task), task.problem
        rays = torch.cat([rays, -rays])[:, None] * _DISTANCES.to(rays)[:, None]
        points = end.point + rays.flatten(0, 1)
        inside = points if problem.bounds is None else problem.bounds.clip(points)
        found = losses_at(task, inside)
        rises = found.values.view(_RAYS, -1) - end.loss
        before = torch.cat([torch.zeros_like(rises[:, :1]), rises[:, :-1]], 1)
        falls = (rises < before - found.worth(end.loss, problem)) & before.isfinite()
        # Bounds bend a ray, and even a convex function may fall along the bent part.
        falls &= (inside == points).all(1).view(_RAYS, -1) | (rises < 0)
        distances = _DISTANCES[falls.any(0).cpu()].tolist()
        usual = float(rises[:, 0].nan_to_num(posinf=0).abs().median())
        return replace(
            self,
            lowest=end,
            width=max([1.0, *distances[:1]]),
            resolution=problem.settings.tol or _EQUAL * usual,
            done=not distances and end.verdict != verdicts.PLATEAU,
        )
