"""The directions of one step: a few remembered ones, and new ones on blocks.

A new direction has random signs on one run of neighbouring parameters, and is zero
elsewhere. Together they cover every parameter once. That serves as well as dense Gaussian
directions, but takes n random numbers rather than J·n, and they are orthogonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._problem.memory import empty

# A layer's inputs are often all positive, which makes it very stiff against raising all of
# a unit's weights at once. So on minibatches, long blocks lose most of their mean.
_CENTRING, _FEWEST_CENTRED = 0.8, 8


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
        round_trip: the steps that it takes to try each of those alone.
    """

    rows: Tensor
    lengths: Tensor
    limits: Tensor | None = None
    complete: bool = False
    cursor: int = 0
    round_trip: int = 0

    def signs(self) -> Tensor:
        """``(d,)``: which way each row points, if they are complete."""
        return torch.where(self.rows.sum(1) < 0, -1.0, 1.0).to(self.lengths)

    def select(self, chosen: Tensor) -> Directions:
        """Those that a ``(d,)`` mask marks."""
        if chosen.all():
            return self
        limits = None if self.limits is None else self.limits[:, chosen]
        rows, lengths = self.rows[chosen], self.lengths[chosen]
        return Directions(rows, lengths, limits, False, self.cursor, self.round_trip)


def draw(
    iterate: Iterate, count: int, width: float, remembered: Tensor, cursor: int
) -> Directions:
    """At most ``count`` directions, in which an entry moves by about ``width`` units."""
    complete = iterate.count <= count and not iterate.metric.coloured
    usual = width * (iterate.count / count) ** 0.5  # The length of a block's direction.
    old = remembered[: 0 if complete else count // 2]
    if len(old):
        old = iterate.orthonormal(old if iterate.inner.all() else old * iterate.inner).mul_(
            usual
        )
    free = iterate.movable if complete else iterate.inner
    stuck = (iterate.movable ^ free).nonzero()[:, 0]
    releases = _share(len(stuck), iterate.count, count - len(old), iterate.task.generator)
    blocks = min(count - len(old) - releases, iterate.count - len(stuck))

    rows = empty((len(old) + blocks + releases, len(iterate.centre)), iterate.centre).zero_()
    kept, block_rows, release_rows = rows.split([len(old), blocks, releases])
    kept.copy_(old)
    lengths = rows.new_full((len(old),), usual, dtype=torch.float64)
    if blocks:
        new = _fill_blocks(iterate, block_rows, free, width, complete)
        lengths = torch.cat([lengths, new])
    if releases:
        entries, cursor = _released(stuck, releases, cursor, iterate.task.generator)
        lengths = torch.cat([lengths, _fill_releases(iterate, release_rows, entries, width)])
    iterate.realise_(rows)
    round_trip = len(stuck) // max(releases, 1)
    return Directions(
        rows, lengths, _limits(iterate, rows, releases), complete, cursor, round_trip
    )


def _share(stuck: int, total: int, count: int, generator: torch.Generator) -> int:
    """How many directions ask whether parameters should leave their bounds."""
    if stuck in (0, total):
        return min(stuck, count)
    # Most of them are where they belong, so they get half of their fair share.
    chance = float(torch.rand((), generator=generator))
    return min(stuck, int(max(count * stuck / total / 2, 0.5) + chance))


def _fill_blocks(
    iterate: Iterate, rows: Tensor, free: Tensor, width: float, complete: bool
) -> Tensor:
    """Share the free entries among the rows, with random signs. Returns the rows' lengths."""
    if iterate.metric.coloured:  # Standard coordinates are not tied to parameters.
        free = torch.ones_like(free)
    owner, signs, sizes = _blocks(iterate, len(rows), int(free.count_nonzero()), complete)
    offsets = signs.to(rows).mul_(width)
    owner = owner.to(rows.device)
    if len(owner) < len(free):
        owner = owner.new_zeros(len(free)).masked_scatter_(free, owner)
        offsets = offsets.new_zeros(len(free)).masked_scatter_(free, offsets)
    if iterate.metric.coloured:
        rows.scatter_(0, owner[None], offsets[None])
        iterate.metric.colour_(rows, iterate.problem).mul_(iterate.inner)
    else:
        rows.scatter_(
            0, owner[None], _inwards(iterate, offsets.mul_(iterate.metric.scale))[None]
        )
    return sizes.to(rows.device).sqrt_().mul_(width)


def _blocks(iterate: Iterate, count: int, total: int, fixed: bool) -> tuple[Tensor, ...]:
    """Each entry's block and sign, and each block's size. NumPy is quicker at so little."""
    draws = torch.rand(total + 1, generator=iterate.task.generator, dtype=torch.float32).numpy()
    edges = np.arange(count + 1) * total // count
    sizes = edges[1:] - edges[:-1]
    owner, signs = np.arange(count).repeat(sizes), np.copysign(1, draws[1:] - 0.5)
    if iterate.batched and total >= _FEWEST_CENTRED * count:
        signs -= (_CENTRING * np.add.reduceat(signs, edges[:-1]) / sizes).repeat(sizes)
    cut = 0 if fixed else int(draws[0] * total)
    turned = (np.concatenate([part[cut:], part[:cut]]) for part in (owner, signs))
    return tuple(map(torch.from_numpy, (*turned, sizes.astype(np.float64))))


def _released(
    stuck: Tensor, count: int, cursor: int, generator: torch.Generator
) -> tuple[Tensor, int]:
    """The entries on the bounds that ``count`` rows try to free, and the next cursor.

    Single entries, taken in turn, find the few that are wrongly held. Now and then, groups
    of a size drawn on a log scale free a start that lies on the bounds throughout.
    """
    power = 4 * float(torch.rand((), generator=generator)) - 3
    if (size := int((len(stuck) // count) ** power)) > 1:
        order = torch.randperm(len(stuck), generator=generator)[: size * count]
        return stuck[order.to(stuck.device)], cursor
    entries = stuck.roll(-int((stuck < cursor).sum()))[:count]
    return entries, int(entries[-1]) + 1


def _fill_releases(iterate: Iterate, rows: Tensor, entries: Tensor, width: float) -> Tensor:
    """Share the entries among rows that lead away from the bounds. Returns their lengths."""
    offsets = _inwards(iterate, width * iterate.metric.deviations(iterate.problem))
    owner = torch.arange(len(entries), device=rows.device) % len(rows)
    rows[owner, entries] = offsets[entries]
    return rows.new_tensor([iterate.length(row) for row in rows])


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
