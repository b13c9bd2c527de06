"""The checkpoint of ``solve``.

Each run is appended to the file as it ends, and so is each step. The file is written anew
only once it has grown severalfold, and at the end, so the cost is in proportion to the steps.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch_eki._driver import history
from torch_eki._driver.appending_file import AppendingFile
from torch_eki._driver.encoding import decode_record, encode
from torch_eki._driver.engine import Engine
from torch_eki._driver.lock import locked
from torch_eki._driver.restart import Restart
from torch_eki._driver.saving import (
    Content,
    decode_engine,
    encode_engine,
    require_identity,
    require_intact,
    seal,
    unseal,
)
from torch_eki._driver.setup import Setup
from torch_eki._evaluation.errors import EvaluationWarning
from torch_eki._evaluation.journal import Batch, Ended, Journal
from torch_eki._problem.caller import user_level

# The file is written anew once its records take this many times the room of its base, which
# adds a sixteenth to the cost. A large one may only grow by its base and this many bytes.
_GROWTH, _MOST_BYTES = 16, 2**26
# The members of the last state are saved for show up to this many numbers.
_LARGEST_ENSEMBLE = 2**22
# After a write has failed, wait this many times as long as it took.
_WAIT = 10


@dataclass(frozen=True)
class Fit:
    """All that a fit needs to go on.

    Attributes:
        engine: after the last advance.
        rows: the history.
        journals: under "journal" the runs of the advance under way, and under "closing"
            the one that found Φ at the end.
    """

    engine: Engine
    rows: list[history.Row] = field(default_factory=list)
    journals: dict[str, Journal] = field(
        default_factory=lambda: {"journal": Journal(), "closing": Journal()}
    )


class Checkpoint:
    """A path, and the problem that its content must belong to. Use it inside ``opened``."""

    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {path!r}.")
        # Now, because the model may change the working directory.
        self._file = AppendingFile(Path(path).expanduser().resolve())
        self._identity = identity
        self._rows = self._logged = 0
        self._tidy = self._warned = False
        self._next_try = 0.0

    @contextmanager
    def opened(self, first: Fit) -> Iterator[Fit]:
        """Lock the file, and give the fit that it holds, or else ``first``."""
        path = self._file.path
        path.parent.mkdir(parents=True, exist_ok=True)
        with locked(path):
            try:
                if path.exists():
                    first = _carried_on(self._load(first.engine.setup), first.engine)
                else:
                    self._replace(first)  # An unwritable path shows before any run is paid for.
                handed = [first]
                del first  # Or its ensemble would stay in memory beside the later ones.
                yield handed.pop()
            finally:
                with suppress(OSError):
                    self._file.close()

    def add_change(self, fit: Fit, name: str, index: int, run: Ended | None) -> None:
        """Save a run that has ended, or else the whole round, in the journal ``name``."""
        if run is None:
            batch = fit.journals[name].batches[index]
            self._add(fit, lambda: ("round", name, index, encode(batch)), batch.seconds.sum())
        else:
            self._add(fit, lambda: ("run", name, index, encode(run)), run[2])

    def add_step(self, fit: Fit) -> None:
        """Save the advance that has just ended."""
        base = self._file.base_size
        if self._file.appended > min(_GROWTH * base, base + _MOST_BYTES):
            self._file.close()
        self._add(fit, lambda: ("step", _encoded(fit, 0, self._rows, self._logged)), 0.0)
        self._mark(fit)

    def finish(self, fit: Fit, changed: bool = False) -> None:
        """Leave a file without appended records, unless it is such a one already."""
        if changed or not self._tidy:
            self._guarded(lambda: self._replace(fit, _LARGEST_ENSEMBLE))

    def _add(self, fit: Fit, record: Callable[[], Any], seconds: float) -> None:
        self._tidy = False
        if self._file.appendable:
            self._guarded(lambda: self._file.append(record(), seconds))
        elif time.monotonic() >= self._next_try:
            self._guarded(lambda: self._replace(fit))

    def _guarded(self, write: Callable[[], None]) -> None:
        began = time.monotonic()
        try:
            write()
        except (OSError, RuntimeError) as error:  # torch.save raises either.
            self._next_try = began + (1 + _WAIT) * (time.monotonic() - began)
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"The checkpoint {self._file.path} could not be written: {error}. The fit "
                    "goes on, and tries again. Until then, the file holds an earlier state.",
                    EvaluationWarning,
                    stacklevel=user_level(),
                )

    def _replace(self, fit: Fit, largest_ensemble: int = 0) -> None:
        self._file.replace(seal(self._identity, _encoded(fit, largest_ensemble)))
        self._mark(fit)

    def _mark(self, fit: Fit) -> None:
        self._rows, self._logged = len(fit.rows), fit.engine.snapshot.tally.log.length

    def _load(self, setup: Setup) -> Fit:
        name = f"The checkpoint {self._file.path}"
        advice = " It was left as it is: move it away, or choose another path."
        try:
            saved, records = self._file.read()
        except (PermissionError, IsADirectoryError, ImportError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"{name} is damaged, or is no checkpoint.{advice}") from error
        try:
            require_intact(saved, name)
            require_identity(saved, self._identity, name)
        except ValueError as error:
            raise ValueError(f"{error}{advice}") from None
        self._tidy = not records
        return _decoded(unseal(saved, setup), records, setup)


def _carried_on(saved: Fit, first: Engine) -> Fit:
    """A search or a profile whose state is out of date begins again, at the saved estimate.

    A finished search stays as it was, but a profile's intervals are lost with its state.
    """
    old, new = saved.engine.snapshot, first.snapshot.state
    if not isinstance(old.state, Restart) or (old.verdict and new.kind != "profile"):
        return saved
    state = new.begun_at(old.state.estimate(), first.setup.problem(()))
    if state is None:
        return saved
    return replace(saved, engine=saved.engine.having(state=state, verdict=None))


def _encoded(fit: Fit, largest_ensemble: int, rows: int = 0, logged: int = 0) -> Content:
    """Without the first ``rows`` of the history, and the first ``logged`` items of the log."""
    journals = {name: encode(journal.batches) for name, journal in fit.journals.items()}
    table = history.to_table(fit.rows[rows:])
    return encode_engine(fit.engine, largest_ensemble, logged) | journals | {"history": table}


def _decoded(base: Content, records: list[Any], setup: Setup) -> Fit:
    steps = [base, *(record[1] for record in records if record[0] == "step")]
    last = steps[-1] | {"runs": [entries for step in steps for entries in step["runs"]]}
    rows = [row for step in steps for row in history.from_table(step["history"])]
    fit, device = Fit(decode_engine(last, setup), rows), setup.packing.device
    for name, journal in fit.journals.items():
        journal.batches = [decode_record(Batch, batch, device) for batch in last[name]]
    after = max((i + 1 for i, record in enumerate(records) if record[0] == "step"), default=0)
    for kind, name, index, change in records[after:]:
        batches = fit.journals[name].batches
        if kind == "run":
            row, outcome, seconds = change
            batches[index].store(row, outcome, seconds, device)
        else:
            batches[index : index + 1] = [decode_record(Batch, change, device)]
    return fit
