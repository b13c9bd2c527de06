"""A quadratic model of Φ in the span of the directions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.losses import kink_curvature, quadratic
from torch_eki._methods.subspace.directions import Directions
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.stencil import Stencil

_SOFTEST = 0.05  # Of the mean curvature: keeps a direction without effect from growing.


@dataclass(frozen=True)
class QuadraticModel:
    """Φ + gᵀx + ½xᵀHx, in coordinates x for which each direction has length 1.

    Attributes:
        gradient: ``(d,)``.
        curvature: ``(d, d)``, positive semidefinite.
    """

    directions: Directions
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def of(
        cls, iterate: Iterate, directions: Directions, gradient: Tensor, curvature: Tensor
    ) -> QuadraticModel:
        """From the misfit's derivatives by the rows' weights. Adds the penalty."""
        penalty, lengths = iterate.problem.penalty, directions.lengths
        if penalty.active and len(lengths):
            gradient = gradient + directions.rows @ penalty.gradient(iterate.centre)
            curvature = curvature + penalty.curvature(directions.rows)
        return cls(directions, gradient / lengths, curvature / lengths / lengths[:, None])

    def balanced(self) -> QuadraticModel:
        """Rescaled half way to Marquardt's unit diagonal, on a log scale.

        That makes up for tensors whose size says little about their effect: without it, a
        network with unscaled inputs ends twice as high.
        """
        stiffness = self.curvature.diagonal()
        if not (mean := float(stiffness.mean())) > 0:
            return self
        factor = (stiffness / mean + _SOFTEST) ** 0.25
        directions = replace(self.directions, lengths=self.directions.lengths * factor)
        return QuadraticModel(
            directions, self.gradient / factor, self.curvature / factor.outer(factor)
        )

    def gain(self, x: Tensor) -> float:
        """The predicted reduction in Φ."""
        return -float(x @ self.gradient.addmv(self.curvature, x, alpha=0.5))

    def limits(self) -> Tensor | None:
        """``(2, d)``: the least and greatest x that the bounds are known to allow."""
        limits = self.directions.limits
        return None if limits is None else limits * self.directions.lengths

    def downhill(self) -> Tensor:
        """The negative gradient, without the entries that push against a bound."""
        if (limits := self.limits()) is None:
            return -self.gradient
        return -self.gradient * torch.where(self.gradient > 0, limits[0] < 0, limits[1] > 0)

    def offset(self, x: Tensor) -> Tensor:
        """``(n,)``: the change in the parameters."""
        rows = self.directions.rows
        return (x / self.directions.lengths).to(rows) @ rows


def from_outputs(stencil: Stencil) -> QuadraticModel:
    """The Kalman, or Gauss-Newton, model: the outputs are taken to be linear."""
    loss, base, slopes = stencil.runs.loss, stencil.base, stencil.slopes
    if stencil.runs.kind == "residuals":
        gradient, curvature = slopes @ base, slopes @ slopes.T
    else:
        gradient, curvature = quadratic(loss, base, slopes)
        if not curvature.any():
            curvature = kink_curvature(loss, base, slopes)
    return QuadraticModel.of(stencil.iterate, stencil.directions, gradient, curvature)
