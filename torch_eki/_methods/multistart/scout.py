"""A cheap descent from one start, which finds the basin and leaves the digits to Gauss-Newton.

It is Levenberg-Marquardt in units of the box. Between Jacobians it takes steps of one run
each, with Broyden's (1965) update. It measures no scales and no noise, since most starts
are dropped before that could pay.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.subproblem import Array, LeastSquares, Mask, norm, row_norms
from torch_eki._methods.gauss_newton.curvature import Curvature
from torch_eki._methods.gauss_newton.model import Iterate, Model, to_array
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._parts.convergence import insignificant, variance
from torch_eki._parts.trust_region import FAIR, Attempt
from torch_eki._problem.problem import Problem
from torch_eki._problem.settings import Settings

# The first step moves each parameter by about this share of its range.
_FIRST_RADIUS = 0.15
# A step goes at most this share of the way to a bound. Models are often flat near the faces
# of a wide box, and a fit that lands there does not come back.
_TO_BOUND = 0.5
# Broyden's update serves while steps gain this share of what they promise.
_TRUSTED = 0.1
# Below this gain ratio, one more run corrects the step for the model's curvature.
_BENT = 0.5
# Differences that miss a further run by this share show noise or jumps, rather than slopes.
_ROUGH = 0.05
# Gauss-Newton takes over after this many Jacobians that gain under 1%, or twice as many
# failed steps in a row.
_PATIENCE = 4


@dataclass(frozen=True)
class Expansion:
    """Φ about the estimate as ½‖Az + b‖² plus a constant, for steps z in units of the box.

    Attributes:
        slopes: ``(n, K)``, the change in the values across the box.
        projection: ``(K, k)``, from a change in the values to one in the first rows of b.
        matrix, residuals: A and b.
        gain: the reduction that it predicts at its minimum in the box.
        age: how many of Broyden's updates the slopes have had.
    """

    slopes: Array
    projection: Array
    matrix: Array
    residuals: Array
    gain: float
    age: int

    @classmethod
    def of(
        cls, model: Model, here: Iterate, widths: Array, slopes: Array, age: int
    ) -> Expansion:
        """For a likelihood, ``model`` must have made a run."""
        basis, jacobian = np.linalg.qr(slopes.T)
        weights, residuals = model.expansion(here.values, basis.T)
        if weights is not None:
            basis, jacobian = basis @ weights.T, weights @ jacobian
        matrix = np.concatenate([jacobian, model.penalty_matrix * widths])
        residuals = np.concatenate([residuals, model.penalty_residuals(here.point[None])[0]])
        quadratic = LeastSquares(*_room(model, here, widths), matrix, residuals)
        gain = quadratic.decrease(quadratic.step(math.sqrt(len(widths))).vector)
        return cls(slopes, basis, matrix, residuals, gain, age)


@dataclass(frozen=True)
class Scout(Wrapper, kind="multistart/scout"):
    """Each advance is a Jacobian or a step. ``inner`` is the Gauss-Newton that takes over.

    Attributes:
        widths: ``(n,)`` in float64, of the box. The arrays leave out those that are zero.
        size: J.
        here: the estimate, once it has been run.
        first: Φ at the start.
        expansion: None if a new Jacobian is due.
        radius: of the trust region, in units of the box.
        curvature: from the last Jacobian.
        gains: the reductions that the last two Jacobians predicted at their minima.
        mark: Φ at the last Jacobian that followed a gain of 1%, and ``slow`` those since.
        misses: the steps in a row that have failed on a new Jacobian.
        blind: ``(n,)``, the parameters that have never shown a slope.
        done: whether Gauss-Newton takes over at the next advance.
        settled: whether that is because this is a minimum.
    """

    widths: Tensor
    size: int
    here: Iterate | None = None
    first: float = math.inf
    expansion: Expansion | None = None
    radius: float = 0.0
    curvature: Curvature | None = None
    gains: tuple[float, ...] = ()
    mark: float = math.inf
    slow: int = 0
    misses: int = 0
    blind: Mask | None = None
    done: bool = False
    settled: bool = False

    def moved_to(self, centre: Tensor, problem: Problem) -> Scout:
        return Scout(self.inner.moved_to(centre, problem), self.widths, self.size)

    def loss(self) -> float | None:
        return None if self.here is None else self.here.loss

    def luck(self) -> float:
        """The gains that the differences make by the way are not worth a move."""
        return 1e-4 * abs(self.loss() or 0.0)

    def outputs(self) -> Tensor | None:
        return None if self.here is None else torch.from_numpy(self.here.values).to(self.widths)

    def uncertainty(self) -> Tensor | None:
        if self.curvature is None:
            return None
        with np.errstate(all="ignore"):
            root = torch.from_numpy(self.curvature.covariance_root()).to(self.widths)
        whole = root.new_zeros(len(root), len(self.widths))
        whole[:, self.widths != 0] = root
        return whole * self.widths

    @property
    def closing_in(self) -> bool:
        """Whether the predicted gain falls so fast that a minimum is a few runs away."""
        return len(self.gains) == 2 and self.gains[1] < self.gains[0] / 4

    @property
    def unseeing(self) -> bool:
        """Whether some parameter has never shown a slope, as where outputs move in jumps."""
        return self.blind is None or bool(self.blind.any())

    def advance(self, task: Task) -> tuple[State, Report]:
        if self.done:
            return self.inner.advance(task)
        widths = to_array(self.widths)
        model = Model(task, self.estimate(), np.flatnonzero(widths), self.size)
        with np.errstate(all="ignore"):
            if self.here is None or self.expansion is None:
                state = self._linearised(model, widths[model.free])
            else:
                state = self._stepped(model, widths[model.free], self.here, self.expansion)
        assert state.here is not None
        inner = self.inner.moved_to(model.parameters(state.here.point), task.problem)
        return replace(state, inner=inner), Report((self.here or state.here).loss)

    def _linearised(self, model: Model, widths: Array) -> Scout:
        """By forward differences. The first time, one more run shows if they can be trusted."""
        state, here, point = self, self.here, model.point(self.estimate())
        n, moves = len(point), np.maximum(model.grain ** (1 / 3) * widths, model.finest(point))
        moves = np.copysign(moves, model.low / 2 + model.high / 2 - point)
        points = model.snap(point + np.diag(moves))
        if here is None:
            points = np.concatenate([points, model.snap(point + np.outer([0.5, 0], moves))])
        runs = model.run(points)
        if here is None:
            here = runs.iterate(n + 1)
            state = replace(self, here=here, first=here.loss, radius=_FIRST_RADIUS * n**0.5)
        changes = runs.values[:n] - here.values
        slopes = changes * (widths / (points[:n].diagonal() - point))[:, None]
        if runs.losses.max() == math.inf or not row_norms(slopes).max() < math.inf:
            return replace(state, done=True)
        if self.here is None:
            error = norm(runs.values[n] - here.values - changes.sum(0) / 2)
            if not error < _ROUGH * norm(row_norms(changes)):
                return replace(state, done=True)
        blind = (row_norms(slopes) == 0) & (True if self.blind is None else self.blind)
        expansion = Expansion.of(model, here, widths, slopes, 0)
        return replace(state, blind=blind)._assessed(model, here, expansion)

    def _assessed(self, model: Model, here: Iterate, expansion: Expansion) -> Scout:
        """With a new Jacobian, and what it shows of the way that is left."""
        count, problem, gain = len(here.values), model.problem, expansion.gain
        noise, worth = variance(here.loss, count, problem), self._worth(model, here)
        size = here.loss if model.squared else count * noise / 2
        slow = 0 if here.loss < self.mark - size / 100 else self.slow + 1
        # Near a saddle the gain is small as well, but it grows.
        before = self.gains[-1] if self.gains else math.inf
        level = not gain > worth / 1e3 or (gain < min(before, worth) and before < 100 * worth)
        known = problem.noise_given or problem.penalty.active
        return replace(
            self,
            expansion=expansion,
            curvature=Curvature(expansion.matrix, 1.0 if known else noise),
            gains=(*self.gains[-1:], gain),
            mark=self.mark if slow else here.loss,
            slow=slow,
            done=level or slow >= _PATIENCE,
            settled=level and not self.unseeing,
        )

    def _stepped(self, model: Model, widths: Array, here: Iterate, old: Expansion) -> Scout:
        """After a trial step, and at its end if that is lower."""
        made = self._attempt(model, widths, here, old)
        end, move = made.trial, (made.trial.point - here.point) / widths
        # A poor step on old slopes says nothing against the radius.
        stale = old.age and not made.ratio > FAIR
        state = replace(self, radius=self.radius if stale else made.radius_after(self.radius))
        if not (made.actual > 0 and move.any()):
            if old.age:
                return replace(state, expansion=None)
            return replace(state, misses=self.misses + 1, done=self.misses >= 2 * _PATIENCE)
        state = replace(state, here=end, expansion=None, misses=0)
        if not (made.ratio > _TRUSTED and old.age < len(move)):
            return state
        miss = end.values - here.values - move @ old.slopes
        slopes = old.slopes + np.outer(move / (move @ move), miss)
        if not row_norms(slopes).max() < math.inf:
            return state
        new = Expansion.of(model, end, widths, slopes, old.age + 1)
        return replace(state, expansion=new) if new.gain > self._worth(model, end) else state

    def _attempt(
        self, model: Model, widths: Array, here: Iterate, old: Expansion
    ) -> Attempt[Iterate]:
        """One run, or two with geodesic acceleration (Transtrum and Sethna 2012)."""
        low, high = _room(model, here, widths)
        share = _TO_BOUND if old.gain > 1e3 * self._worth(model, here) else 1.0
        quadratic = LeastSquares(share * low, share * high, old.matrix, old.residuals)
        step = quadratic.step(self.radius)
        end = model.run(model.snap(here.point + step.vector * widths)[None]).iterate(0)
        predicted, length = quadratic.decrease(step.vector), norm(step.vector)
        if not old.age and _BENT * predicted > here.loss - end.loss > -math.inf:
            miss = (end.values - here.values - step.vector @ old.slopes) @ old.projection
            bend = quadratic.correction(step, np.pad(miss, (0, len(old.matrix) - len(miss))))
            bend = np.nan_to_num(bend * min(1.0, length / (2 * norm(bend) or 1.0)))
            move = (step.vector + bend).clip(quadratic.low, quadratic.high)
            other = model.run(model.snap(here.point + move * widths)[None]).iterate(0)
            end = other if other.loss < end.loss else end
        return Attempt(end, length, predicted, here.loss - end.loss)

    def _worth(self, model: Model, here: Iterate) -> float:
        """A gain that is statistically nothing, or for exact data, eight digits down."""
        # A large ``tol`` would make minima of mere slopes.
        problem = replace(model.problem, settings=Settings())
        floor = 1e-16 * self.first if model.squared else 0.0
        return max(insignificant(here.loss, len(here.values), problem), floor)


def _room(model: Model, here: Iterate, widths: Array) -> tuple[Array, Array]:
    return (model.low - here.point) / widths, (model.high - here.point) / widths
