"""The runs of an unfinished advance, kept so that it can be repeated without them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor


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
        key: a checksum of the points, or None if they are not to be compared.
    """

    outputs: Tensor
    done: Tensor
    raised: tuple[tuple[int, str], ...] = ()
    precision: float = 0.0
    split: bool = False
    ok: Tensor | None = None
    key: int | None = None


@dataclass
class Journal:
    """Rounds in the order in which they were asked for. ``changed`` hears of each run."""

    batches: list[Batch] = field(default_factory=list)
    changed: Callable[[], None] = lambda: None
    position: int = 0

    def resume(self, points: Tensor) -> Batch | None:
        """The next recorded round, if it was for these points. If not, forget the rest."""
        if self.position >= len(self.batches):
            return None
        batch = self.batches[self.position]
        same_size = len(batch.done) == len(points)
        if same_size and (batch.key is None or batch.key == checksum(points)):
            self.position += 1
            return batch
        del self.batches[self.position :]
        return None

    def reopen_failures(self) -> None:
        """Have the failed runs done again, and keep the others."""
        for batch in self.batches:
            if batch.ok is not None:
                batch.done, batch.raised = batch.ok.to("cpu", copy=True), ()

    def record(self, batch: Batch, points: Tensor) -> None:
        """Add a new round."""
        batch.key = checksum(points)
        self.batches.append(batch)
        self.position += 1


def checksum(tensor: Tensor, start: int = 0) -> int:
    """The CRC-32 of a tensor's bytes."""
    flat = tensor.detach().cpu().contiguous().view(-1)
    if not len(flat):
        return start
    return zlib.crc32(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data, start)
