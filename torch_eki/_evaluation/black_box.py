"""A forward map and its data: by loop, in one batch, on an executor, or outside Python."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, field

from torch import Tensor

from torch_eki._evaluation.errors import WRONG_SHAPE, PointsNeeded
from torch_eki._evaluation.executor import Dispatcher, Outcomes
from torch_eki._evaluation.journal import Batch, Ended, Journal
from torch_eki._evaluation.member import Failure, Forward
from torch_eki._evaluation.runner import CONCLUSIVE, Runner, Tally, all_ok
from torch_eki._evaluation.runs import Runs
from torch_eki._problem.data import Data

# A batched model may overwrite its input. A batch of up to this many numbers is copied,
# so that failed rows can run again; for a larger one the memory matters more.
_LARGEST_COPY = 2**22


@dataclass
class BlackBox:
    """Without ``forward``, a round that the journal lacks raises ``PointsNeeded``.

    Attributes:
        batch: the round that is under way, or that has just ended.
    """

    data: Data
    forward: Forward | None = None
    batched: bool = False
    executor: Dispatcher | None = None
    journal: Journal | None = None
    batch: Batch | None = None
    _misshapen: list[ValueError] = field(default_factory=list)

    steady = True

    def repeatable(self, points: Tensor) -> bool:
        """Whether these points are intact after their runs."""
        return not self.batched or points.numel() <= _LARGEST_COPY

    def magnitude(self) -> float:
        return self.data.magnitude()

    def evaluate(self, points: Tensor, runner: Runner) -> tuple[Runs, dict[int, str]]:
        journal = self.journal
        if self.forward is None and (
            journal is None or journal.position == len(journal.batches)
        ):
            raise PointsNeeded(points)
        batch = Batch.of_size(len(points)) if journal is None else journal.enter(points)
        self.batch = batch
        if self.batched and not batch.split and not batch.done.all():
            self._run_together(points, batch, runner)
        if batch.split:
            runner.require(2 * len(points))
        if not batch.done.all():
            self._run_apart(points, batch, runner)
        if runner.tally.shape is None and batch.outputs is not None:
            runner.tally = runner.tally.having(shape=tuple(batch.outputs.shape[1:]))
        runs = self.read(batch, runner.tally)
        batch.ok = runs.ok  # The runner marks the failed runs in this very tensor.
        return runs, self._faults(batch, runs) | dict(batch.raised)

    def read(self, batch: Batch, tally: Tally) -> Runs:
        """The values that a method sees, none of them marked as failed yet."""
        outputs, shape = batch.outputs, self._shape(batch, tally)
        if outputs is None:
            outputs = self.data.values.new_full((len(batch.done), *(shape or (1,))), math.nan)
        values = outputs if shape is None else self.data.residuals(outputs)
        return Runs(values, all_ok(values), self.data.kind, batch.precision, self.data.loss)

    def store(
        self, batch: Batch, row: int, result: Tensor | Failure, seconds: float, tally: Tally
    ) -> None:
        """End one run. An output of the wrong shape fails it, unless none has been right."""
        outcome = result.traceback if isinstance(result, Failure) else result
        if isinstance(result, Failure) and result.misshapen:
            error = result.error if isinstance(result.error, ValueError) else None
            self._misshapen.append(error or ValueError(result.traceback))
            outcome = f"{WRONG_SHAPE}: {result.traceback}"
        elif isinstance(outcome, Tensor):
            outcome = self._shaped(outcome, self._shape(batch, tally))
        batch.store(row, outcome, seconds, self.data.values.device)
        self._changed((row, outcome, seconds))
        never_right = batch.outputs is None and tally.shape is None and tally.usual is None
        wrong = self._misshapen
        if never_right and wrong and (len(wrong) >= CONCLUSIVE or batch.done.all()):
            raise wrong[0]

    def _faults(self, batch: Batch, runs: Runs) -> dict[int, str]:
        """Why a likelihood has refused outputs, by row."""
        if self.data.shape is not None or batch.outputs is None:
            return {}
        rows = runs.values[:, 0].isnan().nonzero()[:, 0].tolist()
        return {row: fault for row in rows if (fault := self.data.fault(batch.outputs[row]))}

    def _shape(self, batch: Batch, tally: Tally) -> tuple[int, ...] | None:
        """That of an output. Under a likelihood, only a first output can show it."""
        if self.data.shape is not None and batch.outputs is None:
            return self.data.shape
        return tally.shape if batch.outputs is None else batch.outputs.shape[1:]

    def _shaped(self, output: Tensor, shape: tuple[int, ...] | None) -> Tensor | str:
        if output.shape == shape:
            return output
        if not output.ndim and not output.isfinite():
            return f"the model returned {'NaN' if output.isnan() else 'infinity'}."
        try:
            self.data.require_shape(output.shape)
        except ValueError as error:
            self._misshapen.append(error)
        else:
            if shape is None or output.numel() == math.prod(shape):
                return output if shape is None else output.reshape(shape)
        return f"{WRONG_SHAPE}: expected {tuple(shape or ())}, got {tuple(output.shape)}."

    def _run_together(self, points: Tensor, batch: Batch, runner: Runner) -> None:
        assert self.forward is not None
        intact, began = self.repeatable(points), time.perf_counter()
        result = self.forward(points.clone() if intact else points)
        seconds = time.perf_counter() - began
        if not isinstance(result, Failure):
            require_rows(result, len(points), self.data, "With batched=True, the model")
            batch.store_all(result if self.journal is None else result.clone(), seconds)
            self._changed(None)
        elif intact and len(points) > 1 and not _is_bug(result, runner):
            batch.split = True
            self._changed(None)
        else:
            for row in range(len(points)):
                self._ended(batch, row, result, seconds / len(points), runner)

    def _run_apart(self, points: Tensor, batch: Batch, runner: Runner) -> None:
        assert self.forward is not None
        rows = [row for row, done in enumerate(batch.done.tolist()) if not done]
        run = self._loop if self.executor is None else self.executor.run
        with closing(run(self.forward, points, rows)) as outcomes:
            for row, result, seconds in outcomes:
                self._ended(batch, row, result, seconds, runner)

    def _loop(self, forward: Forward, points: Tensor, rows: list[int]) -> Outcomes:
        views = points.split(1) if self.batched else points.unbind()
        for row in rows:
            point, began = views[row].clone(), time.perf_counter()
            result = forward(point)
            yield row, result, time.perf_counter() - began

    def _ended(
        self, batch: Batch, row: int, result: Tensor | Failure, seconds: float, runner: Runner
    ) -> None:
        if isinstance(result, Failure):
            runner.error = runner.error or result.error
        self.store(batch, row, result, seconds, runner.tally)
        if row == 0 and isinstance(result, Failure) and _is_bug(result, runner):
            runner.give_up(
                "The model's very first run failed (1 of 1), with an error that points "
                "to its code rather than to its parameters.",
                result.traceback,
            )

    def _changed(self, run: Ended | None) -> None:
        if self.journal is not None:
            self.journal.changed(self.journal.position - 1, run)


def _is_bug(failure: Failure, runner: Runner) -> bool:
    return failure.bug and runner.tally.usual is None


def require_rows(outputs: Tensor, rows: int, data: Data, subject: str) -> None:
    """Refuse outputs that do not have one row, shaped like the data, for each point."""
    if outputs.ndim == 0 or len(outputs) != rows:
        raise ValueError(
            f"{subject} must give one row for each of the {rows} points, shape "
            f"{(rows, *(data.shape or ()))}; got {tuple(outputs.shape)}. The number of points "
            "differs from round to round."
        )
    data.require_shape(outputs.shape[1:])
