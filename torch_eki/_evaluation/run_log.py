"""The record of a black box's runs, from which ``result.runs`` is made."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]

# With more parameters than this, the points are not kept and the penalty is not computed:
# either would cost a good part of a step.
MOST_PARAMETERS = 10_000
# Nor are the points kept once the log holds this many numbers: 80 MB.
_MOST_NUMBERS = 10_000_000


@dataclass(frozen=True)
class Entries:
    """m runs that follow one another in the log.

    Attributes:
        rounds: ``(m,)``, the number of each one's round, from 1.
        points: ``(m, n)`` in natural coordinates, or None if they were not kept.
        losses: ``(m,)``, Φ, which is infinite for a failed run.
        seconds: ``(m,)``, or NaN where the time is not known.
        errors: the row of each failed run, and why it failed.
    """

    rounds: NDArray[np.int64]
    points: Array | None
    losses: Array
    seconds: Array
    errors: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True)
class RunLog:
    """A value that grows in constant time: it is the first ``length`` items of a shared list.

    Attributes:
        numbers: how many coordinates of points it holds.
    """

    shared: list[Entries] = field(default_factory=list)
    length: int = 0
    numbers: int = 0

    def extended(self, more: Iterable[Entries]) -> "RunLog":
        """A longer log. This one stays as it is."""
        shared = self.shared if len(self.shared) == self.length else self.since(0)
        numbers = self.numbers
        for entries in more:
            numbers += 0 if entries.points is None else entries.points.size
            shared.append(
                entries if numbers <= _MOST_NUMBERS else replace(entries, points=None)
            )
        return RunLog(shared, len(shared), numbers)

    def since(self, length: int) -> list[Entries]:
        """What has been added since the log had this ``length``."""
        return self.shared[length : self.length]

    def lowest(self) -> tuple[Array, float] | None:
        """The point and Φ of the lowest run that succeeded, among those whose point is kept."""
        kept = [e for e in self.merged() if e.points is not None and e.losses.min() < np.inf]
        if not kept:
            return None
        entries = min(kept, key=lambda each: each.losses.min())
        assert entries.points is not None
        return entries.points[entries.losses.argmin()], float(entries.losses.min())

    def merged(self, length: int = 0) -> list[Entries]:
        """The same runs as ``since``, in as few arrays as will hold them."""
        return [_joined(list(group)) for _, group in groupby(self.since(length), _point_type)]


def _point_type(entries: Entries) -> object:
    return None if entries.points is None else (entries.points.shape[1], entries.points.dtype)


def _joined(parts: Sequence[Entries]) -> Entries:
    errors, offset = [], 0
    for part in parts:
        errors += [(offset + row, error) for row, error in part.errors]
        offset += len(part.losses)
    points = [part.points for part in parts if part.points is not None]
    return Entries(
        np.concatenate([part.rounds for part in parts]),
        np.concatenate(points) if points else None,
        np.concatenate([part.losses for part in parts]),
        np.concatenate([part.seconds for part in parts]),
        tuple(errors),
    )
