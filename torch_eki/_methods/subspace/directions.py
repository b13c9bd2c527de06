"""The directions of one step: a few remembered ones, and new ones on blocks.

A new direction has random signs on one run of neighbouring parameters, and is zero
elsewhere. Together they cover every parameter once. That serves as well as dense Gaussian
directions, but takes n random numbers rather than J·n, and they are orthogonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._problem.memory import empty


@dataclass(frozen=True)
class Directions:
    """Offsets from the centre, each of which ends inside the bounds.

    Attributes:
        rows: ``(d, n)``.
        lengths: ``(d,)`` in float64, in the metric's units.
        limits: ``(2, d)``, the least and greatest multiple of each row that the bounds
            allow, where that is known. None without bounds.
        complete: whether there is one row for each parameter that may move.
        cursor: the parameter at which the next step takes up those on the bounds.
    """

    rows: Tensor
    lengths: Tensor
    limits: Tensor | None = None
    complete: bool = False
    cursor: int = 0

    def signs(self) -> Tensor:
        """``(d, d)``: turns a curvature along complete rows into that along the parameters."""
        signs = torch.where(self.rows.sum(1) < 0, -1.0, 1.0).to(self.lengths)
        return signs.outer(signs)

    def select(self, chosen: Tensor) -> Directions:
        """Those that a ``(d,)`` mask marks."""
        if chosen.all():
            return self
        limits = None if self.limits is None else self.limits[:, chosen]
        rows, lengths = self.rows[chosen], self.lengths[chosen]
        return Directions(rows, lengths, limits, False, self.cursor)


def draw(iterate: Iterate, count: int, width: float, past: Tensor, cursor: int) -> Directions:
    """At most ``count`` directions, in which an entry moves by about ``width`` units.

    Where they are too few for all parameters, they begin with the span of the ``past``
    steps, and end with some that each lead one parameter off its bound, taken in turn.
    """
    complete = iterate.count <= count and not iterate.metric.coloured
    usual = width * (iterate.count / count) ** 0.5  # The length of a block's direction.
    if len(past := past[: 0 if complete else count // 2]):
        past = iterate.orthonormal(past * iterate.inner).mul_(usual)
    free = iterate.movable if complete else iterate.inner
    active = (iterate.movable ^ free).nonzero()[:, 0]
    releases = _releases(iterate, len(active), count - len(past))
    blocks = min(count - len(past) - releases, iterate.count - len(active))

    rows = empty((len(past) + blocks + releases, len(free)), iterate.centre).zero_()
    past_rows, block_rows, release_rows = rows.split([len(past), blocks, releases])
    past_rows.copy_(past)
    lengths = [rows.new_full((len(past),), usual, dtype=torch.float64)]
    if blocks:
        lengths.append(_fill_blocks(iterate, block_rows, free, width, complete))
    if releases:
        entries = active.roll(-int((active < cursor).sum()))[:releases]
        offsets = _inwards(iterate, width * iterate.metric.deviations(iterate.problem))
        release_rows.scatter_(1, entries[:, None], offsets[entries, None])
        lengths.append(lengths[0].new_tensor([iterate.length(row) for row in release_rows]))
        cursor = int(entries[-1]) + 1
    limits = _limits(iterate, iterate.realise_(rows), releases)
    return Directions(rows, torch.cat(lengths), limits, complete, cursor)


def _releases(iterate: Iterate, active: int, count: int) -> int:
    """How many of ``count`` directions go to the ``active`` parameters on the bounds."""
    if active in (0, iterate.count):
        return min(active, count)
    # Most of them are where they belong, so they get half of their share, rounded at random.
    chance = float(torch.rand((), generator=iterate.task.generator))
    return min(active, int(max(count * active / iterate.count / 2, 0.5) + chance))


def _fill_blocks(
    iterate: Iterate, rows: Tensor, free: Tensor, width: float, complete: bool
) -> Tensor:
    """Share the free entries among the rows, with random signs. Returns the rows' lengths."""
    metric, generator = iterate.metric, iterate.task.generator
    if metric.coloured:  # Standard coordinates are not tied to parameters.
        free = torch.ones_like(free)
    draws = torch.rand(len(free) + 1, generator=generator, dtype=torch.float32).to(rows)
    offsets = free.to(rows).mul_(width).copysign_(draws[1:] - 0.5)
    total = int(free.count_nonzero())
    shift = 0 if complete else int(float(draws[0]) * total)  # New blocks in each step.
    owner = (free.cumsum(0) + (shift - 1)) % total * len(rows) // total
    if metric.coloured:
        rows.scatter_(0, owner[None], offsets[None])
        metric.colour_(rows, iterate.problem).mul_(iterate.inner)
    else:
        rows.scatter_(0, owner[None], _inwards(iterate, offsets.mul_(metric.scale))[None])
    return owner.bincount(free.double(), len(rows)).sqrt_().mul_(width)


def _inwards(iterate: Iterate, offsets: Tensor) -> Tensor:
    """Turn round the offsets that cross a bound, if there is more room on the other side."""
    if (bounds := iterate.problem.bounds) is None:
        return offsets
    below, above = iterate.centre - bounds.low, bounds.high - iterate.centre
    ahead = torch.where(offsets > 0, above, below)
    cramped = (ahead < offsets.abs()) & (ahead <= below.minimum(above))
    return torch.where(cramped, -offsets, offsets)


def _limits(iterate: Iterate, rows: Tensor, releases: int) -> Tensor | None:
    """Exact for a row with one entry. Steps along wider ones are clipped afterwards."""
    if (bounds := iterate.problem.bounds) is None or not len(rows):
        return None
    entry = torch.stack([row.abs().argmax() for row in rows])
    single = torch.stack([row.count_nonzero() for row in rows]) == 1
    room = torch.stack([bounds.low[entry], bounds.high[entry]]) - iterate.centre[entry]
    exact = (room.double() / rows.gather(1, entry[:, None])[:, 0]).sort(0).values
    limits = torch.where(single, exact, exact.new_tensor([[-torch.inf], [torch.inf]]))
    limits[0, len(rows) - releases :] = 0
    return limits
