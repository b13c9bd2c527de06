"""Priors by name: independent blocks, each on its own piece of the flat vector."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, distributions

from torch_eki._problem.gaussian import Eigenbasis, Gaussian

Map = Callable[[Tensor], Tensor]


def _piecewise(maps: Iterable[Map], sizes: tuple[int, ...], rows: Tensor) -> Tensor:
    pieces = zip(maps, rows.split(sizes, -1), strict=True)
    return torch.cat([apply(piece) for apply, piece in pieces], -1)


@dataclass(frozen=True)
class BlockEigenbasis:
    """Those of the blocks, side by side."""

    blocks: tuple[Eigenbasis, ...]
    sizes: tuple[int, ...]

    @cached_property
    def eigenvalues(self) -> Tensor:
        return torch.cat([block.eigenvalues for block in self.blocks])

    def analyse(self, rows: Tensor) -> Tensor:
        return _piecewise((block.analyse for block in self.blocks), self.sizes, rows)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return _piecewise((block.synthesise for block in self.blocks), self.sizes, coefficients)


@dataclass(frozen=True)
class BlockGaussian:
    """A block-diagonal covariance."""

    blocks: tuple[Gaussian, ...]
    sizes: tuple[int, ...]

    @cached_property
    def mean(self) -> Tensor:
        return torch.cat([block.mean for block in self.blocks])

    @cached_property
    def std(self) -> Tensor:
        return torch.cat([block.std for block in self.blocks])

    def whiten(self, rows: Tensor) -> Tensor:
        return _piecewise((block.whiten for block in self.blocks), self.sizes, rows)

    def colour(self, rows: Tensor) -> Tensor:
        return _piecewise((block.colour for block in self.blocks), self.sizes, rows)

    def solve(self, rows: Tensor) -> Tensor:
        return _piecewise((block.solve for block in self.blocks), self.sizes, rows)

    def eigenbasis(self) -> Eigenbasis:
        return BlockEigenbasis(tuple(block.eigenbasis() for block in self.blocks), self.sizes)


class BlockTransform(distributions.Transform):
    """Each block's own map, and its inverse."""

    bijective = True

    def __init__(self, maps: list[Map], inverses: list[Map], sizes: tuple[int, ...]) -> None:
        super().__init__()
        self.maps, self.inverses, self.sizes = maps, inverses, sizes

    def _call(self, x: Tensor) -> Tensor:
        return _piecewise(self.maps, self.sizes, x)

    def _inverse(self, y: Tensor) -> Tensor:
        return _piecewise(self.inverses, self.sizes, y)
