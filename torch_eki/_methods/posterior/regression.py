"""A linear fit of the outputs to the parameters, over the runs of many iterations."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.posterior.roughness import expansion


@dataclass(frozen=True)
class Regression:
    """Weighted least squares of values y on [1, x], held as the QR factors of its design.

    The weights sum to 1, so the first rows of the factors hold the weighted means of x and y.

    Attributes:
        triangle: ``(d + 1, d + 1)``, R, with a diagonal that is not negative.
        projected: ``(d + 1, K)``, Qᵀy.
        variance: the sum of the squared weights, which is 1/N for N equal ones.
        leftover: ``(m, K)`` at most, a factor of the largest part of the covariance that
            the fit leaves unexplained.
    """

    triangle: Tensor
    projected: Tensor
    variance: float
    leftover: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor, earlier: Self | None = None, kept: float = 0.0) -> Self:
        """For ``(m, d)`` points and ``(m, K)`` values. ``earlier`` has the weight ``kept``."""
        weight = (1 - kept) / len(x)
        design = torch.nn.functional.pad(x, (1, 0), value=1.0) * weight**0.5
        y, variance, before = y * weight**0.5, weight**2 * len(x), y[:0]
        if earlier is not None:
            design = torch.cat([design, earlier.triangle * kept**0.5])
            y = torch.cat([y, earlier.projected * kept**0.5])
            variance += kept**2 * earlier.variance
            before = earlier.leftover * kept**0.5
        q, r = torch.linalg.qr(design)
        signs = torch.where(r.diagonal() < 0, -1.0, 1.0).to(r)
        projected = q.T @ y
        rest = torch.cat([y - q @ projected, before])
        leftover = torch.linalg.eigh(rest @ rest.T).eigenvectors[:, -len(x) :].T @ rest
        return cls(signs[:, None] * r, signs[:, None] * projected, variance, leftover)

    @property
    def root(self) -> Tensor:
        """``(d, d)``: a factor of the points' covariance."""
        return self.triangle[1:, 1:]

    @property
    def slopes(self) -> Tensor:
        """``(d, K)``: the change of the values along each row of ``root``."""
        return self.projected[1:]

    def at(self, x: Tensor) -> Tensor:
        """``(K,)``: the fitted values at one point."""
        offset = (x - self.triangle[0, 1:])[None]
        along = torch.linalg.solve_triangular(self.root, offset, upper=True, left=False)
        values: Tensor = self.projected[0] + along[0] @ self.slopes
        return values

    def misfit(self, x: Tensor, runs: Runs, noise: float) -> tuple[Tensor, Tensor, Tensor]:
        """The misfit's gradient at ``x``, and its curvature in two parts: true and spurious.

        ``noise`` of size σ adds Kσ²/N to the squared slopes along each row of ``root``.
        """
        gradient, curvature = self._marginal(self.at(x), runs, noise)
        values, vectors = torch.linalg.eigh(curvature)
        values = values.clamp(min=0)
        spurious = values.clamp(max=self.projected.shape[1] * noise**2 * self.variance)
        back = torch.linalg.solve_triangular(self.root, vectors, upper=True)
        true = back * (values - spurious) @ back.T
        return back @ (gradient @ vectors), true, back * spurious @ back.T

    def _marginal(self, base: Tensor, runs: Runs, noise: float) -> tuple[Tensor, Tensor]:
        """The expansion along ``slopes``, with the model's curvature counted as more noise.

        That is the part of ``leftover`` beyond the largest eigenvalue that the model's own
        noise would give, σ²(1 + √(K/N))² (Marchenko and Pastur).
        """
        gradient, curvature = expansion(runs, base, torch.cat([self.slopes, self.leftover]))
        d = len(self.slopes)
        sizes, directions = torch.linalg.eigh(curvature[d:, d:])
        edge = (noise * (1 + (len(base) * self.variance) ** 0.5)) ** 2
        excess = (sizes - edge).clamp(min=0)
        gain = torch.where(excess > 0, excess / (1 + excess) / sizes, 0.0)
        cross = curvature[:d, d:] @ directions
        gradient = gradient[:d] - cross @ (gain * (gradient[d:] @ directions))
        return gradient, curvature[:d, :d] - cross * gain @ cross.T
