"""Parameters that are searched in the logarithm of their size."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.bounds import Bounds
from torch_eki._problem.form import Form
from torch_eki._problem.labels import names_of


@dataclass(frozen=True)
class Logarithms:
    """w = s log(s u), which rises with u for either sign s.

    Attributes:
        signs: ``(n,)``: s, or 0 for a parameter that stays as it is.
    """

    signs: Tensor

    def to_natural(self, points: Tensor) -> Tensor:
        """From ``(..., n)`` logarithms. The result is never zero or infinite."""
        limits = torch.finfo(self.signs.dtype)
        sizes = (self.signs * points).exp().clamp_(limits.tiny, limits.max)
        return torch.where(self.signs == 0, points, self.signs * sizes)

    def to_working(self, points: Tensor) -> Tensor:
        """From natural coordinates. Zero and the other sign are infinitely far away."""
        logs = (self.signs * points).clamp_(min=0).log()
        return torch.where(self.signs == 0, points, self.signs * logs)


def read_log_scale(log_scale: Any, n: int, form: Form) -> Tensor:
    """``(n,)`` booleans on the CPU, from True, a mask, names, or a dict of masks."""
    if isinstance(log_scale, str):
        log_scale = [log_scale]
    labelled = isinstance(log_scale, Mapping) or names_of(log_scale)
    if not labelled and np.iterable(log_scale):
        items = list(log_scale)
        if not items:
            return torch.zeros(n, dtype=torch.bool)
        if any(isinstance(item, str) for item in items):
            log_scale = dict.fromkeys(items, True)
        elif len(items) != n:
            raise ValueError(
                f"log_scale must be True, names, or a mask with one entry for each of the {n} "
                f"parameters; got {len(items)} entries."
            )
    mask = form.per_entry(log_scale, n, "log_scale", 0.0)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"log_scale must be True, names, or a mask of True and False; got {log_scale!r}."
        )
    return mask == 1


def signs_at(point: Tensor, mask: Tensor, form: Form) -> Tensor:
    """``(n,)``: the signs of the start where ``mask`` is set, and 0 elsewhere."""
    for i in (mask & (point == 0)).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"log_scale takes the logarithm of parameter {form.entry(i)}, which starts at 0. "
            "Start it at a guess of its size, or leave it out of log_scale."
        )
    return point.sign() * mask


def spans_decades(box: Bounds) -> Tensor:
    """``(n,)``: the ranges that keep one sign over more than a factor of ten."""
    low, high = box.low, box.high
    return box.finite() & (((low > 0) & (high > 10 * low)) | ((high < 0) & (low < 10 * high)))
