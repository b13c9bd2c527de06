"""Box constraints."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import per_entry


@dataclass(frozen=True)
class Bounds:
    """``low <= u <= high``, each ``(n,)``. An entry may be infinite, or both equal."""

    low: Tensor
    high: Tensor

    def clip(self, points: Tensor) -> Tensor:
        """The nearest points inside the box, as a new tensor."""
        return points.clamp(self.low, self.high)

    def clip_(self, points: Tensor) -> Tensor:
        """As ``clip``, in place."""
        return points.clamp_(self.low, self.high)

    def violated(self, points: Tensor) -> Tensor:
        """``(n,)``: the entries that lie outside in any of the ``(m, n)`` points."""
        return (points.amin(0) < self.low) | (points.amax(0) > self.high)

    def require_inside(self, points: Tensor, name: str) -> None:
        """Refuse ``(m, n)`` points from the user that lie outside."""
        outside = self.violated(points).nonzero()
        if len(outside):
            i = int(outside[0])
            low, high = float(self.low[i]), float(self.high[i])
            column = points[:, i]
            value = float(column.min() if column.min() < low else column.max())
            raise ValueError(
                f"{name} must lie inside the bounds, but parameter {i} is {value:g}, "
                f"outside [{low:g}, {high:g}]. Move it inside, or widen bounds."
            )


def make_bounds(bounds: Any, like: Tensor, dtype: torch.dtype) -> Bounds:
    """Check ``(low, high)`` for a vector ``like`` that the model sees in ``dtype``."""
    sides = _sides(bounds, len(like))
    low = _side(sides[0], -torch.inf, len(like), "bounds[0]")
    high = _side(sides[1], torch.inf, len(like), "bounds[1]")
    crossed = (low > high).nonzero()
    if len(crossed):
        i = int(crossed[0])
        raise ValueError(
            f"bounds must have low <= high, but parameter {i} has low = {low[i]:g} and "
            f"high = {high[i]:g}. The form is (lows, highs), not one pair per parameter."
        )
    inner_low, inner_high = (_round_towards(low, high, dtype), _round_towards(high, low, dtype))
    # A box narrower than one step of the dtype holds no number; take the nearest.
    empty = inner_low > inner_high
    return Bounds(
        torch.where(empty, low.to(dtype), inner_low).to(like),
        torch.where(empty, low.to(dtype), inner_high).to(like),
    )


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (low, high), each a number, None or one value per "
            f"parameter; got {bounds!r}. For a list of pairs, pass tuple(zip(*pairs))."
        )
    low, high = bounds
    if n == 2 and isinstance(bounds, list) and all(isinstance(s, tuple) for s in bounds):
        warnings.warn(
            f"bounds={bounds} is read as lows {low} and highs {high}. If these are one pair "
            "for each parameter, pass tuple(zip(*pairs)); if not, write a tuple of lists.",
            stacklevel=2,
        )
    return low, high


def _side(side: Any, limit: float, n: int, name: str) -> Tensor:
    if isinstance(side, list | tuple):
        side = [limit if value is None else value for value in side]
    return per_entry(limit if side is None else side, n, name, finite=False)


def _round_towards(side: Tensor, other: Tensor, dtype: torch.dtype) -> Tensor:
    """Round inwards: 0.1 in float32 is larger than 0.1, and so outside of (0, 0.1)."""
    rounded = side.to(dtype)
    outside = (rounded.double() - side) * (other - side).sign() < 0
    return torch.where(outside, rounded.nextafter(other.to(dtype)), rounded)
