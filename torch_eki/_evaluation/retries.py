"""The runner of a black box, which tries failed runs again and enters every run in the log.

A run may lack a few outputs at random. A retry then only has to supply what the earlier tries
lacked. No output is ever left out of Φ: a point counts only once all of them are there.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._evaluation import outliers
from torch_eki._evaluation.attempt import Attempt, kept_points, misfits_of
from torch_eki._evaluation.black_box import BlackBox
from torch_eki._evaluation.journal import Batch
from torch_eki._evaluation.run_log import MOST_PARAMETERS, Array, Entries
from torch_eki._evaluation.runner import CONCLUSIVE, Runner, Tally, sizes_of
from torch_eki._evaluation.runs import Runs

# Rounds of retries. With half of all runs failing, one point in 64 is lost after these.
_RETRIES = 5
# The same while they fill gaps: enough for a million outputs of which half go missing.
_FILLING_RETRIES = 25


@dataclass
class RetryingRunner(Runner):
    """Repeats the runs that fail for as long as that has been seen to help.

    Attributes:
        probing: whether the method chooses for itself how far out to run the model.
    """

    model: BlackBox
    probing: bool = False
    _tries: list[Attempt] = field(default_factory=list)

    def run(self, points: Tensor) -> tuple[Runs, dict[int, str]]:
        penalties = self._penalties(points)
        points = self.coordinates.to_natural_(points)
        kept = kept_points(points)
        try:
            runs, errors = self._try(points, list(range(len(points))), None)
            if errors and self.model.repeatable(points) and not self._hopeless():
                runs, errors = self._retry(points, runs, errors)
            return runs, errors
        finally:
            if self.probing and any(one.errors for one in self._tries):
                self._excuse_overshoots()
            tries, self._tries, self.model.batch = self._tries, [], None
            self._log([one.entries(kept, penalties) for one in tries])

    def give_up(self, summary: str, cause: str) -> None:
        """A model that has only ever raised may expect another form of its parameters."""
        forward = self.model.forward
        if forward is not None and self.tally.usual is None and "Traceback" in cause:
            cause = f"{cause.rstrip()}\n{forward.argument()}"
        super().give_up(summary, cause)

    def _try(
        self, points: Tensor, rows: list[int], held: Tensor | None
    ) -> tuple[Runs, dict[int, str]]:
        """Run one round. Earlier outputs that are ``held`` fill its gaps."""
        model = self.model
        if model.journal is not None:
            for stale in model.journal.pass_stale(points):
                self._write_off(stale)
        self.require(len(points))
        model.batch = None
        try:
            runs, tracebacks = model.evaluate(points, self)
        except BaseException:
            if model.batch is not None:
                self._tries.append(self._unused(model.batch, rows))
            raise
        batch = model.batch
        assert batch is not None
        if held is not None and batch.outputs is not None:
            filled = replace(batch, outputs=_filled(batch.outputs, held))
            runs = replace(model.read(filled, self.tally), ok=runs.ok)
        self._count(batch, rows)
        sizes = sizes_of(runs)
        errors = self.judge(points, runs, sizes, tracebacks)
        self._tries.append(
            Attempt(rows, batch, self.tally.rounds, misfits_of(runs, sizes), errors)
        )
        return runs, errors

    def _retry(
        self, points: Tensor, runs: Runs, errors: dict[int, str]
    ) -> tuple[Runs, dict[int, str]]:
        errors, outputs, idle = dict(errors), self._tries[-1].batch.outputs, 0
        held = {} if outputs is None else {row: outputs[row] for row in errors}
        for _ in range(_FILLING_RETRIES):
            rows = list(errors)[: max(_retries_allowed(self.tally), 0)]
            if not rows or idle == _RETRIES:
                break
            before = _stacked(held, rows)
            again, failed = self._try(points[rows], rows, before)
            if again.values.shape[1] != runs.values.shape[1]:  # No output had shown its shape.
                values = again.values.new_full((len(points), again.values.shape[1]), math.nan)
                runs = replace(runs, values=values)
            runs.values[rows], runs.ok[rows] = again.values, again.ok
            runs = replace(runs, precision=max(runs.precision, again.precision))
            mended = [row for place, row in enumerate(rows) if place not in failed]
            moved = self._hold(held, rows, before, again)
            for row in mended:
                del errors[row]
            helped = len({*mended, *moved})
            idle += not moved
            self.tally = self.tally.having(
                recovered=self.tally.recovered + helped,
                wasted=self.tally.wasted + len(rows) - helped,
            )
        return runs, errors

    def _hold(
        self, held: dict[int, Tensor], rows: list[int], before: Tensor | None, again: Runs
    ) -> list[int]:
        """Add the last try's outputs. Returns the rows whose gaps were in other places."""
        outputs = self._tries[-1].batch.outputs
        if outputs is None:
            return []
        held |= zip(rows, outputs if before is None else _filled(outputs, before), strict=True)
        if before is None:
            return []
        old, new = before.isnan().reshape(len(rows), -1), outputs.isnan().reshape(len(rows), -1)
        moved = ((old & ~new).any(1) & (new & ~old).any(1)).nonzero()[:, 0].tolist()
        for place in moved:
            if again.ok[place]:
                self._acquit(rows[place], float(self._tries[-1].misfits[place]))
        return [rows[place] for place in moved]

    def _acquit(self, row: int, misfit: float) -> None:
        """The tries that have completed each other are no failures."""
        for one in self._tries[:-1]:
            place, outputs = one.rows.index(row) if row in one.rows else -1, one.batch.outputs
            if place in one.errors and outputs is not None and outputs[place].isfinite().any():
                one.misfits[place] = misfit
                self._strike_off(one, place)

    def _excuse_overshoots(self) -> None:
        """A probe that went too far is of no use to the method, but no fault of the model."""
        mended = {
            row for one in self._tries for i, row in enumerate(one.rows) if i not in one.errors
        }
        for one in self._tries:
            for place in [place for place in one.errors if one.rows[place] not in mended]:
                if one.batch.outputs is not None and self._overshot(one.batch.outputs[place]):
                    one.misfits[place] = np.fmin(one.misfits[place], math.inf)  # Never NaN.
                    self._strike_off(one, place)

    def _overshot(self, output: Tensor) -> bool:
        data, usual = self.model.data, self.tally.usual
        if usual is None:
            return False
        rest = outliers.without_peak(output)[None]
        return outliers.has_grown(rest if data.shape is None else data.residuals(rest), usual)

    def _strike_off(self, one: Attempt, place: int) -> None:
        """Take a run out of the failures."""
        failures, cause = self.tally.failures - 1, self.tally.cause
        if one.errors.pop(place) == cause:
            cause = next((text for each in self._tries for text in each.errors.values()), cause)
        self.tally = self.tally.having(failures=failures, cause=cause if failures else "")

    def _hopeless(self) -> bool:
        """Whether a whole first round has failed, other than by gaps in differing places."""
        batch = self._tries[-1].batch
        if self.tally.usual is not None or len(batch.done) < CONCLUSIVE:
            return False
        if batch.outputs is None:
            return True
        present = batch.outputs.isfinite()
        return bool((present == present[0]).all())

    def _count(self, batch: Batch, rows: list[int]) -> None:
        """Count a round, after the batched call that raised before it, if one did."""
        size = len(batch.done)
        if batch.split:
            self.count(size)
            errors = dict.fromkeys(range(size), "the batched call raised.")
            whole = Batch(np.ones(size, dtype=bool), np.full(size, math.nan))
            self._tries.append(
                Attempt(rows, whole, self.tally.rounds, np.full(size, math.inf), errors)
            )
        if ended := int(np.count_nonzero(batch.done)):
            self.count(ended)

    def _unused(self, batch: Batch, rows: list[int]) -> Attempt:
        """Count the runs that have ended in a round that no method will see."""
        self._count(batch, rows)
        runs = self.model.read(batch, self.tally)
        sizes = sizes_of(runs)
        errors = self.errors(batch.points, runs, sizes, dict(batch.raised))
        errors = {row: error for row, error in errors.items() if batch.done[row]}
        runs.ok[[row for row, size in enumerate(sizes) if not math.isfinite(size)]] = False
        if errors:
            cause = self.tally.cause or next(iter(errors.values()))
            self.tally = self.tally.having(
                failures=self.tally.failures + len(errors), cause=cause
            )
        return Attempt(rows, batch, self.tally.rounds, misfits_of(runs, sizes), errors)

    def _write_off(self, batch: Batch) -> None:
        """Count and log a stale round."""
        others, self._tries = self._tries, []
        last = self._unused(batch, list(range(len(batch.done))))
        tries, self._tries, points = [*self._tries, last], others, batch.points
        kept = penalties = None
        if points is not None:
            kept = kept_points(points)
            penalties = self._penalties(self.coordinates.to_working(points, "a saved point"))
        self._log([one.entries(kept, penalties) for one in tries])

    def _penalties(self, points: Tensor) -> Array | None:
        penalty = self.problem.penalty
        if not penalty.active or points.shape[1] > MOST_PARAMETERS:
            return None
        norms = torch.linalg.vector_norm(penalty.residuals(points.double()), dim=1)
        return 0.5 * norms.cpu().numpy() ** 2

    def _log(self, entries: list[Entries]) -> None:
        if entries := [each for each in entries if len(each.losses)]:
            self.tally = self.tally.having(log=self.tally.log.extended(entries))


def _retries_allowed(tally: Tally) -> int:
    """Retries pay if failures are random, and never if they belong to the point."""
    return 3 + 10 * tally.recovered + tally.failures // 10 - tally.wasted


def _filled(outputs: Tensor, held: Tensor) -> Tensor:
    return torch.where(outputs.isnan(), held.reshape(outputs.shape).to(outputs), outputs)


def _stacked(held: dict[int, Tensor], rows: list[int]) -> Tensor | None:
    if not held:
        return None
    nothing = torch.full_like(next(iter(held.values())), math.nan)
    return torch.stack(
        [held.get(row, nothing).reshape(nothing.shape).to(nothing) for row in rows]
    )
