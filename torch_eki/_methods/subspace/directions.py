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

from torch_eki._methods.subspace.site import Site
from torch_eki._problem.memory import empty

# A layer's inputs are often all positive, which makes it very stiff against raising all of
# a unit's weights at once. So on minibatches, long blocks lose most of their mean.
_CENTRING, _FEWEST_CENTRED = 0.8, 8


@dataclass(frozen=True)
class Directions:
    """Offsets from the centre, each of which ends inside the bounds.

    Attributes:
        rows: ``(d, n)``.
        lengths: ``(d,)`` in float64, in the frame's units.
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


def draw(site: Site, count: int, width: float, remembered: Tensor, cursor: int) -> Directions:
    """At most ``count`` directions, in which an entry moves by about ``width`` units."""
    complete = site.count <= count and not site.frame.coloured
    usual = width * (site.count / count) ** 0.5  # The length of a block's direction.
    old = remembered[: 0 if complete else count // 2]
    if len(old):
        old = site.orthonormal(old if site.inner.all() else old * site.inner).mul_(usual)
    free = site.movable if complete else site.inner
    stuck = (site.movable ^ free).nonzero()[:, 0]
    releases = _share(len(stuck), site.count, count - len(old), site.task.generator)
    blocks = min(count - len(old) - releases, site.count - len(stuck))

    rows = empty((len(old) + blocks + releases, len(site.centre)), site.centre).zero_()
    kept, block_rows, release_rows = rows.split([len(old), blocks, releases])
    kept.copy_(old)
    lengths = rows.new_full((len(old),), usual, dtype=torch.float64)
    if blocks:
        new = _fill_blocks(site, block_rows, free, width, complete)
        lengths = torch.cat([lengths, new])
    if releases:
        entries, cursor = _released(stuck, releases, cursor, site.task.generator)
        lengths = torch.cat([lengths, _fill_releases(site, release_rows, entries, width)])
    site.realise_(rows)
    round_trip = len(stuck) // max(releases, 1)
    return Directions(
        rows, lengths, _limits(site, rows, releases), complete, cursor, round_trip
    )


def _share(stuck: int, total: int, count: int, generator: torch.Generator) -> int:
    """How many directions ask whether parameters should leave their bounds."""
    if stuck in (0, total):
        return min(stuck, count)
    # Most of them are where they belong, so they get half of their fair share.
    chance = float(torch.rand((), generator=generator))
    return min(stuck, int(max(count * stuck / total / 2, 0.5) + chance))


def _fill_blocks(
    site: Site, rows: Tensor, free: Tensor, width: float, complete: bool
) -> Tensor:
    """Share the free entries among the rows, with random signs. Returns the rows' lengths."""
    if site.frame.coloured:  # Standard coordinates are not tied to parameters.
        free = torch.ones_like(free)
    owner, signs, sizes = _blocks(site, len(rows), int(free.count_nonzero()), complete)
    offsets = signs.to(rows).mul_(width)
    owner = owner.to(rows.device)
    if len(owner) < len(free):
        owner = owner.new_zeros(len(free)).masked_scatter_(free, owner)
        offsets = offsets.new_zeros(len(free)).masked_scatter_(free, offsets)
    if site.frame.coloured:
        rows.scatter_(0, owner[None], offsets[None])
        site.frame.colour_(rows, site.problem).mul_(site.inner)
    else:
        rows.scatter_(0, owner[None], _inwards(site, offsets.mul_(site.frame.scale))[None])
    return sizes.to(rows.device).sqrt_().mul_(width)


def _blocks(site: Site, count: int, total: int, fixed: bool) -> tuple[Tensor, ...]:
    """Each entry's block and sign, and each block's size. NumPy is quicker at so little."""
    draws = torch.rand(total + 1, generator=site.task.generator, dtype=torch.float32).numpy()
    edges = np.arange(count + 1) * total // count
    sizes = edges[1:] - edges[:-1]
    owner, signs = np.arange(count).repeat(sizes), np.copysign(1, draws[1:] - 0.5)
    if site.batched and total >= _FEWEST_CENTRED * count:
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


def _fill_releases(site: Site, rows: Tensor, entries: Tensor, width: float) -> Tensor:
    """Share the entries among rows that lead away from the bounds. Returns their lengths."""
    offsets = _inwards(site, width * site.frame.deviations(site.problem))
    owner = torch.arange(len(entries), device=rows.device) % len(rows)
    rows[owner, entries] = offsets[entries]
    return rows.new_tensor([site.length(row) for row in rows])


def _inwards(site: Site, offsets: Tensor) -> Tensor:
    """Turn round the offsets that cross a bound, if there is more room on the other side."""
    if (bounds := site.problem.bounds) is None:
        return offsets
    below, above = site.centre - bounds.low, bounds.high - site.centre
    ahead = torch.where(offsets > 0, above, below)
    cramped = (ahead < offsets.abs()) & (ahead <= below.minimum(above))
    return torch.where(cramped, -offsets, offsets)


def _limits(site: Site, rows: Tensor, releases: int) -> Tensor | None:
    """Exact for a row with one entry. Steps along wider ones are clipped afterwards."""
    if (bounds := site.problem.bounds) is None or not len(rows):
        return None
    entry = torch.stack([row.abs().argmax() for row in rows])
    single = torch.stack([row.count_nonzero() for row in rows]) == 1
    room = torch.stack([bounds.low[entry], bounds.high[entry]]) - site.centre[entry]
    exact = (room.double() / rows.gather(1, entry[:, None])[:, 0]).sort(0).values
    limits = torch.where(single, exact, exact.new_tensor([[-torch.inf], [torch.inf]]))
    limits[0, len(rows) - releases :] = 0
    return limits
