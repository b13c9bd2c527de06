"""The user's parameter tensors, as one flat vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import per_entry
from torch_eki._problem.devices import require_float64

Groups = Sequence[dict[str, Any]]


def moving(groups: Groups) -> tuple[bool, ...]:
    """For each tensor, whether it moves. Only an ``nn.Parameter`` can be frozen."""
    flags, seen = [], set()
    for group in groups:
        for tensor in group["params"]:
            frozen = isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad
            flags.append(not frozen and id(tensor) not in seen)
            seen.add(id(tensor))
    return tuple(flags)


@dataclass(frozen=True)
class Packing:
    """The tensors that move, in order.

    Attributes:
        tensors: those tensors.
        flags: which of all the user's tensors they are.
        group_sizes: how many entries each parameter group has among them.
        dtypes: theirs, when they were packed.
        device: the same.
    """

    tensors: tuple[Tensor, ...]
    flags: tuple[bool, ...]
    group_sizes: tuple[int, ...]
    dtypes: tuple[torch.dtype, ...]
    device: torch.device

    @property
    def dtype(self) -> torch.dtype:
        """That of the flat vector: the widest of the tensors', and at least float32."""
        return torch.float64 if torch.float64 in self.dtypes else torch.float32

    @property
    def common(self) -> torch.dtype:
        """The tensors' own dtype if they share one, else that of the flat vector."""
        return self.dtypes[0] if len(set(self.dtypes)) == 1 else self.dtype

    @property
    def coarsest(self) -> torch.dtype:
        """The tensors' dtype with the fewest digits."""
        return max(self.dtypes, key=lambda dtype: torch.finfo(dtype).eps)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of entries of each tensor."""
        return tuple(tensor.numel() for tensor in self.tensors)

    def describes(self, groups: Groups) -> bool:
        """False once a tensor has been added, frozen, thawed, cast or moved."""
        return self.flags == moving(groups) and all(
            tensor.dtype == dtype and tensor.device == self.device
            for tensor, dtype in zip(self.tensors, self.dtypes, strict=True)
        )

    def read(self) -> Tensor:
        """``(n,)``, new."""
        return torch.cat([t.detach().flatten().to(self.dtype) for t in self.tensors])

    def unpack(self, points: Tensor) -> list[Tensor]:
        """Views of ``(..., n)`` points, one for each tensor and in its shape."""
        return [
            piece.reshape((*points.shape[:-1], *tensor.shape))
            for piece, tensor in zip(points.split(self.sizes, -1), self.tensors, strict=True)
        ]

    def write(self, point: Tensor) -> None:
        """Copy ``(n,)`` values into the tensors, which keep their memory."""
        for tensor, piece in zip(self.tensors, self.unpack(point), strict=True):
            tensor.detach().copy_(piece)
        torch.clear_autocast_cache()

    def by_group(self, values: Sequence[Any], name: str) -> Tensor:
        """``(n,)`` in float64 from a value for each group, with NaN for None."""
        pieces = [
            torch.full((size,), torch.nan, dtype=torch.float64)
            if value is None
            else per_entry(value, size, name)
            for value, size in zip(values, self.group_sizes, strict=True)
            if size
        ]
        return torch.cat(pieces).to(self.device)


def make_packing(groups: Groups, flags: tuple[bool, ...]) -> Packing:
    """Check and pack the tensors that ``flags`` picks."""
    picks = iter(flags)
    chosen = [[t for t in group["params"] if next(picks)] for group in groups]
    tensors = tuple(t for group in chosen for t in group)
    if not sum(t.numel() for t in tensors):
        raise ValueError(
            "There is nothing to optimize: every parameter is empty or frozen. An "
            "nn.Parameter with requires_grad=False never moves, although no gradient is "
            "taken; call requires_grad_() on those to fit."
        )
    for tensor in tensors:
        if not tensor.is_floating_point() or tensor.layout != torch.strided:
            raise TypeError(
                "Parameters must be dense floating-point tensors, got one of "
                f"{tensor.dtype} and {tensor.layout}. Convert it, say with .double()."
            )
        if tensor.device != tensors[0].device:
            raise ValueError(
                f"Parameters must be on one device, got {tensors[0].device} and "
                f"{tensor.device}. Move them to one."
            )
    require_float64(tensors[0].device)
    group_sizes = tuple(sum(t.numel() for t in group) for group in chosen)
    dtypes = tuple(t.dtype for t in tensors)
    return Packing(tensors, flags, group_sizes, dtypes, tensors[0].device)
