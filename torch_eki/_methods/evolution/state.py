"""One run of the evolution strategy. A step is a generation: the centre and J − 1 draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.evolution import verdicts
from torch_eki._methods.evolution.distribution import Distribution
from torch_eki._methods.evolution.draws import Draws, normal_scores
from torch_eki._methods.evolution.record import Best, Trend
from torch_eki._methods.losses import Losses, losses_at, same_loss
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._methods.subspace.verdicts import FLAT, HELD, NOISE_LIMIT
from torch_eki._parts.convergence import negligible
from torch_eki._problem.problem import Problem, Start

# Half of the members beat the centre if they see only a slope or noise, and under a tenth
# do at the widths that train best. A share above this widens them.
_SUCCESS = 0.3
# The most that plateaus and noise widen them, over the width of the first step. More
# widening under noise drives the units of a control policy into saturation.
_WIDEST_FLAT, _WIDEST_NOISY = 10, 1.5
_DOUBLINGS = 20  # A loss that is flat at a million times the first width is just flat.
_HALVINGS = 8  # The most, about a start that has been trained already.
_IDLE_WINDOWS = 4  # Two thirds of a noisy run must have gained nothing before it ends.


def default_size(n: int, problem: Problem) -> int:
    """The centre, and the 4 + 3 ln n members of CMA-ES in pairs, filled up to the workers."""
    size, workers = 1 + 2 * math.ceil(2 + int(3 * math.log(n)) / 2), problem.workers or 1
    return workers * math.ceil(size / workers)


@dataclass(frozen=True)
class Evolution(State, kind="evolution"):
    """The distribution of the members, and the evidence about Φ.

    The estimate is the best point if Φ is repeatable, and otherwise the centre.

    Attributes:
        size: J.
        seed: of the draws that ``members`` shows.
        variances: ``(n,)``, the squares of the distribution's units.
        reach: the width of the first step, or 0 before it.
        success: the recent share of members that beat the centre.
        twin_product: the recent mean of ``Draws.twin_product``.
        ensemble: the user's, until the first step.
    """

    distribution: Distribution
    size: int
    seed: int
    variances: Tensor
    best: Best
    trend: Trend = Trend()  # noqa: RUF009
    generation: int = 0
    reach: float = 0.0
    success: float = _SUCCESS
    twin_product: float = 0.0
    verdict: Verdict | None = None
    ensemble: Tensor | None = None

    @classmethod
    def begin(cls, start: Start, problem: Problem, generator: torch.Generator) -> Evolution:
        """The first state."""
        distribution = Distribution.of(start, problem)
        seed = int(torch.randint(2**31, (), generator=generator))
        variances, best = distribution.units(problem).double().square(), Best(start.centre)
        return cls(distribution, start.size, seed, variances, best, ensemble=start.ensemble)

    def estimate(self) -> Tensor:
        if self.best.repeatable:
            return self.best.point
        return self.distribution.centre if self.trend.average is None else self.trend.average

    def luck(self) -> float:
        return 0.0 if self.best.repeatable else math.inf

    def loss(self) -> float | None:
        return self.best.loss if self.best.repeatable else None

    def members(self, problem: Problem) -> Tensor:
        if self.ensemble is not None:
            return self.ensemble.clone()
        rows = self._draws(self.size, torch.Generator().manual_seed(self.seed)).rows
        return self.distribution.points_(self.distribution.offsets(rows, problem), problem)

    def spread(self) -> float:
        return float(self.distribution.widths().double().square() @ self.variances)

    def moved_to(self, centre: Tensor, problem: Problem) -> Evolution:
        state = replace(
            self,
            distribution=replace(self.distribution, centre=centre),
            best=Best(centre, doubt=self.best.doubt),
            trend=Trend(),
            verdict=None,
            ensemble=None,
        )
        return state if self.verdict is None else state._as_wide_as(self.reach, problem)

    def resumed(self, point: Tensor, loss: float, width: float, problem: Problem) -> Evolution:
        """Going on at a ``width`` from a ``point`` with a repeatable Φ."""
        state = self.moved_to(point, problem)._as_wide_as(width, problem)
        return replace(state, best=Best(point, loss, width, doubt=0), reach=self.reach or 1.0)

    def advance(self, task: Task) -> tuple[Evolution, Report]:
        if self.verdict is not None:
            return self._finished(task)
        state, draws, found, loss = self._run(task)
        if not self.reach:
            state, draws, found = state._opened(task, draws, found)
        if not state.reach:  # Another batch may show more, so the next step tries again.
            moving = self.variances if task.rates is None else self.variances * task.rates
            return self, Report(loss, verdict=FLAT if moving.any() else HELD)
        state = state._updated(task, draws, found)._judged(task.problem, found)
        closed = state.verdict == verdicts.MINIMUM
        if closed and verdicts.beside_wall(state.best, state.distribution, task):
            state = replace(state, verdict=verdicts.WALL)
        return state, Report(loss, verdict=state.verdict)

    def _as_wide_as(self, width: float, problem: Problem) -> Evolution:
        return self._scaled(width / self.distribution.typical_width, problem)

    def _scaled(self, factor: float, problem: Problem) -> Evolution:
        return replace(self, distribution=self.distribution.scaled(factor, problem))

    def _draws(self, count: int, generator: torch.Generator) -> Draws:
        """Twins cancel the curvature, but halve the directions, so they must earn their runs.

        A full covariance learns from the curvature, and so always has them.
        """
        full = self.distribution.full
        twins = count // 2 if full or self.twin_product > 0 else max(count // 8, 1)
        return Draws.of(count, twins, self.distribution.path, full, generator)

    def _run(self, task: Task) -> tuple[Evolution, Draws, Losses, float]:
        """The state with its record of one round, that round, and Φ at the estimate.

        A repeat of the best point takes the place of a member now and then. For a closure it
        comes first in every round while that point is the estimate.
        """
        distribution, best, problem = self.distribution, self.best, task.problem
        leads = best.repeatable and problem.outputs is None
        repeats = leads or best.due(self.generation)
        draws = self._draws(max(self.size - 1 - repeats, 2), task.generator)
        centre = distribution.centre if best.repeatable else self.estimate()
        members = distribution.points_(distribution.moves(draws.rows, task), problem)
        points = [centre[None], members]
        points.insert(0 if leads else 2, best.point[None][: int(repeats)])
        found = losses_at(task, torch.cat(points), need=int(not best.repeatable))
        loss = best.loss if best.repeatable and not leads else found.first
        if repeats:
            best = best.checked(float(found.values[0 if leads else -1]), found.precision)
            found = found.part(slice(1, None) if leads else slice(-1))
        # Under an lr other than 1, the estimate must not jump to a member.
        eligible = len(found.values) if task.lr == 1 and task.rates is None else 1
        best = best.after(found, eligible, distribution.typical_width, problem)
        loss = loss if loss < math.inf else min(found.least, best.loss)
        return replace(self, best=best, ensemble=None), draws, found, loss

    def _opened(
        self, task: Task, draws: Draws, found: Losses
    ) -> tuple[Evolution, Draws, Losses]:
        """With a first width at which Φ moves, and at which a good start is not lost."""
        state = self
        if self._is_trained(task, draws, found):
            for _ in range(_HALVINGS):
                state, draws, found, _ = state._scaled(0.5, task.problem)._run(task)
                if (found.values[1:] <= found.first).double().mean() >= _SUCCESS / 2:
                    break
        else:
            for _ in range(_DOUBLINGS):
                if not found.flat:
                    break
                state, draws, found, _ = state._scaled(2, task.problem)._run(task)
            if found.flat:
                return self, draws, found
        return replace(state, reach=state.distribution.typical_width), draws, found

    def _is_trained(self, task: Task, draws: Draws, found: Losses) -> bool:
        """Whether the start is far better than random points of its size.

        The default width is that size. It suits a random start, and would undo any other.
        """
        if self.distribution.metric.given or not found.first < found.values[1:].min():
            return False
        offsets = self.distribution.moves(draws.rows, task)
        offsets -= self.distribution.centre * (offsets != 0)
        chance = losses_at(task, self.distribution.points_(offsets, task.problem))
        return found.first < 2 * chance.least - float(chance.values.median())

    def _updated(self, task: Task, draws: Draws, found: Losses) -> Evolution:
        distribution, problem, losses = self.distribution, task.problem, found.values[1:]
        state = replace(self, generation=self.generation + 1)
        scores = normal_scores(losses)
        if scores.any():
            rate = task.lr if task.rates is None else task.lr * task.rates
            distribution = distribution.updated(draws, scores, rate, problem)
        if self.best.progress.idle and losses.isinf().any():
            # Failures push the centre steadily away from a wall. That looks like a slope, which
            # widens the members, so that they reach the wall again, and so on without end.
            width = min(distribution.width, self.distribution.width)
            distribution = replace(distribution, width=width)
        if found.first == math.inf:  # Back to where the model works.
            row = int(found.values.argmin())
            refuge = found.points[row].clone() if row else self.best.point
            distribution = replace(distribution, centre=refuge)
        state = replace(state, distribution=distribution)
        if not losses.isfinite().any():
            return state._scaled(0.25, problem)
        success = float((losses < found.first).double().mean())
        return replace(
            state,
            success=0.8 * self.success + 0.2 * success,
            twin_product=0.95 * self.twin_product + 0.05 * draws.twin_product(scores),
        )._widened(problem, flat=not scores.any())

    def _widened(self, problem: Problem, flat: bool) -> Evolution:
        """Where the members see nothing but a plateau, noise or a slope.

        Ripples look like noise too, so a repeatable Φ widens them only while it falls.
        """
        rippled = self.best.repeatable and self.best.progress.idle > 0
        growth = 1.4 if flat else 1.0 if rippled else math.exp(self.success - _SUCCESS)
        widest = self.reach * (_WIDEST_FLAT if flat else _WIDEST_NOISY)
        if growth <= 1 or self.distribution.typical_width >= widest:
            return self
        return self._scaled(growth, problem)

    def _judged(self, problem: Problem, found: Losses) -> Evolution:
        """With a verdict, if the run has ended."""
        best = self.best
        if not best.repeatable and problem.outputs is not None:
            return self._followed(problem, found.first)
        if not best.repeatable:  # A closure may bring new data at any step, and has no end.
            return self._scaled(2, problem) if self.distribution.collapsed(problem) else self
        verdict = verdicts.judge(best, self.distribution, found, problem)
        astray = found.least - best.loss > 10 * found.range + found.worth(best.loss, problem)
        narrower = self.distribution.typical_width < best.width
        if verdict is None or best.tied or not (astray and narrower):
            return replace(self, verdict=verdict)
        # The members have settled above the best point, so search more closely about that.
        return self.resumed(best.point, best.loss, best.width / 10, problem)

    def _followed(self, problem: Problem, loss: float) -> Evolution:
        """After one more run of a noisy black box at the estimate."""
        if self.distribution.collapsed(problem):
            return replace(self, trend=Trend(), verdict=NOISE_LIMIT)
        if loss == math.inf:
            return self
        centre, worth = self.distribution.centre, negligible(loss, problem)
        trend = self.trend.after(loss, centre, self.generation, worth)
        if trend.idle < _IDLE_WINDOWS:
            return replace(self, trend=trend)
        # If the members are no worse than the estimate, that is no sign of a minimum.
        blind = trend.gains < 2 and self.success > _SUCCESS
        verdict = verdicts.ONLY_NOISE if blind else NOISE_LIMIT
        return replace(self, trend=trend, verdict=verdict)

    def _finished(self, task: Task) -> tuple[Evolution, Report]:
        """A step after the verdict, which goes on only if a closure's data have changed."""
        found = losses_at(task, self.estimate()[None], need=1)
        fixed = task.problem.outputs is not None
        if fixed or same_loss(found.first, self.best.loss, found.precision):
            return self, Report(found.first, verdict=self.verdict)
        return self.moved_to(self.estimate(), task.problem), Report(found.first)
