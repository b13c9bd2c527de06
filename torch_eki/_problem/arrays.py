"""Numbers and arrays from users, as tensors."""

import math
import operator
from collections import UserList, deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.units import unit_of, unwrapped

_NUMBERS = (int, float, complex, np.number, np.bool_)
_TORCH_DTYPES = (np.float64, np.float32, np.float16, np.complex128, np.complex64)
_EXPECTED = "must be a number or a rectangular array of numbers, got"


class NotAnArrayError(TypeError, ValueError):
    """Ragged rows or text. From a model, they fail one run, as any wrong shape does."""


def as_tensor(value: Any, name: str, *, allow_complex: bool = False) -> Tensor:
    """A tensor, which may share memory with ``value``.

    Integers become float64, and masked entries NaN. A quantity with a unit is refused.
    """
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.carray:
        return torch.from_numpy(value)
    if not isinstance(value, Tensor):
        value = _from_other(value, name, allow_complex)
    elif hasattr(value, "get_mask"):  # torch.masked, whose mask marks the valid entries.
        masked: Any = value
        value = torch.where(masked.get_mask(), masked.get_data(), math.nan)
    if value.is_complex():
        if not allow_complex:
            raise TypeError(
                f"{name} must be real, got {value.dtype}. Stack the real and imaginary parts."
            )
        return value.detach()
    return value.detach() if value.is_floating_point() else value.double()


def as_traced(value: Any, name: str) -> Tensor:
    """As ``as_tensor``, but a floating-point tensor stays itself, with its graph."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    return as_tensor(value, name)


def entries(value: Any) -> int:
    """How many numbers an array holds, or a dict or list of arrays, without reading them."""
    if isinstance(value, Mapping):
        return sum(map(entries, value.values()))
    if hasattr(value, "shape"):
        return math.prod(value.shape)
    if isinstance(value, list | tuple | range):
        flat = len(value) and isinstance(value[0], int | float)
        return len(value) if flat else sum(map(entries, value))
    return int(value is not None)


def _from_other(value: Any, name: str, allow_complex: bool) -> Tensor:
    if isinstance(value, list | tuple | deque | UserList):
        if not _only_numbers(value):
            return _stacked(value, name, allow_complex)
    elif type(value) is not np.ndarray and not isinstance(value, Mapping):
        value = unwrapped(value)
        if unit_of(value) is not None:
            raise TypeError(
                f"{name} must be plain numbers, but is in {unit_of(value)}. Pass its "
                "magnitude, and attach the unit inside the model."
            )
    return _from_array(value, name)


def _only_numbers(items: Sequence[Any]) -> bool:
    """Whether NumPy can read a nested list without losing a mask or a unit."""
    kinds = set(map(type, items))
    if kinds <= {list, tuple}:
        return all(map(_only_numbers, items))
    return all(issubclass(kind, _NUMBERS) or kind is np.ndarray for kind in kinds)


def _stacked(items: Sequence[Any], name: str, allow_complex: bool) -> Tensor:
    rows = [
        as_tensor(math.nan if item is None else item, name, allow_complex=allow_complex)
        for item in items
    ]
    if len(shapes := {tuple(row.shape) for row in rows}) > 1:
        raise NotAnArrayError(f"{name} {_EXPECTED} a list with the shapes {sorted(shapes)}.")
    dtype = torch.complex128 if any(row.is_complex() for row in rows) else torch.float64
    return torch.stack([row.to(dtype) for row in rows])


def _from_array(value: Any, name: str) -> Tensor:
    if value is None or isinstance(value, str | bytes | Mapping):
        raise NotAnArrayError(f"{name} {_EXPECTED} {type(value).__name__}.")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "iloc"):
            array = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)  # pandas.NA
        if array.dtype.kind not in "fc" or array.dtype not in _TORCH_DTYPES:
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError) as error:
        raise NotAnArrayError(f"{name} {_EXPECTED} {type(value).__name__}: {error}") from error
    # That of numpy.ma or astropy. In pandas, mask is a method.
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        array = np.where(mask, np.nan, array)
    # torch takes neither negative strides nor read-only memory.
    if not (array.flags.c_contiguous and array.flags.writeable):
        array = array.copy()
    return torch.from_numpy(array)


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    # The extremes show any such entry without a mask as large as the input.
    if values.numel() and not all(math.isfinite(v) for v in values.aminmax()):
        index = (~values.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be finite, but is {float(values[tuple(index)])} at index {index}."
        )


def per_entry(value: Any, size: int, name: str, finite: bool = True) -> Tensor:
    """``(size,)`` in float64 on the CPU, from one number or one for each parameter."""
    values = as_tensor(value, name).to("cpu", torch.float64, copy=True).flatten()
    if len(values) not in (1, size):
        raise ValueError(
            f"{name} must be one number or {size}, one for each parameter; got {len(values)}."
        )
    require_finite(values if finite else values.clamp(-1, 1), name)
    return values.expand(size)


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is at least zero, or above zero if ``positive``."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}.") from None
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        limit = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {limit}, got {result}.")
    return result


def count(value: Any, name: str, least: int) -> int:
    """A whole number that is at least ``least``. 1e4 counts as whole."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, got {result}.")
    return result
