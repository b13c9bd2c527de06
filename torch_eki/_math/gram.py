"""Inner products of a few very long rows, a block of columns at a time.

Blocks fit the cache, and no temporary is as large as the input.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

_BLOCK_ENTRIES = 2**17


def column_blocks(rows: Tensor) -> Iterator[Tensor]:
    """``(m, K)`` rows as narrower blocks in float64."""
    for block in rows.split(max(_BLOCK_ENTRIES // len(rows), 4 * len(rows)), dim=1):
        yield block.double()


def gram(blocks: Iterable[Tensor]) -> Tensor:
    """AAᵀ, where A is the blocks side by side."""
    remaining = iter(blocks)
    first = next(remaining)
    total = first @ first.T
    for block in remaining:
        total.addmm_(block, block.T)
    return total


def shortened(blocks: Iterable[Tensor]) -> Tensor:
    """Rows of length at most m with the inner products of A, found without squaring it."""
    kept: list[Tensor] = []
    for block in blocks:
        rows = torch.cat([*kept, block], dim=1)
        wide = rows.shape[1] > len(rows)
        kept = [torch.linalg.qr(rows.T, mode="r").R.T if wide else rows]
    return kept[0].contiguous()


def orthonormal_range(matrix: Tensor) -> Tensor:
    """An orthonormal basis for the columns, without those at the level of round-off."""
    vectors, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular > round_off(matrix) * singular[0]]


def round_off(matrix: Tensor) -> float:
    """The share of the largest singular value below which the others mean nothing."""
    return min(matrix.shape) * torch.finfo(matrix.dtype).eps
