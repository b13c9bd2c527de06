"""The Gauss-Newton model of Φ around one iterate. Steps are in units of the scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_eki._math.nonsmooth import Composite
from torch_eki._math.subproblem import Array, LeastSquares, Mask, Step, norm, row_norms
from torch_eki._methods.gauss_newton.linearisation import Linearisation
from torch_eki._methods.gauss_newton.model import Iterate, Model
from torch_eki._parts.convergence import insignificant, variance
from torch_eki._parts.trust_region import FAIR

# A step aims a little below a target misfit, so that a good one crosses it.
_AIM = 0.9


@dataclass(frozen=True)
class Local:
    """The quadratic model, and the way between its steps and the model's points.

    Attributes:
        curvature: ``(n, n)``, to add to Gauss-Newton's, or None.
        walls: ``(n,)``, ±1 where the model fails in that direction, else 0.
        held: ``(n,)``, the parameters that are not to move.
    """

    model: Model
    here: Iterate
    linear: Linearisation
    scale: Array
    curvature: Array | None = None
    walls: Array | None = None
    held: Mask | None = None

    @cached_property
    def matrix(self) -> Array:
        """``(k + p, n)``: the Jacobian of all residuals, the penalty's included."""
        linear = self.linear
        return np.concatenate([linear.weighed(linear.jacobian), self.model.penalty_matrix])

    @cached_property
    def plain(self) -> LeastSquares:
        """Gauss-Newton's own model."""
        model, point = self.model, self.here.point
        low, high = (model.low - point) / self.scale, (model.high - point) / self.scale
        if model.rates is not None:
            low[model.rates == 0] = high[model.rates == 0] = 0
        if self.held is not None:
            low[self.held] = high[self.held] = 0
        if self.walls is not None:
            low[self.walls < 0] = high[self.walls > 0] = 0
        residuals = np.concatenate(
            [self.linear.residuals, model.penalty_residuals(point[None])[0]]
        )
        return LeastSquares(low, high, self.matrix * self.scale, residuals)

    @cached_property
    def quadratic(self) -> LeastSquares:
        """The model that steps are taken on."""
        if self.kinked:
            plain, tolerance = self.plain, self.worth / 1e3
            return Composite(
                plain.low, plain.high, plain.matrix, plain.residuals, self._rise, tolerance
            )
        if self.curvature is None:
            return self.plain
        return self.plain.with_curvature(self.curvature * self.scale * self.scale[:, None])

    @cached_property
    def kinked(self) -> bool:
        """Whether the loss belies its quadratic model within a few standard errors."""
        if self.model.problem.loss is None:
            return False
        step = self.plain.step(math.inf).vector
        gain = self.plain.decrease(step)
        near = self.slack < gain < len(step) * self.variance
        return near and -self._rise(step)[0] < FAIR * gain

    def _rise(self, step: Array) -> tuple[float, Array]:
        """The change in Φ over a step, and its gradient, if the model were linear."""
        linear, rows = self.linear, len(self.linear.residuals)
        values = self.here.values + linear.change(step * self.scale)
        misfit, pull = self.model.misfit_and_pull(values)
        matrix, residuals = self.plain.matrix[rows:], self.plain.residuals[rows:]
        change = matrix @ step
        rise = misfit - self.here.misfit + float(change @ (residuals + change / 2))
        return rise, linear.gradient(pull) * self.scale + (residuals + change) @ matrix

    @cached_property
    def full_step(self) -> Step:
        """The step to the model's minimum, however far that is."""
        return self.quadratic.step(math.inf)

    @cached_property
    def gain(self) -> float:
        """The reduction that the full step predicts."""
        return self.quadratic.decrease(self.full_step.vector)

    @cached_property
    def false_gain(self) -> float:
        """The one that noise alone would predict at the minimum."""
        loss, moving = self.here.loss, self.full_step.moving
        left = (
            max(0.0, 1 - self.gain / loss) if loss > 0 and self.linear.weights is None else 1.0
        )
        return self.linear.false_gain(self.plain.factors(moving), moving, self.scale, left)

    @cached_property
    def slack(self) -> float:
        """The difference between two values of Φ that noise can explain."""
        # Noise adds half its square to a single run's Φ, give or take.
        bias = self.linear.noise_loss * (0.5 + 1.5 / math.sqrt(len(self.here.values)))
        return 2 * self.linear.loss_error + bias + 2 * math.ulp(self.here.loss)

    @cached_property
    def variance(self) -> float:
        """Twice the rise in Φ over one standard error."""
        return variance(self.here.loss, len(self.here.values), self.model.problem)

    @property
    def worth(self) -> float:
        """The gain below which a descent that crawls is not worth more runs."""
        return insignificant(self.here.loss, len(self.here.values), self.model.problem)

    @property
    def size(self) -> float:
        """Φ as a sum of squares. A likelihood's own value holds an arbitrary constant."""
        squares = self.linear.weights is None
        return self.here.loss if squares else len(self.here.values) * self.variance / 2

    @property
    def quiet(self) -> bool:
        """Whether the noise is under a ten-thousandth of the residuals."""
        return self.linear.noise_loss < 1e-8 * self.size

    @property
    def fits(self) -> bool:
        """Whether Φ is zero, as far as noise can tell."""
        return abs(self.here.loss) <= 100 * self.linear.noise_loss

    def gain_within(self, radius: float) -> float:
        """The reduction that the model predicts within a radius."""
        return self.quadratic.decrease(self.quadratic.step(radius).vector)

    def weak(self, reach: Array) -> Mask:
        """``(n,)``: the parameters whose slope says nothing.

        It is lost in noise, or so slight that a standard error would be ten times ``reach``.
        """
        slight = row_norms(self.matrix.T) * reach <= 0.1 * math.sqrt(self.variance)
        lost = self.linear.flat() & ~self.model.penalty_matrix.any(0)
        return (slight | lost) & (self.plain.low < self.plain.high)

    def point(self, step: Array) -> Array:
        """Where a step ends. One to a bound lands on it, whatever the rounding."""
        model, plain, point = self.model, self.plain, self.here.point + step * self.scale
        if model.problem.bounds is not None:
            point = np.where((step <= plain.low) & (plain.low < 0), model.low, point)
            point = np.where((step >= plain.high) & (plain.high > 0), model.high, point)
        return model.snap(point)

    def offset(self, point: Array) -> Array:
        """The inverse of ``point``."""
        return (point - self.here.point) / self.scale

    def miss(self, trial: Iterate) -> Array:
        """``(K,)``: the part of a trial's values that the linear model did not predict."""
        return (
            trial.values - self.here.values - self.linear.change(trial.point - self.here.point)
        )

    def correction(self, step: Step, miss: Array) -> Array:
        """The move that best cancels a ``miss``, under the damping of ``step``."""
        error = np.zeros(len(self.matrix))
        error[: len(self.linear.basis)] = self.linear.weighed(self.linear.basis @ miss)
        return self.plain.correction(step, error)

    def propose(self, radius: float) -> tuple[Step, Array]:
        """The step within ``radius``, and where it leads after the learning rates.

        It is shortened if those turn it uphill, or if it would pass a target misfit.
        """
        step, point = self._scaled(radius)
        for _ in range(60 if self.model.rates is not None else 0):
            if self.quadratic.decrease(self.offset(point)) > 0 or not self.offset(point).any():
                break
            step, point = self._scaled(norm(step.vector) / 2)
        target = _AIM * self.model.task.target
        if not 0 < target < _AIM * self.here.misfit or self._misfit(point) >= target:
            return step, point
        short, long = 0.0, norm(step.vector)
        for _ in range(30):
            middle = (short + long) / 2
            below = self._misfit(self._scaled(middle)[1]) < target
            short, long = (short, middle) if below else (middle, long)
        return self._scaled(long)

    def _scaled(self, radius: float) -> tuple[Step, Array]:
        step, rates = self.full_step, self.model.rates
        if not norm(step.vector) <= radius:
            step = self.quadratic.step(radius)
        return step, self.point(step.vector if rates is None else step.vector * rates)

    def _misfit(self, point: Array) -> float:
        change = self.linear.weighed(self.linear.jacobian @ (point - self.here.point))
        return self.here.misfit + float(change @ (self.linear.residuals + change / 2))
