"""A prior's modes, largest first, and the prior less what data have shown along them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._problem.blocks import BlockEigenbasis, BlockGaussian
from torch_eki._problem.cosines import cosine_analysis, cosine_synthesis
from torch_eki._problem.gaussian import DiagonalGaussian, Eigenbasis, Gaussian, LowRankGaussian

# Rows of n entries are built this many entries at a time (8 MB).
_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True)
class Modes:
    """The Karhunen-Loève expansion u = m₀ + Lz, in which z is standard normal.

    Column j of L is mode j of the prior times its deviation. Rows are ``(..., n)``, in
    float64.

    Attributes:
        prior: N(m₀, C₀), where C₀/``weight`` = LLᵀ.
        weight: κ.
        cosines: whether independent parameters take ``Cosines`` as modes, or the axes.
    """

    prior: Gaussian
    weight: float = 1.0
    cosines: bool = False

    @cached_property
    def std(self) -> Tensor:
        """``(n,)``: the deviation of each parameter."""
        return self.prior.std / self.weight**0.5

    @cached_property
    def deviations(self) -> Tensor:
        """``(n,)``: the deviation of each mode."""
        return (self._basis.eigenvalues[self._order] / self.weight).sqrt()

    @property
    def flat(self) -> bool:
        """Whether ``cosines`` makes a difference."""
        return any(isinstance(p, DiagonalGaussian) and len(p.std) > 1 for p in self._parts)

    def offsets(self, z: Tensor) -> Tensor:
        """Lz for each row. Rows of m < n entries give the first m modes alone."""
        m = z.shape[-1]
        coefficients = z.new_zeros(*z.shape[:-1], len(self.std))
        coefficients[..., self._order[:m]] = z * self.deviations[:m]
        return self._basis.synthesise(coefficients)

    def coefficients(self, offsets: Tensor) -> Tensor:
        """L⁻¹ applied to each row."""
        return self._basis.analyse(offsets)[..., self._order] / self.deviations

    def blocks(self, rows: Tensor) -> tuple[Tensor, ...]:
        """``rows`` in groups whose ``offsets`` take little memory."""
        return tuple(rows.split(max(1, _BLOCK_ENTRIES // len(self.std))))

    @property
    def _parts(self) -> tuple[Gaussian, ...]:
        return self.prior.blocks if isinstance(self.prior, BlockGaussian) else (self.prior,)

    @cached_property
    def _basis(self) -> BlockEigenbasis:
        bases = tuple(self._basis_of(part) for part in self._parts)
        return BlockEigenbasis(bases, tuple(len(part.mean) for part in self._parts))

    def _basis_of(self, part: Gaussian) -> Eigenbasis:
        if isinstance(part, DiagonalGaussian) and self.cosines:
            return Cosines(part.std)
        return (
            part.scaled_eigenbasis if isinstance(part, LowRankGaussian) else part.eigenbasis()
        )

    @cached_property
    def _order(self) -> Tensor:
        """By each mode's share of its own block's variance, since blocks differ in units."""
        shares = [basis.eigenvalues / basis.eigenvalues.sum() for basis in self._basis.blocks]
        # In float32, so that round-off does not decide between equal modes.
        return torch.cat(shares).float().argsort(descending=True, stable=True)


@dataclass(frozen=True)
class Cosines:
    """Modes for independent parameters: cosines over their index, times their deviations.

    Divided by their deviations, the parameters have a flat spectrum, so that any orthonormal
    basis is a set of modes. This one puts smooth patterns first.
    """

    std: Tensor

    @property
    def eigenvalues(self) -> Tensor:
        return torch.ones_like(self.std)

    def analyse(self, rows: Tensor) -> Tensor:
        return cosine_analysis(rows / self.std, -1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return cosine_synthesis(coefficients, -1) * self.std


@dataclass(frozen=True)
class ReducedPrior:
    """A covariance that is the prior's less a term of low rank, with no n×n matrix.

    In the coordinates z of ``Modes``, it is I − Σ (1 − keptᵢ) vᵢvᵢᵀ.

    Attributes:
        vectors: ``(r, m)``, the orthonormal vᵢ, over the first m modes.
        kept: ``(r,)`` in [0, 1], the share of the prior's variance that is left along each.
        weight: as in ``Modes``.
        cosines: as in ``Modes``.
    """

    vectors: Tensor
    kept: Tensor
    weight: float = 1.0
    cosines: bool = False

    def deviation(self, prior: Gaussian) -> Tensor:
        """``(n,)``: the root of the covariance's diagonal."""
        modes = self._modes(prior)
        variance = modes.std.square()
        for rows in modes.blocks(self._removed) if len(self.kept) else ():
            variance = variance - modes.offsets(rows).square().sum(0)
        # The difference has no digits below this, and the least share is a true floor.
        least = max(float(self.kept.min()) if len(self.kept) else 1.0, 1e-16)
        return variance.maximum(least * modes.std.square()).sqrt()

    def trace(self, modes: Modes) -> float:
        """The sum of the variances, if the modes are of one length, and else roughly."""
        weights = modes.deviations.square()
        removed = self._removed.square().sum(0) @ weights[: self.vectors.shape[1]]
        return float(modes.std.square().sum() * (1 - removed / weights.sum()).clamp(min=0))

    def colour(self, prior: Gaussian, draws: Tensor) -> Tensor:
        """Standard normal ``(count, n)`` rows, given this covariance. Overwrites them."""
        modes = self._modes(prior)
        leading = draws[:, : self.vectors.shape[1]]
        leading -= (leading @ self.vectors.T * (1 - self.kept.sqrt())) @ self.vectors
        for rows in modes.blocks(draws) if len(draws) else ():
            rows.copy_(modes.offsets(rows))
        return draws

    def _modes(self, prior: Gaussian) -> Modes:
        return Modes(prior, self.weight, self.cosines)

    @property
    def _removed(self) -> Tensor:
        return self.vectors * (1 - self.kept).sqrt()[:, None]
