"""Box constraints."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.caller import user_level
from torch_eki._problem.form import Form
from torch_eki._problem.labels import names_of


@dataclass(frozen=True)
class Bounds:
    """``low <= u <= high``, each ``(n,)``. An entry may be infinite, or both equal."""

    low: Tensor
    high: Tensor

    @classmethod
    def unlimited(cls, like: Tensor) -> "Bounds":
        """The box that holds every vector ``like`` this one."""
        return cls(torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf))

    def clip(self, points: Tensor) -> Tensor:
        """The nearest points inside the box, as a new tensor."""
        return points.clamp(self.low, self.high)

    def clip_(self, points: Tensor) -> Tensor:
        """As ``clip``, in place."""
        return points.clamp_(self.low, self.high)

    def violated(self, points: Tensor) -> Tensor:
        """``(n,)``: the entries that lie outside in any of the ``(m, n)`` points."""
        return (points.amin(0) < self.low) | (points.amax(0) > self.high)

    def require_inside(self, points: Tensor, name: str, form: Form) -> None:
        """Refuse ``(m, n)`` points from the user that lie outside."""
        outside = self.violated(points).nonzero()
        if len(outside):
            i = int(outside[0])
            low, high = float(self.low[i]), float(self.high[i])
            column = points[:, i]
            value = float(column.min() if column.min() < low else column.max())
            raise ValueError(
                f"{name} must lie inside the bounds, but parameter {form.entry(i)} is "
                f"{value:g}, outside [{low:g}, {high:g}]. Move it inside, or widen bounds."
            )

    def finite(self) -> Tensor:
        """``(n,)``: the entries that are bounded on both sides."""
        return self.low.isfinite() & self.high.isfinite()

    def rounded(self, dtype: torch.dtype, like: Tensor) -> "Bounds":
        """From float64, for a vector ``like`` that the model sees in ``dtype``."""
        low, high = self.low, self.high
        inner = _round_towards(low, high, dtype), _round_towards(high, low, dtype)
        # A box narrower than one step of the dtype holds no number; take the nearest.
        empty = inner[0] > inner[1]
        return Bounds(*(torch.where(empty, low.to(dtype), side).to(like) for side in inner))


def read_bounds(bounds: Any, n: int, form: Form) -> Bounds:
    """The user's bounds in any of their forms, checked and in float64 on the CPU."""
    lows, highs = sides_of(bounds)
    if _are_pairs(bounds) and len(bounds) != n:
        raise ValueError(
            f"bounds must have one pair for each of the {n} parameters, got {len(bounds)}. "
            "For the same bounds on all, pass (low, high)."
        )
    named = isinstance(lows, Mapping)
    labels = names_of(lows), names_of(highs)
    if not form.names and all(labels) and labels[0] != labels[1]:
        raise ValueError(
            f"The lows of bounds are labelled {list(labels[0])} and the highs "
            f"{list(labels[1])}. Give them one order, or give x0 labels to match them by."
        )
    low = form.per_entry(lows, n, "bounds" if named else "bounds[0]", -torch.inf)
    high = form.per_entry(highs, n, "bounds" if named else "bounds[1]", torch.inf)
    for i in (low > high).nonzero()[:1, 0].tolist():
        hint = " The form is (lows, highs), also for two parameters." * (n == 2 and not named)
        raise ValueError(
            f"bounds must have low <= high, but parameter {form.entry(i)} has low = "
            f"{low[i]:g} and high = {high[i]:g}.{hint}"
        )
    return Bounds(low, high)


def sides_of(bounds: Any) -> tuple[Any, Any]:
    """The lows and the highs, each a number, None, a sequence or a dict."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return copy(bounds.lb), copy(bounds.ub)  # NumPy 1 warns of their broadcast views.
    if isinstance(bounds, Mapping):
        pairs = {name: _pair(item, f"bounds[{name!r}]") for name, item in bounds.items()}
        return {k: v[0] for k, v in pairs.items()}, {k: v[1] for k, v in pairs.items()}
    if hasattr(bounds, "iloc"):
        if bounds.shape[1:] == (2,):  # A table with a row for each parameter.
            return bounds.iloc[:, 0], bounds.iloc[:, 1]
        if bounds.ndim == 1 and all(map(_is_pair, bounds)) and names_of(bounds):
            lows, highs = (bounds.map(itemgetter(side)).astype(float) for side in (0, 1))
            return lows.fillna(-np.inf), highs.fillna(np.inf)
    if _are_pairs(bounds):
        return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    if not _is_pair(bounds):
        raise ValueError(
            "bounds must be (lows, highs), each a number, None or one value per parameter; "
            f"or one (low, high) pair for each parameter; or a dict of pairs. Got {bounds!r}."
        )
    lows, highs = bounds
    return lows, highs


def question_two_pairs(bounds: Any) -> None:
    """Warn if ``(lows, highs)`` for two parameters could be one pair for each instead."""
    if not isinstance(bounds, list | tuple | np.ndarray | Tensor) or not _is_pair(bounds):
        return
    # SciPy's way to write (lows, highs), a tuple of lists or arrays, leaves no doubt.
    if isinstance(bounds, tuple) and not all(isinstance(side, tuple) for side in bounds):
        return
    if not all(map(_is_pair, bounds)):
        return
    (a, b), (c, d) = bounds
    ordered = [x is None or y is None or x <= y for x, y in ((a, c), (b, d), (a, b), (c, d))]
    if all(ordered) and (b is None or b != c):
        warnings.warn(
            f"bounds is read as lows ({a}, {b}) and highs ({c}, {d}). If you meant one pair "
            f"for each parameter, pass ([{a}, {c}], [{b}, {d}]); if not, pass "
            f"([{a}, {b}], [{c}, {d}]), which is not questioned.",
            stacklevel=user_level(),
        )


def _is_pair(value: Any) -> bool:
    try:
        return not isinstance(value, str | Mapping) and len(value) == 2
    except TypeError:
        return False


def _are_pairs(bounds: Any) -> bool:
    """Two pairs are ``(lows, highs)``, so they do not count."""
    listed = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) == 2
    return (
        listed
        and not hasattr(bounds, "iloc")
        and len(bounds) != 2
        and all(map(_is_pair, bounds))
    )


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if value is not None and not _is_pair(value):
        raise ValueError(
            f"{name} must be a pair (low, high), with None for no limit; got {value!r}. To "
            "fix a parameter, make the two equal."
        )
    low, high = (None, None) if value is None else value
    return low, high


def _round_towards(side: Tensor, other: Tensor, dtype: torch.dtype) -> Tensor:
    """Round inwards: 0.1 in float32 is larger than 0.1, and so outside of (0, 0.1)."""
    rounded = side.to(dtype)
    outside = (rounded.double() - side) * (other - side).sign() < 0
    return torch.where(outside, rounded.nextafter(other.to(dtype)), rounded)
