"""The one loop of ``solve``."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch_eki._driver import history
from torch_eki._driver.checkpoint import Checkpoint
from torch_eki._driver.encoding import decode_record, encode
from torch_eki._driver.engine import Engine
from torch_eki._driver.reporting import make_result, uncertainty_of
from torch_eki._driver.saving import decode_engine, encode_engine
from torch_eki._driver.snapshot import announce
from torch_eki._driver.stopping import Stopping
from torch_eki._evaluation.errors import BudgetExhausted, EvaluationError
from torch_eki._evaluation.journal import Batch, Journal
from torch_eki._evaluation.runner import Runner
from torch_eki._methods.protocol import Verdict
from torch_eki._results.result import Result


class _Stop(Exception):
    """The run ends at ``engine``, whose Φ is ``loss``."""

    def __init__(self, engine: Engine, verdict: Verdict, loss: float | None = None) -> None:
        self.engine, self.verdict, self.loss = engine, verdict, loss


class Loop:
    """Advances an engine until something stops it.

    A flow learns Φ at a state only from the next advance. So a state enters the history,
    and meets the callback and the discrepancy principle, up to one advance late.
    """

    def __init__(
        self,
        engine: Engine,
        lr: float | None,
        decay: float,
        stopping: Stopping,
        checkpoint: Checkpoint | None,
        watch: Callable[[history.Progress], Any],
    ) -> None:
        self._engine = engine
        self._lr, self._decay = lr, decay
        self._problem = engine.setup.problem((decay,))
        self._stopping = stopping
        self._checkpoint = checkpoint
        self._watch = watch
        self._rows: list[history.Row] = []
        # The runs of the advance under way, and those that found the last Φ.
        self._journal = Journal(changed=self._save_if_due)
        self._closing = Journal()
        self._resume()
        self._runner = self._new_runner()

    def run(self) -> Result:
        """The result. An interruption carries the progress so far as ``error.result``."""
        try:
            try:
                while True:
                    self._iterate()
            except _Stop as stop:
                return self._close(stop)
        except BaseException as error:
            if isinstance(error, EvaluationError):
                # Or a resumed run would fail again from the record, with the model mended.
                self._journal.reopen_failures()
                self._closing.reopen_failures()
            self._save()
            if isinstance(error, KeyboardInterrupt | EvaluationError):
                error.result = self._interrupted(error)  # type: ignore[union-attr]
            raise

    def _iterate(self) -> None:
        before, stopping = self._engine, self._stopping
        if verdict := stopping.verdict(before.snapshot):
            raise _Stop(before, verdict)
        if self._rows and (verdict := stopping.fitted(self._rows[-1]["loss"])):
            raise _Stop(before, verdict)
        timed = before.setup.options.entry.timed
        stride = stopping.stride(before.snapshot, self._lr, self._decay, timed)
        self._runner = self._new_runner()
        try:
            after, _ = before.having(stride=stride).advance(
                self._runner, stopping.target, stopping.planned
            )
        except BudgetExhausted:
            raise _Stop(before, stopping.exhausted()) from None
        assert after.snapshot.loss is not None
        if verdict := stopping.fitted(after.snapshot.loss):
            raise _Stop(before, verdict, after.snapshot.loss)
        seen = self._commit(before, after)
        self._save()
        announce(before.snapshot, after.snapshot)
        for progress in seen:
            if self._watch(progress):
                verdict = Verdict(False, "Stopped by the callback.", "callback")
                raise _Stop(progress._engine, verdict, progress.loss)

    def _commit(self, before: Engine, after: Engine) -> list[history.Progress]:
        rows, seen = list(self._rows), []
        for engine, loss in (
            (before, after.snapshot.loss),
            (after, after.snapshot.state.loss()),
        ):
            if loss is not None and engine.snapshot.advances == len(rows):
                rows.append(history.row_of(engine, loss))
                seen.append(self._progress(rows[-1], engine))
        journal = Journal(changed=self._save_if_due)
        # In one statement, so that Ctrl-C cannot come between them.
        self._engine, self._rows, self._journal = after, rows, journal
        self._closing = Journal()
        return seen

    def _close(self, stop: _Stop) -> Result:
        engine, verdict = stop.engine, stop.verdict
        runner = Runner(
            engine.setup.black_box(self._closing if self._checkpoint else None),
            engine.setup.coordinates,
            self._runner.tally,
            self._stopping.budget,
        )
        loss = self._final_loss(stop, runner)
        if loss is None:
            loss = self._last_loss()
            note = " The model could not be run at x, so loss is the last one measured."
            verdict = replace(verdict, message=verdict.message + note)
        self._save()
        spent = engine.having(tally=runner.tally)
        rows = [*self._rows[: engine.snapshot.advances], history.row_of(spent, loss)]
        if len(rows) > len(self._rows):
            self._watch(self._progress(rows[-1], engine))
        announce(self._engine.snapshot, spent.snapshot)
        return make_result(engine, self._problem, verdict, loss, runner.tally, rows)

    def _final_loss(self, stop: _Stop, runner: Runner) -> float | None:
        setup, state = stop.engine.setup, stop.engine.snapshot.state
        point, penalty = state.estimate(), state.penalty(self._problem)
        known = state.loss() if stop.loss is None else stop.loss
        uncertainty = uncertainty_of(stop.engine) if setup.coordinates.transformed else None
        if uncertainty is not None and uncertainty.bayesian:
            # x is the mean in natural coordinates, which is not the state's estimate.
            point = setup.centre(setup.coordinates.clipped(uncertainty.mean().to(point)))
            penalty = self._problem.penalty.value(point)
        elif known is not None:
            return known
        try:
            need = 1 if runner.tally.usual is None else 0
            loss = runner(point[None].clone(), need).misfit(0) + penalty
        except BudgetExhausted:
            return None
        return loss if math.isfinite(loss) else None

    def _last_loss(self) -> float:
        return self._rows[-1]["loss"] if self._rows else math.inf

    def _interrupted(self, error: BaseException) -> Result:
        verdict = Verdict(False, f"Stopped by {type(error).__name__}.", "running")
        loss, tally = self._last_loss(), self._runner.tally
        return make_result(self._engine, self._problem, verdict, loss, tally, self._rows)

    def _new_runner(self) -> Runner:
        self._journal.position = 0
        model = self._engine.setup.black_box(self._journal if self._checkpoint else None)
        # One evaluation is kept back to find Φ at the end.
        return self._engine.runner(model, self._stopping.budget - 1)

    def _progress(self, row: history.Row, engine: Engine) -> history.Progress:
        return history.Progress(**row, _engine=engine, _problem=self._problem)

    def _resume(self) -> None:
        if self._checkpoint is None:
            return
        content = self._checkpoint.load(self._engine.setup)
        if content is None:
            self._save()  # A path that cannot be written shows before any run is paid for.
            return
        self._engine = decode_engine(content, self._engine.setup)
        if (time := self._engine.snapshot.time) > self._stopping.end:
            raise ValueError(
                f"The checkpoint is at time {time:g} already, past t_end = "
                f"{self._stopping.end:g}. Raise t_end, or choose another path."
            )
        self._rows = history.from_table(content["history"])
        device = self._engine.setup.packing.device
        for journal, name in ((self._journal, "journal"), (self._closing, "closing")):
            journal.batches = [decode_record(Batch, batch, device) for batch in content[name]]

    def _save_if_due(self) -> None:
        if self._checkpoint is not None and self._checkpoint.due:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            rounds = {"journal": self._journal.batches, "closing": self._closing.batches}
            self._checkpoint.save(
                encode_engine(self._engine, 2**22)
                | encode(rounds)
                | {"history": history.to_table(self._rows)}
            )
