"""The record of a run of ``solve``, and what its callback sees."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.reporting import for_user, theta_for_user
from torch_eki._problem.problem import Problem

Row = dict[str, Any]
_COUNTS = ("step", "evaluations", "rounds", "failures")
_COLUMNS = (*_COUNTS, "time", "loss", "spread")


@dataclass(frozen=True)
class Progress:
    """A row of the history, with the arrays behind it, which are built on request."""

    step: int
    evaluations: int
    rounds: int
    failures: int
    time: float
    loss: float
    spread: float
    _engine: Engine = field(repr=False)
    _problem: Problem = field(repr=False)

    @property
    def x(self) -> Any:
        """``(n,)``, the estimate."""
        return for_user(self._engine, self._engine.estimate())

    @property
    def ensemble(self) -> Any:
        """``(J, n)``, the members."""
        return for_user(self._engine, self._engine.members(self._problem))

    @property
    def theta(self) -> Any:
        """θ under adaptive regularisation, else None."""
        return theta_for_user(self._engine)


def row_of(engine: Engine, loss: float) -> Row:
    """For a state at whose estimate Φ is ``loss``."""
    snapshot, tally = engine.snapshot, engine.snapshot.tally
    counts = (snapshot.advances, tally.evaluations, tally.rounds, tally.failures)
    values = (*counts, snapshot.time, loss, snapshot.state.spread())
    return dict(zip(_COLUMNS, values, strict=True))


def to_table(rows: list[Row]) -> dict[str, Tensor]:
    """A tensor for each column, for saving."""
    return {
        name: torch.tensor([row[name] for row in rows], dtype=torch.float64)
        for name in _COLUMNS
    }


def from_table(table: dict[str, Tensor]) -> list[Row]:
    """The rows again, with NaN in a column that the table lacks."""
    missing = torch.full_like(table["step"], torch.nan)
    columns = [table.get(name, missing).tolist() for name in _COLUMNS]
    rows = [dict(zip(_COLUMNS, values, strict=True)) for values in zip(*columns, strict=True)]
    return [row | {name: int(row[name]) for name in _COUNTS if name in table} for row in rows]
