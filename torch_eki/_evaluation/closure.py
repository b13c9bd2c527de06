"""A closure as a model, for the length of one step."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._evaluation.closure_result import (
    LossFunction,
    Reading,
    outputs_of,
    read,
    require_same_targets,
    same_targets,
    targets_of,
)
from torch_eki._evaluation.closure_scene import Scene
from torch_eki._evaluation.runner import Runner
from torch_eki._evaluation.runs import Runs
from torch_eki._evaluation.vectorized import SkipBackward, agree, run_vectorized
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
    """

    needs_grad: bool = False
    vmap_checked: bool = False
    vmap_refusal: str = ""


class Closure:
    """Writes each point into the parameters and calls the closure.

    Build it where the user's autocast is active. It leaves the last point in the
    parameters, and the caller ends the step by ``scene.finish`` or ``scene.rewind``.
    """

    steady = False

    def __init__(
        self,
        closure: Callable[[], Any],
        packing: Packing,
        noise: Noise,
        loss_fn: LossFunction | None,
        vectorize: bool,
        habits: Habits,
    ) -> None:
        self.habits = habits
        self.scene = Scene(packing.device)
        self._closure = closure
        self._packing = packing
        self._noise = noise
        self._loss_fn = loss_fn
        self._vectorize = vectorize
        self._reading: Reading | None = None
        self._calls_backward = False
        self._targets: Tensor | None = None
        device = packing.device.type
        enabled = torch.is_autocast_enabled(device)
        self._autocast = torch.get_autocast_dtype(device) if enabled else None

    def repeatable(self, points: Tensor) -> bool:
        return False

    def magnitude(self) -> float:
        return 0.0

    def evaluate(self, points: Tensor, runner: Runner) -> tuple[Runs, dict[int, str]]:
        wanted = self._vectorize and len(points) >= _FEWEST_VECTORIZED
        outputs = None
        if wanted and self.habits.vmap_checked and not self.habits.vmap_refusal:
            outputs = self._together(points)
        if outputs is None:
            outputs = self._loop(points, runner)
            if wanted and not self.habits.vmap_refusal:
                self._check_vmap(points, outputs, runner)
        assert self._reading is not None
        return self._reading.runs(outputs), {}

    def _loop(self, points: Tensor, runner: Runner) -> Tensor:
        tensors = [tensor.detach() for tensor in self._packing.tensors]
        copies = list(zip(*_views(tensors, self._packing.unpack(points)), strict=True))
        outputs, first = None, self._reading is None

        def call(row: int) -> Any:
            for destination, source in copies:
                destination[...] = source[row]
            torch.autograd.graph.increment_version(tensors)
            torch.clear_autocast_cache()
            return self._first_call(runner) if self._reading is None else self._call()

        for row in range(len(points)):
            result = call(row)
            assert self._reading is not None
            values = outputs_of(result)
            self._reading.require_shape(values)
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
        self.scene.rewind()
        if self._calls_backward:
            with SkipBackward():
                return self._as_the_user_would()
        return self._as_the_user_would()

    def _as_the_user_would(self) -> Any:
        if self._autocast is None and not self.habits.needs_grad:
            return self._closure()
        device, dtype = self._packing.device.type, self._autocast
        cast = nullcontext() if dtype is None else torch.autocast(device, dtype)
        with cast, torch.set_grad_enabled(self.habits.needs_grad):
            return self._closure()

    def _first_call(self, runner: Runner) -> Any:
        try:
            with self.scene.watch(), SkipBackward() as mode:
                result = self._as_the_user_would()
        except RuntimeError as error:
            if self.habits.needs_grad or "require grad" not in str(error):
                raise
            self.scene.rewind()
            self.habits = replace(self.habits, needs_grad=True)
            runner.charge(1)
            return self._first_call(runner)
        self._calls_backward = mode.seen
        self._reading = read(result, self._noise, self._loss_fn)
        self._targets = targets_of(result)
        return result

    def _together(self, points: Tensor) -> Tensor | None:
        """None, with the reason noted, if vmap raises."""
        self.scene.rewind()
        first = self._reading is None
        try:
            with self.scene.watch() if first else nullcontext(), SkipBackward() as mode:
                outputs, result = run_vectorized(self._as_the_user_would, self._packing, points)
        except (RuntimeError, TypeError, ValueError) as error:
            # A fault of the closure's own comes up again in the loop.
            self.scene.rewind()
            reason = f"vmap raised {type(error).__name__}: {error}"
            self.habits = replace(self.habits, vmap_refusal=reason)
            return None
        if self._reading is None:
            self._calls_backward = mode.seen
            self._reading = read(result, self._noise, self._loss_fn)
        self._reading.require_shape(outputs[0])
        return points.new_empty(outputs.shape, dtype=torch.float64).copy_(outputs)

    def _check_vmap(self, points: Tensor, looped: Tensor, runner: Runner) -> None:
        assert self._reading is not None
        outputs = self._together(points)
        if outputs is None:
            return
        runner.charge(len(points))
        if agree(outputs, looped, self._reading.precision):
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
