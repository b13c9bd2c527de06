"""The runs of an unfinished advance, kept so that it can be repeated without them."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# A round's points are kept up to this many numbers. Beyond, a checksum stands for them.
_MOST_NUMBERS = 2**22


@dataclass
class Batch:
    """The raw outputs of one round, filled in as they arrive.

    Attributes:
        done: ``(m,)``, which runs have ended.
        seconds: ``(m,)``, how long each took, or NaN.
        outputs: ``(m, ...)``, NaN where a run raised. None until one has given an output.
        raised: for each run that raised, its row and its traceback.
        precision: the largest machine epsilon among the outputs' dtypes.
        split: whether a batched call raised, so that the rows ran one by one.
        ok: ``(m,)``, which runs succeeded, once all have ended.
        key: a checksum of the points, or None if they are not known.
        points: ``(m, n)`` in natural coordinates, unless they are too many to keep.
        stale: whether the method no longer asks for these points.
    """

    done: NDArray[np.bool_]
    seconds: NDArray[np.float64]
    outputs: Tensor | None = None
    raised: tuple[tuple[int, str], ...] = ()
    precision: float = 0.0
    split: bool = False
    ok: Tensor | None = None
    key: int | None = None
    points: Tensor | None = None
    stale: bool = False

    @classmethod
    def of_size(cls, size: int) -> "Batch":
        """A round in which no run has ended."""
        return cls(np.zeros(size, dtype=bool), np.full(size, math.nan))

    @classmethod
    def for_points(cls, points: Tensor) -> "Batch":
        """The same, but it knows its points."""
        batch = cls.of_size(len(points))
        batch.key = checksum(points)
        batch.points = points.clone() if points.numel() <= _MOST_NUMBERS else None
        return batch

    def is_for(self, points: Tensor) -> bool:
        """Whether these are its points, but for the rounding of another machine."""
        if len(points) != len(self.done):
            return False
        if self.key is None or self.key == checksum(points):
            return True
        if self.points is None or self.points.shape != points.shape:
            return False
        # Well below the width of a finite difference, which is the root of epsilon.
        allowed = torch.finfo(points.dtype).eps ** 0.7 * points.abs().amax(0)
        return bool(((points - self.points).abs() <= allowed).all())

    def store(
        self, row: int, result: Tensor | str, seconds: float, device: torch.device
    ) -> None:
        """End a run, with its output or with why it has none."""
        if isinstance(result, str):
            self.raised = (*self.raised, (row, result))
            if self.outputs is not None:
                self.outputs[row] = math.nan
        else:
            if self.outputs is None:
                shape = (len(self.done), *result.shape)
                self.outputs = torch.full(shape, math.nan, dtype=torch.float64, device=device)
            self.outputs[row] = result
            self.precision = max(self.precision, torch.finfo(result.dtype).eps)
        self.seconds[row], self.done[row] = seconds, True

    def store_all(self, outputs: Tensor, seconds: float) -> None:
        """End all runs, which took ``seconds`` together."""
        self.outputs, self.precision = outputs, torch.finfo(outputs.dtype).eps
        self.seconds[:], self.done[:] = seconds / len(outputs), True


# The row of a run that has ended, its output or traceback, and its seconds.
Ended = tuple[int, Tensor | str, float]


@dataclass
class Journal:
    """Rounds in the order in which they were asked for.

    Attributes:
        changed: hears the index of a round that has changed, and the run if one has ended.
        position: how many rounds the advance has come to.
    """

    batches: list[Batch] = field(default_factory=list)
    changed: Callable[[int, Ended | None], None] = lambda index, run: None
    position: int = 0

    def pass_stale(self, points: Tensor) -> list[Batch]:
        """Go on to the round for these points, or to the end. Returns the rounds on the way.

        A round goes stale when the method asks for other points, as after an upgrade. Its
        runs have been paid for, and so still count.
        """
        start = self.position
        for batch in self.batches[start:]:
            batch.stale = batch.stale or not batch.is_for(points)
            if not batch.stale:
                break
            self.position += 1
        return self.batches[start : self.position]

    def enter(self, points: Tensor) -> Batch:
        """The next round, which is a new one for these points if there is none."""
        if self.position == len(self.batches):
            self.batches.append(Batch.for_points(points))
            self.changed(self.position, None)
        self.position += 1
        return self.batches[self.position - 1]

    def reopen_failures(self) -> None:
        """Have the failed runs done again, and keep the others."""
        for batch in self.batches:
            if batch.ok is not None:
                batch.done = batch.ok.cpu().numpy().copy()
            batch.done[[row for row, _ in batch.raised if batch.ok is None]] = False
            batch.raised = ()


def checksum(tensor: Tensor, start: int = 0) -> int:
    """The CRC-32 of a tensor's bytes."""
    flat = tensor.detach().cpu().contiguous().view(-1)
    if not len(flat):
        return start
    return zlib.crc32(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data, start)
