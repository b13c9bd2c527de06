"""The noise covariance Γ, and whitening by it."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, require_finite


@dataclass(frozen=True)
class Noise:
    """Deviations, or the lower Cholesky factor of a matrix, or neither for Γ = I."""

    std: Tensor | None = None
    root: Tensor | None = None

    @property
    def given(self) -> bool:
        """Whether the user stated it."""
        return self.std is not None or self.root is not None

    def whiten_(self, residuals: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Γ^−½ applied to ``(m, K)`` rows that had ``shape``. May overwrite them."""
        if self.root is not None:
            _require_size(self.root, math.prod(shape))
            upper = self.root.T.to(residuals)
            return torch.linalg.solve_triangular(upper, residuals, upper=True, left=False)
        if self.std is not None:
            residuals /= spread_over(self.std, shape).to(residuals)
        return residuals


def make_noise(
    noise_std: Any,
    noise_cov: Any,
    shape: tuple[int, ...] | None = None,
    present: Tensor | None = None,
) -> Noise:
    """Check the noise, for outputs of ``shape`` if it is known.

    ``present`` is a flat mask of the outputs that have a datum. The result covers those.
    """
    if noise_std is not None and noise_cov is not None:
        raise ValueError("Give noise_std or noise_cov, not both: each states all of Γ.")
    if noise_cov is not None:
        matrix = as_tensor(noise_cov, "noise_cov").cpu()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"noise_cov must be a square matrix, got shape {tuple(matrix.shape)}. "
                "For independent errors, pass their deviations as noise_std."
            )
        if shape is not None:
            _require_size(matrix, math.prod(shape))
        return Noise(root=_factor(matrix if present is None else matrix[present][:, present]))
    if noise_std is None:
        return Noise()
    std = as_tensor(noise_std, "noise_std").to("cpu", torch.float64, copy=True)
    if shape is not None:
        std = spread_over(std, shape)
    used = std.flatten() if present is None else torch.where(present, std, 1.0)
    bad = (~((used > 0) & used.isfinite())).nonzero()
    if len(bad):
        raise ValueError(
            f"noise_std must be positive and finite, but is {float(used[bad[0]])} at index "
            f"{int(bad[0])}. Give an exact datum a small deviation, and mark a missing one "
            "by NaN in observations."
        )
    return Noise(std=std if present is None else std[present])


def spread_over(std: Tensor, shape: tuple[int, ...], name: str = "noise_std") -> Tensor:
    """Flat, with one deviation for each output of ``shape``."""
    size = math.prod(shape)
    if std.shape == (size,):
        return std
    if std.numel() == 1 or (std.numel() == size and std.squeeze().ndim == 1 == _axes(shape)):
        return std.flatten().expand(size)
    try:
        return std.expand(shape).flatten()
    except RuntimeError:
        raise ValueError(
            f"{name} must be one number or one for each output, of shape {shape}; "
            f"got shape {tuple(std.shape)}."
        ) from None


def far_above_noise(misfit: float, count: int) -> bool:
    """Whether ``count`` residuals are twice the noise, by more than chance gives few data."""
    return 2 * misfit > 4 * count + 25


def _axes(shape: tuple[int, ...]) -> int:
    return sum(length > 1 for length in shape)


def _require_size(matrix: Tensor, size: int) -> None:
    if len(matrix) != size:
        raise ValueError(
            f"noise_cov must have shape ({size}, {size}), a row for each output; "
            f"got {tuple(matrix.shape)}."
        )


def _factor(given: Tensor) -> Tensor:
    require_finite(given, "noise_cov")
    matrix = given.double()
    # Against the diagonal, so that the check does not depend on the outputs' units.
    scale = matrix.diagonal().abs().sqrt()
    allowed = torch.finfo(given.dtype).eps ** 0.5 * torch.outer(scale, scale)
    lopsided = ((matrix - matrix.T).abs() > allowed).nonzero()
    if len(lopsided):
        i, j = lopsided[0].tolist()
        raise ValueError(
            f"noise_cov must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} and "
            f"({j}, {i}) is {matrix[j, i]:g}. Pass the covariance, not a factor of it."
        )
    root, failed_at = torch.linalg.cholesky_ex((matrix + matrix.T) / 2)
    if failed_at:
        raise ValueError(
            "noise_cov must be positive definite, but is not from index "
            f"{int(failed_at) - 1} on. Look for a zero variance or a repeated output there."
        )
    return root
