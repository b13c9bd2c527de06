"""One run of the evolution strategy. A step is a generation: the centre and J − 1 draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.evolution.distribution import Distribution
from torch_eki._methods.evolution.draws import Draws, normal_scores
from torch_eki._methods.evolution.record import Best, Trend, same_loss
from torch_eki._methods.losses import Losses, losses_at
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._parts.convergence import negligible
from torch_eki._problem.problem import Problem, Start

_MEMORY = 0.2  # The weight of one generation in a running mean.
# Half of the members beat the centre if they see only a slope or noise, and under a tenth
# do at the widths that train best. A share above this widens them.
_SUCCESS = 0.3
_WIDEST = 10  # Times the width at which Φ first moved: the most that such widening gives.
_DOUBLINGS = 20  # A loss that is flat at a million times the first width is just flat.
_NEAR_ZERO = 1e-2  # Of its unit: a smaller parameter is held to this one's round-off.
_IDLE_WINDOWS = 4  # Two thirds of a noisy run must have gained nothing before it ends.


def default_size(n: int, problem: Problem) -> int:
    """The centre, and the 4 + 3 ln n members of CMA-ES in pairs, filled up to the workers."""
    size, workers = 1 + 2 * math.ceil(2 + int(3 * math.log(n)) / 2), problem.workers or 1
    return workers * math.ceil(size / workers)


@dataclass(frozen=True)
class Evolution(State, kind="evolution"):
    """The distribution of the members, and the evidence about Φ.

    Attributes:
        size: J.
        seed: of the draws that ``members`` shows.
        black_box: whether the estimate may be another point than the centre.
        reach: the width at which Φ first moved, or 0 before that.
        success: the recent share of members that beat the centre.
        twin_product: the recent mean of ``Draws.twin_product``.
        ensemble: the user's, until the first step.
    """

    distribution: Distribution
    size: int
    seed: int
    black_box: bool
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
        return cls(
            distribution,
            start.size,
            int(torch.randint(2**31, (), generator=generator)),
            problem.outputs is not None,
            distribution.units(problem).double().square(),
            Best(start.centre),
            ensemble=start.ensemble,
        )

    def estimate(self) -> Tensor:
        if self._keeps_best:
            return self.best.point
        return self.distribution.centre if self.trend.average is None else self.trend.average

    def loss(self) -> float | None:
        return self.best.loss if self._keeps_best else None

    def members(self, problem: Problem) -> Tensor:
        if self.ensemble is not None:
            return self.ensemble.clone()
        draws = self._draws(self.size, torch.Generator().manual_seed(self.seed))
        return self.distribution.points_(
            self.distribution.offsets(draws.rows, problem), problem
        )

    def spread(self) -> float:
        return float(self.distribution.widths().double().square() @ self.variances)

    def moved_to(self, centre: Tensor, problem: Problem) -> Evolution:
        moved = replace(self.distribution, centre=centre)
        if self.verdict is not None:
            moved = moved.scaled(1 / self.width, problem)
        best = Best(centre, doubt=self.best.doubt)
        return replace(
            self, distribution=moved, best=best, trend=Trend(), verdict=None, ensemble=None
        )

    @property
    def width(self) -> float:
        """The members' typical deviation, in the metric's units."""
        widths = self.distribution.widths()[self.variances > 0]
        return float(widths.median()) if len(widths) else 1.0

    @property
    def _keeps_best(self) -> bool:
        return self.best.repeatable and (self.black_box or self.verdict is not None)

    def advance(self, task: Task) -> tuple[Evolution, Report]:
        if self.verdict is not None:
            return self._finished(task)
        state, draws, found = self._run(task)
        while not self.reach and found.flat:
            if state.distribution.width >= 2**_DOUBLINGS * self.distribution.width:
                return self._ignored(task, found)
            wider = state.distribution.scaled(2, task.problem)
            state, draws, found = replace(state, distribution=wider)._run(task)
        state = state._updated(task, draws, found)
        loss = self.loss()
        if loss is None:
            loss = found.first if found.first < math.inf else float(found.values.min())
        state = state._judged(task.problem, found)
        return state, Report(loss, verdict=state.verdict)

    def _draws(self, count: int, generator: torch.Generator) -> Draws:
        """Twins cancel the curvature, but halve the directions, so they must earn their runs.

        A full covariance learns from the curvature, and so always has them.
        """
        full = self.distribution.full
        twins = count // 2 if full or self.twin_product > 0 else max(count // 8, 1)
        return Draws.of(count, twins, self.distribution.path, full, generator)

    def _run(self, task: Task) -> tuple[Evolution, Draws, Losses]:
        """One round. A repeat of the best point takes the place of a member now and then."""
        distribution, best, problem = self.distribution, self.best, task.problem
        repeats = best.due(self.generation)
        draws = self._draws(max(self.size - 1 - repeats, 2), task.generator)
        offsets = distribution.offsets(draws.rows, problem)
        if task.rates is not None:
            offsets *= task.rates > 0
        first = distribution.centre if self._keeps_best else self.estimate()
        points = [first[None], distribution.points_(offsets, problem)]
        found = losses_at(task, torch.cat(points + [best.point[None]] * repeats), need=1)
        if repeats:
            best = best.checked(float(found.values[-1]), found.precision)
            found = replace(found, points=found.points[:-1], values=found.values[:-1])
        worth = found.worth(float(found.values.min()), problem)
        best = best.after(found.points, found.values, self.width, worth)
        return replace(self, best=best, ensemble=None), draws, found

    def _updated(self, task: Task, draws: Draws, found: Losses) -> Evolution:
        distribution, problem, losses = self.distribution, task.problem, found.values[1:]
        state = replace(self, generation=self.generation + 1)
        if not losses.isfinite().any():
            return replace(state, distribution=distribution.scaled(0.25, problem))
        scores = normal_scores(losses)
        if scores.any():
            rate = task.lr if task.rates is None else task.lr * task.rates
            distribution = distribution.updated(draws, scores, rate, problem)
        if found.first == math.inf:
            refuge = found.points[int(found.values.argmin())].clone()
            distribution = replace(distribution, centre=refuge)
        success = float((losses < found.first).double().mean())
        state = replace(
            state,
            distribution=distribution,
            reach=self.reach or max(self.width, 1.0),
            success=self.success + _MEMORY * (success - self.success),
            twin_product=self.twin_product
            + _MEMORY / 4 * (draws.twin_product(scores) - self.twin_product),
        )
        return state._widened(problem, flat=not scores.any())

    def _widened(self, problem: Problem, flat: bool) -> Evolution:
        """Where the members see nothing but a plateau, noise or a slope.

        Ripples look like noise too, so a repeatable Φ is widened only while it falls.
        """
        rippled = self.best.repeatable and self.best.progress.idle > 0
        growth = 1.4 if flat else 1.0 if rippled else math.exp(self.success - _SUCCESS)
        if growth <= 1 or self.width >= _WIDEST * self.reach:
            return self
        return replace(self, distribution=self.distribution.scaled(growth, problem))

    def _judged(self, problem: Problem, found: Losses) -> Evolution:
        """With a verdict if the run has ended. A closure's data may yet change."""
        if self.best.repeatable:
            return self._judged_exactly(problem, found)
        if self._collapsed(problem):  # Narrower members would never widen again.
            return replace(self, distribution=self.distribution.scaled(2, problem))._followed(
                problem, found
            )
        return self._followed(problem, found)

    def _followed(self, problem: Problem, found: Losses) -> Evolution:
        if not self.black_box or found.first == math.inf:
            return self
        centre, worth = self.distribution.centre, negligible(found.first, problem)
        trend = self.trend.after(found.first, centre, self.generation, worth)
        if trend.idle < _IDLE_WINDOWS:
            return replace(self, trend=trend)
        verdict = _NOISE_LIMIT if self.width < _WIDEST * self.reach else _ONLY_NOISE
        return replace(self, trend=trend, verdict=verdict)

    def _judged_exactly(self, problem: Problem, found: Losses) -> Evolution:
        best, n = self.best, len(self.variances)
        worth, idle = found.worth(best.loss, problem), best.progress.idle
        # The two spans of generations are those of pycma's tolfunhist and tolstagnation.
        waited = idle >= 10 + 30 * n / self.size
        stagnant = idle >= 100 + 100 * n**1.5 / self.size
        losses = found.values[found.values.isfinite()]
        narrow = float(losses.max() - losses.min()) <= worth and not found.flat
        settled = self._collapsed(problem) or (waited and (narrow or found.flat))
        astray = float(losses.min()) - best.loss > float(losses.max() - losses.min()) + worth
        if settled and astray and idle > 10 and best.width > 10 * self.width:
            return self._returned(problem)
        if settled or (waited and best.tied):
            walled = len(losses) < len(found.values)
            plateau = best.tied and not self._collapsed(problem) and not narrow
            return replace(self, verdict=_WALL if walled else _PLATEAU if plateau else _MINIMUM)
        return replace(self, verdict=_STAGNANT) if stagnant else self

    def _returned(self, problem: Problem) -> Evolution:
        """The members have settled above the best point, so search more closely about that."""
        best = replace(self.best, width=self.best.width / 4)
        best = replace(best, progress=replace(best.progress, idle=0))
        distribution = replace(self.distribution, centre=best.point)
        distribution = distribution.scaled(best.width / self.width, problem)
        return replace(self, distribution=distribution, best=best)

    def _collapsed(self, problem: Problem) -> bool:
        """Whether the members differ by little more than the round-off of the parameters."""
        centre, units = self.distribution.centre, self.distribution.units(problem)
        size = centre.abs().maximum(_NEAR_ZERO * units)
        deviations = self.distribution.widths() * units
        return bool((deviations <= torch.finfo(centre.dtype).eps ** 0.85 * size).all())

    def _ignored(self, task: Task, found: Losses) -> tuple[Evolution, Report]:
        """No width has moved Φ. Another batch might, so the next step tries again."""
        moving = self.variances if task.rates is None else self.variances * task.rates
        return self, Report(found.first, verdict=_FLAT if moving.any() else _HELD)

    def _finished(self, task: Task) -> tuple[Evolution, Report]:
        """A step after the verdict, which goes on only if a closure's data have changed."""
        found = losses_at(task, self.estimate()[None], need=1)
        if self.black_box or same_loss(found.first, self.best.loss, found.precision):
            return self, Report(found.first, verdict=self.verdict)
        return self.moved_to(self.estimate(), task.problem), Report(found.first)


_MINIMUM = Verdict(True, "Converged: the members have closed in on a minimum.")
_PLATEAU = Verdict(True, "Converged on a plateau: no member within or beyond it is lower.")
_NOISE_LIMIT = Verdict(True, "Converged as far as the model's noise allows.")
_ONLY_NOISE = Verdict(False, "Stalled: the model's noise hides any effect of the parameters.")
_WALL = Verdict(False, "Stalled beside points at which the model fails.")
_HELD = Verdict(False, "Stalled: spread, lr or bounds hold every parameter still.")
_STAGNANT = Verdict(
    False, "Stalled: the members find nothing lower, but have not closed in on a minimum."
)
_FLAT = Verdict(
    False,
    "Stalled: the model ignores its parameters, however far they are moved. Check that it "
    "uses the values that it is given.",
)
