"""The linear model along a prior's leading modes, and the step that it proposes.

With u = m₀ + Lz, the model is r + Aᵀd for a move d along the modes that were probed. The
other modes change the outputs by an unknown amount, which counts as noise of the
variances T: the step minimises ½‖r + Aᵀd‖²_(I+T) + ½‖z + d‖². This is the approximation
error approach of Kaipio and Somersalo (J. Comput. Appl. Math. 198, 2007).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_eki._math.subproblem import Array, Factors, Newton, norm, row_norms
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._problem.modes import Modes, ReducedPrior


@dataclass(frozen=True)
class ModeSlopes:
    """The outputs' slopes in the coordinates z.

    Attributes:
        rows: ``(m + e, K)``, along the first m modes, and then along ``extra``.
        extra: ``(e, n)`` with e at most 1. The unit direction of the estimate's own part
            in the other modes, which a starting point or a bound has put there.
        mixed: ``(p, K)``, along random ±1 mixes of all those other modes.
    """

    rows: Array
    extra: Array
    mixed: Array

    @classmethod
    def empty(cls, n: int, outputs: int) -> ModeSlopes:
        """Before any probe."""
        return cls(np.zeros((0, outputs)), np.zeros((0, n)), np.zeros((0, outputs)))

    @property
    def m(self) -> int:
        """How many modes have a slope."""
        return len(self.rows) - len(self.extra)

    @property
    def unprobed(self) -> Array:
        """``(K,)``, T: the variance that the other modes give each output."""
        return row_norms(self.mixed.T) ** 2 / max(len(self.mixed), 1)

    def known(self, move: Array) -> Array:
        """``(m + e,)``: the part of an ``(n,)`` move that has known slopes."""
        return np.concatenate([move[: self.m], self.extra @ move])

    def embedded(self, known: Array) -> Array:
        """``(n,)``: the move that has just that part."""
        move = known[self.m :] @ self.extra
        move[: self.m] += known[: self.m]
        return move

    def change(self, move: Array) -> Array:
        """``(K,)``: the change in the outputs over a move."""
        return self.known(move) @ self.rows

    def updated(self, move: Array, change: Array) -> ModeSlopes:
        """After Broyden's update, which makes the model pass through a new run."""
        known = self.known(move)
        # Steep slopes have the largest errors, so they take the most of the correction.
        shares = known * row_norms(self.rows)
        if not shares @ known > 0:
            return self
        correction = np.outer(shares / (shares @ known), change - known @ self.rows)
        return replace(self, rows=self.rows + correction)

    def whitened(self, model: Model, values: Array) -> tuple[ModeSlopes, Array]:
        """The slopes and the residuals of a sum of squares that has the misfit's shape."""
        if model.squared:
            return self, values
        basis = Factors.of(np.concatenate([self.rows, self.mixed])).right
        weights, residuals = model.expansion(values, basis)
        turn = basis if weights is None else weights @ basis
        return replace(self, rows=self.rows @ turn.T, mixed=self.mixed @ turn.T), residuals

    def reduced_prior(self, modes: Modes) -> ReducedPrior:
        """The covariance of the posterior, I − A(AᵀA + I + T)⁻¹Aᵀ in z, for whitened slopes."""
        factors = Factors.of(self.rows[: self.m] / np.sqrt(1 + self.unprobed))
        vectors = torch.from_numpy(factors.left.T.copy()).to(modes.std)
        kept = torch.from_numpy(1 / (1 + factors.values**2)).to(modes.std)
        return ReducedPrior(vectors, kept, modes.weight, modes.cosines)


@dataclass(frozen=True)
class ModeQuadratic:
    """The model of Φ at an estimate: gᵀd + ½dᵀ(I + V diag(σ²) Vᵀ)d for ``(n,)`` moves d.

    Attributes:
        slopes: they give the coordinates of V.
        gradient: ``(n,)``, g.
        vectors: ``(m + e, r)``, the orthonormal V.
        squares: ``(r,)``, σ².
    """

    slopes: ModeSlopes
    gradient: Array
    vectors: Array
    squares: Array

    @classmethod
    def of(
        cls, slopes: ModeSlopes, residuals: Array, z: Array, caution: float
    ) -> ModeQuadratic:
        """For whitened slopes, with the share ``caution`` of T counted as noise."""
        weights = 1 / np.sqrt(1 + caution * slopes.unprobed)
        rows = slopes.rows * weights
        factors = Factors.of(rows)
        gradient = z + slopes.embedded(rows @ (residuals * weights))
        return cls(slopes, gradient, factors.left, factors.values**2)

    def curved(self, move: Array) -> float:
        """dᵀV diag(σ²) Vᵀd: the data's part of the curvature along a move."""
        return float(self._along(move) ** 2 @ self.squares)

    def step(self, radius: float) -> Array:
        """``(n,)``: the least point within ``radius``."""
        along = self._along(self.gradient)
        # Across V the curvature is 1, so that the gradient is the only direction there.
        across = self.gradient - self._spanned(along)
        across -= self._spanned(self._along(across))
        gradient = np.append(along, norm(across))
        curvature = np.append(1 + self.squares, 1.0)
        step = -gradient / curvature
        if norm(step) > radius:
            endless = np.full(len(step), math.inf)
            step = Newton(-endless, endless, gradient, np.diag(curvature)).step(radius).vector
        return self._spanned(step[:-1]) + step[-1] / (norm(across) or 1.0) * across

    def _along(self, move: Array) -> Array:
        return self.slopes.known(move) @ self.vectors

    def _spanned(self, along: Array) -> Array:
        return self.slopes.embedded(self.vectors @ along)
