"""``ask`` and ``tell``: an advance is repeated on the results so far, until it has all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.restart import Restart
from torch_eki._driver.snapshot import Snapshot
from torch_eki._evaluation.black_box import BlackBox, require_rows
from torch_eki._evaluation.errors import PointsNeeded
from torch_eki._evaluation.journal import Batch, Journal
from torch_eki._evaluation.member import Failure, read
from torch_eki._problem.data import Data
from torch_eki._problem.packing import Groups


def ask(engine: Engine, groups: Groups) -> tuple[Engine, Tensor]:
    """The points that the next advance lacks."""
    _require_offered(engine)
    asked = engine.snapshot.asked
    if asked is not None and asked.points is not None:
        return engine, asked.points.clone()
    if asked is not None and isinstance(engine.snapshot.state, Restart):
        # The points cannot be found again, and the next tell may be for them or for these.
        # So its outputs are only counted.
        members = engine.members(engine.setup.problem(()))
        stand_ins = members[torch.arange(len(asked.done)) % len(members)]
        return engine.having(asked=replace(asked, stale=True)), stand_ins
    if engine.snapshot.stride is None:
        engine = engine.following(groups).striding(groups)
    try:
        _repeat(engine)
    except PointsNeeded as needed:
        return engine.having(asked=Batch.for_points(needed.points)), needed.points
    raise AssertionError("tell finishes every advance that has all its results")


def tell(engine: Engine, outputs: Any) -> tuple[Engine, float | None]:
    """Take the results. Also returns Φ at the step's start, if they finish that step."""
    _require_offered(engine)
    snapshot, data = engine.snapshot, engine.setup.told()
    if snapshot.asked is None:
        raise RuntimeError(
            "tell needs an open ask, but no points are waiting for results. Call ask first, "
            "and if the process ends in between, save state_dict() after ask."
        )
    batch = replace(snapshot.asked, done=snapshot.asked.done.copy())
    if isinstance(outputs, list | tuple):
        _store_rows(batch, outputs, data, snapshot)
    else:
        values = data.reader(outputs, len(batch.done))
        require_rows(values, len(batch.done), data, "tell")
        batch.store_all(values.clone(), math.nan)
    engine = engine.having(told=(*snapshot.told, batch), asked=None)
    try:
        engine, loss = _repeat(engine)
    except PointsNeeded:
        return engine, None
    return engine, loss if engine.snapshot.stride is None else None


def _store_rows(batch: Batch, outputs: Sequence[Any], data: Data, snapshot: Snapshot) -> None:
    """One by one, because a run may have failed, or have stopped short."""
    if len(outputs) != len(batch.done):
        require_rows(torch.empty(len(outputs)), len(batch.done), data, "tell")
    shapes = (told.outputs.shape[1:] for told in snapshot.told if told.outputs is not None)
    model, tally = (
        BlackBox(data),
        snapshot.tally.having(shape=next(shapes, snapshot.tally.shape)),
    )
    for row, output in enumerate(outputs):
        result = (
            Failure("it was told as None.") if output is None else read(data.reader, output)
        )
        model.store(batch, row, result, math.nan, tally)


def _repeat(engine: Engine) -> tuple[Engine, float]:
    journal = Journal([replace(batch) for batch in engine.snapshot.told])
    model = BlackBox(engine.setup.told(), journal=journal)
    return engine.advance(engine.runner(model))


def _require_offered(engine: Engine) -> None:
    options = engine.setup.options
    if not options.entry.askable:
        raise ValueError(
            f"ask and tell are not offered for method={options.method!r}, because odeint "
            "calls the model itself. Use method='exponential' or 'euler' for the same flow."
        )
