"""The form in which the user sees the parameters: an array, a tensor or a dict."""

import difflib
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, per_entry
from torch_eki._problem.labels import names_of


@dataclass(frozen=True)
class Form:
    """How the flat vector of n parameters is named, and shown to the user and the model.

    Attributes:
        numpy: whether values are NumPy arrays rather than tensors.
        names: of the vector's pieces, in order. Empty if the user gave none.
        shapes: of those pieces.
        keyed: whether the pieces are handed over as a dict. The labels of a pandas ``x0``
            and the names of a module's parameters only serve to match other keywords.
    """

    numpy: bool = False
    names: tuple[Hashable, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    keyed: bool = False

    @cached_property
    def pieces(self) -> dict[Hashable, tuple[slice, tuple[int, ...]]]:
        """For each name, its place in the vector and its shape."""
        ends = [0, *accumulate(map(math.prod, self.shapes))]
        places = map(slice, ends[:-1], ends[1:])
        return dict(zip(self.names, zip(places, self.shapes, strict=True), strict=True))

    def for_model(self, points: Tensor, dtype: torch.dtype) -> Any:
        """``(..., n)`` points in this form, sharing their memory. Tensors get ``dtype``."""
        values = points.numpy() if self.numpy else points.to(dtype)
        if not self.keyed:
            return values
        return {
            name: values[..., place].reshape((*values.shape[:-1], *shape))[()]
            for name, (place, shape) in self.pieces.items()
        }

    def for_user(self, points: Tensor, dtype: torch.dtype) -> Any:
        """As ``for_model``, with Python floats for NumPy's, which print more clearly."""
        values = self.for_model(points, dtype)
        if not (self.keyed and self.numpy):
            return values
        return {name: v if v.ndim else float(v) for name, v in values.items()}

    def entry(self, index: int) -> str:
        """One entry of the vector, for a message: ``2``, ``'rate'`` or ``'depth'[0, 1]``."""
        for name, (place, shape) in self.pieces.items():
            if index < place.stop:
                where = [int(i) for i in np.unravel_index(index - place.start, shape or 1)]
                return f"{name!r}{where if shape else ''}"
        return str(index)

    def labels(self) -> list[str] | None:
        """A name for each entry, where the values that the user gets do not show them."""
        if self.keyed or not self.names or any(self.shapes):
            return None
        return [str(name) for name in self.names]

    def by_name(self, value: Any, keyword: str) -> dict[Hashable, Any] | None:
        """The items of a dict or labelled series, with the names checked; else None."""
        if not isinstance(value, Mapping):
            labels = names_of(value) if self.names else ()
            if not labels:
                return None
            value = dict(zip(labels, as_tensor(value, keyword), strict=True))
        if not self.names:
            raise ValueError(
                f"{keyword} names parameters, but the parameters have no names. Give solve "
                "x0 as a dict, or give the optimizer model.named_parameters()."
            )
        for name in value:
            if name not in self.pieces:
                raise ValueError(
                    f"{keyword} names {name!r}, but the parameters are "
                    f"{', '.join(map(repr, self.names))}.{suggestion(name, self.names)}"
                )
        return dict(value)

    def per_entry(self, value: Any, n: int, keyword: str, missing: float) -> Tensor:
        """``(n,)`` in float64, by position or by name, and ``missing`` where not given."""
        finite = not math.isinf(missing)
        named = self.by_name(value, keyword)
        if named is None:
            return per_entry(_filled(value, missing), n, keyword, finite)
        values = torch.full((n,), missing, dtype=torch.float64)
        for name, item in named.items():
            if item is not None:
                (place, shape), label = self.pieces[name], f"{keyword}[{name!r}]"
                given = _broadcast(as_tensor(_filled(item, missing), label), shape, label)
                values[place] = per_entry(given, math.prod(shape), label, finite)
        return values

    def members(self, ensemble: Any) -> Tensor:
        """``(J, n)`` from rows, or from a dict or table with J values for each name."""
        if self.names and (columns := names_of(ensemble, axis=1)):
            ensemble = dict(zip(columns, as_tensor(ensemble, "ensemble").T, strict=True))
        if not isinstance(ensemble, Mapping):
            return as_tensor(ensemble, "ensemble")
        self.by_name(ensemble, "ensemble")
        parts = [as_tensor(ensemble.get(name, []), "ensemble") for name in self.names]
        for name, part, shape in zip(self.names, parts, self.shapes, strict=True):
            if not part.ndim or not len(part) or part.shape != (*parts[0].shape[:1], *shape):
                raise ValueError(
                    f"ensemble[{name!r}] must hold one value of shape {shape} for each "
                    f"member; got shape {tuple(part.shape)}."
                )
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def suggestion(name: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown name."""
    close = difflib.get_close_matches(str(name), sorted(map(str, known)), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _filled(value: Any, missing: float) -> Any:
    if isinstance(value, list | tuple):
        return [missing if item is None else item for item in value]
    return missing if value is None else value


def _broadcast(values: Tensor, shape: tuple[int, ...], label: str) -> Tensor:
    if values.numel() == 1 or values.shape == (math.prod(shape),):
        return values
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{label} must be one number or have the parameter's shape, {shape}; got "
            f"{tuple(values.shape)}."
        ) from None
