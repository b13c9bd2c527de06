"""The saved format: plain containers and tensors, with a version and a checksum.

A record is a dict of its fields, with its class name under "class". Everything here loads
under ``torch.load(weights_only=True)``.
"""

import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.setup import Setup
from torch_eki._driver.snapshot import Snapshot, Stride
from torch_eki._evaluation.closure import Habits
from torch_eki._evaluation.journal import Batch, checksum
from torch_eki._evaluation.runner import Tally
from torch_eki._methods.protocol import State, Verdict

FORMAT = 1

_RECORDS = {
    kind.__name__: kind for kind in (Snapshot, Stride, Tally, Habits, Batch, Verdict)
}


def seal(identity: dict[str, Any], **content: Any) -> dict[str, Any]:
    """``content`` for saving. ``identity`` says what it may be loaded into."""
    body = _encode({"identity": identity, "content": content})
    return {"torch_eki_format": FORMAT, "checksum": _checksum(body, 0), **body}


def unseal(
    saved: Any, identity: dict[str, Any], device: torch.device, name: str
) -> Any:
    """A copy of the content, or a ``ValueError`` about ``name``."""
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
    theirs = _decode(body["identity"], device)
    for key, value in identity.items():
        if theirs.get(key) != value:
            shown = (
                "" if key.endswith("checksum") else f" ({theirs.get(key)}, not {value})"
            )
            raise ValueError(
                f"{name} belongs to another problem: it differs in "
                f"{key.removesuffix(' checksum')}{shown}."
            )
    return _decode(body["content"], device)


def method_identity(setup: Setup) -> dict[str, Any]:
    """What a method's state depends on, apart from the parameters."""
    options, prior = setup.options, setup.coordinates.prior
    return {
        "method": options.method,
        "regularization": options.settings.regularization,
        "inflation": options.settings.inflation,
        "prior_weight": options.prior_weight,
        "kind of prior": None if prior is None else type(prior.gaussian).__name__,
        "having observations": setup.data is not None,
    }


def fingerprint(value: Any) -> int:
    """A checksum of tensors and dataclasses of them, for an identity."""
    return _checksum(_encode(value), 0)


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
