"""Levenberg-Marquardt damping for data that change from step to step: minibatches, or noise.

A full Gauss-Newton step would fit each batch and forget the others, and a gain on the same
batch cannot show that. So the damping is steered until steps gain, on average, a set share
of their batch's loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.subspace.model import QuadraticModel
from torch_eki._methods.subspace.stencil import Stencil
from torch_eki._methods.subspace.step import Trial
from torch_eki._parts.trust_region import Attempt

_RATE = 0.2  # Slow enough that the damping hardly depends on the batch at hand.
# Most of a step in random directions is noise, which stays in a network's weights: without
# this limit on their RMS change, in the metric's units, it ends 1.2 to 1.4 times higher.
_LONGEST = 0.55
# It is lifted while the outputs follow the step to within this share. Without that, wide
# linear regressions end 35 to 350 times higher.
_LINEAR = 0.02
_MEMORY = 50  # Batches in the mean curvature.
_RIDGE = 1e-3  # Of its mean diagonal, for directions that no batch has seen.


@dataclass(frozen=True)
class Damping:
    """The term μD that is added to the curvature.

    Attributes:
        value: μ.
        mean: the mean curvature of the last ``count`` batches, if each parameter has a
            direction of its own. With it as D, the step is a Kalman filter's, whatever the
            conditioning. Otherwise D = I.
        linear: the length over which the outputs have lately been linear.
    """

    value: float = 0.0
    mean: Tensor | None = None
    count: int = 0
    linear: float = 0.0

    def apply(
        self, stencil: Stencil, model: QuadraticModel, radius: float
    ) -> tuple[Tensor, float]:
        """The curvature and the trust radius to step by."""
        if not stencil.directions.complete and stencil.runs.kind != "scalar":
            radius = min(radius, max(_LONGEST * stencil.iterate.count**0.5, self.linear))
        return model.curvature.add(self._matrix(model), alpha=self.value), radius

    def after(
        self, stencil: Stencil, model: QuadraticModel, last: Attempt[Trial], share: float
    ) -> Damping:
        """Steered by the ``last`` attempt of a step, which was to gain ``share`` of Φ."""
        mean, count, value, x = self.mean, self.count, self.value, last.trial.x
        if model.directions.complete:
            curvature = model.curvature * model.directions.signs()
            if mean is None or mean.shape != curvature.shape:
                mean, count = curvature, 0
            count = min(count + 1, _MEMORY)
            mean = mean.lerp(curvature, 1 / count)
        linear = 0.7 * self.linear
        if stencil.runs.kind != "scalar":
            expected = (x / model.directions.lengths) @ stencil.slopes
            if (last.trial.values - stencil.base - expected).norm() < _LINEAR * expected.norm():
                linear = max(self.linear, 1.5 * last.length)
        if last.predicted > 0:
            allowed = share * abs(stencil.loss)
            excess = (last.predicted - allowed) / (last.predicted + allowed)
            # All that resists the step: the curvature, the damping and the trust region.
            stiffness = -float(model.gradient @ x / (x @ self._matrix(model) @ x))
            value += _RATE * excess * (stiffness if excess > 0 else min(stiffness, 3 * value))
        return Damping(value, mean, count, linear)

    def _matrix(self, model: QuadraticModel) -> Tensor:
        mean, identity = self.mean, torch.ones_like(model.gradient).diag()
        usable = mean is not None and model.directions.complete and mean.shape == identity.shape
        if mean is None or not usable or not mean.trace() > 0:
            return identity
        return mean * model.directions.signs() / mean.diagonal().mean() + _RIDGE * identity
