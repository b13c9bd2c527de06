"""The runs of an unfinished advance, kept so that it can be repeated without them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

# A round's points are kept up to this many numbers. Beyond, a checksum stands for them.
_MOST_NUMBERS = 2**22


@dataclass
class Batch:
    """The raw outputs of one round, filled in as they arrive.

    Attributes:
        outputs: ``(m, ...)``, NaN where a run raised.
        done: ``(m,)``, which runs have ended.
        raised: for each run that raised, its row and its traceback.
        precision: the largest machine epsilon among the outputs' dtypes.
        split: whether a batched call raised, so that the rows ran one by one.
        ok: ``(m,)``, which runs succeeded, once all have ended.
        key: a checksum of the points, or None if they are not known.
        points: ``(m, n)`` in natural coordinates, unless they are too many to keep.
        stale: whether the method no longer asks for these points.
    """

    outputs: Tensor
    done: Tensor
    raised: tuple[tuple[int, str], ...] = ()
    precision: float = 0.0
    split: bool = False
    ok: Tensor | None = None
    key: int | None = None
    points: Tensor | None = None
    stale: bool = False

    @classmethod
    def for_points(cls, points: Tensor) -> "Batch":
        """A round in which no run has ended."""
        done = torch.zeros(len(points), dtype=torch.bool)
        kept = points.clone() if points.numel() <= _MOST_NUMBERS else None
        return cls(torch.empty(0), done, key=checksum(points), points=kept)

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


@dataclass
class Journal:
    """Rounds in the order in which they were asked for. ``changed`` hears of each run."""

    batches: list[Batch] = field(default_factory=list)
    changed: Callable[[], None] = lambda: None
    position: int = 0

    def resume(self, points: Tensor) -> tuple[list[Batch], Batch | None]:
        """The stale rounds that come next, and then the round for these points, if any.

        A round goes stale when the method asks for other points, as after an upgrade. Its
        runs have been paid for, and so still count.
        """
        passed: list[Batch] = []
        for batch in self.batches[self.position :]:
            self.position += 1
            batch.stale = batch.stale or not batch.is_for(points)
            if not batch.stale:
                return passed, batch
            passed.append(batch)
        return passed, None

    def reopen_failures(self) -> None:
        """Have the failed runs done again, and keep the others."""
        for batch in self.batches:
            if batch.ok is not None:
                batch.done, batch.raised = batch.ok.to("cpu", copy=True), ()

    def record(self, batch: Batch) -> None:
        """Add a new round."""
        self.batches.append(batch)
        self.position += 1


def checksum(tensor: Tensor, start: int = 0) -> int:
    """The CRC-32 of a tensor's bytes."""
    flat = tensor.detach().cpu().contiguous().view(-1)
    if not len(flat):
        return start
    return zlib.crc32(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data, start)
