"""The saved format: plain containers and tensors, with a version and a checksum.

A record is a dict of its fields, with its class name under "class". Everything here loads
under ``torch.load(weights_only=True)``.
"""

import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.identity import Identity, difference
from torch_eki._driver.snapshot import Snapshot, Stride
from torch_eki._evaluation.closure import Habits
from torch_eki._evaluation.journal import Batch, checksum
from torch_eki._evaluation.runner import Tally
from torch_eki._methods.protocol import State, Verdict

FORMAT = 1

_RECORDS = {kind.__name__: kind for kind in (Snapshot, Stride, Tally, Habits, Batch, Verdict)}


def seal(identity: Identity, **content: Any) -> dict[str, Any]:
    """``content`` for saving. ``identity`` says what it may be loaded into."""
    body = _encode({"identity": identity, "content": content})
    return {"torch_eki_format": FORMAT, "checksum": _checksum(body, 0), **body}


def unseal(saved: Any, name: str) -> dict[str, Any]:
    """The body of a saved value in today's format, or a ``ValueError`` about ``name``."""
    if not isinstance(saved, dict) or "torch_eki_format" not in saved:
        raise ValueError(f"{name} was not saved by this part of torch-eki.")
    if saved["torch_eki_format"] != FORMAT:
        raise ValueError(
            f"{name} has format {saved['torch_eki_format']!r}, but this release reads up to "
            f"{FORMAT}. Upgrade torch-eki."
        )
    body = {key: saved.get(key) for key in ("identity", "content")}
    if _checksum(body, 0) != saved.get("checksum"):
        raise ValueError(f"{name} is damaged: its content does not match its checksum.")
    return body


def require_identity(body: dict[str, Any], identity: Identity, name: str) -> None:
    """Refuse what was saved for something else."""
    if what := difference(body["identity"], identity):
        raise ValueError(f"{name} belongs to another problem: it differs in {what}.")


def content(body: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """What was sealed, in memory of its own."""
    return _decode(body["content"], device)


def _is_record(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, type)


def _encode(value: Any) -> Any:
    if _is_record(value):
        record = {f.name: _encode(getattr(value, f.name)) for f in fields(value)}
        return {"class": type(value).__name__, **record}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    return value


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, tuple | list):
        return tuple(_decode(item, device) for item in value)
    if not isinstance(value, dict):
        return value
    items = {key: _decode(item, device) for key, item in value.items()}
    if "class" not in items:
        return items
    return (_RECORDS | State.classes)[items.pop("class")](**items)


def _checksum(value: Any, total: int) -> int:
    if isinstance(value, Tensor):
        return checksum(value, _checksum(f"{value.dtype}{tuple(value.shape)}", total))
    if isinstance(value, dict):
        value = [[str(key), value[key]] for key in sorted(value, key=str)]
    if isinstance(value, tuple | list):
        for item in (len(value), *value):
            total = _checksum(item, total)
        return total
    return zlib.crc32(repr(value).encode(), total)
