"""A closure run for all members at once, under ``vmap``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torch_eki._evaluation.closure_outputs import outputs_of, restructured, target_tensors
from torch_eki._problem.packing import Packing


class _Substitute(TorchFunctionMode):
    """Gives every torch function other tensors in place of the parameters."""

    def __init__(self, substitutes: dict[int, Tensor]) -> None:
        super().__init__()
        self._substitutes = substitutes

    def swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.swap, value))
        return self._substitutes.get(id(value), value)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        named = {name: self.swap(value) for name, value in (kwargs or {}).items()}
        return func(*self.swap(args), **named)


def run_vectorized(
    closure: Callable[[], Any], packing: Packing, points: Tensor
) -> tuple[Tensor, Any]:
    """The ``(m, ...)`` outputs under ``vmap``, and the result for the first point."""
    results = []

    def member(*tensors: Tensor) -> tuple[Tensor, list[Tensor]]:
        mode = _Substitute(dict(zip(map(id, packing.tensors), tensors, strict=True)))
        with mode:
            results.append(result := closure())
            outputs = mode.swap(outputs_of(result))
        # Targets may depend on the parameters too, and then must leave vmap as its results.
        return outputs, target_tensors(result)

    pieces = zip(packing.unpack(points), packing.dtypes, strict=True)
    together = torch.vmap(member, randomness="same")
    outputs, targets = together(*(piece.to(dtype) for piece, dtype in pieces))
    outputs, result = outputs.detach(), results[0]
    if not isinstance(result, tuple):
        return outputs, restructured(outputs[0], result)
    own = tree_map_only(Tensor, lambda _: targets.pop(0)[0], result[1])
    return outputs, (restructured(outputs[0], result[0]), own)


def agree(vectorized: Tensor, looped: Tensor, precision: float) -> bool:
    """Whether two sets of outputs differ by round-off alone."""
    if vectorized.shape != looped.shape:
        return False
    vectorized, looped = vectorized.nan_to_num(0, 0, 0), looped.nan_to_num(0, 0, 0)
    signal = (looped - looped[0]).norm()
    # Round-off passes, but never enough of it to hide that the members were not swapped.
    rounding = torch.minimum(32 * precision * looped.norm(), signal / 2)
    return bool((vectorized - looped).norm() <= 1e-3 * signal + rounding)
