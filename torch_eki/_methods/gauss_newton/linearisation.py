"""The Jacobian that an ensemble's runs give, and how far it can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, Factors, Mask, norm, row_norms, triangle
from torch_eki._methods.gauss_newton.differences import Differences, inverse
from torch_eki._methods.gauss_newton.model import Iterate, Model

# A QR factorisation of this many entries stays in the cache.
_BLOCK = 2**17


@dataclass(frozen=True)
class Slopes:
    """The changes in the values along n directions, each with the error of one run.

    Attributes:
        directions: ``(n, n)``.
        changes: ``(n, K)``.
        complete: false if every probe failed along some direction.
    """

    directions: Array
    changes: Array
    complete: bool = True

    @classmethod
    def of(cls, differences: Differences) -> Slopes:
        """From one round."""
        error = differences.first_error[:, None]
        complete = bool(differences.successes.all())
        return cls(differences.directions / error, differences.first / error, complete)

    def through(self, offset: Array, change: Array) -> Slopes:
        """After Broyden's update: the least change that predicts ``change`` over ``offset``."""
        shares = offset @ inverse(self.directions)
        miss = change - shares @ self.changes
        return replace(self, changes=self.changes + np.outer(shares / (shares @ shares), miss))

    def predict(self, offset: Array) -> Array:
        """``(K,)``: the change in the values over an offset."""
        return offset @ inverse(self.directions) @ self.changes


@dataclass(frozen=True)
class Linearisation:
    """r(u + s) ≈ r + (jacobian s) basis, without the directions that are lost in noise.

    The misfit is then ½‖W jacobian s + residuals‖² plus a constant.

    Attributes:
        jacobian: ``(k, n)``.
        basis: ``(k, K)``, with orthonormal rows.
        weights: W, ``(k, k)``, or None for the identity.
        residuals: ``(k,)``.
        scatter: ``(n, n)``. It turns the errors of n runs into the Jacobian's.
        noise: the norm of one run's error.
        loss_error: the standard deviation that this error gives to Φ.
        repeats: how many runs the values at the centre are worth.
        complete: as in ``Slopes``.
    """

    jacobian: Array
    basis: Array
    weights: Array | None
    residuals: Array
    scatter: Array
    noise: float
    loss_error: float
    repeats: float
    complete: bool

    @classmethod
    def of(
        cls,
        model: Model,
        here: Iterate,
        slopes: Slopes,
        noise: float,
        variances: Array | None = None,
        repeats: float = 1.0,
    ) -> Linearisation:
        """Give each output's ``variances`` if the noise was measured and not just bounded."""
        (n, outputs), pull = slopes.changes.shape, model.pull(here.values)
        loss_error = noise * norm(pull) / math.sqrt(outputs)
        mix, values, _ = np.linalg.svd(_shortened(slopes.changes), full_matrices=False)
        # Pure noise has singular values up to this edge (Marchenko and Pastur).
        edge = noise * (1 + math.sqrt(n / outputs))
        kept = values > 5 * edge
        if variances is not None:
            loss_error = max(loss_error, norm(np.sqrt(variances) * pull))
            # A fainter direction can still be known to lead downhill, since that takes a
            # sum over all the outputs.
            kept = (values > 1.3 * edge) | (abs(slopes.changes @ pull @ mix) > 2 * loss_error)
        kept &= values > 1e-14 * values[0]
        mix, values, scatter = mix[:, kept], values[kept], inverse(slopes.directions)
        basis = (mix / values).T @ slopes.changes
        weights, residuals = model.expansion(here.values, basis)
        jacobian = (scatter @ (mix * values)).T
        known = noise, loss_error, repeats, slopes.complete
        return cls(jacobian, basis, weights, residuals, scatter, *known)

    @property
    def whole(self) -> bool:
        """Whether no direction was lost."""
        return len(self.jacobian) == min(self.jacobian.shape[1], self.basis.shape[1])

    @property
    def noise_loss(self) -> float:
        """Twice the misfit that one run's error would leave at a perfect fit."""
        weight = 1.0 if self.weights is None else np.mean(row_norms(self.weights) ** 2)
        return float(weight * self.noise**2)

    def weighed(self, coefficients: Array) -> Array:
        """W times a vector or matrix."""
        return coefficients if self.weights is None else self.weights @ coefficients

    def flat(self) -> Mask:
        """``(n,)``: the parameters whose slope is no more than its error."""
        return row_norms(self.jacobian.T) <= 2 * self.noise * row_norms(self.scatter)

    def change(self, steps: Array) -> Array:
        """The change in the values over a step, or over each row of steps."""
        return steps @ self.jacobian.T @ self.basis

    def gradient(self, pull: Array) -> Array:
        """``(n,)``: the transposed Jacobian times a ``(K,)`` vector."""
        return self.basis @ pull @ self.jacobian

    def misfit_gradient(self) -> Array:
        """``(n,)``: the gradient of the misfit at the centre."""
        return self.residuals @ self.weighed(self.jacobian)

    def false_gain(self, factors: Factors, moving: Mask, scale: Array, left: float) -> float:
        """The reduction that noise alone would predict at the minimum, on average.

        ``factors`` is that of the ``moving`` columns of the scaled, stacked Jacobian, and
        ``left`` the share of Φ that would remain at the minimum.
        """
        leverage = norm(factors.left[: len(self.jacobian)].ravel()) ** 2
        tilt = factors.right @ (scale[:, None] * self.scatter)[moving]
        tilt *= self.loss_error / factors.values[:, None]
        variance = self.noise_loss / (self.basis.shape[1] * self.repeats)
        return (variance * leverage + left * float(np.vdot(tilt, tilt))) / 2


def _shortened(rows: Array) -> Array:
    """Rows of length at most m with the inner products of ``(m, K)`` rows, by blocked QR."""
    width = max(_BLOCK // len(rows), 4 * len(rows))
    short = rows[:, :width]
    for start in range(width, rows.shape[1], width):
        block = np.concatenate([short, rows[:, start : start + width]], 1)
        short = triangle(block.T).T
    return short
