"""Standard errors, from the Gauss-Newton Hessian of Φ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_eki._math.subproblem import Array, Factors, Mask, row_norms
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate


@dataclass(frozen=True)
class Curvature:
    """The Hessian AᵀA.

    Attributes:
        matrix: A, with zero columns for the parameters whose slope says nothing.
        variance: the factor on its inverse.
        polled: as ``Poll.errors``, once such parameters have been polled.
    """

    matrix: Array
    variance: float
    polled: Array | None = None

    @classmethod
    def of(cls, local: Local, weak: Mask, end: Iterate) -> Curvature:
        """If nothing says how large the noise is, the residuals at ``end`` do."""
        problem, variance = local.model.problem, 1.0
        if not (problem.noise_given or problem.penalty.active):
            freedom = len(end.values) - len(local.linear.basis)
            variance = 2 * abs(end.misfit) / freedom if freedom else math.inf
        return cls(local.matrix * ~weak, variance)

    def covariance_root(self) -> Array:
        """F with FᵀF the covariance, and infinite columns for undetermined parameters."""
        norms = row_norms(self.matrix.T)
        norms[norms == 0] = 1
        factors = Factors.of(self.matrix / norms)
        root = np.full((1, len(norms)), math.inf)
        if len(factors.values) and self.variance < math.inf:
            root = math.sqrt(self.variance) * factors.right / factors.values[:, None] / norms
            # The error of the differences tilts a null vector by far less than this.
            root[:, row_norms(factors.right.T) ** 2 < 1 - 1e-6] = math.inf
        if self.polled is None:
            return root
        root[:, (self.polled.diagonal() != 0) & ~self.matrix.any(0)] = 0
        return np.concatenate([root, self.polled[self.polled.any(1)]])
