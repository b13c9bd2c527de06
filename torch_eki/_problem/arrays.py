"""Numbers and arrays from users, as tensors."""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor, which may share memory with ``value``. Integers become float64."""
    if isinstance(value, list | tuple) and any(isinstance(v, Tensor) for v in value):
        return torch.stack([as_tensor(v, name).double() for v in value])
    if not isinstance(value, Tensor):
        value = _from_array(value, name)
    if value.is_complex():
        raise TypeError(
            f"{name} must be real, got {value.dtype}. Stack the real and imaginary parts."
        )
    return value.detach() if value.is_floating_point() else value.double()


def as_traced(value: Any, name: str) -> Tensor:
    """As ``as_tensor``, but a floating-point tensor stays itself, with its graph."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    return as_tensor(value, name)


def _from_array(value: Any, name: str) -> Tensor:
    problem = f"{name} must be a number or a rectangular array of numbers, got "
    if value is None or isinstance(value, str | bytes | dict):
        raise TypeError(problem + f"{type(value).__name__}.")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "iloc"):
            array = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)  # pandas.NA
        if array.dtype not in (np.float16, np.float32, np.float64, np.complex128):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(problem + f"{type(value).__name__}: {error}") from error
    if np.ma.is_masked(value):
        array = np.where(value.mask, np.nan, array)
    # torch takes neither negative strides nor read-only memory.
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))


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
