"""The three things that a closure may return, and the misfit of each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_eki._evaluation.closure_outputs import (
    is_table,
    outputs_of,
    precision_of,
    restructured,
    target_tensors,
)
from torch_eki._evaluation.runner import all_ok, half_square
from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import CrossEntropy
from torch_eki._problem.noise import Noise
from torch_eki._problem.problem import Kind

LossFunction = Callable[[Any, Any], Tensor]

_ONE_BATCH = (
    "It must use one batch throughout a step: draw the batch before calling step, not "
    "inside the closure."
)


def targets_of(result: Any) -> list[Tensor]:
    """Copies of the tensors among the targets, if the closure returned targets."""
    return [leaf.detach().nan_to_num() for leaf in target_tensors(result)]


def same_targets(result: Any, first: list[Tensor]) -> bool:
    """Whether a result has the targets of the step's first call."""
    targets = targets_of(result)
    return len(targets) == len(first) and all(map(torch.equal, targets, first))


def require_same_targets(result: Any, first: list[Tensor]) -> None:
    """Refuse a second result for the same parameters that has other targets."""
    if not same_targets(result, first):
        raise ValueError(f"The closure returned other targets in the same step. {_ONE_BATCH}")


@dataclass(frozen=True)
class Reading:
    """How to read every call of a step, as found from its first."""

    kind: Kind
    shape: tuple[int, ...]
    precision: float
    noise: Noise
    loss: Callable[[Tensor], Tensor]
    negate: bool = False

    def require_shape(self, outputs: Tensor) -> None:
        """Refuse a result that differs in shape from the first."""
        if outputs.shape != self.shape:
            raise ValueError(
                f"The closure returned shape {tuple(outputs.shape)} after {self.shape} in "
                f"the same step. {_ONE_BATCH}"
            )

    def runs(self, outputs: Tensor) -> Runs:
        """From the ``(m, ...)`` float64 outputs of a round, which may be overwritten."""
        values = self.noise.whiten_(outputs.reshape(len(outputs), -1), self.shape)
        values = values.neg_() if self.negate else values
        return Runs(values, all_ok(values), self.kind, self.precision, self.loss)


@dataclass(frozen=True)
class Objective:
    """The options that say how a closure's result becomes a misfit."""

    noise: Noise
    loss_fn: LossFunction | None
    maximize: bool

    def read(self, result: Any) -> Reading:
        """Check a closure's result against the options."""
        outputs, paired = outputs_of(result), isinstance(result, tuple)
        shape = tuple(outputs.shape)
        if not outputs.numel():
            raise ValueError(f"The closure returned shape {shape}: is the batch empty?")
        if paired != (self.loss_fn is not None):
            raise ValueError(
                "A closure returns (outputs, targets) if and only if the optimizer has a "
                f"loss_fn, but it returned {type(result).__name__} and loss_fn is "
                f"{self.loss_fn!r}. Return the pair and pass loss_fn, or return residuals, "
                "which may be a list or a dict, and pass none."
            )
        precision = precision_of(result[0] if paired else result)
        if self.loss_fn is not None:
            loss_fn = _negated(self.loss_fn) if self.maximize else self.loss_fn
            return Reading("outputs", shape, precision, self.noise, _loss(loss_fn, result))
        if shape and not self.maximize:
            return Reading("residuals", shape, precision, self.noise, half_square)
        if outputs.numel() > 1:
            raise ValueError(
                f"maximize applies to a scalar, but the closure returned shape {shape}. "
                "Return the sum or the mean, or leave maximize out to fit residuals."
            )
        if self.noise.given:
            raise ValueError(
                "noise_std and noise_cov weigh residuals, but the closure returned a scalar "
                "loss. Return the residuals, or leave the noise out."
            )
        return Reading("scalar", shape, precision, self.noise, torch.sum, self.maximize)

    def misfit(self, result: Any) -> Tensor:
        """0-d: that of one result, on its own batch."""
        outputs = outputs_of(result).detach()
        runs = self.read(result).runs(outputs.to(torch.float64, copy=True)[None])
        return runs.loss(runs.values[0]).to(torch.promote_types(outputs.dtype, torch.float32))


def _negated(loss_fn: LossFunction) -> LossFunction:
    return lambda outputs, targets: -loss_fn(outputs, targets)


def _cross_entropy(loss_fn: LossFunction, outputs: Tensor, targets: Any) -> CrossEntropy | None:
    """The loss in closed form, if it is torch's cross-entropy at its plainest."""
    reduction = "mean" if loss_fn is torch.nn.functional.cross_entropy else None
    if type(loss_fn) is torch.nn.CrossEntropyLoss:
        plain = loss_fn.weight is None and not loss_fn.label_smoothing
        reduction = loss_fn.reduction if plain and loss_fn.ignore_index < 0 else None
    if reduction not in ("mean", "sum") or not isinstance(targets, Tensor):
        return None
    if outputs.ndim != 2 or targets.shape != outputs.shape[:1] or targets.dtype != torch.int64:
        return None
    if targets.min() < 0 or targets.max() >= outputs.shape[1]:
        return None
    weight = 1 / len(targets) if reduction == "mean" else 1.0
    return CrossEntropy(
        targets.clone(), weight, torch.promote_types(outputs.dtype, torch.float32)
    )


def _loss(loss_fn: LossFunction, result: tuple[Any, Any]) -> Callable[[Tensor], Tensor]:
    """``loss_fn`` with these targets, as a function of one flat row of outputs."""
    outputs, (like, targets) = outputs_of(result).detach(), result
    if (known := _cross_entropy(loss_fn, outputs, targets)) is not None:
        return known

    def checked(dtype: torch.dtype, like: Any) -> Callable[[Tensor], Tensor]:
        def copied(t: Tensor) -> Tensor:
            return t.detach().to(dtype if t.is_floating_point() else t.dtype, copy=True)

        own = tree_map_only(Tensor, copied, targets)

        def loss(row: Tensor) -> Tensor:
            return loss_fn(restructured(row.reshape(outputs.shape).to(dtype), like), own)

        value = loss(outputs)
        if not isinstance(value, Tensor) or value.ndim:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"loss_fn must return a 0-d tensor, got {got}. Write it in torch, and "
                "reduce by a mean or a sum."
            )
        return loss

    def in_dtype(dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        if is_table(like):
            # A loss may be written for the stacked tensor, or else for the list.
            with suppress(TypeError, ValueError, RuntimeError):
                return checked(dtype, None)
        return checked(dtype, like)

    try:
        return in_dtype(torch.float64)
    except RuntimeError:
        # The loss holds tensors of its own, such as class weights, in float32.
        return in_dtype(torch.float32)
