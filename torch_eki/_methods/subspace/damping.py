"""Restraint on data that change from step to step: minibatches, or noise.

A full Gauss-Newton step would fit each batch and forget the others, and a gain on the same
batch cannot show that. So the damping is steered until steps gain, on average, a set share
of their batch's loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.protocol import State, Verdict
from torch_eki._methods.subspace.annealing import Annealing
from torch_eki._methods.subspace.model import QuadraticModel, Stencil
from torch_eki._methods.subspace.search import Trial

_RATE = 0.2  # Slow enough that the damping hardly depends on the batch at hand.
# Most of a step in random directions is noise, which stays in a network's weights and
# costs accuracy. So a parameter moves no more than this, in the metric's units...
_STRIDE = 0.55
_LINEAR = 0.02  # ...unless the outputs follow the step to within this.
_TUNED = 96  # These figures are for so many directions. Fewer bring more noise.
_RIDGE = 1e-3  # Restrains what no past batch has seen.
_MEMORY = 50  # Batches, in the mean curvature.
_IDLE = 6  # Windows without improvement before a verdict: five sixths of the run.


@dataclass(frozen=True)
class Damping(State):
    """The restraint that the batches so far have called for.

    Attributes:
        damping: added to the curvature, times ``metric`` at a mean diagonal of 1.
        metric: the mean curvature of past batches, if each parameter has a direction of
            its own. The step is then a Kalman filter's, whatever the conditioning.
        averaged: how many batches that is.
        stride: the length over which the outputs have lately been linear.
    """

    damping: float = 0.0
    metric: Tensor | None = None
    averaged: int = 0
    stride: float = 0.0
    schedule: Annealing = Annealing()  # noqa: RUF009

    def restrain(
        self, stencil: Stencil, model: QuadraticModel, radius: float
    ) -> tuple[Tensor, float]:
        """The curvature and the trust radius to step by."""
        if not stencil.directions.complete and stencil.runs.kind != "scalar":
            usual = _STRIDE * _thrift(stencil) * stencil.iterate.count**0.5
            radius = min(radius, max(usual, self.stride))
        return model.curvature.add(self._restraint(model), alpha=self.damping), radius

    def after(self, stencil: Stencil, model: QuadraticModel, trial: Trial) -> Damping:
        """Having learnt from one more step."""
        metric, averaged = self.metric, self.averaged
        if model.directions.complete:
            curvature = model.oriented()[1]
            if metric is None or metric.shape != curvature.shape:
                metric, averaged = curvature, 0
            averaged = min(averaged + 1, _MEMORY)
            metric = metric.lerp(curvature, 1 / averaged)
        stride = 0.7 * self.stride
        if stencil.runs.kind != "scalar" and _linear(stencil, model, trial):
            stride = max(self.stride, 1.5 * float(trial.x.norm()))
        value = self._steered(stencil, model, trial)
        schedule = self.schedule.after(stencil, trial)
        if schedule.share > 2 * self.schedule.share:  # It has begun again.
            value *= self.schedule.share / schedule.share
        return Damping(value, metric, averaged, stride, schedule)

    def verdict(self) -> Verdict | None:
        """For a noisy model of fixed data: why further steps would not help, if so."""
        if self.schedule.idle < _IDLE:
            return None
        if self.schedule.circling:
            return Verdict(True, "Converged as far as the model's noise allows.")
        return Verdict(False, "Stalled: the model's noise hides any further improvement.")

    def _restraint(self, model: QuadraticModel) -> Tensor:
        gradient, metric = model.gradient, self.metric
        identity = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)
        if metric is None or not model.directions.complete or len(metric) != len(gradient):
            return identity
        size, signs = float(metric.diagonal().mean()), model.directions.signs()
        if not size > 0:
            return identity
        return metric * signs.outer(signs) / size + _RIDGE * identity

    def _steered(self, stencil: Stencil, model: QuadraticModel, trial: Trial) -> float:
        x, gain = trial.x, trial.predicted
        if not gain > 0:
            return self.damping
        allowed = self.schedule.share * _thrift(stencil) * abs(stencil.loss)
        excess = (gain - allowed) / (gain + allowed)
        # All that resists the step: the curvature, the damping and the trust region.
        stiffness = -float(model.gradient @ x / (x @ self._restraint(model) @ x))
        if excess < 0:
            stiffness = min(stiffness, 3 * self.damping)
        return self.damping + _RATE * excess * stiffness


def _thrift(stencil: Stencil) -> float:
    directions = len(stencil.slopes)
    return 1.0 if stencil.directions.complete else min(directions / _TUNED, 1.0) ** 0.5


def _linear(stencil: Stencil, model: QuadraticModel, trial: Trial) -> bool:
    expected = (trial.x / model.directions.lengths) @ stencil.slopes
    miss = trial.values - stencil.base - expected
    return float(miss.norm()) < _LINEAR * float(expected.norm())
