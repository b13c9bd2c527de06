"""What the user says of the parameters' ranges: ``prior`` and ``bounds``, read together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torch_eki._problem.bounds import Bounds, read_bounds
from torch_eki._problem.form import Form
from torch_eki._problem.prior import Prior, joined, make_prior, require_cover, require_layout


def read_ranges(
    prior: Any, bounds: Any, like: Tensor, form: Form, sampling: bool
) -> tuple[Prior | None, Bounds | None]:
    """The checked prior for the ``(n,)`` vector ``like``, and the box in float64.

    A ``Uniform`` prior becomes part of the box, which leaves the minimum of Φ where the data
    put it. A method that is ``sampling`` the posterior needs its CDF instead.
    """
    box = None if bounds is None else read_bounds(bounds, len(like), form)
    if prior is None:
        return None, box
    blocks: list[Prior | int] = []
    for label, place, shape, distribution in _blocks(prior, len(like), form):
        if distribution is not None:
            require_layout(distribution, shape, label)
        if distribution is None:
            blocks.append(math.prod(shape))
        elif not sampling and (uniform := _uniform(distribution)) is not None:
            require_cover(uniform, math.prod(shape), label)
            box = _narrowed(box or read_bounds((None, None), len(like), form), place, uniform)
            blocks.append(math.prod(shape))
        else:
            blocks.append(make_prior(distribution, like[place], label))
    for i in [] if box is None else (box.low > box.high).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"The bounds of parameter {form.entry(i)} lie outside the support of the prior. "
            "Widen one of them."
        )
    return joined(blocks, like.device), box


def _blocks(prior: Any, n: int, form: Form) -> list[tuple[str, slice, tuple[int, ...], Any]]:
    if isinstance(prior, list | tuple) and len(prior) == n:
        return [(f"prior[{i}]", slice(i, i + 1), (), item) for i, item in enumerate(prior)]
    if not isinstance(prior, Mapping):
        return [("prior", slice(0, n), _whole_shape(n, form), prior)]
    form.by_name(prior, "prior")
    return [
        (f"prior[{name!r}]", place, shape, prior.get(name))
        for name, (place, shape) in form.pieces.items()
    ]


def _whole_shape(n: int, form: Form) -> tuple[int, ...]:
    return form.shapes[0] if len(form.shapes) == 1 else (n,)


def _uniform(distribution: Any) -> distributions.Uniform | None:
    while isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    return distribution if isinstance(distribution, distributions.Uniform) else None


def _narrowed(box: Bounds, place: slice, uniform: distributions.Uniform) -> Bounds:
    low, high = box.low.clone(), box.high.clone()
    low[place] = torch.maximum(low[place], _as_written(uniform.low))
    high[place] = torch.minimum(high[place], _as_written(uniform.high))
    return Bounds(low, high)


def _as_written(limits: Tensor) -> Tensor:
    """Flat, in float64. ``Uniform(0.1, 1)`` holds 0.100000001, which would shut out 0.1."""
    limits = limits.detach().cpu().flatten()
    if limits.dtype != torch.float32:
        return limits.double()
    values, places = np.unique(limits.numpy(), return_inverse=True)
    return torch.from_numpy(values.astype(str).astype(np.float64)[places])
