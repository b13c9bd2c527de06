"""The part of a stage that measures slopes, a round at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, norm
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._methods.gauss_newton.modes import stages
from torch_eki._methods.gauss_newton.modes.model import ModeSlopes
from torch_eki._methods.gauss_newton.modes.probes import Frame, Probing

# A noisy base is the mean of so many runs, since every slope shares its error.
_REPEATS = 4
# A smaller part of z in the unprobed modes is round-off.
_LEAST_EXTRA = 1e-3
# Rounds with more entries (128 MB) are halved, to hold them to one ensemble's memory.
_LARGE_ROUND = 2**24


def base_of(frame: Frame, here: Iterate, probing: Probing) -> Iterate:
    """The point that probes start from, with its values."""
    model, point = frame.model, probing.base(frame, here.point)
    repeats = _REPEATS if probing.noisy else int((point != here.point).any())
    if not repeats:
        return here
    runs = model.run(np.tile(point, (repeats, 1)))
    sound = runs.losses < math.inf
    return model.iterate(point, runs.values[sound].mean(0)) if sound.any() else here


def staleness(frame: Frame, base: Iterate, probing: Probing, slopes: ModeSlopes) -> float:
    """The relative error, beyond noise, with which the slopes predict one new probe."""
    # Each mode gets the same say in the parameters, or the first few would decide.
    mix = frame.signs(slopes.m) / frame.modes.deviations[: slopes.m].cpu().numpy()
    (found,), (step,), (ok,) = probing.slopes(frame, base, frame.offsets(mix[None]))
    expected = mix @ slopes.rows[: slopes.m]
    # The probe, its base and the old slopes each bring about one run's error.
    excess = norm(found - expected) ** 2 - 4 * (probing.noise / step) ** 2
    return math.sqrt(max(excess, 0.0)) / (norm(expected) or 1.0) if ok else math.inf


def steeper(first: Frame, second: Frame, base: Iterate, probing: Probing) -> Frame:
    """The frame along whose leading modes the outputs change more."""
    mixes = first.signs(2, stages.FIRST)
    offsets = np.concatenate([first.offsets(mixes), second.offsets(mixes)])
    one, other = probing.slopes(first, base, offsets)[0].reshape(2, -1)
    # Where chance could explain the difference, the first is as good.
    return second if norm(other) > 1.5 * norm(one) else first


@dataclass(frozen=True)
class Survey:
    """A range of modes to probe, and then perhaps all the others together.

    Attributes:
        base: the point that the probes start from.
        first, stop: the modes that are still to be probed.
        mixes: how many mixes of the other modes follow, or 0 to keep the old ones.
        reserve: the runs that it must leave for the rest of the stage.
        failed: whether any probe has failed.
        cut_short: whether the budget has shortened the range.
    """

    base: Iterate
    first: int
    stop: int
    mixes: int
    reserve: int
    failed: bool = False
    cut_short: bool = False

    @property
    def finished(self) -> bool:
        """Whether nothing is left to probe."""
        return self.first >= self.stop and not self.mixes

    def advance(
        self, frame: Frame, probing: Probing, slopes: ModeSlopes, size: int
    ) -> tuple[Survey, ModeSlopes]:
        """One round."""
        task, wanted = frame.model.task, self.stop - self.first
        affordable = int(min(wanted, max(task.budget - self.reserve - self.mixes, 1)))
        if size * len(self.base.point) > _LARGE_ROUND:  # The model gets a copy of the points.
            size = max(size // 2, min(task.problem.workers or 1, size))
        room = stages.room(size, task.budget, task.problem.workers)
        count = min(affordable, room)
        closing = bool(self.mixes) and (not count or affordable + self.mixes < room)
        m = max(self.first + count, slopes.m)
        extra, mixed = self._others(frame, m, closing)
        axes = np.eye(count, self.first + count, self.first)
        offsets = frame.stacked_offsets(axes, extra, mixed)
        del mixed
        found, ok = slopes.rows[:0], np.ones(0, bool)
        if len(offsets):
            found, _, ok = probing.slopes(frame, self.base, offsets)
        slopes = _with_rows(slopes, self.first, found[:count], ok[:count])
        if closing:
            split = count + len(extra)
            rows = np.concatenate([slopes.rows[:m], found[count:split]])
            slopes = ModeSlopes(rows, extra, found[split:][ok[split:]])
        return replace(
            self,
            first=self.first + count,
            stop=self.first + affordable,
            mixes=0 if closing else self.mixes,
            failed=self.failed or not ok.all(),
            cut_short=self.cut_short or affordable < wanted,
        ), slopes

    def _others(self, frame: Frame, m: int, closing: bool) -> tuple[Array, Array]:
        """The directions ``extra`` and ``mixed`` of ``ModeSlopes``, if they are due."""
        own = frame.position(self.base.point)
        if not closing or m == len(own):
            return own[None][:0], own[None][:0]
        mixed = frame.signs(stages.room(self.mixes, frame.model.task.budget, None), len(own))
        own[:m], mixed[:, :m] = 0, 0
        return (own[None] / norm(own) if norm(own) > _LEAST_EXTRA else mixed[:0]), mixed


def _with_rows(slopes: ModeSlopes, first: int, found: Array, ok: np.ndarray) -> ModeSlopes:
    """With new slopes from mode ``first`` on. Where a probe failed, the old one stays."""
    m = max(first + len(found), slopes.m)
    added = np.zeros((m - slopes.m, slopes.rows.shape[1]))
    rows = np.concatenate([slopes.rows[: slopes.m], added, slopes.rows[slopes.m :]])
    rows[first + np.flatnonzero(ok)] = found[ok]
    return replace(slopes, rows=rows)
