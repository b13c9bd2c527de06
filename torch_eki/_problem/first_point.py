"""Where ``solve`` starts, and the form of the parameters, from whatever the user gave."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, entries
from torch_eki._problem.bounds import Bounds, sides_of
from torch_eki._problem.devices import require_float64
from torch_eki._problem.form import Form
from torch_eki._problem.labels import names_of
from torch_eki._problem.logarithms import read_log_scale, spans_decades
from torch_eki._problem.prior import describe, shape_of
from torch_eki._problem.ranges import read_ranges


def count_parameters(x0: Any, ensemble: Any, prior: Any, bounds: Any) -> int:
    """At most n, from shapes alone, so that a size can be refused before any copy."""
    if x0 is not None:
        return entries(x0)
    if ensemble is not None:
        return math.prod(getattr(ensemble, "shape", ())[1:])
    if prior is not None:
        return sum(math.prod(shape_of(item)) for item in _values(prior))
    sides = bounds if isinstance(bounds, list | tuple) else ()
    return max(entries(bounds) // 2, *map(entries, sides), 0)


def from_x0(x0: Any) -> tuple[Tensor, Form]:
    """``(n,)``, new, and its form."""
    if isinstance(x0, Mapping):
        parts = [as_tensor(value, f"x0[{name!r}]") for name, value in x0.items()]
        if not sum(part.numel() for part in parts):
            raise ValueError("x0 must name at least one parameter, but is empty.")
        like = _like(x0.values())
        form = _keyed(x0, [part.shape for part in parts], numpy=not _has_tensor(x0.values()))
        return torch.cat([part.flatten().to(like) for part in parts]), form
    x = as_tensor(x0, "x0")
    if x.squeeze().ndim > 1 or not x.numel():
        raise ValueError(
            f"x0 must be a flat vector of parameters, got shape {tuple(x.shape)}. To keep "
            "the shape of a field, name it: x0={'field': array}. The model and the result "
            "then have such a dict too. To give a row for each member, use ensemble."
        )
    names = names_of(x0, axis=int(x.ndim == 2 and len(x) == 1))
    return _own(x.flatten(), _labelled(names, numpy=not isinstance(x0, Tensor)))


def from_ensemble(ensemble: Any) -> tuple[Tensor, Form]:
    """The first member as a stand-in, and its form."""
    if isinstance(ensemble, Mapping) and ensemble:
        shapes = [as_tensor(value, "ensemble").shape[1:] for value in ensemble.values()]
        form = _keyed(ensemble, shapes, numpy=not _has_tensor(ensemble.values()))
    else:
        names = names_of(ensemble, axis=1)
        form = _labelled(names, numpy=not isinstance(ensemble, Tensor))
    members = form.members(ensemble)
    if members.ndim != 2 or not members.numel():
        raise ValueError(
            f"ensemble must have shape (J, n), a row for each member; got "
            f"{tuple(members.shape)}."
        )
    return _own(members[0], form)


def from_ranges(
    prior: Any, bounds: Any, log_scale: Any, sampling: bool
) -> tuple[Tensor, Form, Tensor | None]:
    """The prior's median or else the box's middle, the form, and ``log_scale`` as a mask."""
    if prior is None and bounds is None:
        raise ValueError(
            "The fit needs somewhere to start: pass x0, finite bounds, a prior or an ensemble."
        )
    like, form = _form_of_ranges(prior, bounds)
    checked, box = read_ranges(prior, bounds, like, form, sampling)
    n = len(like)
    logs = None if log_scale is None else read_log_scale(log_scale, n, form)
    covered = torch.zeros(n, dtype=torch.bool) if checked is None else checked.covered().cpu()
    point = torch.zeros(n, dtype=torch.float64)
    if not covered.all():
        limits = box or Bounds.unlimited(point)
        logs = spans_decades(limits) & ~covered if logs is None else logs
        point = _middle(limits, logs, ~covered, form)
    if checked is not None:
        point = point.where(~covered, checked.to_natural(checked.gaussian.mean).cpu())
    point = point.to(like)
    return point if box is None else box.rounded(like.dtype, like).clip(point), form, logs


def _middle(box: Bounds, logs: Tensor, wanted: Tensor, form: Form) -> Tensor:
    low, high = box.low, box.high
    for i in (wanted & ~box.finite()).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"The fit needs somewhere to start, but parameter {form.entry(i)} has no x0, no "
            f"prior, and the bounds [{low[i]:g}, {high[i]:g}]. Make them finite, or pass x0."
        )
    for i in (
        (wanted & logs & (low < high) & (low <= 0) & (high >= 0)).nonzero()[:1, 0].tolist()
    ):
        raise ValueError(
            f"log_scale needs a range of one sign to search, but parameter {form.entry(i)} "
            f"has [{low[i]:g}, {high[i]:g}]. Give the smallest size that matters in place of 0."
        )
    return torch.where(
        logs, low.sign() * low.abs().sqrt() * high.abs().sqrt(), low / 2 + high / 2
    )


def _form_of_ranges(prior: Any, bounds: Any) -> tuple[Tensor, Form]:
    """An ``(n,)`` vector of the right dtype and device. A prior always means tensors."""
    sides = (None, None) if bounds is None else sides_of(bounds)
    given = [item for side in sides for item in _values(side)]
    if prior is not None:
        given = [describe(item)[1] for item in _values(prior) if item is not None]
    like, numpy = _like(given), not _has_tensor(given)
    if any(isinstance(value, Mapping) for value in (prior, *sides)):
        form = _keyed(*_named_shapes(prior, sides), numpy=numpy)
        return like.new_empty(sum(map(math.prod, form.shapes))), form
    form = _labelled(names_of(sides[0]) or names_of(sides[1]), numpy)
    n = max(map(entries, sides))
    if prior is not None:
        n = max(n, sum(math.prod(shape_of(item)) for item in _values(prior)))
    elif not any(isinstance(side, list | tuple) or getattr(side, "ndim", 0) for side in sides):
        raise ValueError(
            f"bounds={bounds!r} does not say how many parameters there are. Give one value "
            "for each, as in ([0, 0], [1, 1]), or pass x0."
        )
    return like.new_empty(n), form


def _named_shapes(prior: Any, sides: tuple[Any, Any]) -> tuple[list[Any], list[Any]]:
    shapes: dict[Any, list[tuple[int, ...]]] = {}
    # The dict that names the most parameters sets their order.
    named = [each for each in (prior, *sides) if isinstance(each, Mapping)]
    for each in sorted(named, key=len, reverse=True):
        for name, item in each.items():
            stated = each is not prior and item is not None
            shape = as_tensor(item, f"bounds[{name!r}]").shape if stated else shape_of(item)
            shapes.setdefault(name, []).append(shape)
    if not shapes:
        raise ValueError("Without x0, bounds or prior must name the parameters, but are empty.")
    return list(shapes), [
        max(each, key=lambda s: (math.prod(s), len(s))) for each in shapes.values()
    ]


def _keyed(names: Iterable[Any], shapes: Iterable[Any], numpy: bool) -> Form:
    return Form(numpy, tuple(names), tuple(map(tuple, shapes)), keyed=True)


def _labelled(names: tuple[Any, ...], numpy: bool) -> Form:
    return replace(_keyed(names, [()] * len(names), numpy), keyed=False)


def _own(x: Tensor, form: Form) -> tuple[Tensor, Form]:
    require_float64(x.device)
    return x.to("cpu", torch.float64, copy=True) if form.numpy else x.clone(), form


def _values(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else [value]


def _has_tensor(values: Iterable[Any]) -> bool:
    return any(isinstance(value, Tensor) for value in values)


def _like(values: Iterable[Any]) -> Tensor:
    """With the widest dtype among the tensors and the first one's device, or else float64."""
    tensors = [as_tensor(value, "x0") for value in values if isinstance(value, Tensor)]
    if not tensors:
        return torch.empty(0, dtype=torch.float64)
    require_float64(tensors[0].device)
    return tensors[0].new_empty(
        0, dtype=reduce(torch.promote_types, (t.dtype for t in tensors))
    )
