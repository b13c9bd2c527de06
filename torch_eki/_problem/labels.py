"""Labelled arrays, as from pandas and xarray, recognised by what they offer."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Labels such as times count as equal within this share of their closest spacing, which
# covers round-off even in float32.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a labelled array, with xarray's name for it and its labels, if any."""

    length: int
    labels: NDArray[Any] | None = None
    name: Hashable = None

    @property
    def numbered(self) -> bool:
        """Whether it has no labels but the 0, 1, 2, ... that pandas gives by default."""
        labels = self.labels
        if labels is None:
            return True
        return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(self.length))


def axes_of(value: Any) -> tuple[Axis, ...]:
    """Those of a labelled array, and none for anything else."""
    if isinstance(value, Tensor) or type(value) is np.ndarray:
        return ()
    if hasattr(value, "iloc"):
        return tuple(Axis(len(axis), np.asarray(axis)) for axis in value.axes)
    if hasattr(value, "dims") and hasattr(value, "shape"):
        coords = getattr(value, "coords", {})
        return tuple(
            Axis(
                length,
                np.asarray(coords[dim]) if dim in coords else None,
                None if dim == f"dim_{i}" else dim,
            )
            for i, (dim, length) in enumerate(zip(value.dims, value.shape, strict=True))
        )
    if hasattr(value, "columns") and hasattr(value, "shape"):  # A table without an index.
        return Axis(value.shape[0]), Axis(value.shape[1], np.asarray(value.columns))
    return ()


def names_of(value: Any, axis: int = 0) -> tuple[Any, ...]:
    """The labels along one axis as names of parameters, if they are fit for that."""
    axes = axes_of(value)
    if len(axes) <= axis or axes[axis].numbered:
        return ()
    names = tuple(np.asarray(axes[axis].labels).tolist())
    return names if len(set(names)) == len(names) else ()


def aligned(
    values: Tensor,
    own: tuple[Axis, ...],
    wanted: tuple[Axis, ...],
    name: str,
    batched: bool = False,
    broadcast: bool = False,
) -> Tensor:
    """``values`` with the axes and labels of the observations, in their order.

    Args:
        values: the numbers of an array whose axes are ``own``.
        own: these may hold more labels than are wanted.
        wanted: the axes of the observations.
        name: for errors.
        batched: whether one more axis counts the runs. It comes first in the result.
        broadcast: whether axes may be absent. They get length 1.
    """
    if batched:
        known = {axis.name for axis in wanted}
        extra = [i for i, axis in enumerate(own) if axis.name not in known | {None}]
        first = extra[0] if extra else 0
        values, own = values.movedim(first, 0), own[:first] + own[first + 1 :]
    lead = values.shape[: int(batched)]
    own = tuple(axis for axis in own if axis.length != 1)
    values = values.reshape((*lead, *(axis.length for axis in own)))
    errors = []
    for places in _placings(own, wanted, name, broadcast):
        try:
            return _arranged(values, own, wanted, places, name)
        except ValueError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return values  # The shapes differ, which the caller reports.


def _placings(
    own: tuple[Axis, ...], wanted: tuple[Axis, ...], name: str, broadcast: bool
) -> list[tuple[int, ...]]:
    """The ways to pair each own axis with a wanted one, the likeliest first."""
    names, theirs = [axis.name for axis in own], [axis.name for axis in wanted]
    if None not in names and None not in theirs:
        if not set(names) <= set(theirs):
            raise ValueError(
                f"{name} has the dimensions {tuple(names)}, but observations have "
                f"{tuple(theirs)}. Rename them to agree."
            )
        found = [tuple(map(theirs.index, names))]
    else:
        found = list(permutations(range(len(wanted)), len(own)))
        # As in broadcasting: in their own order, and on the last axes.
        found.sort(key=lambda places: (list(places) != sorted(places), -sum(places)))
    needed = set() if broadcast else {i for i, axis in enumerate(wanted) if axis.length != 1}
    return [places for places in found if needed <= set(places)]


def _arranged(
    values: Tensor,
    own: tuple[Axis, ...],
    wanted: tuple[Axis, ...],
    places: tuple[int, ...],
    name: str,
) -> Tensor:
    lead, in_order = values.ndim - len(own), list(places) == sorted(places)
    for i, (axis, place) in enumerate(zip(own, places, strict=True)):
        paired = in_order or (axis.name is not None and axis.name == wanted[place].name)
        if (index := positions(axis, wanted[place], name, paired)) is not None:
            values = values.index_select(lead + i, torch.tensor(index, device=values.device))
    order = sorted(range(len(own)), key=places.__getitem__)
    shape = [axis.length if i in places else 1 for i, axis in enumerate(wanted)]
    values = values.permute((*range(lead), *(lead + i for i in order)))
    return values.reshape((*values.shape[:lead], *shape))


def positions(own: Axis, wanted: Axis, name: str, paired: bool = True) -> list[int] | None:
    """Where ``own`` has each wanted label, or None if they are to be matched by position.

    That is so if they are equal, or if the axes are ``paired`` and one is only numbered.
    """
    same_length = own.length == wanted.length
    fault = f"has the shape {own.length} where observations have {wanted.length}"
    if own.labels is not None and wanted.labels is not None:
        if same_length and _identical(own.labels, wanted.labels):
            return None
        index = _looked_up(own.labels, wanted.labels)
        lacking = wanted.labels[[i < 0 for i in index]]
        if not len(lacking) and (same_length or not wanted.numbered):
            return index
        if len(lacking):
            fault = (
                f"must have each label of the observations exactly once, but not so "
                f"{_listed(lacking)}. Its labels are {_listed(own.labels)}"
            )
    if paired and same_length and (own.numbered or wanted.numbered):
        return None
    raise ValueError(f"{name} {fault}. Reindex it, or pass a plain array in the data's order.")


def _identical(own: NDArray[Any], wanted: NDArray[Any]) -> bool:
    """Equal, or NaN in both."""
    return np.array_equal(own, wanted) or (
        own.dtype == wanted.dtype
        and bool(((own == wanted) | (own != own) & (wanted != wanted)).all())
    )


def _looked_up(own: NDArray[Any], wanted: NDArray[Any]) -> list[int]:
    """The index of each wanted label, or −1 if it is absent or repeated."""
    kinds = own.dtype.kind + wanted.dtype.kind
    if kinds in ("MM", "mm"):
        own, wanted = (labels.astype(np.result_type(own, wanted)) for labels in (own, wanted))
    elif "f" in kinds and set(kinds) <= set("fiu"):
        wanted = _snapped(wanted, np.unique(own))
    index: dict[Any, int] = {}
    for i, label in enumerate(own.tolist()):
        index[label] = -1 if label in index else i
    return [index.get(label, -1) for label in wanted.tolist()]


def _snapped(labels: NDArray[Any], grid: NDArray[Any]) -> NDArray[Any]:
    if len(grid) < 2:
        return labels
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, labels)]
    return np.where(abs(nearest - labels) <= _TOLERANCE * np.diff(grid).min(), nearest, labels)


def _listed(labels: NDArray[Any], most: int = 4) -> str:
    return ", ".join(map(str, labels[:most])) + (", ..." if len(labels) > most else "")
