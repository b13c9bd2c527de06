"""The directions of one step: a few remembered ones, and new ones on blocks.

A new direction has random signs on one run of neighbouring parameters, and is zero
elsewhere. Together they cover every parameter once. That serves as well as dense Gaussian
directions, but takes n random numbers rather than J·n, and they are orthogonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.auto.sketch.frame import SketchFrame
from torch_eki._methods.protocol import Task
from torch_eki._terms.problem import Problem

_INDEPENDENT = 1e-6  # The least squared sine between a direction and those before it.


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

    def select(self, chosen: Tensor) -> Directions:
        """Those that a ``(d,)`` mask marks."""
        if chosen.all():
            return self
        limits = None if self.limits is None else self.limits[:, chosen]
        return Directions(self.rows[chosen], self.lengths[chosen], limits)


@dataclass(frozen=True)
class Site:
    """Where a step begins, and what it may use."""

    task: Task
    frame: SketchFrame
    centre: Tensor

    @property
    def problem(self) -> Problem:
        return self.task.problem

    def movable(self) -> Tensor:
        """``(n,)``: the parameters that neither a zero spread nor a zero lr holds."""
        movable = self.frame.scale > 0
        return movable if self.task.rates is None else movable & (self.task.rates > 0)

    def pinned(self) -> Tensor | None:
        """``(n,)``: the parameters that lie on a bound."""
        if (bounds := self.problem.bounds) is None:
            return None
        return (self.centre <= bounds.low) | (self.centre >= bounds.high)

    def realise_(self, rows: Tensor) -> Tensor:
        """Change offsets, in place, to what is left after rounding and clipping."""
        rows.add_(self.centre)
        if self.problem.bounds is not None:
            self.problem.bounds.clip_(rows)
        return rows.sub_(self.centre)

    def length(self, offset: Tensor) -> float:
        """The length of one ``(n,)`` offset in the frame's units."""
        return float(self.frame.whiten(offset[None], self.problem).norm())

    def orthonormal(self, rows: Tensor) -> Tensor:
        """A basis of a few offsets, in order, without those that add nothing."""
        z = self.frame.whiten(rows, self.problem)
        size = z.abs().amax(1, keepdim=True).clamp_min(torch.finfo(z.dtype).tiny)
        z = (z / size).double()
        gram = z @ z.T
        taken = [i for i, square in enumerate(gram.diagonal().tolist()) if square > 0]
        while True:
            part = gram[taken][:, taken]
            root, failed = torch.linalg.cholesky_ex(part)
            weak = root.diagonal().square() <= _INDEPENDENT * part.diagonal()
            if failed:
                weak[int(failed) - 1] = True
            if not weak.any():
                mix = torch.linalg.inv(root) / size[taken, 0]
                return mix.to(rows) @ rows[taken]
            del taken[int(weak.nonzero()[0])]


def draw(site: Site, count: int, width: float, remembered: Tensor) -> Directions:
    """At most ``count`` directions, in which an entry moves by about ``width`` units."""
    movable, pinned = site.movable(), site.pinned()
    entries = movable.nonzero()[:, 0]
    complete = len(entries) <= count and not site.frame.coloured
    inner = movable if pinned is None else movable & ~pinned
    old = remembered[: 0 if complete else count // 2]
    if len(old):
        old = site.orthonormal(old * inner) * (width * (len(entries) / count) ** 0.5)
    new = min(count - len(old), len(entries))
    rows = site.centre.new_zeros(len(old) + new, len(movable))
    rows[: len(old)] = old
    lengths = rows.new_full(
        (len(rows),), width * (len(entries) / count) ** 0.5
    ).double()

    stuck = entries[:0] if complete or pinned is None else entries[pinned[entries]]
    outer = _share(len(stuck), len(entries), new, site.task.generator)
    if len(stuck) and not site.frame.coloured:
        entries = entries[inner[entries]]
    elif site.frame.coloured:  # Standard coordinates are not tied to parameters.
        entries = torch.arange(len(movable), device=movable.device)
    blocks = slice(len(old), min(len(rows) - outer, len(old) + len(entries)))
    lengths[blocks] = _fill_blocks(site, rows[blocks], entries, width, complete)
    if site.frame.coloured:
        rows[blocks] *= inner
    rest = slice(blocks.stop, blocks.stop + outer)
    lengths[rest] = _fill_releases(site, rows[rest], stuck, width)
    rows, lengths = site.realise_(rows[: rest.stop]), lengths[: rest.stop]
    return Directions(rows, lengths, _limits(site, rows, rest.start), complete)


def _share(stuck: int, total: int, count: int, generator: torch.Generator) -> int:
    """How many directions ask whether parameters should leave their bounds."""
    if stuck in (0, total):
        return min(stuck, count)
    # Most of them are where they belong, so they get half of their fair share.
    chance = float(torch.rand((), generator=generator))
    return min(stuck, int(max(count * stuck / total / 2, 0.5) + chance))


def _fill_blocks(
    site: Site, rows: Tensor, entries: Tensor, width: float, complete: bool
) -> Tensor:
    """Share the entries among the rows, with random signs. Returns the rows' lengths."""
    count, total = len(rows), len(entries)
    if not count:
        return rows.new_zeros(0)
    generator = site.task.generator
    signs = torch.randint(2, (total,), generator=generator, dtype=rows.dtype)
    signs = signs.to(rows.device).mul_(2 * width).sub_(width)
    shift = 0 if complete else int(torch.randint(total, (), generator=generator))
    owner = (torch.arange(total, device=rows.device) * count // total).roll(shift)
    if site.frame.coloured:
        rows[owner, entries] = signs
        site.frame.colour_(rows, site.problem)
    else:
        rows[owner, entries] = _inwards(
            site, entries, signs * site.frame.scale[entries]
        )
    return width * owner.bincount().double().sqrt()


def _fill_releases(site: Site, rows: Tensor, stuck: Tensor, width: float) -> Tensor:
    """Rows that lead away from the bounds. Returns their lengths.

    Large groups free a start that lies on the bounds throughout, and single entries find
    the few that are wrongly held, so the size of a group is drawn on a log scale.
    """
    count = len(rows)
    if not count:
        return rows.new_zeros(0)
    generator = site.task.generator
    power = 2 * float(torch.rand((), generator=generator)) - 1
    size = max(1, int((len(stuck) // count) ** power))
    order = torch.randperm(len(stuck), generator=generator)[: size * count]
    entries = stuck[order.to(stuck.device)]
    offsets = width * site.frame.deviations(site.problem)[entries]
    owner = torch.arange(len(entries), device=rows.device) % count
    rows[owner, entries] = _inwards(site, entries, offsets)
    return rows.new_tensor([site.length(row) for row in rows])


def _inwards(site: Site, entries: Tensor, offsets: Tensor) -> Tensor:
    """Turn round the offsets that cross a bound, if there is more room on the other side."""
    if (bounds := site.problem.bounds) is None:
        return offsets
    centre = site.centre[entries]
    below, above = centre - bounds.low[entries], bounds.high[entries] - centre
    ahead = torch.where(offsets > 0, above, below)
    cramped = (ahead < offsets.abs()) & (ahead <= below.minimum(above))
    return torch.where(cramped, -offsets, offsets)


def _limits(site: Site, rows: Tensor, releases: int) -> Tensor | None:
    """Exact for a row with one entry. Steps along wider ones are clipped afterwards."""
    if (bounds := site.problem.bounds) is None:
        return None
    entry = torch.stack([row.abs().argmax() for row in rows])
    single = torch.stack([row.count_nonzero() for row in rows]) == 1
    room = torch.stack([bounds.low[entry], bounds.high[entry]]) - site.centre[entry]
    exact = (room.double() / rows.gather(1, entry[:, None])[:, 0]).sort(0).values
    limits = torch.where(single, exact, exact.new_tensor([[-torch.inf], [torch.inf]]))
    limits[0, releases:] = 0
    return limits
