"""What a closure changes besides its result: random streams and module buffers.

Every call in a step starts from the same scene, so that members share a Dropout mask.
The step ends in the scene that its first call left, so BatchNorm advances once.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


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


class Scene:
    """The scene before and after the first call of a step."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._streams_before = self._streams()
        self._streams_after: list[Tensor] = []
        self._before: list[_Buffer] = []
        self._after: list[_Buffer] = []

    @contextmanager
    def watch(self) -> Iterator[None]:
        """Around the first call: find the modules that it runs, and what it changes."""
        seen: set[int] = set()
        thread = threading.get_ident()
        self._before = []

        def note(module: nn.Module, _: Any) -> None:
            if id(module) in seen or threading.get_ident() != thread:
                return
            for part in module.modules():
                if id(part) not in seen:
                    seen.add(id(part))
                    self._before += [
                        _Buffer.of(part, name)
                        for name, buffer in part.named_buffers(recurse=False)
                        if buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer)
                    ]

        handle = register_module_forward_pre_hook(note)
        try:
            yield
        finally:
            handle.remove()
            self._before = [buffer for buffer in self._before if buffer.changed()]
            self._after = [_Buffer.of(b.module, b.name) for b in self._before]
            streams = self._streams()
            drew = not all(map(torch.equal, streams, self._streams_before))
            self._streams_after = streams if drew else []

    def rewind(self) -> None:
        """Go back to before the first call."""
        self._set(self._before, self._streams_before)

    def finish(self) -> None:
        """Go to just after the first call."""
        self._set(self._after, self._streams_after)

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
