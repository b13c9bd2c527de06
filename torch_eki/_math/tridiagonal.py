"""Batches of tridiagonal systems: cyclic reduction where it is safe, else pivoting.

Cyclic reduction is some 200 operations on short arrays, so their overhead is its cost.
The code therefore uses only what torch and NumPy share, and on the CPU it works on
NumPy views of the tensors, which is 2.5 times as fast.
"""

import math
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any

# On the CPU, systems are solved in blocks of this many unknowns, to stay in cache.
_BLOCK_UNKNOWNS = 2**15
# A diagonal that is the rounded sum of its neighbours still counts as dominant.
_DOMINANCE_ROUNDOFFS = 4


def solve_systems(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """``(count, m)`` solutions, with NaN for each system that has no finite one."""
    bands = (lower, diagonal, upper, rhs)
    if not rhs.numel():
        return torch.empty_like(rhs)
    if not rhs.is_cpu:
        return _solve_block(torch, *bands).contiguous()
    views = [band.numpy(force=True) for band in bands]
    solution = np.empty(rhs.shape, views[0].dtype)
    size = max(1, _BLOCK_UNKNOWNS // rhs.shape[1])
    with np.errstate(all="ignore"):
        for start in range(0, len(solution), size):
            block = slice(start, start + size)
            solution[block] = _solve_block(np, *(view[block] for view in views))
    return torch.from_numpy(solution)


def _solve_block(xp: ModuleType, *bands: Array) -> Array:
    """Solve all systems at once, or halve the block until awkward ones are alone."""
    rhs = bands[-1]
    count, m = rhs.shape
    levels = (m - 1).bit_length()
    chain = _chain(xp, 2**levels, *bands)
    dominance = _dominance(xp, chain)
    if dominance:
        a, b, c, d = chain
        if dominance == "rows":
            b += a + c
        _reduce(a, b, c, d, levels, summed=dominance == "rows")
        if math.isfinite(d.sum()):
            return d.reshape(count, -1)[:, :m]
    if count == 1:
        solution = _eliminate(*(band[0].tolist() for band in bands))
        return xp.asarray([solution], **_like(rhs))
    halves = slice(count // 2), slice(count // 2, count)
    return xp.concatenate(
        [_solve_block(xp, *(band[half] for band in bands)) for half in halves]
    )


def _like(array: Array) -> dict[str, Any]:
    """The keywords for a new array of the same kind. NumPy 1 knows no ``device``."""
    return {"dtype": array.dtype} | ({"device": array.device} if torch.is_tensor(array) else {})


def _chain(
    xp: ModuleType, length: int, lower: Array, diagonal: Array, upper: Array, rhs: Array
) -> Array:
    """All systems as one, aᵢxᵢ₋₁ + bᵢxᵢ + cᵢxᵢ₊₁ = dᵢ, in the rows a, b, c and d.

    Each is padded to ``length`` with equations x = 0, and is uncoupled from the next.
    """
    count, m = rhs.shape
    chain = xp.zeros((4, count, length), **_like(rhs))
    chain[0, :, 1:m] = lower
    chain[1, :, :m] = diagonal
    chain[1, :, m:] = 1
    chain[2, :, : m - 1] = upper
    chain[3, :, :m] = rhs
    return chain.reshape(4, -1)


def _dominance(xp: ModuleType, chain: Array) -> Literal["rows", "columns"] | None:
    """What the diagonal dominates throughout. NaN dominates nothing."""
    a, b, c = abs(chain[:3])
    b *= 1 + _DOMINANCE_ROUNDOFFS * xp.finfo(chain.dtype).eps
    if (a + c <= b).all():
        return "rows"
    return "columns" if (xp.roll(a, -1) + xp.roll(c, 1) <= b).all() else None


def _reduce(a: Array, b: Array, c: Array, d: Array, levels: int, summed: bool) -> None:
    """Overwrite d with x: eliminate the even unknowns, solve for the odd, go back.

    If ``summed``, b holds the row sums in place of the diagonal. For a diffusion
    problem nothing is then ever subtracted, so that no contrast between its
    coefficients costs digits (the device of Grassmann, Taksar and Heyman).
    """
    if levels == 0:
        d /= b
        return
    a_even, b_even, c_even, d_even = a[::2], b[::2], c[::2], d[::2]
    pivot = a_even + c_even - b_even if summed else -b_even
    # The multiples of its neighbours that each odd equation takes on. The last has no
    # neighbour to its right, and its c is 0.
    left, right = a[1::2] / pivot, c[1::2] * 1
    inner = right[:-1]
    inner /= pivot[1:]
    b_odd = left * (b_even if summed else c_even) + b[1::2]
    b_odd[:-1] += inner * (b_even if summed else a_even)[1:]
    odd = left * d_even + d[1::2]
    odd[:-1] += inner * d_even[1:]
    left *= a_even
    inner *= c_even[1:]
    _reduce(left, b_odd, right, odd, levels - 1, summed)
    even = c_even * odd - d_even
    even[1:] += a_even[1:] * odd[:-1]
    d[::2], d[1::2] = even / pivot, odd


def _eliminate(
    lower: list[float], diagonal: list[float], upper: list[float], rhs: list[float]
) -> list[float]:
    """One system by Gaussian elimination with partial pivoting, in Python's floats."""
    failure = [math.nan] * len(rhs)
    upper = [*upper, 0.0]
    # A row is its three entries from the current column on, and its right-hand side.
    row, pivots = (diagonal[0], upper[0], 0.0, rhs[0]), []
    x = [0.0, 0.0]
    try:
        for other in zip(lower, diagonal[1:], upper[1:], rhs[1:], strict=True):
            if abs(other[0]) > abs(row[0]):
                row, other = other, row
            pivots.append(row)
            factor = other[0] / row[0]
            row = (
                other[1] - factor * row[1],
                other[2] - factor * row[2],
                0.0,
                other[3] - factor * row[3],
            )
        for pivot, first, second, value in reversed([*pivots, row]):
            x.append((value - first * x[-1] - second * x[-2]) / pivot)
    except ZeroDivisionError:
        return failure
    return x[:1:-1] if all(map(math.isfinite, x)) else failure
