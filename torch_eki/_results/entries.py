"""Parameters as the user sees them, an array or a dict, taken apart and put together."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor


def flat(x: Any, name: str = "x") -> Tensor:
    """``(n,)`` in float64 on the CPU. A dict's values follow one another in its order."""
    parts = x.values() if isinstance(x, Mapping) else [x]
    return torch.cat([as_tensor(part, name).cpu().double().flatten() for part in parts])


def entry_names(x: Any, most: int | None = None) -> list[str]:
    """A name for each entry of ``flat(x)``, such as ``rate`` or ``x[2]``."""
    named = x if isinstance(x, Mapping) else {"x": x}
    names = (
        f"{name}[{', '.join(map(str, index))}]" if index else str(name)
        for name, value in named.items()
        for index in np.ndindex(*np.shape(value))
    )
    return list(islice(names, most))


def shaped_like(x: Any, values: Tensor) -> Any:
    """``(..., n)`` values in the form of ``x``, with their leading axes kept."""
    if isinstance(x, Mapping):
        shapes = [tuple(np.shape(value)) for value in x.values()]
        parts = values.split([int(np.prod(shape)) for shape in shapes], dim=-1)
        return {
            name: of_type(x[name], part.reshape((*values.shape[:-1], *shape)))
            for name, part, shape in zip(x, parts, shapes, strict=True)
        }
    return of_type(x, values)


def of_type(x: Any, values: Tensor) -> Any:
    """A tensor like those in ``x``, or else an array or a float."""
    first = next(iter(x.values())) if isinstance(x, Mapping) else x
    if isinstance(first, Tensor):
        return values.to(first)
    return values.cpu().numpy() if values.ndim else float(values)
