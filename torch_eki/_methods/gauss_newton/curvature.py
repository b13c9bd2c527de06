"""Standard errors, from the Gauss-Newton Hessian of Φ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_eki._math.subproblem import Array, Factors, row_norms
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate


@dataclass(frozen=True)
class Curvature:
    """The Hessian AᵀA.

    Attributes:
        matrix: A, with zero columns for the parameters whose slope says nothing.
        variance: the factor on its inverse.
        limits: ``(n,)``, a long move for each parameter on a bound, and infinity for others.
        intervals: as in ``Poll``, once the parameters without a slope have been polled.
    """

    matrix: Array
    variance: float
    limits: Array
    intervals: Array | None = None

    @classmethod
    def of(cls, local: Local, reach: Array, end: Iterate) -> Curvature:
        """If nothing says how large the noise is, the residuals at ``end`` do."""
        model, variance = local.model, 1.0
        if not (model.problem.noise_given or model.problem.penalty.active):
            freedom = len(end.values) - len(local.linear.basis)
            variance = 2 * abs(end.misfit) / freedom if freedom else math.inf
        inside = (model.low < end.point) & (end.point < model.high)
        return cls(
            local.matrix * ~local.weak(reach), variance, np.where(inside, math.inf, reach)
        )

    def covariance_root(self) -> Array:
        """F with FᵀF the covariance, and infinite columns for undetermined parameters."""
        root = self._root(self.matrix)
        # Such an error would reach far past the bound, and inflate the others' with it.
        if (held := row_norms(root.T) > self.limits).any():
            root = self._root(self.matrix * ~held)
        if self.intervals is None:
            return root
        closed = self.intervals.diagonal() != 0
        return np.concatenate([np.where(closed, 0.0, root), self.intervals[closed]])

    def _root(self, matrix: Array) -> Array:
        norms = row_norms(matrix.T)
        norms[norms == 0] = 1
        factors = Factors.of(matrix / norms)
        if not len(factors.values) or self.variance == math.inf:
            return np.full((1, len(norms)), math.inf)
        root = math.sqrt(self.variance) * factors.right / factors.values[:, None] / norms
        # The error of the differences tilts a null vector by far less than this.
        root[:, row_norms(factors.right.T) ** 2 < 1 - 1e-6] = math.inf
        return root
