"""A closure as a model, for the length of one step."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._evaluation.closure_batches import draws_batches
from torch_eki._evaluation.closure_effects import SideEffects, SkipBackward
from torch_eki._evaluation.closure_outputs import outputs_of
from torch_eki._evaluation.closure_result import (
    Objective,
    Reading,
    require_same_targets,
    same_targets,
    targets_of,
)
from torch_eki._evaluation.runner import Runner
from torch_eki._evaluation.runs import Runs
from torch_eki._evaluation.vectorized import agree, run_vectorized
from torch_eki._problem.noise import Noise
from torch_eki._problem.packing import Packing

# Below this many points, vmap costs more than it saves.
_FEWEST_VECTORIZED = 4


@dataclass(frozen=True)
class Habits:
    """What has been learnt about the closure in earlier steps.

    Attributes:
        needs_grad: it takes derivatives of its own, such as by its inputs.
        vmap_checked: it has given the same under vmap as in a loop.
        vmap_refusal: why it cannot be vectorized, if so.
        compiled: it runs code under ``torch.compile``. None until that is known.
        own_batch: if it draws a new batch at each call, the size of its first result.
    """

    needs_grad: bool = False
    vmap_checked: bool = False
    vmap_refusal: str = ""
    compiled: bool | None = None
    own_batch: int = 0


class Closure:
    """Writes each point into the parameters and calls the closure.

    Build it where the user's autocast is active. It leaves the last point in the
    parameters, and the caller ends the step by ``effects.redo`` or ``effects.undo``.

    Args:
        repeat: whether to repeat the first call, to see if the closure draws its own batch.

    Attributes:
        objective: how the results are read.
        first: the result of the first call, and ``reading`` how all are read.
    """

    steady = False

    def __init__(
        self,
        closure: Callable[[], Any],
        packing: Packing,
        objective: Objective,
        vectorize: bool,
        habits: Habits,
        repeat: bool,
    ) -> None:
        self.habits = habits
        self.effects = SideEffects(packing.device, habits.compiled)
        self.objective = objective
        self.first: Any = None
        self.reading: Reading | None = None
        self._closure = closure
        self._packing = packing
        self._vectorize = vectorize
        self._repeat = repeat
        self._targets: list[Tensor] = []
        device = packing.device.type
        enabled = torch.is_autocast_enabled(device)
        self._autocast = torch.get_autocast_dtype(device) if enabled else None

    def magnitude(self) -> float:
        return 0.0

    def evaluate(self, points: Tensor, runner: Runner) -> tuple[Runs, dict[int, str]]:
        wanted = self._vectorize and len(points) >= _FEWEST_VECTORIZED
        outputs = None
        if wanted and self.habits.vmap_checked and not self.habits.vmap_refusal:
            outputs = self._together(points)
        if outputs is None:
            outputs = self._loop(points, runner)
            if wanted and not (self.habits.vmap_refusal or self.habits.own_batch):
                self._check_vmap(points, outputs, runner)
        assert self.reading is not None
        return self.reading.runs(outputs), {}

    def advice(self) -> str | None:
        """A warning, if the calls so far look like a habit from gradient descent."""
        reading = self.reading
        if self.habits.own_batch:
            return (
                "The closure gave different results for the same parameters, as if it drew "
                "a new batch at each call, so it is treated as a noisy scalar loss. A fixed "
                "batch is far cheaper: draw the batch, or a random seed, before calling step."
            )
        if reading is None or reading.kind != "residuals" or reading.noise.given:
            return None
        if math.prod(reading.shape) > 1:
            return None
        return (
            f"The closure returned shape {reading.shape}, which is taken for one residual and "
            "squared. For a scalar loss, return loss.squeeze(). For a residual, pass "
            "noise_std=1 to say so."
        )

    def _loop(self, points: Tensor, runner: Runner) -> Tensor:
        tensors = [tensor.detach() for tensor in self._packing.tensors]
        copies = list(zip(*_views(tensors, self._packing.unpack(points)), strict=True))
        outputs, first = None, self.reading is None

        def call(row: int) -> Any:
            for destination, source in copies:
                destination[...] = source[row]
            torch.autograd.graph.increment_version(tensors)
            torch.clear_autocast_cache()
            return self._begin(runner) if self.reading is None else self._call()

        for row in range(len(points)):
            result = call(row)
            assert self.reading is not None
            values = outputs_of(result)
            self.reading.require_shape(values)
            if outputs is None:
                outputs = points.new_empty((len(points), *values.shape), dtype=torch.float64)
                rows = _views([values.detach(), outputs])[0][1]
            # At once, because the closure may reuse its buffer.
            values = values.detach() if values.requires_grad else values
            rows[row] = values if rows is outputs else values.numpy()
        if first and not same_targets(result, self._targets):
            # They may depend on the parameters. If so, the first point gives them again.
            runner.charge(1)
            require_same_targets(call(0), self._targets)
        assert outputs is not None
        return outputs

    def _call(self) -> Any:
        self.effects.undo()
        if self.effects.backward:
            with SkipBackward():
                return self._comparable(self._as_the_user_would())
        return self._comparable(self._as_the_user_would())

    def _comparable(self, result: Any) -> Any:
        """Outputs on different batches cannot be compared one by one, but their losses can."""
        if not self.habits.own_batch:
            return result
        misfit = self.objective.misfit(result)
        if self.objective.loss_fn is not None:
            return misfit
        return misfit * (self.habits.own_batch / outputs_of(result).numel())

    def _as_the_user_would(self) -> Any:
        if self._autocast is None and not self.habits.needs_grad:
            return self._closure()
        device, dtype = self._packing.device.type, self._autocast
        cast = nullcontext() if dtype is None else torch.autocast(device, dtype)
        with cast, torch.set_grad_enabled(self.habits.needs_grad):
            return self._closure()

    def _begin(self, runner: Runner) -> Any:
        """The first call of the step, which shows how to make and read the others."""
        result = self._recorded(runner)
        if self._repeat:
            result = self._repeated(result, runner)
        self.habits = replace(self.habits, compiled=self.effects.compiled)
        if self.effects.compiled:
            # Compiled code rounds differently, and draws other random numbers.
            runner.charge(1)
            return self._read(self._call())
        return self._read(self._comparable(result))

    def _recorded(self, runner: Runner) -> Any:
        try:
            with self.effects.record(inputs=self._repeat):
                return self._as_the_user_would()
        except RuntimeError as error:
            if self.habits.needs_grad or "require grad" not in str(error):
                raise
        self.effects.undo()
        self.habits = replace(self.habits, needs_grad=True)
        runner.charge(1)
        return self._recorded(runner)

    def _repeated(self, result: Any, runner: Runner) -> Any:
        """A second result for the same parameters, which is compared with the first."""
        self.objective.read(result)
        outputs, targets = outputs_of(result).detach().clone(), targets_of(result)
        inputs = self.effects.inputs
        self.effects.undo()
        runner.charge(1)
        again = self._recorded(runner)
        same_inputs = None if inputs is None else inputs == self.effects.inputs
        second = outputs_of(again).detach()
        require_same_targets(again, targets)
        if draws_batches(outputs, second, same_inputs):
            self.habits = replace(self.habits, own_batch=outputs.numel())
        return again

    def _read(self, result: Any) -> Any:
        self.first, self._targets = result, targets_of(result)
        self.reading = self.reader.read(result)
        return result

    @property
    def reader(self) -> Objective:
        """How to read ``first``, which is a misfit already if the closure draws batches."""
        return Objective(Noise(), None, False) if self.habits.own_batch else self.objective

    def _together(self, points: Tensor) -> Tensor | None:
        """None, with the reason noted, if vmap raises."""
        self.effects.undo()
        first = self.reading is None
        skip = SkipBackward() if self.effects.backward else nullcontext()
        try:
            with self.effects.record() if first else self.effects.uncompiled(), skip:
                outputs, result = run_vectorized(self._as_the_user_would, self._packing, points)
        except (RuntimeError, TypeError, ValueError) as error:
            # A fault of the closure's own comes up again in the loop.
            self.effects.undo()
            reason = f"vmap raised {type(error).__name__}: {error}"
            self.habits = replace(self.habits, vmap_refusal=reason)
            return None
        if first:
            self._read(result)
        assert self.reading is not None
        self.reading.require_shape(outputs[0])
        return points.new_empty(outputs.shape, dtype=torch.float64).copy_(outputs)

    def _check_vmap(self, points: Tensor, looped: Tensor, runner: Runner) -> None:
        assert self.reading is not None
        outputs = self._together(points)
        if outputs is None:
            return
        runner.charge(len(points))
        if agree(outputs, looped, self.reading.precision):
            # If all members gave the same, the comparison has shown nothing yet.
            self.habits = replace(self.habits, vmap_checked=bool((looped != looped[0]).any()))
        else:
            reason = (
                "vmap gave other values than the loop. It cannot see into TorchScript or "
                "views of parameters taken earlier, and repeats NumPy's random numbers"
            )
            self.habits = replace(self.habits, vmap_refusal=reason)


def _views(*groups: list[Tensor]) -> tuple[list[Any], ...]:
    """NumPy views where all can have one: a small copy then takes a tenth of the time."""
    shared = (torch.float32, torch.float64)
    if all(
        type(t) is Tensor and t.is_cpu and t.dtype in shared for group in groups for t in group
    ):
        return tuple([tensor.numpy() for tensor in group] for group in groups)
    return groups
