"""Φ near the estimate, as one linearisation sees it. Steps are in units of the scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._math.trust_region import Quadratic, Step
from torch_eki._methods.gauss_newton.linear import Linearisation
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.narrow import Narrow
from torch_eki._methods.gauss_newton.stencil import Response

# Shares of the promised gain: to keep a step, to keep the radius, and to double it.
KEEP, FAIR, GOOD = 1e-3, 0.25, 0.75
# A step aims a little below a target misfit, so that a good one crosses it.
_AIM = 0.9


@dataclass(frozen=True)
class Trial:
    """A point that was run. ``response`` is that of members that ran beside it."""

    point: Tensor
    residuals: Tensor
    loss: float
    response: Response | None = None


@dataclass(frozen=True)
class Local:
    """The quadratic model, and the way between its steps and the model's points.

    Attributes:
        here: the current estimate.
        narrow: places members beside a trial point. None for a noisy model.
        curvature: ``(n, n)``, to add to Gauss-Newton's, or None.
        walls: ``(n,)``, ±1 where the model fails in that direction, else 0.
    """

    model: Model
    here: Trial
    linear: Linearisation
    scale: Tensor
    narrow: Narrow | None = None
    curvature: Tensor | None = None
    walls: Tensor | None = None

    @cached_property
    def penalty(self) -> Tensor:
        """``(p,)``: the penalty's residuals here."""
        return self.model.penalty_residuals(self.here.point[None])[0]

    @cached_property
    def plain(self) -> Quadratic:
        """Gauss-Newton's model."""
        model, point, linear = self.model, self.here.point, self.linear
        low, high = (model.low - point) / self.scale, (model.high - point) / self.scale
        if model.task.rates is not None:
            held = model.point(model.task.rates) == 0
            low, high = low.masked_fill(held, 0), high.masked_fill(held, 0)
        if self.walls is not None:
            low = low.masked_fill(self.walls < 0, 0)
            high = high.masked_fill(self.walls > 0, 0)
        matrix = torch.cat([linear.matrix, model.penalty_matrix])
        residuals = torch.cat([linear.basis @ self.here.residuals, self.penalty])
        return Quadratic(matrix * self.scale, residuals, low, high)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The model that steps are taken on."""
        if self.curvature is None:
            return self.plain
        scaled = self.curvature * self.scale * self.scale[:, None]
        return self.plain.with_curvature(scaled)

    @property
    def slack(self) -> float:
        """The difference between two values of Φ that noise can explain."""
        # Noise adds half its square to a single run's Φ, give or take.
        bias = self.linear.noise**2 * (0.5 + 1.5 / len(self.here.residuals) ** 0.5)
        return 2 * self.linear.wobble + bias + 2 * math.ulp(self.here.loss)

    @property
    def fits(self) -> bool:
        """Whether Φ is zero, as far as noise can tell."""
        return self.here.loss <= 100 * self.linear.noise**2

    def promise(self, radius: float) -> float:
        """The gain that the model promises within ``radius``."""
        return self.quadratic.decrease(self.quadratic.step(radius).vector)

    def share(self, trial: Trial, promised: float) -> float:
        """The share of a promised gain that came true, with the benefit of the doubt."""
        gain = self.here.loss - trial.loss
        if self.narrow is not None and gain < 0:
            return -1.0
        return (gain + self.slack) / (max(promised, 0.0) + self.slack / 2)

    def point(self, step: Tensor) -> Tensor:
        """Where a step ends. One to a bound lands on it, whatever the rounding."""
        model, plain = self.model, self.plain
        point = self.here.point + step * self.scale
        point = torch.where((step <= plain.low) & (plain.low < 0), model.low, point)
        point = torch.where((step >= plain.high) & (plain.high > 0), model.high, point)
        return model.snap(point)

    def offset(self, point: Tensor) -> Tensor:
        """The inverse of ``point``."""
        return (point - self.here.point) / self.scale

    def expected(self, point: Tensor) -> Tensor:
        """``(K,)``: the residuals at a point, if the model were linear."""
        return self.here.residuals + self.linear.change(point - self.here.point)

    def propose(self, radius: float) -> tuple[Step, Tensor]:
        """The step within ``radius``, and where it leads after the learning rates.

        It is shortened if those turn it uphill, or if it vaults over zero.
        """
        for _ in range(60):
            step, point = self._scaled(radius)
            downhill = self.quadratic.decrease(self.offset(point)) > 0
            if (downhill and not self._vaults(point)) or point.equal(self.here.point):
                break
            radius = float(step.vector.norm()) / 2
        target = self.model.task.target
        if self._misfit(point) < _AIM * target < _AIM * self._misfit(self.here.point):
            return self._landing(float(step.vector.norm()), _AIM * target)
        return step, point

    def evaluate(self, point: Tensor, eager: bool = False) -> Trial:
        """Run a point, and if ``eager`` the members around it in the same round."""
        points, stencil = point[None], None
        if eager and self.narrow is not None:
            stencil = self.narrow.stencil(self.model, point, self.scale)
            points = torch.cat([points, stencil.points])
        values, ok = self.model.run(points)
        residuals = values[0].clone()
        if not ok[0]:
            return Trial(point, residuals, math.inf)
        response = stencil.read(residuals, values[1:], ok[1:]) if stencil else None
        return Trial(point, residuals, self.model.loss(point, residuals), response)

    def _scaled(self, radius: float) -> tuple[Step, Tensor]:
        task, step = self.model.task, self.quadratic.step(radius)
        rates = 1.0 if task.rates is None else self.model.point(task.rates)
        return step, self.point(step.vector * task.lr * rates)

    def _vaults(self, point: Tensor) -> bool:
        """Whether a long step flips the sign of a parameter on which the model bends.

        Widths and time constants have a pole at zero, with a mirror image beyond it.
        """
        if self.narrow is None:
            return False
        long = (point - self.here.point).abs() > 2 * self.narrow.reach
        return bool((long & (point * self.here.point < 0)).any())

    def _landing(self, longest: float, misfit: float) -> tuple[Step, Tensor]:
        short, long = 0.0, longest
        for _ in range(30):
            middle = (short + long) / 2
            below = self._misfit(self._scaled(middle)[1]) < misfit
            short, long = (short, middle) if below else (middle, long)
        return self._scaled(long)

    def _misfit(self, point: Tensor) -> float:
        return 0.5 * float(self.expected(point).square().sum())
