"""The three things that a closure may return, and the misfit of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._evaluation.runner import all_ok, half_square
from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import CrossEntropy
from torch_eki._problem.arrays import as_traced
from torch_eki._problem.noise import Noise
from torch_eki._problem.problem import Kind

LossFunction = Callable[[Tensor, Any], Tensor]

_ONE_BATCH = (
    "It must use one batch throughout a step: draw the batch before calling step, not "
    "inside the closure."
)


def outputs_of(result: Any) -> Tensor:
    """The part of a closure's result that depends on the parameters."""
    if isinstance(result, tuple) and len(result) == 2:
        result = result[0]
    if result is None or isinstance(result, tuple):
        raise TypeError(
            "The closure must return residuals, a pair (outputs, targets) or a scalar "
            f"loss; got {'None' if result is None else f'a tuple of {len(result)}'}."
        )
    return as_traced(result, "The closure's result")


def targets_of(result: Any) -> Tensor | None:
    """A copy of the targets, if the closure returned a tensor of them."""
    paired = isinstance(result, tuple) and isinstance(result[1], Tensor)
    return result[1].detach().nan_to_num() if paired else None


def same_targets(result: Any, first: Tensor | None) -> bool:
    """Whether a result has the targets of the step's first call."""
    targets = targets_of(result)
    return first is None or (targets is not None and targets.equal(first))


def require_same_targets(result: Any, first: Tensor | None) -> None:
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
        return Runs(values, all_ok(values), self.kind, self.precision, self.loss)


def read(result: Any, noise: Noise, loss_fn: LossFunction | None) -> Reading:
    """Check a closure's result against the options."""
    outputs = outputs_of(result)
    shape, precision = tuple(outputs.shape), torch.finfo(outputs.dtype).eps
    if not outputs.numel():
        raise ValueError(f"The closure returned shape {shape}: is the batch empty?")
    if isinstance(result, tuple) != (loss_fn is not None):
        raise ValueError(
            "A closure returns (outputs, targets) if and only if the optimizer has a "
            f"loss_fn, but it returned {type(result).__name__} and loss_fn is {loss_fn!r}. "
            "Return the pair and pass loss_fn, or return residuals and pass none."
        )
    if loss_fn is not None:
        return Reading("outputs", shape, precision, noise, _loss(loss_fn, outputs, result[1]))
    if shape:
        return Reading("residuals", shape, precision, noise, half_square)
    if noise.given:
        raise ValueError(
            "noise_std and noise_cov weigh residuals, but the closure returned a scalar "
            "loss. Return the residuals, or leave the noise out."
        )
    return Reading("scalar", shape, precision, noise, torch.sum)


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


def _loss(loss_fn: LossFunction, outputs: Tensor, targets: Any) -> Callable[[Tensor], Tensor]:
    if (known := _cross_entropy(loss_fn, outputs, targets)) is not None:
        return known
    shape = outputs.shape

    def in_dtype(dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        own = targets
        if isinstance(own, Tensor):
            own = own.detach().to(dtype if own.is_floating_point() else own.dtype, copy=True)

        def loss(row: Tensor) -> Tensor:
            return loss_fn(row.reshape(shape).to(dtype), own)

        value = loss(outputs.detach())
        if not isinstance(value, Tensor) or value.ndim:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"loss_fn must return a 0-d tensor, got {got}. Write it in torch, and "
                "reduce by a mean or a sum."
            )
        return loss

    try:
        return in_dtype(torch.float64)
    except RuntimeError:
        # The loss holds tensors of its own, such as class weights, in float32.
        return in_dtype(torch.float32)
