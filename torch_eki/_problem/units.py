"""Quantities with units, as from pint, astropy or unyt, recognised by what they offer."""

from typing import Any

import numpy as np
from torch import Tensor


class Remark(str):
    """A unit that is only named, in xarray's ``attrs``. Plain numbers are taken to have it."""


def unit_of(value: Any) -> Any:
    """The unit of a quantity, or None for anything else."""
    if isinstance(value, Tensor) or type(value) is np.ndarray:
        return None
    if hasattr(value, "iloc"):  # Its columns are attributes, whatever they are called.
        return None
    if _is_xarray(value):  # xarray wraps a quantity, or names the unit in attrs.
        inner = unit_of(getattr(value, "data", None))
        stated = getattr(value, "attrs", {}).get("units")
        return Remark(stated) if inner is None and stated is not None else inner
    if not (hasattr(value, "magnitude") or hasattr(value, "value")):
        return None
    return getattr(value, "units", getattr(value, "unit", None))


def unwrapped(value: Any) -> Any:
    """The array or quantity inside an xarray object, and anything else as it is."""
    return getattr(value, "data", value) if _is_xarray(value) else value


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "shape") and not hasattr(value, "iloc")


def magnitude(value: Any) -> Any:
    """The numbers of a value, without its unit and its xarray labels."""
    value = unwrapped(value)
    if unit_of(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def in_unit(value: Any, unit: Any, name: str, difference: bool = False) -> Any:
    """The numbers of ``value`` in the observations' ``unit``, which may be None.

    A ``difference``, such as a deviation, is not shifted between scales like °C and K, and
    without a unit of its own it is taken to have theirs.
    """
    if unit is not None and isinstance(value, list | tuple):
        return [in_unit(item, unit, name, difference) for item in value]
    own = unit_of(value)
    quantity = unwrapped(value)
    if own is None:
        if unit is None or difference or isinstance(unit, Remark):
            return quantity
        raise ValueError(
            f"{name} has no unit, but observations are in {unit}. Give both a unit, or neither."
        )
    if str(own) == str(unit) or (unit is None and unit_of(quantity) is None):
        return magnitude(quantity)
    target = "" if unit is None else unit
    try:
        numbers = magnitude(quantity.to(target))
        if difference:
            zero = type(quantity)(0.0, own)
            numbers = numbers - magnitude(zero.to(target))
    except (AttributeError, TypeError, ValueError) as error:
        theirs = "have no unit" if unit is None else f"are in {unit}"
        raise ValueError(
            f"{name} is in {own}, but observations {theirs}. Give both the same unit."
        ) from error
    return numbers
