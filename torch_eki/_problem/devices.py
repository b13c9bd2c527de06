"""Devices: which ones can be used, and how distributions get there."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform


def require_float64(device: torch.device) -> None:
    """Refuse a device on which the update's algebra cannot run."""
    if device.type == "mps":
        raise ValueError(
            "The parameters are on Apple's MPS, which lacks the float64 that the update "
            "needs. Keep them on the CPU. A forward map may move them to the GPU itself, if "
            "it returns outputs.cpu()."
        )


def moved(value: Any, device: torch.device | str, dtype: torch.dtype | None = None) -> Any:
    """A copy of a distribution or transform with its tensors on ``device``.

    torch offers no ``to`` for these. The copy does not validate its arguments.
    """
    copies: dict[int, Any] = {}  # A transform and its inverse refer to each other.

    def visit(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.detach().to(
                device, dtype if item.is_floating_point() else None, copy=True
            )
        if type(item) in (list, tuple):
            return type(item)(map(visit, item))
        if isinstance(item, weakref.ref):  # In some releases, the cache of that inverse.
            return None
        if not isinstance(item, Distribution | Transform):
            return item
        if id(item) not in copies:
            copy = copies[id(item)] = object.__new__(type(item))
            vars(copy).update({name: visit(part) for name, part in vars(item).items()})
            if isinstance(copy, Distribution):
                copy._validate_args = False
        return copies[id(item)]

    return visit(value)
