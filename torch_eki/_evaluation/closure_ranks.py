"""Data-parallel training: all ranks run the same members, each on a batch of its own."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed
from torch.utils._pytree import tree_map_only

from torch_eki._evaluation.closure import Closure
from torch_eki._evaluation.runner import Model, Runner, all_ok
from torch_eki._evaluation.runs import Runs
from torch_eki._problem.packing import Groups


@dataclass(frozen=True)
class Ranks:
    """The user's process group, if any. A copy shares it, and a pickle has to go without."""

    group: Any = None

    @classmethod
    def of(cls, group: Any, black_box: bool) -> "Ranks":
        """Checked. ``black_box`` says that the optimizer takes no closure."""
        if group is None:
            return cls()
        if not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed group that this process is in, "
                f"such as torch.distributed.group.WORLD; got {group!r}."
            )
        if black_box:
            raise ValueError(
                "process_group pools the batches of a closure. To run the members of forward "
                "in parallel, use executor."
            )
        return cls(group)

    def advice(self) -> str | None:
        """A warning, if there are other ranks but no group to join them."""
        running = distributed.is_available() and distributed.is_initialized()
        if self.group is not None or not running or distributed.get_world_size() == 1:
            return None
        return (
            "torch.distributed is running, but the optimizer has no process_group. There are "
            "no gradients to average, so the ranks' copies of a model will drift apart. For "
            "data-parallel training, pass process_group=torch.distributed.group.WORLD."
        )

    def agree(self, seed: int | None, groups: Groups) -> int | None:
        """Give all ranks the parameters of the first, and return its seed."""
        if self.group is None:
            return seed
        for tensor in (tensor for group in groups for tensor in group["params"]):
            distributed.broadcast(tensor.detach(), group=self.group, group_src=0)
        return self.gather(torch.Generator().seed() if seed is None else seed)[0]

    def gather(self, value: Any) -> list[Any]:
        """That of every rank, in order."""
        values: list[Any] = [None] * distributed.get_world_size(self.group)
        distributed.all_gather_object(values, value, group=self.group)
        return values

    def pool(self, closure: Closure) -> Model:
        """The model whose batch is those of all ranks."""
        return closure if self.group is None else _Pooled(closure, self)

    def __deepcopy__(self, memo: Any) -> "Ranks":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is not None:
            warnings.warn(
                "A process group cannot be pickled, so the restored optimizer will train "
                "alone. To keep it, save state_dict() and load that into a new one.",
                stacklevel=2,
            )
        return Ranks, ()


class _Pooled:
    """Joins the ranks' residuals or outputs end to end, and averages their losses."""

    steady = False

    def __init__(self, closure: Closure, ranks: Ranks) -> None:
        self._closure, self._ranks = closure, ranks
        self._losses: list[Callable[[Tensor], Tensor]] = []
        self._begun = False

    def magnitude(self) -> float:
        return 0.0

    def evaluate(self, points: Tensor, runner: Runner) -> tuple[Runs, dict[int, str]]:
        digest = points.double().sum(1).nan_to_num().cpu()
        try:
            own, _ = self._closure.evaluate(points, runner)
        except Exception as error:
            self._ranks.gather(repr(error))  # The others are waiting.
            raise
        parts = self._ranks.gather((digest, own.kind, own.precision, own.values.cpu()))
        _require_in_step(parts)
        if not self._begun:
            self._begin(own, points.device)
        values = [part[3].to(points.device) for part in parts]
        precision = max(part[2] for part in parts)
        if own.kind == "scalar":
            pooled = torch.stack(values).mean(0)
            return Runs(pooled, all_ok(pooled), own.kind, precision, own.loss), {}
        pooled, sizes = torch.cat(values, 1), [part.shape[1] for part in values]

        def mean_loss(row: Tensor) -> Tensor:
            pairs = zip(self._losses, row.split(sizes), strict=True)
            return torch.stack([loss(part).double() for loss, part in pairs]).mean()

        loss = own.loss if own.kind == "residuals" else mean_loss
        return Runs(pooled, all_ok(pooled), own.kind, precision, loss), {}

    def _begin(self, own: Runs, device: torch.device) -> None:
        """Learn the others' targets, and take the first rank's buffers, as DDP does."""
        closure, self._begun = self._closure, True
        mine = closure.first if own.kind == "outputs" else None, closure.effects.buffers()
        firsts = self._ranks.gather(tree_map_only(Tensor, lambda t: t.detach().cpu(), mine))
        firsts = tree_map_only(Tensor, lambda t: t.to(device), firsts)
        if own.kind == "outputs":
            self._losses = [closure.reader.read(result).loss for result, _ in firsts]
        if [t.shape for t in firsts[0][1]] == [t.shape for t in mine[1]]:
            for buffer, values in zip(mine[1], firsts[0][1], strict=True):
                buffer.copy_(values)


def _require_in_step(parts: list[Any]) -> None:
    """Every rank raises here, or none does."""
    for rank, part in enumerate(parts):
        if isinstance(part, str):
            raise RuntimeError(
                f"The closure raised on rank {rank}, and nothing has changed: {part}"
            )
    for rank, (digest, kind, *_) in enumerate(parts):
        if kind != parts[0][1] or not digest.equal(parts[0][0]):
            raise RuntimeError(
                f"Rank {rank} is out of step with rank 0. All ranks need the same kind of "
                "closure, the same options, and the same changes to lr and the parameters."
            )
