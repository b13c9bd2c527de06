"""Limited-memory BFGS on differences, for a smooth scalar loss whose data stay the same.

The members stand along all n axes. Their slopes, with the changes of slope over past steps,
give a quasi-Newton step (Nocedal and Wright, Numerical Optimization, algorithm 7.4).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.losses import losses_at, same_loss, worth
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._methods.subspace import verdicts
from torch_eki._methods.subspace.axis_slopes import AxisSlopes, axis_slopes
from torch_eki._parts.trust_region import Attempt, Outcome, search
from torch_eki._problem.problem import Problem

_PAIRS = 100  # With the steps, they take the memory of two ensembles of the subspace method.
_LEAST_ALIGNMENT = 1e-8  # Below this, a change in the gradient shows no curvature.
_TRIES = 4
_REACH = 30  # How many times longer or shorter than a trial its parabola may go.
_NEAR = 0.05  # A trial within this share of the parabola's least point is good enough.
# Scaling by the curvature along the axes slows networks and regressions. So it is kept for
# parameters this many times stiffer than the median, whose units are plainly wrong.
_STIFF = 30
# Forward differences serve while a step is this many times as long as they are, and
# central ones are made this many times wider when noise has spoilt them.
_COARSER = 30
_WIDEST = 0.2  # Of a unit. Wider differences than this no longer show a slope.


@dataclass(frozen=True)
class Memory:
    """The last ``(k, n)`` steps, oldest first, and the changes of the gradient over them."""

    steps: Tensor
    changes: Tensor

    def plus(self, step: Tensor, change: Tensor) -> Memory:
        """With one more pair."""
        steps, changes = self.steps[1 - _PAIRS :], self.changes[1 - _PAIRS :]
        return Memory(torch.cat([steps, step[None]]), torch.cat([changes, change[None]]))

    def curvature(self) -> float:
        """The largest that any of the last few pairs shows, or 0."""
        ratios = self.changes[-5:].norm(dim=1) / self.steps[-5:].norm(dim=1)
        return max(ratios.nan_to_num(0, 0).tolist(), default=0.0)

    def solve(self, gradient: Tensor, stiffness: Tensor, free: Tensor) -> Tensor:
        """H⁻¹g for the entries in the mask ``free``, with H₀ a multiple of ``stiffness``."""
        steps, changes, gradient = self.steps * free, self.changes * free, gradient * free
        lengths = steps.norm(dim=1) * changes.norm(dim=1)
        curved = (steps * changes).sum(1) > _LEAST_ALIGNMENT * lengths
        steps, changes = steps[curved], changes[curved]
        if not len(steps):
            return gradient / stiffness * _STIFF
        # Each of the algorithm's two loops is a triangular solve.
        products = steps @ changes.T
        first = torch.linalg.solve_triangular(products, (steps @ gradient)[:, None], upper=True)
        factor = products[-1, -1] / (changes[-1].square() / stiffness).sum()
        guess = factor * (gradient - first[:, 0] @ changes) / stiffness
        rest = products.diagonal()[:, None] * first - (changes @ guess)[:, None]
        second = torch.linalg.solve_triangular(products.T, rest, upper=False)
        return guess + second[:, 0] @ steps


@dataclass(frozen=True)
class QuasiNewton(State, kind="subspace/quasi-newton"):
    """The centre and the curvature so far. All but the centre is in float64, in ``units``.

    Attributes:
        units: ``(n,)``. Zero holds a parameter still.
        value: Φ at the centre, once it has been run.
        last: the slopes at the start of the last step, and ``step`` that step.
        stiffness: ``(n,)``, the first guess of the curvature's diagonal, up to a factor.
        central: whether forward differences have ceased to serve.
        coarsening: the factor on the width of central ones, against noise.
        idle: steps in a row that gained nothing, and promised nothing.
        blind: steps in a row at which most parameters had no effect at all.
    """

    centre: Tensor
    units: Tensor
    memory: Memory
    radius: float
    value: float | None = None
    last: AxisSlopes | None = None
    step: Tensor | None = None
    stiffness: Tensor | None = None
    central: bool = False
    coarsening: float = 1.0
    idle: int = 0
    blind: int = 0
    verdict: Verdict | None = None

    @classmethod
    def at(cls, centre: Tensor, units: Tensor) -> QuasiNewton:
        """The first state."""
        none = units.new_zeros(0, len(units), dtype=torch.float64)
        return cls(centre, units.double(), Memory(none, none), math.sqrt(len(units)) / 3)

    def estimate(self) -> Tensor:
        return self.centre

    def loss(self) -> float | None:
        return self.value

    def members(self, problem: Problem) -> Tensor:
        rows = torch.cat([0 * self.units[None], self.width(self.central) * self.units.diag()])
        rows = rows.to(self.centre).add_(self.centre)
        return problem.clip_(rows)

    def spread(self) -> float:
        return self.width(self.central) ** 2 * float(self.units.square().mean())

    def moved_to(self, centre: Tensor, problem: Problem) -> QuasiNewton:
        return replace(self, centre=centre, value=None, step=None, idle=0, verdict=None)

    def advance(self, task: Task) -> tuple[QuasiNewton, Report]:
        state, loss, precision = self, self.value, self.last.precision if self.last else 0.0
        if loss is None or task.problem.outputs is None:
            found = losses_at(task, self.centre[None], need=1)
            loss, precision = found.first, found.precision
            if self.value is not None and not same_loss(loss, self.value, precision):
                state = QuasiNewton.at(self.centre, self.units)
        if state.verdict is None:
            state = replace(state, value=loss)._stepped(task, loss, precision)
        return state, Report(loss, verdict=state.verdict)

    def stride(self) -> float | None:
        """How far the last n steps have moved a parameter, in units. None on a plateau."""
        steps = self.memory.steps[-len(self.units) :]
        if not len(steps) or self.verdict == verdicts.PLATEAU:
            return None
        return float(steps.sum(0).square().mean().sqrt())

    def width(self, central: bool) -> float:
        """The difference step, in units, that balances round-off and curvature.

        Round-off grows with Φ, so a large constant in it calls for a longer step.
        """
        error = self.last.precision if self.last else torch.finfo(self.centre.dtype).eps
        error *= max(abs(self.value or 0.0) / (self.memory.curvature() or math.inf), 1.0)
        return min(self.coarsening * error ** (1 / 3 if central else 1 / 2), _WIDEST)

    def _stepped(self, task: Task, loss: float, precision: float) -> QuasiNewton:
        precision = max(precision, torch.finfo(self.centre.dtype).eps)
        units = self.units if task.rates is None else self.units * (task.rates > 0)
        # Forward differences are corrected by the curvature that central ones have shown.
        bends = None if self.central or self.last is None else self.last.bends
        width = self.width(central=bends is None)
        slopes = axis_slopes(task, self.centre, loss, units, width, bends, precision)
        state = self._learnt(slopes)
        direction = state._direction(task.problem, slopes.gradient, units > 0)
        slope = float(slopes.gradient @ direction)
        outcome = search(
            lambda r: state._attempt(task, direction, slope, r), self.radius, _TRIES
        )
        if outcome.accepted:
            state = state._moved(task, *outcome.accepted.trial)
            state = replace(state, radius=outcome.radius)
        return state._judged(task, outcome, -slope / 2, float(direction.abs().max()))

    def _learnt(self, slopes: AxisSlopes) -> QuasiNewton:
        memory, stiffness = self.memory, self.stiffness
        if self.step is not None and self.last is not None and slopes.known and self.last.known:
            memory = memory.plus(self.step, slopes.gradient - self.last.gradient)
        if stiffness is None:
            bends = slopes.bends.abs()
            floor = _STIFF * float(bends[self.units > 0].nanmedian()) or float(bends.max())
            stiffness = bends.clamp_min(floor or float(slopes.gradient.norm()) or 1.0)
        blind = 2 * int(slopes.level.sum()) > int(self.units.count_nonzero())
        return replace(
            self,
            memory=memory,
            stiffness=stiffness,
            last=slopes,
            step=None,
            blind=(self.blind + 1) * blind,
        )

    def _direction(self, problem: Problem, gradient: Tensor, free: Tensor) -> Tensor:
        """The quasi-Newton step, in the parameters that it does not push against a bound."""
        assert self.stiffness is not None
        if (bounds := problem.bounds) is None:
            return -self.memory.solve(gradient, self.stiffness, free)
        low, high = self.centre <= bounds.low, self.centre >= bounds.high
        free = free & ~torch.where(gradient > 0, low, high)
        direction = -self.memory.solve(gradient, self.stiffness, free)
        return direction * ~torch.where(direction < 0, low, high)

    def _attempt(
        self, task: Task, direction: Tensor, slope: float, radius: float
    ) -> Attempt[tuple[Tensor, float]] | None:
        """A trial, and a second at the least point of the parabola that it shows.

        A run is cheap beside a gradient, and exact searches end on a quadratic in n steps.
        """
        assert self.value is not None
        if not slope < 0:
            return None
        length = float(direction.norm())
        share = min(1.0, radius / length)
        point, loss = self._run(task, share * direction)
        bend = 2 * (loss - self.value - share * slope) / share**2
        better = -slope / bend if bend > 0 else 4 * share
        better = min(max(better, share / _REACH), share * _REACH)
        if loss < math.inf and abs(better / share - 1) > _NEAR:
            other, other_loss = self._run(task, better * direction)
            if other_loss < loss:
                share, point, loss = better, other, other_loss
        return Attempt((point, loss), share * length, -share * slope / 2, self.value - loss)

    def _run(self, task: Task, step: Tensor) -> tuple[Tensor, float]:
        point = task.problem.clip_((self.centre + step * self.units).to(self.centre))
        if self.value is not None and point.equal(self.centre):
            return point, self.value
        return point, losses_at(task, point[None]).first

    def _moved(self, task: Task, point: Tensor, loss: float) -> QuasiNewton:
        """To an accepted point, or as far towards it as ``lr`` says."""
        if task.lr != 1 or task.rates is not None:
            rate = task.lr if task.rates is None else task.lr * task.rates
            point, loss = self._run(task, rate * self._step_to(point))
        if loss == math.inf:
            return self
        return replace(self, centre=point, value=loss, step=self._step_to(point))

    def _step_to(self, point: Tensor) -> Tensor:
        return ((point.double() - self.centre) / self.units).nan_to_num(0.0)

    def _judged(
        self, task: Task, outcome: Outcome[tuple[Tensor, float]], promise: float, length: float
    ) -> QuasiNewton:
        """With better differences where these have failed, or with a verdict."""
        assert self.last is not None and self.value is not None
        slopes, accepted = self.last, outcome.accepted
        least = worth(self.value, slopes.precision, task.problem)
        gain, width = accepted.actual if accepted else 0.0, self.width(self.central)
        if self.blind > 1 and gain > least:
            return replace(self, verdict=verdicts.PLATEAU)
        if not self.central:
            short = not accepted or accepted.length < _COARSER * width
            return replace(self, central=short or gain <= least or not slopes.known)
        # At a minimum of zero every step gains nearly all, until round-off refuses one.
        tiny = length < (slopes.precision ** (2 / 3) if accepted else width / _COARSER)
        if slopes.known and (tiny or max(gain, promise) <= least):
            verdict = self._at_minimum(task, least) if self.idle or not accepted else None
            return replace(self, idle=self.idle + 1, verdict=verdict)
        if gain > least:
            return replace(self, idle=0)
        if width >= _WIDEST:
            settled = slopes.known and promise <= _COARSER * least
            return replace(
                self, verdict=self._at_minimum(task, least) if settled else verdicts.NOT_SMOOTH
            )
        return replace(self, coarsening=self.coarsening * _COARSER, idle=0)

    def _at_minimum(self, task: Task, least: float) -> Verdict:
        """Parameters without a slope may be on a plateau, so look further along them."""
        assert self.last is not None and self.value is not None
        if not self.last.level.any():
            return verdicts.MINIMUM
        reaches = self.units.new_tensor([0.25, 1, 4, 16])[:, None]
        steps = normal((4, len(self.units)), self.units, task.generator) * reaches
        steps *= self.last.level * self.units
        points = (self.centre + torch.cat([steps, -steps])).to(self.centre)
        task.problem.clip_(points)
        lower = (losses_at(task, points).values < self.value - least).any()
        return verdicts.PLATEAU if lower else verdicts.MINIMUM
