"""The linear model that an ensemble's runs give, and how far it can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.trust_region import Factors
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.stencil import Response, inverse
from torch_eki._methods.protocol import State


@dataclass(frozen=True)
class Slopes(State):
    """The changes in the residuals along n directions, each with the error of one run.

    Attributes:
        residuals: ``(K,)`` at the centre.
        repeats: how many runs those are worth.
        directions: ``(n, n)``.
        first: ``(n, K)``.
    """

    residuals: Tensor
    repeats: float
    directions: Tensor
    first: Tensor

    @classmethod
    def of(cls, response: Response, residuals: Tensor, repeats: float = 1.0) -> Slopes:
        """From one round."""
        gain = response.first_gain[:, None]
        return cls(residuals, repeats, response.directions / gain, response.first / gain)

    def changes(self, offsets: Tensor) -> Tensor:
        """``(m, K)``: the change in the residuals at ``(m, n)`` offsets."""
        return offsets @ inverse(self.directions) @ self.first

    def norms(self) -> Tensor:
        """``(n,)``: the norms of the Jacobian's columns."""
        return (inverse(self.directions) @ self.first).norm(dim=1)


@dataclass(frozen=True)
class Linearisation(State):
    """r(u + s) ≈ r + (matrix s) basis, without the directions that are lost in noise.

    Attributes:
        matrix: ``(k, n)``.
        basis: ``(k, K)``, with orthonormal rows.
        scatter: ``(n, n)``. It turns the errors of n runs into the Jacobian's.
        noise: the norm of one run's error.
        wobble: the standard deviation that this error gives to Φ.
        variance: that of each residual at the centre.
        stiffness: ``(m, n)``, a root of the curvature that Gauss-Newton leaves out, as
            far as it was measured.
        complete: false if every probe failed along some direction.
    """

    matrix: Tensor
    basis: Tensor
    scatter: Tensor
    noise: float
    wobble: float
    variance: float
    stiffness: Tensor
    complete: bool

    @classmethod
    def exact(cls, response: Response, residuals: Tensor, noise: float) -> Linearisation:
        """Where ``noise`` is an estimate of round-off, which calls for a margin."""
        slopes = Slopes.of(response, residuals)
        return cls._of(slopes, response, noise, 0.0, margin=5.0, evidence=torch.inf)

    @classmethod
    def noisy(
        cls, slopes: Slopes, response: Response, noise: float, variances: Tensor
    ) -> Linearisation:
        """Where the noise was measured, and the ``response`` is two-sided."""
        wobble = float((variances.sqrt() * slopes.residuals).norm())
        linear = cls._of(slopes, response, noise, wobble, margin=1.3, evidence=2.0)
        curvature = response.second @ slopes.residuals
        stiff = curvature > 3 * linear.wobble * response.second_gain
        rows = curvature[stiff, None].sqrt() * inverse(response.directions).T[stiff]
        return replace(linear, stiffness=rows)

    @classmethod
    def _of(
        cls,
        slopes: Slopes,
        response: Response,
        noise: float,
        wobble: float,
        margin: float,
        evidence: float,
    ) -> Linearisation:
        n, outputs = slopes.first.shape
        wobble = max(wobble, noise * float(slopes.residuals.norm()) / outputs**0.5)
        basis, values, mix = torch.linalg.svd(slopes.first.T, full_matrices=False)
        # Pure noise has singular values up to this edge. A direction below it can still
        # be known to lead downhill, since that takes a sum over all the outputs.
        edge = noise * (1 + (n / outputs) ** 0.5)
        downhill = values * (slopes.residuals @ basis).abs() > evidence * wobble
        kept = (values > margin * edge) | downhill
        scatter = inverse(slopes.directions)
        return cls(
            matrix=(values[kept, None] * mix[kept]) @ scatter.T,
            basis=basis.T[kept],
            scatter=scatter,
            noise=noise,
            wobble=wobble,
            variance=noise**2 / (outputs * slopes.repeats),
            stiffness=scatter.new_zeros(0, n),
            complete=bool((response.successes > 0).all()),
        )

    @property
    def whole(self) -> bool:
        """Whether no direction was lost."""
        return len(self.matrix) == min(self.matrix.shape[1], self.basis.shape[1])

    def flat(self, scale: Tensor) -> Tensor:
        """``(n,)``: the parameters with no slope, nor a curvature over their scale."""
        level = self.matrix.norm(dim=0) <= self.noise * self.scatter.norm(dim=1)
        return level & ((self.stiffness * scale).square().sum(0) <= self.wobble)

    def change(self, step: Tensor) -> Tensor:
        """``(K,)``: the change in the residuals over a step."""
        return self.matrix @ step @ self.basis

    def gradient(self, residuals: Tensor) -> Tensor:
        """``(n,)``: the transposed Jacobian times ``residuals``."""
        return self.basis @ residuals @ self.matrix

    def false_gain(self, factors: Factors, moving: Tensor, scale: Tensor, left: float) -> float:
        """The gain that noise alone would promise at the minimum, on average.

        ``left`` is the share of Φ that would remain there.
        ``factors`` is that of the ``moving`` columns of the scaled, stacked Jacobian.
        """
        leverage = float(factors.left[: len(self.matrix)].square().sum())
        tilt = factors.right @ (scale[:, None] * self.scatter)[moving]
        tilt = tilt * (self.wobble / factors.values[:, None])
        return 0.5 * (self.variance * leverage + left * float(tilt.square().sum()))


@dataclass(frozen=True)
class Curvature(State):
    """The Gauss-Newton Hessian of Φ, AᵀA, from which the standard errors follow.

    Attributes:
        matrix: A, ``(k + p, n)``.
        variance: the factor on its inverse.
    """

    matrix: Tensor
    variance: float

    @classmethod
    def of(
        cls, linear: Linearisation, model: Model, residuals: Tensor, scale: Tensor
    ) -> Curvature:
        """If nothing says how large the noise is, the residuals do."""
        problem, variance = model.task.problem, 1.0
        if not (problem.noise_given or problem.penalty.active):
            freedom = len(residuals) - len(linear.matrix)
            variance = float(residuals @ residuals) / freedom if freedom else math.inf
        return cls(
            torch.cat([linear.matrix * ~linear.flat(scale), model.penalty_matrix]), variance
        )

    def covariance_root(self) -> Tensor:
        """F with FᵀF the covariance, and infinite columns for undetermined parameters."""
        norms = self.matrix.norm(dim=0)
        norms = torch.where(norms > 0, norms, 1.0)
        factors = Factors.of(self.matrix / norms)
        if not len(factors.values) or self.variance == math.inf:
            return torch.full_like(norms[None], math.inf)
        root = self.variance**0.5 * factors.right / factors.values[:, None] / norms
        # The error of the differences tilts a null vector by far less than this.
        undetermined = factors.right.square().sum(0) < 1 - 1e-6
        return root.masked_fill(undetermined, math.inf)
