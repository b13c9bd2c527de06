"""``ask`` and ``tell``: an advance is repeated on the results so far, until it has all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._evaluation.black_box import BlackBox, marks_failure, require_rows
from torch_eki._evaluation.errors import PointsNeeded
from torch_eki._evaluation.journal import Batch, Journal
from torch_eki._problem.arrays import as_tensor
from torch_eki._problem.data import Data
from torch_eki._problem.packing import Groups


def ask(engine: Engine, groups: Groups) -> tuple[Engine, Tensor]:
    """The points that the next advance lacks."""
    _require_offered(engine)
    asked = engine.snapshot.asked
    if asked is not None and asked.points is not None:
        return engine, asked.points.clone()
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
    values = (
        _stacked(outputs, data)
        if isinstance(outputs, list | tuple)
        else as_tensor(outputs, "outputs")
    )
    require_rows(values, len(snapshot.asked.done), data, "tell")
    done = torch.ones(len(values), dtype=torch.bool)
    batch = replace(
        snapshot.asked,
        outputs=values.clone(),
        done=done,
        precision=torch.finfo(values.dtype).eps,
    )
    engine = engine.having(told=(*snapshot.told, batch), asked=None)
    try:
        engine, loss = _repeat(engine)
    except PointsNeeded:
        return engine, None
    return engine, loss if engine.snapshot.stride is None else None


def _stacked(outputs: Sequence[Any], data: Data) -> Tensor:
    rows = [as_tensor(math.nan if row is None else row, "outputs") for row in outputs]
    good = [row for row in rows if not marks_failure(row)]
    like = good[0] if good else data.values
    stacked = like.new_full((len(rows), *data.shape), math.nan)
    for place, row in zip(stacked, rows, strict=True):
        if not marks_failure(row):
            data.require_shape(row.shape)
            place.copy_(row.reshape(data.shape))
    return stacked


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
