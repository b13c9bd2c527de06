"""A forward map and its data: by loop, in one batch, on an executor, or outside Python."""

import math
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._evaluation.errors import PointsNeeded
from torch_eki._evaluation.executor import run_on
from torch_eki._evaluation.journal import Batch, Journal
from torch_eki._evaluation.member import Failure, Forward
from torch_eki._evaluation.runner import Runner, all_ok
from torch_eki._evaluation.runs import Runs
from torch_eki._problem.data import Data

# A batched model may overwrite its input. A batch of up to this many numbers is copied,
# so that failed rows can run again; for a larger one the memory matters more.
_LARGEST_COPY = 2**22


@dataclass(frozen=True)
class BlackBox:
    """Without ``forward``, a round that the journal lacks raises ``PointsNeeded``."""

    data: Data
    forward: Forward | None = None
    batched: bool = False
    executor: Executor | None = None
    journal: Journal | None = None

    steady = True

    def repeatable(self, points: Tensor) -> bool:
        return not self.batched or points.numel() <= _LARGEST_COPY

    def magnitude(self) -> float:
        return self.data.magnitude()

    def evaluate(self, points: Tensor, runner: Runner) -> tuple[Runs, dict[int, str]]:
        stale, batch = ([], None) if self.journal is None else self.journal.resume(points)
        for old in stale:
            if old.done.any():
                runner.charge(int(old.done.sum()))
        if batch is None:
            if self.forward is None:
                raise PointsNeeded(points)
            if self.journal is None:
                batch = Batch(torch.empty(0), torch.zeros(len(points), dtype=torch.bool))
            else:
                batch = Batch.for_points(points)
                self.journal.record(batch)
        if self.batched and not batch.split and not batch.done.all():
            self._run_together(points, batch, runner)
        if batch.split:
            runner.charge(len(points))
        if not batch.done.all():
            self._run_apart(points, batch, runner)
        values = self.data.residuals(batch.outputs)
        runs = Runs(values, all_ok(values), self.data.kind, batch.precision, self.data.loss)
        batch.ok = runs.ok  # The runner marks the failed runs in this very tensor.
        return runs, dict(batch.raised)

    def _run_together(self, points: Tensor, batch: Batch, runner: Runner) -> None:
        assert self.forward is not None
        intact = self.repeatable(points)
        result = self.forward(points.clone() if intact else points)
        if not isinstance(result, Failure):
            require_rows(result, len(points), self.data, "With batched=True, the model")
            batch.outputs = result if self.journal is None else result.clone()
            batch.precision = torch.finfo(result.dtype).eps
            batch.done = torch.ones_like(batch.done)
            self._changed()
        elif intact and len(points) > 1 and not self._is_bug(result, runner):
            batch.split = True
        else:
            for row in range(len(points)):
                self._store(batch, row, result, runner)

    def _run_apart(self, points: Tensor, batch: Batch, runner: Runner) -> None:
        assert self.forward is not None
        rows = (~batch.done).nonzero()[:, 0].tolist()
        if self.executor is None:
            results = self._loop(self.forward, points, rows)
        else:
            results = run_on(self.executor, self.forward, points, rows)
        with closing(results):
            for row, result in results:
                self._store(batch, row, result, runner)

    def _loop(
        self, forward: Forward, points: Tensor, rows: list[int]
    ) -> Generator[tuple[int, Tensor | Failure], None, None]:
        for row in rows:
            yield (row, forward((points[row, None] if self.batched else points[row]).clone()))

    def _store(self, batch: Batch, row: int, result: Tensor | Failure, runner: Runner) -> None:
        if not len(batch.outputs):
            shape = (len(batch.done), *self.data.shape)
            batch.outputs = self.data.values.new_full(shape, math.nan)
        if isinstance(result, Failure):
            runner.error = runner.error or result.error
            if row == 0 and self._is_bug(result, runner):
                runner.give_up(
                    "The model's very first run failed (1 of 1), with an error that points "
                    "to its code rather than to its parameters.",
                    result.traceback,
                )
            batch.raised = (*batch.raised, (row, result.traceback))
        elif not marks_failure(result):
            self.data.require_shape(result.shape)
            batch.outputs[row] = result.reshape(self.data.shape)
            batch.precision = max(batch.precision, torch.finfo(result.dtype).eps)
        batch.done[row] = True
        self._changed()

    @staticmethod
    def _is_bug(failure: Failure, runner: Runner) -> bool:
        return failure.bug and runner.tally.usual is None

    def _changed(self) -> None:
        if self.journal is not None:
            self.journal.changed()


def marks_failure(output: Tensor) -> bool:
    """A bare NaN or infinity stands for a failed run, whatever the shape of the data."""
    return not output.ndim and not output.isfinite()


def require_rows(outputs: Tensor, rows: int, data: Data, subject: str) -> None:
    """Refuse outputs that do not have one row, shaped like the data, for each point."""
    if outputs.ndim == 0 or len(outputs) != rows:
        raise ValueError(
            f"{subject} must give one row for each of the {rows} points, shape "
            f"{(rows, *data.shape)}; got {tuple(outputs.shape)}. The number of points "
            "differs from round to round."
        )
    data.require_shape(outputs.shape[1:])
