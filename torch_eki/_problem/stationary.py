"""A stationary covariance on a grid, in the basis of cosines.

The covariance is a Toeplitz matrix along each axis, which cosines make diagonal but for
a term from the edges (Strang, SIAM Review 41, 1999). That term is kept exactly among the
longest cosines, which on a small grid are all. The variance that the shorter ones then
add at the edges is divided out.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._problem.cosines import cosine_analysis, cosine_synthesis, cosine_weights
from torch_eki._problem.field_prior import in_blocks
from torch_eki._problem.gaussian import Eigenbasis

# Even and odd cosines do not mix, so d axes give 2^d dense blocks. At this size their
# eigenvectors take a fraction of a second, and a grid of 50×50 is exact.
_BLOCK = 625
# The eigenvalues of a smooth correlation fall below round-off. Raising them to this adds
# white noise of at most 1e-5 deviations.
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Block:
    """The eigenvectors, as columns, among the cosines that have the flat ``indices``."""

    indices: Tensor
    vectors: Tensor


@dataclass(frozen=True)
class StationaryGaussian:
    """C₀ = SVΛVᵀS, where V is the cosines turned by ``blocks`` and S = diag(``scale``).

    Its root is L = SVΛ^½Vᵀ, which is the same whichever eigenvectors stand for equal values.
    """

    mean: Tensor
    std: Tensor
    shape: tuple[int, ...]
    scale: Tensor
    spectrum: Tensor
    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls, correlation: Tensor, lengths: tuple[float, ...], mean: Tensor, std: Tensor
    ) -> "StationaryGaussian":
        """From the correlation of the first cell with every cell, in the grid's shape."""
        shape, device = tuple(correlation.shape), correlation.device
        every = [torch.arange(size, device=device) for size in shape]
        diagonal = _projected(correlation, every, every).flatten()
        spectrum, variance = diagonal.clamp(min=_LEAST_EIGENVALUE), torch.zeros_like(mean)
        rest, blocks = spectrum.clone(), []
        parities = [
            [torch.arange(first, count, 2, device=device) for first in range(min(count, 2))]
            for count in _longest(shape, lengths)
        ]
        for cosines in itertools.product(*parities):
            block, values, share = _dense_block(correlation, list(cosines))
            spectrum[block.indices], rest[block.indices] = values, 0.0
            variance += share
            blocks.append(block)
        variance += _variance(rest.view(shape), every, every, shape)
        return cls(mean, std, shape, std / variance.sqrt(), spectrum, tuple(blocks))

    def whiten(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._filtered(x / self.scale, -0.5), rows)

    def colour(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._filtered(x, 0.5) * self.scale, rows)

    def solve(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._filtered(x / self.scale, -1) / self.scale, rows)

    def eigenbasis(self) -> Eigenbasis:
        return self

    @cached_property
    def eigenvalues(self) -> Tensor:
        return self.spectrum * self._unit**2

    def analyse(self, rows: Tensor) -> Tensor:
        return in_blocks(lambda x: self._analyse(x * (self._unit / self.scale)), rows)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return in_blocks(
            lambda x: self._synthesise(x) * (self.scale / self._unit), coefficients
        )

    @cached_property
    def _unit(self) -> float:
        return float(self.std.square().mean().sqrt())

    def _filtered(self, rows: Tensor, power: float) -> Tensor:
        return self._synthesise(self._analyse(rows) * self.spectrum**power)

    def _analyse(self, rows: Tensor) -> Tensor:
        grid = rows.unflatten(1, self.shape)
        for axis in range(1, grid.ndim):
            grid = cosine_analysis(grid, axis)
        flat = grid.flatten(1)
        for block in self.blocks:
            flat[:, block.indices] = flat[:, block.indices] @ block.vectors
        return flat

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        flat = coefficients.clone()
        for block in self.blocks:
            flat[:, block.indices] = flat[:, block.indices] @ block.vectors.T
        grid = flat.unflatten(1, self.shape)
        for axis in range(1, grid.ndim):
            grid = cosine_synthesis(grid, axis)
        return grid.flatten(1)


def _longest(shape: tuple[int, ...], lengths: tuple[float, ...]) -> list[int]:
    """How many cosines of each axis enter the dense blocks: more where the field is rough."""
    halves = [1] * len(shape)
    while axes := [
        axis
        for axis, half in enumerate(halves)
        if 2 * half < shape[axis] and math.prod(halves) // half * (half + 1) <= _BLOCK
    ]:
        halves[min(axes, key=lambda axis: halves[axis] * lengths[axis])] += 1
    return [min(2 * half, size) for half, size in zip(halves, shape, strict=True)]


def _dense_block(correlation: Tensor, cosines: list[Tensor]) -> tuple[Block, Tensor, Tensor]:
    """The block of these cosines, its eigenvalues, and the variance that it gives each cell."""
    shape, axes = tuple(correlation.shape), range(len(cosines))
    counts = [len(each) for each in cosines]
    left = [each.repeat_interleave(len(each)) for each in cosines]
    right = [each.repeat(len(each)) for each in cosines]
    # The entries come as (k₁, l₁, k₂, l₂, …), and the matrix is (k₁, k₂, …) by (l₁, l₂, …).
    entries = _projected(correlation, left, right).reshape([c for c in counts for _ in "kl"])
    matrix = entries.permute(*(2 * a for a in axes), *(2 * a + 1 for a in axes))
    values, vectors = torch.linalg.eigh(matrix.reshape(math.prod(counts), -1))
    # A saved fit refers to these vectors, so their signs must not depend on the machine.
    vectors *= torch.where(
        torch.arange(1, len(values) + 1).to(values).sin() @ vectors < 0, -1, 1
    )
    indices = cosines[0]
    for size, each in zip(shape[1:], cosines[1:], strict=True):
        indices = (indices[:, None] * size + each).flatten()
    variance = _variance(entries.reshape([c * c for c in counts]), left, right, shape)
    return Block(indices, vectors), values.clamp(min=_LEAST_EIGENVALUE), variance


def _projected(correlation: Tensor, left: list[Tensor], right: list[Tensor]) -> Tensor:
    """zₖᵀCzₗ for pairs (k, l) of equal parity, which are listed for each axis.

    For one axis with correlations c(d), let a(θ) = Σ (2N − 2d) c(d) cos θd − N c(0) and
    b(θ) = Σ c(d) sin θd. Then zₖᵀCzₖ = wₖ² (a(θₖ)/2 − b(θₖ)/sin θₖ) for k > 0, and
    zₖᵀCzₗ = −wₖwₗ/2 ((bₖ − bₗ)/sin ½(θₖ − θₗ) + (bₖ + bₗ)/sin ½(θₖ + θₗ)).
    """
    values = correlation
    for k, j in zip(left, right, strict=True):
        lags = values.movedim(0, -1)
        size = lags.shape[-1]
        d = torch.arange(size).to(lags)
        theta, w = d * (math.pi / size), cosine_weights(size, lags)
        a = torch.fft.rfft(lags * 2 * (size - d), 2 * size).real[..., :size]
        a = a - size * lags[..., :1]
        b = -torch.fft.rfft(lags, 2 * size).imag[..., :size]
        same = torch.where(d == 0, a, a / 2 - b / theta.sin())
        apart = (b[..., k] - b[..., j]) / ((theta[k] - theta[j]) / 2).sin()
        apart += (b[..., k] + b[..., j]) / ((theta[k] + theta[j]) / 2).sin()
        values = w[k] * w[j] * torch.where(k == j, same[..., k], -apart / 2)
    return values


def _variance(
    entries: Tensor, left: list[Tensor], right: list[Tensor], shape: tuple[int, ...]
) -> Tensor:
    """``(n,)``: Σ entryₖₗ zₖzₗ at each cell. A product of cosines is a sum of two."""
    values = entries
    for k, j, size in zip(left, right, shape, strict=True):
        w = cosine_weights(size, entries)
        terms = values.movedim(0, -1) * (w[k] * w[j] / 2)
        series = terms.new_zeros(*terms.shape[:-1], 2 * size + 1)
        series.index_add_(-1, (k - j).abs(), terms).index_add_(-1, k + j, terms)
        # At the midpoints, cosine 2N − k is minus cosine k, and cosine N is zero.
        folded = series[..., :size] - series[..., size + 1 :].flip(-1)
        values = cosine_synthesis(folded / w, -1)
    return values.flatten()
