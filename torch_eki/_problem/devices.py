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
    if isinstance(value, Tensor):
        return value.detach().to(
            device, dtype if value.is_floating_point() else None, copy=True
        )
    if type(value) in (list, tuple):
        return type(value)(moved(item, device, dtype) for item in value)
    if isinstance(value, weakref.ref):  # A transform's cache of its own inverse.
        return None
    if not isinstance(value, Distribution | Transform):
        return value
    copy = object.__new__(type(value))
    vars(copy).update({name: moved(item, device, dtype) for name, item in vars(value).items()})
    if isinstance(copy, Distribution):
        copy._validate_args = False
    return copy
