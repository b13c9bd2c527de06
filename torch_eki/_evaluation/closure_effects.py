"""What a closure does besides giving a result: random draws, buffers and backward passes.

Every call in a step starts from the same state, so that members share a Dropout mask.
The step ends in the state that its first call left, so BatchNorm advances once.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

# The compiler's stance is global, so two threads must not set and restore it out of turn.
_STANCE = threading.RLock()


class SkipBackward(TorchFunctionMode):
    """Turns a habitual ``loss.backward()`` into nothing."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            return None
        return func(*args, **(kwargs or {}))


class _Observer(SkipBackward):
    """Also notes whether there was a backward pass, and code under ``torch.compile``."""

    backward = compiled = False

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.backward |= func is Tensor.backward or func is torch.autograd.backward
        # torch has no query for this while the compiler stands aside.
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame.f_globals.get("__package__") != __package__:
            self.compiled |= frame.f_code.co_name == "compile_wrapper"
            frame = frame.f_back
        return super().__torch_function__(func, types, args, kwargs)


@dataclass(frozen=True)
class _Buffer:
    module: nn.Module
    name: str
    tensor: Tensor
    values: Tensor

    @classmethod
    def of(cls, module: nn.Module, name: str) -> "_Buffer":
        tensor = getattr(module, name)
        return cls(module, name, tensor, tensor.clone())

    def changed(self) -> bool:
        same = getattr(self.module, self.name) is self.tensor
        return not (same and self.tensor.equal(self.values))

    def restore(self) -> None:
        if getattr(self.module, self.name) is not self.tensor:
            setattr(self.module, self.name, self.tensor)
        self.tensor.detach().copy_(self.values)


class SideEffects:
    """Those of the first call of a step, which can be undone and made again.

    Attributes:
        backward: whether it called ``backward``.
        compiled: whether it ran code under ``torch.compile``. None until that is known.
        inputs: the sums of the tensors that its first module was given, if it ran one.
    """

    def __init__(self, device: torch.device, compiled: bool | None) -> None:
        self.backward, self.compiled = False, compiled
        self.inputs: list[float] | None = None
        self._device = device
        self._streams_before = self._streams()
        self._streams_after: list[Tensor] = []
        self._before: list[_Buffer] = []
        self._after: list[_Buffer] = []

    @contextmanager
    def record(self, inputs: bool = False) -> Iterator[None]:
        """Around the first call: find the modules that it runs, and what it changes.

        Compiled code runs uncompiled here, because the hook would have it compiled again.
        """
        seen: set[int] = set()
        thread = threading.get_ident()
        self._before, self.inputs = [], None

        def note(module: nn.Module, args: Any) -> None:
            if id(module) in seen or threading.get_ident() != thread:
                return
            if inputs and not seen:
                tensors = (arg.detach() for arg in args if isinstance(arg, Tensor))
                self.inputs = [float(t.sum().abs().nan_to_num()) for t in tensors] or None
            for part in module.modules():
                if id(part) not in seen:
                    seen.add(id(part))
                    self._before += [
                        _Buffer.of(part, name)
                        for name, buffer in part.named_buffers(recurse=False)
                        if buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer)
                    ]

        try:
            with self.uncompiled(), register_module_forward_pre_hook(note), _Observer() as mode:
                yield
            self.backward, self.compiled = mode.backward, mode.compiled
        finally:
            self._before = [buffer for buffer in self._before if buffer.changed()]
            self._after = [_Buffer.of(b.module, b.name) for b in self._before]
            streams = self._streams()
            drew = not all(map(torch.equal, streams, self._streams_before))
            self._streams_after = streams if drew else []

    @contextmanager
    def uncompiled(self) -> Iterator[None]:
        """Runs code under ``torch.compile`` as plain Python."""
        with _STANCE, torch.compiler.set_stance("force_eager"), ExitStack() as stack:
            # Not always, because it makes Python repeat the warnings that it has shown.
            if self.compiled is not False:
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Using `torch.compile.* global hooks")
            yield

    def undo(self) -> None:
        """Go back to before the first call."""
        self._set(self._before, self._streams_before)

    def redo(self) -> None:
        """Go to just after the first call."""
        self._set(self._after, self._streams_after)

    def buffers(self) -> list[Tensor]:
        """The values that ``redo`` gives the buffers which the first call changed."""
        return [buffer.values for buffer in self._after]

    def _set(self, buffers: list[_Buffer], streams: list[Tensor]) -> None:
        for buffer in buffers:
            buffer.restore()
        if self._streams_after:
            torch.set_rng_state(streams[0])
            if self._device.type != "cpu":
                torch.get_device_module(self._device).set_rng_state(streams[1], self._device)

    def _streams(self) -> list[Tensor]:
        streams = [torch.get_rng_state()]
        if self._device.type != "cpu":
            streams.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return streams
