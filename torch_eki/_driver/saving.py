"""The saved format: plain containers and tensors, with a version and a checksum.

``docs/architecture.md`` has the schema.
"""

import zlib
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_eki._driver import format_1
from torch_eki._driver.encoding import Outdated, decode_record, decode_state, encode
from torch_eki._driver.engine import Engine
from torch_eki._driver.identity import Identity, difference
from torch_eki._driver.restart import Restart, Summary
from torch_eki._driver.setup import Setup
from torch_eki._driver.snapshot import Snapshot
from torch_eki._evaluation.journal import checksum
from torch_eki._evaluation.run_log import Entries, RunLog
from torch_eki._evaluation.runner import Tally
from torch_eki._problem.estimated_noise import EstimatedNoiseData

FORMAT = 2

Content = dict[str, Any]


def seal(identity: Identity, content: Content) -> dict[str, Any]:
    """Encoded ``content`` for saving. ``identity`` says what it may be loaded into."""
    body = {"identity": encode(identity), "content": content}
    return {"torch_eki_format": FORMAT, "checksum": _checksum(body, 0), **body}


def require_intact(saved: Any, name: str) -> None:
    """Raise a ``ValueError`` about ``name`` unless a release up to this one sealed it."""
    if not isinstance(saved, dict) or "torch_eki_format" not in saved:
        raise ValueError(f"{name} was not saved by this part of torch-eki.")
    if saved["torch_eki_format"] not in range(1, FORMAT + 1):
        raise ValueError(
            f"{name} has format {saved['torch_eki_format']!r}, but this release reads up to "
            f"{FORMAT}. Upgrade torch-eki."
        )
    body = {key: saved.get(key) for key in ("identity", "content")}
    if _checksum(body, 0) != saved.get("checksum"):
        raise ValueError(f"{name} is damaged: its content does not match its checksum.")


def require_identity(saved: dict[str, Any], identity: Identity, name: str) -> None:
    """Refuse what was saved for something else."""
    if what := difference(saved["identity"], identity):
        raise ValueError(f"{name} belongs to another problem: it differs in {what}.")


def unseal(saved: dict[str, Any], setup: Setup) -> Content:
    """The content in today's format, still encoded."""
    if saved["torch_eki_format"] == 1:
        return format_1.converted(saved["content"], setup.problem(()), setup.packing.device)
    return saved["content"]


def encode_engine(engine: Engine, largest_ensemble: int, logged: int = 0) -> Content:
    """The snapshot, its summary, and the log of runs without its first ``logged`` items.

    The summary holds the members if they are no more than ``largest_ensemble`` numbers.
    """
    snapshot, log = engine.snapshot, engine.snapshot.tally.log
    summary = Summary.of(snapshot.state)
    if snapshot.size * len(snapshot.written) <= largest_ensemble:
        summary = summary.with_members(snapshot.state, engine.setup.problem(()))
    if summary.members is not None or (largest_ensemble and snapshot.verdict):
        summary = summary.with_uncertainty(snapshot.state)
    if isinstance(engine.setup.data, EstimatedNoiseData):  # Its levels come from these.
        summary = replace(summary, outputs=snapshot.state.outputs())
    saved = encode(snapshot.having(tally=snapshot.tally.having(log=RunLog())))
    del saved["tally"]["log"]
    return {"snapshot": saved, "summary": encode(summary), "runs": encode(log.merged(logged))}


def decode_engine(content: Content, setup: Setup) -> Engine:
    """The saved engine, in memory of its own. A state that is out of date starts again."""
    saved, device = content["snapshot"], setup.packing.device
    try:
        state = decode_state(saved["state"], device)
    except Outdated:
        spread = saved["spread"]
        state = Restart(
            decode_record(Summary, content["summary"], device),
            setup.options.method,
            saved["size"],
            setup.options.ensemble_size,
            None if spread is None else spread.to(device, copy=True),
            setup.packing.sizes,
        )
    log = RunLog().extended(decode_record(Entries, runs, device) for runs in content["runs"])
    tally = decode_record(Tally, saved["tally"], device, log=log)
    return Engine(setup, decode_record(Snapshot, saved, device, state=state, tally=tally))


def _checksum(value: Any, total: int) -> int:
    if isinstance(value, Tensor):
        return checksum(value, _checksum(f"{value.dtype}{tuple(value.shape)}", total))
    if isinstance(value, dict):
        # Without the timings, equal states have equal checksums.
        value = [[str(key), value[key]] for key in sorted(value, key=str) if key != "seconds"]
    if isinstance(value, tuple | list):
        for item in (len(value), *value):
            total = _checksum(item, total)
        return total
    return zlib.crc32(repr(value).encode(), total)
