"""Outputs for a likelihood, whose structure is the model's own and known only from a run.

Workers, checkpoints and ``tell`` all pass on plain tensors. So each row begins with its own
layout: the characters of a Python literal such as ``[(14,), ()]``, and then a zero.
"""

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor
from torch_eki._problem.labels import axes_of
from torch_eki._problem.series import OUTPUT, Path, Reader, Series, is_failure, joined
from torch_eki._problem.units import unit_of

# A shape, or a list or dict of layouts.
Layout = Any


@dataclass(frozen=True)
class FreeReader(Reader):
    """Reads arrays, or tuples, lists and dicts of them.

    Attributes:
        missing: by path, the mask of each series that has gaps.
    """

    missing: Mapping[Path, Tensor] = field(default_factory=dict)

    def __call__(self, output: Any, rows: int | None = None) -> Tensor:
        if is_failure(output):
            return super().__call__(output)
        parts: list[Tensor] = []
        text = repr(self._collect(output, (), rows, parts)).encode()
        if not parts:
            raise ValueError(f"{OUTPUT} must hold at least one array, but is empty.")
        head = parts[0].new_tensor([*text, 0]).expand((*parts[0].shape[:-1], -1))
        return joined([head, *parts])

    def _collect(self, value: Any, path: Path, rows: int | None, parts: list[Tensor]) -> Layout:
        series = self._series_for(path)
        table = hasattr(value, "columns") and not (series and len(series.shape) == 2)
        if table or isinstance(value, Mapping):
            keys = [key.item() if isinstance(key, np.generic) else key for key in value]
            keys.sort(key=repr)
            return {key: self._collect(value[key], (*path, key), rows, parts) for key in keys}
        if isinstance(value, list | tuple) and not all(
            isinstance(v, int | float) for v in value
        ):
            return [self._collect(v, (*path, i), rows, parts) for i, v in enumerate(value)]
        name, lead = Series(path, ()).name(OUTPUT), () if rows is None else (rows,)
        values = self._numbers(value, series, path, name, rows)
        if values.shape[: len(lead)] != lead:
            raise ValueError(
                f"{name} must have one row for each of the {rows} points; got shape "
                f"{tuple(values.shape)}."
            )
        parts.append(values.reshape((*lead, -1)))
        return tuple(values.shape[len(lead) :])

    def _series_for(self, path: Path) -> Series | None:
        """The series that an output lies in, as ``("cases", 0)`` lies in ``("cases",)``."""
        found = (series for series in self.series if path[: len(series.path)] == series.path)
        return next(found, self.series[0] if len(self.series) == 1 else None)

    def _numbers(
        self, value: Any, series: Series | None, path: Path, name: str, rows: int | None
    ) -> Tensor:
        if series is None:
            return as_tensor(value, name)
        if series.path == path or axes_of(value) or unit_of(value) is not None:
            values = series.numbers(value, name, rows)
        else:  # Such as a dispersion, which has neither the data's labels nor their unit.
            values = as_tensor(value, name)
        missing = self.missing.get(series.path)
        if missing is None or values.shape[rows is not None :] != series.shape:
            return values
        # A model may return NaN where there is no datum, but a distribution refuses that.
        missing = missing.to(values.device)
        stand_in = values[..., ~missing][..., 0].reshape([-1] * bool(rows) + [1] * missing.ndim)
        return values.where(values.isfinite() | ~missing, stand_in)


def layout_of(row: Tensor) -> tuple[Layout, int]:
    """The layout that a row begins with, and where its numbers start."""
    end = int((row == 0).byte().argmax())
    return ast.literal_eval(bytes(row[:end].long().tolist()).decode()), end + 1


def rebuilt(layout: Layout, values: Tensor) -> Any:
    """The model's structure, in tensors. Arrays of one shape in a list come stacked."""
    shapes = list(_shapes(layout))
    pieces = values.split([math.prod(shape) for shape in shapes])
    return _filled(layout, map(Tensor.reshape, pieces, shapes))


def _shapes(layout: Layout) -> Iterator[tuple[int, ...]]:
    if isinstance(layout, tuple):
        yield layout
    else:
        for item in layout.values() if isinstance(layout, dict) else layout:
            yield from _shapes(item)


def _filled(layout: Layout, pieces: Iterator[Tensor]) -> Any:
    if isinstance(layout, tuple):
        return next(pieces)
    if isinstance(layout, dict):
        return {key: _filled(item, pieces) for key, item in layout.items()}
    items = [_filled(item, pieces) for item in layout]
    alike = all(isinstance(item, tuple) and item == layout[0] for item in layout)
    return torch.stack(items) if alike else tuple(items)
