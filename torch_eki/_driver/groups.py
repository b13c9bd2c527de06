"""The settings of a parameter group."""

import difflib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._driver.options import KEYWORDS
from torch_eki._problem.arrays import as_tensor, number
from torch_eki._problem.packing import Groups

_OWN = ("lr", "spread", "weight_decay")
# Adam's default is 0.001, and skorch's 0.01.
_LARGEST_GRADIENT_RATE = 0.01


def require_parameters(params: Any) -> None:
    """Refuse a model, its uncalled ``parameters``, or anything else that holds no tensors."""
    if isinstance(params, torch.nn.Module):
        # A ParameterList is a module too, and does hold tensors.
        if np.iterable(params) and all(isinstance(item, Tensor) for item in params):
            return
        what, cure = f"the module {type(params).__name__} itself", "Pass model.parameters()."
    elif callable(params):
        what = "a function"
        cure = "Call it, as in model.parameters(). To fit a function's arguments, use solve."
    elif isinstance(params, Tensor) or np.iterable(params):
        return
    else:
        what, cure = type(params).__name__, "Pass a list of tensors, or model.parameters()."
    raise TypeError(f"params must be tensors or parameter groups, got {what}. {cure}")


def plain_spread(spread: Any) -> float | Tensor | None:
    """In a form that ``torch.load`` accepts."""
    if spread is None:
        return None
    values = as_tensor(spread, "spread").to("cpu", torch.float64, copy=True)
    return number(values, "spread") if values.numel() == 1 else values.flatten()


def check_group(group: dict[str, Any]) -> None:
    """Check a group's settings, and store them as plain values."""
    for name in (KEYWORDS - {"maximize"} | {"ensemble", "process_group"}) & set(group):
        raise ValueError(
            f"{name} holds for the whole optimizer, but was given for a parameter group. A "
            "group may set lr, spread and weight_decay."
        )
    for name in set(group) - set(_OWN):
        # Other keys are welcome, as in torch.optim: schedulers and loggers add theirs.
        for close in difflib.get_close_matches(str(name), _OWN, n=1, cutoff=0.85):
            raise ValueError(f"A parameter group has no {name!r}. Did you mean {close!r}?")
    for name in ("lr", "weight_decay"):
        group[name] = number(group[name], name)
    group["spread"] = plain_spread(group["spread"])


def group_values(groups: Groups, name: str) -> tuple[float, ...]:
    """``lr`` or ``weight_decay`` of each group, checked anew: schedulers write to them."""
    return tuple(number(group[name], name) for group in groups)


def maximizing(groups: Groups) -> Any:
    """The ``maximize`` of the groups, which must agree: there is one loss for them all."""
    values = [group["maximize"] for group in groups]
    if any(value != values[0] for value in values):
        raise ValueError(
            f"maximize must be the same in all parameter groups, got {values}. To minimise "
            "over some and maximise over others, give each an optimizer of its own."
        )
    return values[0]


def rate_advice(groups: Groups, name: str) -> str | None:
    """A warning, if ``lr`` or a scheduler's ``max_lr`` looks like a gradient method's."""
    rate = max(group.get(name, 0.0) for group in groups)
    if not 0 < rate <= _LARGEST_GRADIENT_RATE:
        return None
    return (
        f"{name}={rate:g} suits a gradient method such as Adam, but here it is a factor on a "
        f"step that already has the right length, so the parameters will hardly move. Use "
        f"{name}=1, which is the default for lr."
    )
