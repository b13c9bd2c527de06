"""The Matérn prior for a field on the unit interval, square or cube."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, count, number, require_finite
from torch_eki._problem.field_prior import FieldPrior
from torch_eki._problem.stationary import StationaryGaussian

_CPU = torch.device("cpu")
# A field of so many takes 1 GiB, and the cosine transforms hold several at once.
_MOST_CELLS = 2**27


class MaternPrior(FieldPrior):
    """A Gaussian random field with the Matérn covariance, on a regular grid.

    A sample holds the field's values at the midpoints of the cells of the unit interval,
    square or cube, flattened by rows. Two cells at a distance of d lengths have the
    correlation 2^(1−ν)/Γ(ν) · (√(2ν) d)^ν · K_ν(√(2ν) d), as in scikit-learn's ``Matern``.

    Only ``covariance_matrix`` builds an n×n matrix: all else takes O(n log n) a row. The
    deviation is ``std`` in every cell. The correlations are exact on grids of up to 1,250,
    50×50 or 16×16×16 cells. On finer ones they are close, and least so at the corners.

    Args:
        shape: the number of cells along each of one to three axes.
        length: the correlation length, as a share of the domain's side. One number, or
            one for each axis.
        nu: the smoothness ν. 0.5 gives the rough exp(−d), 1.5 and 2.5 give fields with one
            and two derivatives, and ``math.inf`` gives exp(−d²/2).
        std: the deviation: one number, or one for each cell.
        mean: the mean: one number, or one for each cell.
        dtype: that of the samples; torch's default if None.

    Examples:
        >>> prior = MaternPrior((40, 40), length=0.15)
        >>> prior.sample((5,)).shape
        torch.Size([5, 1600])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        length: float | Sequence[float],
        *,
        nu: float = 0.5,
        std: Any = 1.0,
        mean: Any = 0.0,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.shape = _grid(shape)
        self.length = _lengths(length, len(self.shape))
        self.nu = math.inf if nu == math.inf else number(nu, "nu", positive=True)
        self._moments = _per_cell(mean, self.shape, "mean"), _per_cell(std, self.shape, "std")
        if not (self._moments[1] > 0).all():
            raise ValueError(f"std must be above 0, got {float(self._moments[1].min()):g}.")
        super().__init__(dtype)

    def gaussian(self, device: torch.device) -> StationaryGaussian:
        built = getattr(self, "_gaussian", None)
        if isinstance(built, StationaryGaussian) and built.mean.device == device:
            return built
        squares = torch.zeros((), dtype=torch.float64, device=device)
        for size, length in zip(self.shape, self.length, strict=True):
            lags = torch.arange(size).to(squares) / (size * length)
            squares = squares[..., None] + lags.square()
        mean, std = (values.to(device) for values in self._moments)
        return StationaryGaussian.of(_correlation(squares, self.nu), self.length, mean, std)

    def __repr__(self) -> str:
        return f"MaternPrior(shape={self.shape}, length={self.length}, nu={self.nu})"

    def _log_determinant(self) -> float:
        gaussian = self.gaussian(_CPU)
        return float(gaussian.spectrum.log().sum() + 2 * gaussian.scale.log().sum())


def _correlation(squares: Tensor, nu: float) -> Tensor:
    """The Matérn function of squared distances d², for any ν.

    It is the mean of exp(−d²/2t) over a gamma variable t of shape ν and mean 1, by the
    integral for K_ν (DLMF 10.32.10). The trapezoidal rule in log t converges to round-off.
    """
    if nu == 0.5:
        return (-squares.sqrt()).exp()
    if nu > 1e12:
        return (-squares / 2).exp()
    # Beyond these ends, the density of log t is below e⁻⁴⁰ of its peak.
    low, high = -40 / nu - 9 / nu**0.5, math.log1p(40 / nu + 9 / nu**0.5)
    logs = torch.arange(low, high, 0.25 / max(1.0, nu**0.5), dtype=torch.float64)
    weights = (nu * (logs - logs.expm1())).softmax(0)
    nearest = float(squares.where(squares > 0, math.inf).min())
    felt = logs > math.log(max(nearest, 1e-300) / 80)
    total = torch.zeros_like(squares)
    for log, weight in zip(logs[felt].tolist(), weights[felt].tolist(), strict=True):
        total.add_((squares * (-math.exp(-log) / 2)).exp_(), alpha=weight)
    return total.where(squares > 0, 1.0)


def _grid(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if hasattr(shape, "__len__") else (shape,)
    if not 1 <= len(sizes) <= 3:
        raise ValueError(
            f"shape must give the number of cells along 1, 2 or 3 axes, got {shape!r}."
        )
    grid = tuple(count(size, "shape", 1) for size in sizes)
    if (cells := math.prod(grid)) > _MOST_CELLS:
        raise ValueError(
            f"shape must have at most {_MOST_CELLS:,} cells, but has {cells:,}, and a single "
            f"field of them takes {8 * cells / 2**30:.3g} GiB. Use a coarser grid."
        )
    return grid


def _lengths(length: Any, axes: int) -> tuple[float, ...]:
    values = as_tensor(length, "length").flatten().tolist()
    if len(values) not in (1, axes):
        raise ValueError(
            f"length must be one number or {axes}, one for each axis; got {len(values)}."
        )
    lengths = tuple(number(value, "length", positive=True) for value in values)
    return lengths * (axes // len(lengths))


def _per_cell(value: Any, shape: tuple[int, ...], name: str) -> Tensor:
    values, n = as_tensor(value, name).to(_CPU, torch.float64, copy=True), math.prod(shape)
    if values.numel() != 1 and tuple(values.shape) not in (shape, (n,)):
        raise ValueError(
            f"{name} must be one number, or have the shape {shape} or ({n},) with one for "
            f"each cell; got {tuple(values.shape)}."
        )
    require_finite(values, name)
    return values.flatten().expand(n)
