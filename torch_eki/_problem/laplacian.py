"""The paper's prior N(0, β(−Δ)^−α) on the unit interval, by fast sine transforms."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._problem.arrays import count, number
from torch_eki._problem.field_prior import FieldPrior, in_blocks
from torch_eki._problem.gaussian import Eigenbasis


class LaplacianPrior(FieldPrior):
    """N(0, β(−Δ)^−α) for a function on [0, 1] that is zero at both ends.

    A sample holds the function's values at the midpoints of ``n`` equal cells. The
    eigenvectors of the covariance are sin(kπs), k = 1, …, n, scaled to length 1, and
    the eigenvalues are nβ(kπ)^(−2α). Only ``covariance_matrix`` builds an n×n matrix:
    all else takes O(n log n) a row.

    Args:
        n: the number of cells.
        beta: the scale of the covariance. For α = 1 the variance at s is near βs(1−s).
        alpha: the smoothness. 0 gives white noise, and 1 a Brownian bridge.
        dtype: that of the samples; torch's default if None.

    Examples:
        >>> prior = LaplacianPrior(256, beta=10.0, dtype=torch.float64)
        >>> prior.sample((5,)).shape
        torch.Size([5, 256])
    """

    def __init__(
        self, n: int, beta: float = 1.0, alpha: float = 1.0, dtype: torch.dtype | None = None
    ) -> None:
        self.n = count(n, "n", 1)
        self.beta = number(beta, "beta", positive=True)
        self.alpha = number(alpha, "alpha")
        super().__init__(dtype)
        if not math.isfinite(self._log_determinant()):
            raise ValueError(
                f"With n={n}, beta={beta} and alpha={alpha}, the eigenvalues "
                "nβ(kπ)^(−2α) leave the range of float64. Lower alpha, or bring beta "
                "nearer to 1."
            )

    def gaussian(self, device: torch.device) -> "SineGaussian":
        return SineGaussian.of(self, device)

    def __repr__(self) -> str:
        return f"LaplacianPrior(n={self.n}, beta={self.beta}, alpha={self.alpha})"

    def _log_determinant(self) -> float:
        return float(self._gaussian.eigenbasis().eigenvalues.log().sum())


@dataclass(frozen=True)
class SineGaussian:
    """C₀ = Z diag(λ) Zᵀ and L = Z diag(√λ), with Zᵢₖ = wₖ sin(kπ(i + ½)/n).

    It is its own eigenbasis, in the order k = 1, …, n.
    """

    mean: Tensor
    eigenvalues: Tensor

    @classmethod
    def of(cls, prior: LaplacianPrior, device: torch.device | str) -> "SineGaussian":
        """In float64, whatever the prior's dtype."""
        k = torch.arange(1, prior.n + 1, dtype=torch.float64, device=device)
        eigenvalues = prior.n * prior.beta * (k * math.pi) ** (-2 * prior.alpha)
        return cls(torch.zeros_like(k), eigenvalues)

    @cached_property
    def std(self) -> Tensor:
        # sin² = (1 − cos 2·)/2 turns the sum over k into one FFT.
        n = len(self.mean)
        terms = self.eigenvalues * self._weights.square()
        cosines = torch.fft.fft((terms * (self._angles * -2j).exp()).roll(1)).real
        # The difference cancels near the ends, where the first mode is a floor.
        first_mode = terms[0] * (self._angles * 2 - math.pi / (2 * n)).sin().square()
        return torch.maximum((terms.sum() - cosines) / 2, first_mode).sqrt()

    def whiten(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._analyse(x) / self._roots.to(x), rows)

    def colour(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._synthesise(x * self._roots.to(x)), rows)

    def solve(self, rows: Tensor) -> Tensor:
        return in_blocks(
            lambda x: self._synthesise(self._analyse(x) / self.eigenvalues.to(x)), rows
        )

    def eigenbasis(self) -> Eigenbasis:
        return self

    def analyse(self, rows: Tensor) -> Tensor:
        return in_blocks(self._analyse, rows)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return in_blocks(self._synthesise, coefficients)

    def _analyse(self, rows: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(rows, 2 * len(self.mean))[:, 1:]
        return (spectrum * self._phases.to(rows.device)).real

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        n = len(self.mean)
        spectrum = coefficients * self._phases.to(coefficients.device).conj()
        # irfft counts each frequency twice, apart from the first and the last.
        spectrum = torch.cat(
            [torch.zeros_like(spectrum[:, :1]), spectrum[:, :-1], 2 * spectrum[:, -1:]], dim=1
        )
        return torch.fft.irfft(spectrum, 2 * n, norm="forward")[:, :n] / 2

    @cached_property
    def _roots(self) -> Tensor:
        return self.eigenvalues.sqrt()

    @cached_property
    def _phases(self) -> Tensor:
        """Zᵢₖ is the real part of this times the Fourier mode exp(−ikπ·i/n)."""
        return torch.polar(self._weights, math.pi / 2 - self._angles)

    @property
    def _angles(self) -> Tensor:
        n = len(self.mean)
        return torch.arange(1, n + 1).to(self.mean) * (math.pi / (2 * n))

    @property
    def _weights(self) -> Tensor:
        n = len(self.mean)
        weights = torch.full_like(self.mean, math.sqrt(2 / n))
        # The last sine is ±1 at every midpoint.
        weights[-1] = math.sqrt(1 / n)
        return weights
