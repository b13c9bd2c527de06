"""Observations as one or more series, and the model's outputs read in the same way."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor
from torch_eki._problem.labels import Axis, aligned, axes_of
from torch_eki._problem.units import in_unit, magnitude, unit_of

Path = tuple[Hashable, ...]
OUTPUT = "The model's output"


@dataclass(frozen=True)
class Series:
    """One array of the observations, without its numbers.

    Attributes:
        path: the keys and indices that lead to it. Empty if it is all the observations.
        shape: the user's.
        axes: its labels, if it has any.
        unit: its unit, or None.
        complex: whether each datum counts as two, its real and its imaginary part.
    """

    path: Path
    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = ()
    unit: Any = None
    complex: bool = False

    @property
    def size(self) -> int:
        """How many real numbers it holds."""
        return math.prod(self.shape) * (1 + self.complex)

    def name(self, whole: str) -> str:
        """For messages, as in ``noise_std['cases']``."""
        return whole + "".join(f"[{key!r}]" for key in self.path)

    def numbers(
        self, value: Any, name: str, rows: int | None = None, deviation: bool = False
    ) -> Tensor:
        """``value`` in this series' unit and order of labels, with a first axis of ``rows``.

        A ``deviation`` may lack axes, and may lack the unit.
        """
        if isinstance(value, Mapping) and self.axes and self.axes[-1].labels is not None:
            column = replace(self, shape=self.shape[:-1], axes=self.axes[:-1])
            columns = [
                column.numbers(item_of(value, key, name), f"{name}[{key!r}]", rows, deviation)
                for key in self.axes[-1].labels.tolist()
            ]
            return torch.stack(torch.broadcast_tensors(*columns), -1)
        plain = in_unit(value, self.unit, name, deviation)
        values = as_tensor(plain, name, allow_complex=self.complex and not deviation)
        if self.axes and (own := axes_of(value)):
            return aligned(values, own, self.axes, name, rows is not None, deviation)
        return values

    def flattened(self, values: Tensor, name: str, rows: int | None = None) -> Tensor:
        """``(size,)`` or ``(rows, size)`` real numbers, from outputs of this series' shape."""
        lead = () if rows is None else (rows,)
        if is_failure(values):
            return values.real.expand((*lead, self.size))
        if values.shape[: len(lead)] != lead or not same_shape(
            values.shape[len(lead) :], self.shape
        ):
            raise ValueError(
                f"{name} must have the shape {(*lead, *self.shape)}, to match "
                f"{self.name('observations')}; got {tuple(values.shape)}."
            )
        if self.complex:
            imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
            # One NaN stands for the whole datum.
            values = torch.stack([values.real, imaginary], -1).where(
                ~values.isnan()[..., None], math.nan
            )
        return values.reshape((*lead, self.size))


@dataclass(frozen=True)
class Reader:
    """Turns what the model returns into one real tensor. It travels to the workers.

    Attributes:
        series: those of the observations, in order.
        listed: if the observations are one array given as a list of rows, their number.
    """

    series: tuple[Series, ...] = (Series((), ()),)
    listed: int = 0

    @property
    def plain(self) -> bool:
        """Whether there is one real array. Its outputs keep their shape; others are flat."""
        return not (self.series[0].path or self.series[0].complex)

    def __call__(self, output: Any, rows: int | None = None) -> Tensor:
        """The output of one run, or of a batch of ``rows``. It may share its memory."""
        if type(output) is np.ndarray and self.plain and self.series[0].unit is None:
            return as_tensor(output, OUTPUT)  # The commonest case, once for each run.
        if is_failure(output):
            return as_tensor(math.nan if output is None else output, OUTPUT)
        if self.plain:
            values = self.series[0].numbers(output, OUTPUT, rows)
            by_series = isinstance(output, list | tuple) and len(output) == self.listed != rows
            return values.movedim(0, 1) if rows and by_series and values.ndim > 1 else values
        parts = []
        for series in self.series:
            name, value = series.name(OUTPUT), self.part(output, series, OUTPUT, rows)
            values = self(value) if is_failure(value) else series.numbers(value, name, rows)
            parts.append(series.flattened(values, name, rows))
        return joined(parts)

    def part(self, whole: Any, series: Series, name: str, rows: int | None = None) -> Any:
        """The piece of ``whole`` that belongs to one series."""
        for depth, key in enumerate(series.path):
            if isinstance(whole, list | tuple | np.ndarray | Tensor) and isinstance(key, int):
                if rows is not None and not isinstance(whole, list | tuple):
                    whole = whole.swapaxes(0, 1)
                self._require_count(whole, series.path[:depth], name)
            whole, name = item_of(whole, key, name), f"{name}[{key!r}]"
        return whole

    def _require_count(self, items: Any, path: Path, name: str) -> None:
        count = len({s.path[len(path)] for s in self.series if s.path[: len(path)] == path})
        if (given := len(items) if getattr(items, "ndim", 1) else 1) != count:
            raise ValueError(
                f"{name} must hold {count} series, as observations do; got {given}."
            )


def read_observations(observations: Any) -> tuple[Reader, list[Tensor]]:
    """The reader, and each series' numbers, new and in double precision on the CPU."""
    series, arrays = [], []
    for path, value in _arrays(observations, ()):
        name = Series(path, ()).name("observations")
        array = as_tensor(magnitude(value), name, allow_complex=True).cpu()
        arrays.append(array.to(torch.promote_types(array.dtype, torch.float64), copy=True))
        shape = tuple(array.shape)
        series.append(Series(path, shape, axes_of(value), unit_of(value), array.is_complex()))
    if not series:
        raise ValueError("observations must hold at least one series, but are empty.")
    first = series[0]
    listed = isinstance(observations, list | tuple) and not first.path and len(first.shape) > 1
    return Reader(tuple(series), len(observations) if listed else 0), arrays


def item_of(whole: Any, key: Hashable, name: str) -> Any:
    """``whole[key]``, or an error that says what the observations have."""
    try:
        return whole[key]
    except (LookupError, TypeError, ValueError):
        keys = hasattr(whole, "keys")
        has = f"has the keys {list(whole.keys())}" if keys else f"is a {type(whole).__name__}"
        raise ValueError(
            f"{name} must have an entry {key!r}, as observations do, but {has}."
        ) from None


def same_shape(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether two shapes agree apart from axes of length 1."""
    return [k for k in shape if k != 1] == [k for k in other if k != 1]


def is_failure(output: Any) -> bool:
    """None, or a bare NaN or infinity, stands for a failed run of any shape."""
    if isinstance(output, Tensor):
        return not output.ndim and not output.isfinite()
    return output is None or (isinstance(output, float) and not math.isfinite(output))


def joined(parts: list[Tensor]) -> Tensor:
    """Side by side, in the coarsest of their dtypes, which tells methods their precision."""
    dtype = max((part.dtype for part in parts), key=lambda dtype: torch.finfo(dtype).eps)
    return torch.cat([part.to(parts[0].device, dtype) for part in parts], -1)


def _arrays(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(value, Mapping):
        for key in value:
            yield from _arrays(value[key], (*path, key))
    elif isinstance(value, list | tuple) and _rectangle(value) is None:
        for i, item in enumerate(value):
            yield from _arrays(item, (*path, i))
    else:
        yield path, value


def _rectangle(value: Any) -> tuple[int, ...] | None:
    """The shape of a nested list, or None if it is ragged, or has keys, labels or units."""
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {int, float}:
            return (len(value),)
        shapes = set(map(_rectangle, value))
        return (
            None if len(shapes) > 1 or (shape := shapes.pop()) is None else (len(value), *shape)
        )
    if isinstance(value, Mapping) or axes_of(value) or unit_of(value) is not None:
        return None
    return tuple(getattr(value, "shape", ()))
