"""A linear fit of the outputs to the parameters, over the runs of many iterations."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Regression:
    """Weighted least squares of values y on [1, x], held as the QR factors of its design.

    The weights sum to 1, so the first rows hold the weighted means of x and y.

    Attributes:
        triangle: ``(d + 1, d + 1)``, R, with a diagonal that is not negative.
        projected: ``(d + 1, K)``, Qᵀy.
        variance: the sum of the squared weights, which is 1/N for N equal ones.
    """

    triangle: Tensor
    projected: Tensor
    variance: float

    @classmethod
    def of(cls, x: Tensor, y: Tensor, earlier: Self | None = None, kept: float = 0.0) -> Self:
        """For ``(m, d)`` points and ``(m, K)`` values. ``earlier`` has the weight ``kept``."""
        weight = (1 - kept) / len(x)
        design = torch.nn.functional.pad(x, (1, 0), value=1.0) * weight**0.5
        y, variance = y * weight**0.5, weight**2 * len(x)
        if earlier is not None:
            design = torch.cat([design, earlier.triangle * kept**0.5])
            y = torch.cat([y, earlier.projected * kept**0.5])
            variance += kept**2 * earlier.variance
        q, r = torch.linalg.qr(design)
        signs = torch.where(r.diagonal() < 0, -1.0, 1.0).to(r)
        return cls(signs[:, None] * r, (q * signs).T @ y, variance)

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
