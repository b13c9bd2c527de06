"""The gradient of a scalar Φ, from one or two runs along each axis."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.losses import losses_at
from torch_eki._methods.protocol import Task

_ENTRIES = 2**22  # In the points of one round, so that memory does not grow as n².


@dataclass(frozen=True)
class AxisSlopes:
    """Derivatives by each parameter in its unit, as ``(n,)`` in float64.

    Attributes:
        gradient, bends: the first and second. They are 0 for a parameter that is held.
        level: the mask of the parameters whose runs gave just what the centre did.
        known: whether failed runs have left every slope known.
        precision: the machine epsilon of the parameters or the loss, whichever is coarser.
    """

    gradient: Tensor
    bends: Tensor
    level: Tensor
    known: bool
    precision: float


def axis_slopes(
    task: Task,
    centre: Tensor,
    loss: float,
    units: Tensor,
    width: float,
    bends: Tensor | None,
    precision: float,
) -> AxisSlopes:
    """Central differences over ``width`` units, or forward ones if ``bends`` are known."""
    axes = units.nonzero()[:, 0]
    ends = _ends(task, centre, width * units)[: 2 if bends is None else 1, axes]
    offsets = (ends.double() - centre[axes]) / units[axes]
    rises = _losses(task, centre, axes.repeat(len(ends)), ends.flatten()).view_as(ends) - loss
    secants = (rises / offsets).where(rises.isfinite(), torch.nan)
    gradient, level = torch.zeros_like(units), torch.zeros_like(units, dtype=torch.bool)
    if bends is None:
        bends = torch.zeros_like(units)
        bends[axes] = (2 * secants.diff(dim=0) / offsets.diff(dim=0))[0].nan_to_num(0, 0, 0)
    gradient[axes] = (secants - bends[axes] * offsets / 2).nanmean(0)
    level[axes] = (rises == 0).all(0)
    known = bool(gradient.isfinite().all())
    return AxisSlopes(gradient.nan_to_num(0, 0, 0) * ~level, bends, level, known, precision)


def _ends(task: Task, centre: Tensor, offsets: Tensor) -> Tensor:
    """``(2, n)``: a value on either side of each parameter, or two on one side at a bound."""
    offsets = offsets.to(centre).maximum(16 * torch.finfo(centre.dtype).eps * centre.abs())
    if (bounds := task.problem.bounds) is None:
        return torch.stack([centre + offsets, centre - offsets])
    below, above = centre - bounds.low, bounds.high - centre
    ahead = bounds.clip(centre + torch.where(above >= below, offsets, -offsets))
    cramped = below.minimum(above) < offsets
    return bounds.clip(torch.stack([ahead, centre.lerp(ahead, 1.5 * cramped.to(centre) - 1)]))


def _losses(task: Task, centre: Tensor, axes: Tensor, values: Tensor) -> Tensor:
    """Φ at the points that differ from the centre in one entry each."""
    rows, found = max(_ENTRIES // len(centre), 1), [centre.new_zeros(0, dtype=torch.float64)]
    for first in range(0, len(axes), rows):
        part = slice(first, first + rows)
        points = centre.repeat(len(axes[part]), 1)
        found.append(
            losses_at(task, points.scatter_(1, axes[part, None], values[part, None])).values
        )
    return torch.cat(found)
