"""The checkpoint file of ``solve``."""

import os
import time
from pathlib import Path
from typing import Any

import torch

from torch_eki._driver.saving import Content, require_identity, require_intact, seal, unseal
from torch_eki._driver.setup import Setup

# Between steps the file is always written. Within one, only after this many times as
# long as the last write took: after every run of a slow model, and seldom for a fast one.
_WAIT = 10


class Checkpoint:
    """A path, and the problem that its content must belong to."""

    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {path!r}.")
        self._path = Path(path)
        self._identity = identity
        self._next_write = 0.0

    @property
    def due(self) -> bool:
        """Whether a write now would cost little beside the runs since the last."""
        return time.monotonic() >= self._next_write

    def load(self, setup: Setup) -> Content | None:
        """The content, or None if there is no file yet."""
        if not self._path.exists():
            return None
        name = f"The checkpoint {self._path}"
        advice = " It was left as it is: move it away, or choose another path."
        with self._path.open("rb") as file:
            try:
                saved = torch.load(file, map_location="cpu", weights_only=True)
            except Exception as error:
                raise ValueError(f"{name} is damaged, or is no checkpoint.{advice}") from error
        try:
            require_intact(saved, name)
            require_identity(saved, self._identity, name)
        except ValueError as error:
            raise ValueError(f"{error}{advice}") from None
        return unseal(saved, setup)

    def save(self, content: Content) -> None:
        """Replace the file in one move, so that a kill leaves the old one or the new."""
        began = time.monotonic()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_name(self._path.name + ".partial")
        try:
            with partial.open("wb") as file:
                torch.save(seal(self._identity, content), file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)
        ended = time.monotonic()
        self._next_write = ended + _WAIT * (ended - began)
