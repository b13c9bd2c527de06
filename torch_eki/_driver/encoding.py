"""Dataclasses as plain containers and tensors, and back again by their type annotations.

A dataclass becomes a dict of its fields, and a state also gets its ``kind`` and ``version``.
A NumPy array becomes ``{"numpy": tensor}``. No class is named, and all of it loads under
``torch.load(weights_only=True)``.
"""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_eki._methods.protocol import State

T = TypeVar("T")


class Outdated(Exception):
    """A saved state's kind, version or fields are not those of this release."""


def encode(value: Any) -> Any:
    """``value`` in plain containers. Tensors are shared, and arrays are copied."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, Tensor | float | int | str):
        return value
    if isinstance(value, np.ndarray):
        return {"numpy": torch.from_numpy(value.copy(order="K"))}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if not is_dataclass(value):
        raise TypeError(f"A {type(value).__name__} cannot be saved: see State for what can.")
    parts = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, State) and State.kinds.get(value.kind) is type(value):
        return {"kind": value.kind, "version": value.version, **parts}
    return parts


def decode_record(cls: type[T], saved: dict[str, Any], device: torch.device, **given: Any) -> T:
    """A record of the driver's own, in new memory, with the fields ``given`` as they are.

    Fields that it no longer has are dropped, and new ones take their defaults.
    """
    hints = annotations(cast(Any, cls))
    names = (saved.keys() & hints.keys()) - given.keys()
    return cls(
        **{name: _decode(saved[name], hints[name], device, False) for name in names}, **given
    )


def decode_state(saved: dict[str, Any], device: torch.device) -> State:
    """A method's state in new memory, or ``Outdated`` unless every part fits exactly."""
    cls = State.kinds.get(saved.get("kind", ""))
    if cls is None or cls.version != saved["version"]:
        raise Outdated
    parts = {name: part for name, part in saved.items() if name not in ("kind", "version")}
    return _decode_exactly([cls], parts, device)


@cache
def annotations(cls: Any) -> dict[str, Any]:
    """The type of each field of a dataclass."""
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in fields(cls)}


def _decode(value: Any, hint: Any, device: torch.device, exact: bool) -> Any:
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, tuple | list):
        hints = _item_hints(hint, len(value))
        return tuple(_decode(*pair, device, exact) for pair in zip(value, hints, strict=True))
    if not isinstance(value, dict):
        return value
    if value.keys() == {"numpy"}:
        return value["numpy"].cpu().numpy().copy(order="K")
    if {"kind", "version"} <= value.keys():
        return decode_state(value, device)
    classes = [cls for option in _options(hint) for cls in _dataclasses(option)]
    if classes and not exact:
        return decode_record(classes[0], value, device)
    return _decode_exactly(classes, value, device)


def _decode_exactly(classes: list[Any], saved: dict[str, Any], device: torch.device) -> Any:
    for cls in classes:
        hints = annotations(cls)
        if hints.keys() == saved.keys():
            return cls(**{key: _decode(saved[key], hints[key], device, True) for key in hints})
    raise Outdated


def _options(hint: Any) -> tuple[Any, ...]:
    """The members of a union, or else the one type."""
    origin = get_origin(hint)
    return (hint,) if origin in (None, tuple) or is_dataclass(origin) else get_args(hint)


def _dataclasses(hint: Any) -> Iterator[Any]:
    """The dataclass that ``hint`` names, if it names one, and its subclasses."""
    cls = get_origin(hint) or hint
    if isinstance(cls, type) and is_dataclass(cls):
        yield cls
        for subclass in cls.__subclasses__():
            yield from _dataclasses(subclass)


def _item_hints(hint: Any, length: int) -> tuple[Any, ...]:
    for option in _options(hint):
        items = get_args(option) if get_origin(option) is tuple else ()
        if items[-1:] == (...,):
            return items[:1] * length
        if len(items) == length:
            return items
    return (Any,) * length
