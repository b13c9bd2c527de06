"""Quantities with units, as from pint, astropy or unyt, recognised by what they offer."""

from typing import Any


def unit_of(value: Any) -> Any:
    """The unit of a quantity, or None for anything else."""
    if hasattr(value, "dims"):  # xarray wraps a quantity, or names the unit in attrs.
        inner = unit_of(value.data)
        return getattr(value, "attrs", {}).get("units") if inner is None else inner
    if hasattr(value, "iloc") or not (hasattr(value, "magnitude") or hasattr(value, "value")):
        return None
    return getattr(value, "units", getattr(value, "unit", None))


def magnitude(value: Any) -> Any:
    """The numbers of a value, without its unit and its xarray labels."""
    value = value.data if hasattr(value, "dims") else value
    if unit_of(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def in_unit(value: Any, unit: Any, name: str, difference: bool = False) -> Any:
    """The numbers of ``value`` in the observations' ``unit``, which may be None.

    A ``difference``, such as a deviation, is not shifted between scales like °C and K, and
    without a unit of its own it is taken to have theirs.
    """
    own = unit_of(value)
    quantity = value.data if hasattr(value, "dims") else value
    if own is None:
        # A name in attrs is a comment, which xarray itself does not act on.
        if unit is None or difference or isinstance(unit, str):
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
