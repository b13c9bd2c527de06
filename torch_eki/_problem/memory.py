"""Memory for large tensors."""

import math

import numpy as np
import torch
from torch import Tensor

# From this many bytes on, NumPy asks Linux for huge pages, and torch does not. Touching
# fresh small pages costs more than half as much as the product that fills an ensemble.
_HUGE = 2**22
# That of torch's own tensors. BLAS rounds differently at another.
_ALIGNMENT = 64


def empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """As ``like.new_empty(shape)``, but quicker to fill for the first time."""
    size = math.prod(shape) * like.element_size()
    if size < _HUGE or like.device.type != "cpu":
        return like.new_empty(shape)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    dtype = like.new_empty(0).numpy().dtype
    return torch.from_numpy(raw[start : start + size].view(dtype).reshape(shape))


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for a wide ``right``, in its dtype."""
    out = empty((len(left), right.shape[1]), right)
    return torch.mm(left.to(right), right, out=out)


def keep_heap_warm() -> None:
    """Keep glibc from handing a step's few megabytes back to the system after each step.

    It holds on to twice the largest block that it has seen freed, up to a limit. Without
    this, a vectorized float64 step on the digits network faults in 900 fresh pages rather
    than 60, and takes a tenth longer. The block is never touched, so it costs nothing, and
    other allocators ignore it.
    """
    np.empty(2**24, np.uint8)
