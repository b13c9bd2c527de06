"""The multistart search: which fits get the next round, which are dropped, and when to end."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace

import torch

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.multistart.design import Design, Screening
from torch_eki._methods.multistart.local_fit import LocalFit, round_width
from torch_eki._methods.multistart.minima import Basin, recorded
from torch_eki._methods.protocol import Report, State, Task, Verdict, Wrapper
from torch_eki._problem.problem import Problem

_SAME = 0.05
_BETTER = 1e-3
_WINDOW = 3
_HORIZON = 5
_HOP = 2
_HITS = (5, 10)
_INNER_WORKERS = None


@dataclass(frozen=True)
class Search(Wrapper, kind="multistart/search"):
    """Each advance is one round. ``inner`` is the state of the fit that leads.

    Attributes:
        template: the local method's first state, which is moved to each start.
        design: the starts.
        size: J, to which rounds are filled unless the user gave ``workers``.
        fits: those under way, oldest first.
        basins: the minima so far, best first.
        first_losses: Φ at the start of each fit that has ended.
        started: how many fits have begun.
        leader: the fit with the least Φ, which is never dropped.
    """

    template: State
    design: Design
    size: int
    fits: tuple[LocalFit, ...] = ()
    basins: tuple[Basin, ...] = ()
    first_losses: tuple[float, ...] = ()
    started: int = 0
    leader: LocalFit | None = None

    def moved_to(self, centre: torch.Tensor, problem: Problem) -> State:
        return self.inner.moved_to(centre, problem)

    def minima(self, problem: Problem) -> tuple[Basin, ...]:
        """Those found, best first. The first is at the estimate, even if its fit goes on."""
        if self.leader is None or self.leader.verdict is not None:
            return self.basins
        return self._ended(self.leader, True, problem).basins

    def advance(self, task: Task) -> tuple[State, Report]:
        search, shares = self._planned(task.problem, task.budget)
        points = torch.cat([fit.waiting[:share] for fit, share in shares])
        runs = task.run(points)
        before = self._loss_before(runs, task.problem)
        inner = replace(task, problem=replace(task.problem, workers=_INNER_WORKERS))
        first = 0
        for fit, share in shares:
            told = fit.told(runs, slice(first, first + share), inner, self.design.seed)
            search = search._updated(told, len(told.losses) > len(fit.losses), task.problem)
            first += share
        return search, Report(before, verdict=search._verdict(task.problem))

    def _loss_before(self, runs: Runs, problem: Problem) -> float:
        if self.leader is not None:
            return self.leader.loss
        # The very first run is at the estimate, unless the model fails there.
        least = min(runs.misfit(row) for row in range(len(runs.ok)))
        return (runs.misfit(0) if runs.ok[0] else least) + self.penalty(problem)

    def _planned(
        self, problem: Problem, budget: float
    ) -> tuple[Search, list[tuple[LocalFit, int]]]:
        """The next round, as fits with their numbers of runs. New ones fill it up."""
        search = self if self.fits else self._with_new_fit(problem, budget)
        lead = -1 if self.leader is None else self.leader.index
        queue = sorted(search.fits, key=lambda fit: fit.index != lead)
        room = round_width(queue[0], problem, self.size)
        if not self.started:
            room = int(min(room, max(budget, 1)))
        shares = []
        while room:
            if not queue:
                search = search._with_new_fit(problem, budget)
                queue = [search.fits[-1]]
            fit = queue.pop(0)
            shares.append((fit, min(len(fit.waiting), room)))
            room -= shares[-1][1]
        return search, shares

    def _with_new_fit(self, problem: Problem, budget: float) -> Search:
        index, design, centre = self.started, self.design, self.template.estimate()
        independent = not (self.basins and index % _HOP)
        if independent:
            points = design.candidates(index)
        else:
            best = self.basins[0]
            points = design.redrawn(best.point, best.reach > design.widths / 2, index)
        assert problem.bounds is not None
        points = problem.bounds.clip(points.to(centre))
        if not index:
            points = torch.cat([centre[None], points])[: int(min(max(budget, 1), len(points)))]
        fit = LocalFit(index, independent, Screening(self.template, points), points)
        return replace(self, fits=(*self.fits, fit), started=index + 1)

    def _updated(self, fit: LocalFit, moved: bool, problem: Problem) -> Search:
        """With ``fit`` as it now is: in the lead, under way, at a minimum, or dropped."""
        search = self
        if self._leads(fit, problem):
            bare = replace(fit, waiting=fit.waiting[:0], values=None, ok=None)
            search = replace(self, inner=fit.state, leader=bare)
            if fit.verdict is not None:
                return search._ended(fit, True, problem)
        elif fit.verdict is not None:
            return self._ended(fit, fit.verdict.converged, problem)
        elif moved and self._arrived(fit, problem):
            return self._ended(fit, True, problem)
        elif moved and self._hopeless(fit, problem):
            settled = fit.losses[-2] - fit.loss < _BETTER * self._unit(fit.loss, problem)
            return self._ended(fit, settled, problem)
        fits = tuple(fit if old.index == fit.index else old for old in self.fits)
        return replace(search, fits=fits)

    def _leads(self, fit: LocalFit, problem: Problem) -> bool:
        leader = self.leader
        if leader is None or leader.index == fit.index:
            return math.isfinite(fit.loss)
        if len(fit.losses) < min(len(leader.losses), 2):
            return False  # It has no standard errors yet.
        if fit.verdict is not None and fit.verdict.converged and leader.verdict is not None:
            return fit.loss < leader.loss
        return fit.loss < leader.loss - _BETTER * self._unit(leader.loss, problem)

    def _arrived(self, fit: LocalFit, problem: Problem) -> bool:
        point, tolerance = fit.state.estimate(), _SAME * self._unit(fit.loss, problem)
        return any(basin.holds(point, fit.loss, tolerance) for basin in self.basins)

    def _hopeless(self, fit: LocalFit, problem: Problem) -> bool:
        if self.leader is None:
            return False
        window = _WINDOW * (self.design.free + 1)
        past = [i for i, cost in enumerate(fit.costs[:-2]) if fit.costs[-1] - cost >= window]
        if not past:
            return False
        then, now = min(fit.losses[: past[-1] + 1]), min(fit.losses)
        return now - _HORIZON * (then - now) > self.leader.loss + _SAME * self._unit(
            now, problem
        )

    def _ended(self, fit: LocalFit, at_minimum: bool, problem: Problem) -> Search:
        basins = self.basins
        if at_minimum:
            new = Basin.of(fit.state, fit.loss, self.design.widths, fit.independent)
            leads = self.leader is not None and self.leader.index == fit.index
            basins = recorded(basins, new, _SAME * self._unit(fit.loss, problem), leads)
        return replace(
            self,
            fits=tuple(old for old in self.fits if old.index != fit.index),
            basins=basins,
            first_losses=self.first_losses + fit.losses[: int(fit.independent)],
        )

    def _unit(self, loss: float, problem: Problem) -> float:
        """The change in Φ that one datum's noise makes."""
        if problem.kind == "outputs":
            return 1.0
        assert self.leader is not None
        starts = self.first_losses or self.leader.losses[:1]
        if problem.kind == "scalar":
            return 2e-3 * abs(statistics.median_low(starts) - self.leader.loss)
        return max(2 * loss / (problem.outputs or 1), 1e-12 * min(starts))

    def _verdict(self, problem: Problem) -> Verdict | None:
        leader = self.leader
        if leader is None or leader.verdict is None:
            return None
        level = leader.loss + _SAME * self._unit(leader.loss, problem)
        hits = sum(basin.independent for basin in self.basins if basin.loss <= level)
        starts = len(self.first_losses)
        if hits < _HITS[hits < starts]:
            return None
        tally = f" {hits} of {starts} starts from all over the box ended at this loss."
        return replace(leader.verdict, message=leader.verdict.message + tally)


def minima_of(state: State, problem: Problem) -> tuple[Basin, ...]:
    """The minima that ``state`` has found, best first, if it is a search."""
    if isinstance(state, Search):
        return state.minima(problem)
    return minima_of(state.inner, problem) if isinstance(state, Wrapper) else ()
