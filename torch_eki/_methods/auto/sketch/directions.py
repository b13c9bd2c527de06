"""The directions of one step: a few remembered ones, and new ones on blocks.

A new direction has random signs on one run of neighbouring parameters, and is zero
elsewhere. Together they cover every parameter once. That serves as well as dense Gaussian
directions, but takes n random numbers rather than J·n, and they are orthogonal.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torch_eki._methods.auto.sketch.site import Site
from torch_eki._terms.memory import empty

# A layer's inputs are often all positive, which makes it very stiff against raising all of
# a unit's weights at once. So a closure's blocks lose most of their mean, if they are long.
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
    """

    rows: Tensor
    lengths: Tensor
    limits: Tensor | None = None
    complete: bool = False

    def signs(self) -> Tensor:
        """``(d,)``: which way each row points, if they are complete."""
        return torch.where(self.rows.sum(1) < 0, -1.0, 1.0).to(self.lengths)

    def select(self, chosen: Tensor) -> Directions:
        """Those that a ``(d,)`` mask marks."""
        if chosen.all():
            return self
        limits = None if self.limits is None else self.limits[:, chosen]
        return Directions(self.rows[chosen], self.lengths[chosen], limits)


def draw(site: Site, count: int, width: float, remembered: Tensor) -> Directions:
    """At most ``count`` directions, in which an entry moves by about ``width`` units."""
    complete = site.count <= count and not site.frame.coloured
    usual = width * (site.count / count) ** 0.5  # The length of a block's direction.
    old = remembered[: 0 if complete else count // 2]
    if len(old):
        old = site.orthonormal(old if site.inner.all() else old * site.inner).mul_(
            usual
        )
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
        lengths = torch.cat([lengths, _fill_releases(site, release_rows, stuck, width)])
    site.realise_(rows)
    return Directions(rows, lengths, _limits(site, rows, releases), complete)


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
    count, total, generator = len(rows), int(free.count_nonzero()), site.task.generator
    edges = [block * total // count for block in range(count + 1)]
    sizes = torch.tensor(
        [end - begin for begin, end in pairwise(edges)], device=rows.device
    )
    shift = 0 if complete else int(torch.randint(total, (), generator=generator))
    owner = torch.repeat_interleave(sizes, output_size=total).roll(shift)
    offsets = torch.randint(2, free.shape, generator=generator, dtype=rows.dtype)
    offsets = offsets.to(rows.device).mul_(2 * width).sub_(width)
    if total < len(free):
        owner = owner.new_zeros(len(free)).masked_scatter_(free, owner)
        offsets *= free
    if site.problem.outputs is None and total >= _FEWEST_CENTRED * count:
        means = offsets.new_zeros(count).index_add_(0, owner, offsets) / sizes
        offsets.addcmul_(means[owner], free, value=-_CENTRING)
    if not site.frame.coloured:
        offsets = _inwards(site, offsets.mul_(site.frame.scale))
    rows.scatter_(0, owner[None], offsets[None])
    if site.frame.coloured:
        site.frame.colour_(rows, site.problem).mul_(site.inner)
    return width * sizes.double().sqrt()


def _fill_releases(site: Site, rows: Tensor, stuck: Tensor, width: float) -> Tensor:
    """Rows that lead away from the bounds. Returns their lengths.

    Large groups free a start that lies on the bounds throughout, and single entries find
    the few that are wrongly held, so the size of a group is drawn on a log scale.
    """
    count = len(rows)
    generator = site.task.generator
    power = 2 * float(torch.rand((), generator=generator)) - 1
    size = max(1, int((len(stuck) // count) ** power))
    order = torch.randperm(len(stuck), generator=generator)[: size * count]
    entries = stuck[order.to(stuck.device)]
    offsets = _inwards(site, width * site.frame.deviations(site.problem))
    owner = torch.arange(len(entries), device=rows.device) % count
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
