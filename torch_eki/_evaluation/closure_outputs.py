"""A closure's outputs as one tensor, also if they come in lists, tuples and dicts."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_eki._problem.arrays import as_traced

_NAME = "The closure's result"


def outputs_of(result: Any) -> Tensor:
    """The part of a closure's result that depends on the parameters.

    The tensors of a structure are stacked if they form a table, and else joined end to end.
    """
    outputs = result[0] if isinstance(result, tuple) and len(result) == 2 else result
    if outputs is None or (outputs is result and isinstance(result, tuple)):
        got = "None" if outputs is None else f"a tuple of {len(result)}"
        raise TypeError(
            "The closure must return residuals, a pair (outputs, targets) or a scalar "
            f"loss; got {got}. Put several tensors of residuals in a list or a dict."
        )
    if not is_structured(outputs):
        return as_traced(outputs, _NAME)
    parts = _parts(outputs)
    if is_table(outputs):
        return torch.stack(parts)
    return torch.cat([part.flatten() for part in parts]) if parts else torch.empty(0)


def target_tensors(result: Any) -> list[Tensor]:
    """The tensors among the targets, if the closure returned targets."""
    leaves = tree_leaves(result[1]) if isinstance(result, tuple) else []
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def is_structured(outputs: Any) -> bool:
    """Whether it is a dict, or a list or tuple that holds more than plain numbers."""
    if isinstance(outputs, list | tuple):
        return any(is_structured(item) or _is_array(item) for item in outputs)
    return isinstance(outputs, Mapping)


def is_table(outputs: Any) -> bool:
    """Whether it is a list of arrays of one shape."""
    arrays = isinstance(outputs, list) and all(map(_is_array, outputs))
    return arrays and len({tuple(item.shape) for item in outputs}) == 1


def precision_of(outputs: Any) -> float:
    """The machine epsilon of the coarsest part."""
    parts = _parts(outputs) if is_structured(outputs) else [as_traced(outputs, _NAME)]
    return max(torch.finfo(part.dtype).eps for part in parts)


def restructured(values: Tensor, like: Any) -> Any:
    """The inverse of ``outputs_of``: the values in the structure of the outputs ``like``."""
    if not is_structured(like):
        return values
    leaves, structure = tree_flatten(like)
    rest = values.flatten()
    for index, leaf in enumerate(leaves):
        if not _is_label(leaf):
            shape = torch.Size(getattr(leaf, "shape", ()))
            piece, rest = rest[: shape.numel()].reshape(shape), rest[shape.numel() :]
            whole = isinstance(leaf, Tensor) and not leaf.is_floating_point()
            leaves[index] = piece.to(leaf.dtype) if whole else piece
    return tree_unflatten(leaves, structure)


def _parts(outputs: Any) -> list[Tensor]:
    return [as_traced(leaf, _NAME) for leaf in tree_leaves(outputs) if not _is_label(leaf)]


def _is_array(item: Any) -> bool:
    return hasattr(item, "shape")


def _is_label(leaf: Any) -> bool:
    return leaf is None or isinstance(leaf, str)
