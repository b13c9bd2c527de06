"""The multistart search: which fits get the next round, which are dropped, and when to end."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace

import torch

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.gauss_newton.state import GaussNewton
from torch_eki._methods.multistart.design import Design, Screening
from torch_eki._methods.multistart.local_fit import LocalFit, round_width
from torch_eki._methods.multistart.minima import Basin, recorded
from torch_eki._methods.multistart.scout import Scout
from torch_eki._methods.protocol import Report, State, Task, Verdict, Wrapper
from torch_eki._problem.noise import far_above_noise
from torch_eki._problem.problem import Problem

# Differences in Φ, in units of one datum's variance: within the first, two fits are as good
# as each other, and beyond the second, one takes the lead.
_SAME, _BETTER = 0.05, 1e-3
# A fit is dropped if its last 3 (n + 1) runs, repeated 5 times, would not bring it the lead.
_WINDOW, _HORIZON = 3, 5
# The starts that must have ended at the least loss: in any case, and to outweigh all doubt.
_FEWEST_HITS, _MOST_HITS = 5, 20
# The share of the box that may be expected to lead to minima that have not been seen.
_UNSEEN = 0.025


@dataclass(frozen=True)
class Search(Wrapper, kind="multistart/search"):
    """Each advance is one round. ``inner`` is the state of the fit that leads.

    Attributes:
        template: the local method's first state, which is moved to each start.
        design: the starts.
        size: J, the largest round unless the user gave ``workers``.
        sized: whether the user chose J, so that rounds are to be filled to it.
        fits: those under way, oldest first.
        basins: the minima so far, best first.
        first_losses: Φ at the start of each fit that has ended.
        started: how many fits have begun.
        leader: the fit with the least Φ, which is never dropped.
        doubtful: whether the leader has stalled, or leaves far more than the stated noise.
    """

    template: State
    design: Design
    size: int
    sized: bool
    fits: tuple[LocalFit, ...] = ()
    basins: tuple[Basin, ...] = ()
    first_losses: tuple[float, ...] = ()
    started: int = 0
    leader: LocalFit | None = None
    doubtful: bool = False

    def moved_to(self, centre: torch.Tensor, problem: Problem) -> State:
        return self.inner.moved_to(centre, problem)

    def begun_at(self, centre: torch.Tensor, problem: Problem) -> Search:
        first = self.template.moved_to(centre, problem)
        return replace(self, inner=first, template=first)

    def model_noise(self) -> float | None:
        """A method for noisy models would end the search, so it waits for a likely leader."""
        early = len(self.first_losses) < _MOST_HITS
        return None if self.doubtful and early else self.inner.model_noise()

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
        inner = replace(task, problem=replace(task.problem, workers=None))
        first = 0
        for fit, share in shares:
            told = fit.told(runs, slice(first, first + share), inner, self.design.seed)
            search = search._updated(told, len(told.losses) > len(fit.losses), task.problem)
            first += share
        search = replace(search, doubtful=search._in_doubt(task.problem))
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
        # Each fit under way delays the others, so unless full rounds were asked for, their
        # number grows only with the runs that have been spent already.
        eager = self.sized or problem.workers is not None
        most = math.inf if eager else 1 + (search.started - len(search.fits)) // 3
        while room and (queue or len(search.fits) < most):
            if not queue:
                search = search._with_new_fit(problem, budget)
                queue = [search.fits[-1]]
            fit = queue.pop(0)
            shares.append((fit, min(len(fit.waiting), room)))
            room -= shares[-1][1]
        return search, shares

    def _with_new_fit(self, problem: Problem, budget: float) -> Search:
        index, design, centre = self.started, self.design, self.template.estimate()
        independent = not (self.basins and index % 2)
        if independent:
            points = design.candidates(index)
        else:
            best = self.basins[0]
            points = design.redrawn(best.point, best.reach > design.widths / 2, index)
        points = problem.clip_(points.to(centre))
        if not index:
            points = torch.cat([centre[None], points])[: int(min(max(budget, 1), len(points)))]
        fit = LocalFit(index, independent, Screening(self.template, points), points)
        return replace(self, fits=(*self.fits, fit), started=index + 1)

    def _updated(self, fit: LocalFit, moved: bool, problem: Problem) -> Search:
        """With ``fit`` as it now is: in the lead, under way, at a minimum, or dropped."""
        search, state = self, fit.state
        leading = self.leader is not None and self.leader.index == fit.index
        # Gauss-Newton's Φ is not known just after its poll has found a lower point.
        moved &= not (isinstance(state, GaussNewton) and state.loss() is None)
        if moved and not leading and self._arrived(fit, problem):
            return self._ended(fit, True, problem)
        if self._leads(fit, problem):
            bare = replace(fit, waiting=fit.waiting[:0], values=None, ok=None)
            search = replace(self, inner=state, leader=bare)
            if fit.verdict is not None:
                return search._ended(fit, True, problem)
        elif fit.verdict is not None or _at_minimum(fit):
            return self._ended(fit, _at_minimum(fit), problem)
        elif isinstance(state, Scout) and state.unseeing:
            # Gauss-Newton may see more, and gets a window of its own to show it.
            fit = replace(fit, costs=(fit.costs[-1],) * len(fit.costs))
        elif moved and self._hopeless(fit, problem):
            gain = fit.losses[-3] - fit.loss
            settled = gain < _BETTER * self._unit(fit.loss, problem)
            # A scout, or an evolution strategy, pauses far from any minimum too.
            pauses = isinstance(state, Scout) or state.method() == "evolution"
            return self._ended(fit, settled and not pauses, problem)
        fits = tuple(fit if old.index == fit.index else old for old in self.fits)
        return replace(search, fits=fits)

    def _leads(self, fit: LocalFit, problem: Problem) -> bool:
        leader = self.leader
        if leader is None or leader.index == fit.index:
            return math.isfinite(fit.loss)
        if len(fit.losses) < min(len(leader.losses), 2):
            return False  # It has no standard errors yet.
        if _at_minimum(fit):
            return fit.loss < leader.loss
        return fit.loss < leader.loss - _BETTER * self._unit(leader.loss, problem)

    def _arrived(self, fit: LocalFit, problem: Problem) -> bool:
        """Whether it is in a known minimum, and no lower than the leader to speak of."""
        if not self.basins or self.leader is None:
            return False
        if fit.loss < self.leader.loss - _BETTER * self._unit(fit.loss, problem):
            return False
        point, tolerance = fit.state.estimate(), self._tolerance(fit.loss, problem)
        return any(basin.holds(point, fit.loss, tolerance) for basin in self.basins)

    def _hopeless(self, fit: LocalFit, problem: Problem) -> bool:
        if self.leader is None or (isinstance(fit.state, Scout) and fit.state.closing_in):
            return False
        window = _WINDOW * (self.design.free + 1)
        past = [i for i, cost in enumerate(fit.costs[:-2]) if fit.costs[-1] - cost >= window]
        if not past:
            return False
        then, now = min(fit.losses[: past[-1] + 1]), min(fit.losses)
        return now - _HORIZON * (then - now) > self.leader.loss + self._tolerance(now, problem)

    def _ended(self, fit: LocalFit, at_minimum: bool, problem: Problem) -> Search:
        basins = self.basins
        if at_minimum:
            new = Basin.of(fit.state, fit.loss, self.design.widths, fit.independent)
            leads = self.leader is not None and self.leader.index == fit.index
            basins = recorded(basins, new, self._tolerance(fit.loss, problem), leads)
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

    def _tolerance(self, loss: float, problem: Problem) -> float:
        """The difference in Φ between two fits that are as good as each other."""
        noise = (self.inner.model_noise() or 0.0) if problem.kind == "residuals" else 0.0
        # The model's own noise gives one run's Φ a deviation of its RMS times ‖r‖.
        jitter = 3 * noise * math.sqrt(2 * abs(loss))
        return max(_SAME * self._unit(loss, problem), problem.settings.tol or 0.0) + jitter

    def _in_doubt(self, problem: Problem) -> bool:
        leader = self.leader
        if leader is None or (leader.verdict is not None and not leader.verdict.converged):
            return True
        if problem.kind != "residuals" or not problem.noise_given:
            return False
        variance = 1 + (self.inner.model_noise() or 0.0) ** 2
        misfit = leader.loss - self.inner.penalty(problem)
        return far_above_noise(misfit / variance, problem.outputs or 1)

    def _verdict(self, problem: Problem) -> Verdict | None:
        """Set once the best minimum has been reached often, and others are unlikely.

        If N starts have had w outcomes, a share w (w + 1) / (N (N − 1)) of the box is
        expected to lead to others (Boender and Rinnooy Kan 1987).
        """
        leader = self.leader
        if leader is None or leader.verdict is None:
            return None
        tolerance = self._tolerance(leader.loss, problem)
        if any(fit.loss < leader.loss - tolerance for fit in self.fits):
            return None
        best = [basin for basin in self.basins if basin.loss <= leader.loss + tolerance]
        hits, starts = sum(basin.independent for basin in best), len(self.first_losses)
        dropped = starts > sum(basin.independent for basin in self.basins)
        outcomes = 1 + len(self.basins) - len(best) + dropped
        covered = outcomes * (outcomes + 1) <= _UNSEEN * starts * (starts - 1)
        perfect = problem.kind == "residuals" and leader.loss <= _SAME * self._unit(0, problem)
        if hits < (_FEWEST_HITS if perfect or (covered and not self.doubtful) else _MOST_HITS):
            return None
        tally = f" {hits} of {starts} independent starts ended at this loss."
        return replace(leader.verdict, message=leader.verdict.message + tally)


def _at_minimum(fit: LocalFit) -> bool:
    if fit.verdict is not None:
        return fit.verdict.converged
    return isinstance(fit.state, Scout) and fit.state.settled


def minima_of(state: State, problem: Problem) -> tuple[Basin, ...]:
    """The minima that ``state`` has found, best first, if it is a search."""
    if isinstance(state, Search):
        return state.minima(problem)
    found = minima_of(state.inner, problem) if isinstance(state, Wrapper) else ()
    point, loss = state.estimate(), state.loss()
    if not found or loss is None or not loss < found[0].loss:
        return found
    # The budget has ended, and the result is at a run that no fit has moved to yet.
    if found[0].holds(point, loss, math.inf):
        return (replace(found[0], point=point, loss=loss), *found[1:])
    return (replace(found[0], point=point, loss=loss, count=1), *found)
