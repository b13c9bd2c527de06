"""The one loop of ``solve``."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torch_eki._driver import history
from torch_eki._driver.checkpoint import Checkpoint, Fit
from torch_eki._driver.engine import Engine
from torch_eki._driver.lowest_run import at_lowest_run
from torch_eki._driver.reporting import make_result, uncertainty_of
from torch_eki._driver.snapshot import announce
from torch_eki._driver.stopping import Stopping
from torch_eki._evaluation.errors import BudgetExhausted, EvaluationError
from torch_eki._evaluation.journal import Ended
from torch_eki._evaluation.runner import Runner
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.estimated_noise import EstimatedNoiseData
from torch_eki._results.result import Result


class _Stop(Exception):
    """The run ends at ``engine``, whose Φ is ``loss``."""

    def __init__(self, engine: Engine, verdict: Verdict, loss: float | None = None) -> None:
        self.engine, self.verdict, self.loss = engine, verdict, loss


def _needs_final_run(engine: Engine) -> bool:
    """Whether a fit that ended here might need one more run, for Φ or the outputs at x."""
    setup, state = engine.setup, engine.snapshot.state
    unknown = state.loss() is None and state.luck() == math.inf
    return unknown or isinstance(setup.data, EstimatedNoiseData) or setup.options.entry.bayesian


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
        self._fit = Fit(engine)
        self._lr, self._decay = lr, decay
        self._problem = engine.setup.problem((decay,))
        self._stopping = stopping
        self._checkpoint = checkpoint
        self._watch = watch
        self._runner = self._new_runner()

    def run(self) -> Result:
        """The result. Any exception that ends the fit carries it so far, as ``result``."""
        with ExitStack() as stack:
            if self._checkpoint is not None:
                self._fit = stack.enter_context(self._checkpoint.opened(self._fit))
                self._stopping.require_ahead(self._fit.engine.snapshot)
                self._runner = self._new_runner()
            try:
                try:
                    while True:
                        self._iterate()
                except _Stop as stop:
                    return self._close(stop)
            except BaseException as error:
                self._interrupt(error)
                raise

    def _iterate(self) -> None:
        before, rows, stopping = self._fit.engine, self._fit.rows, self._stopping
        if verdict := stopping.verdict(before.snapshot):
            raise _Stop(before, verdict)
        if rows and (verdict := stopping.fitted(rows[-1]["loss"])):
            raise _Stop(before, verdict)
        timed = before.setup.options.entry.timed
        stride = stopping.stride(before.snapshot, self._lr, self._decay, timed)
        self._runner = self._new_runner()
        try:
            after, _ = before.having(stride=stride).advance(
                self._runner, stopping.target, stopping.planned
            )
            self._runner.budget = stopping.budget
            self._runner.require(_needs_final_run(after))
        except BudgetExhausted as error:
            raise _Stop(before, stopping.exhausted()) from error
        assert after.snapshot.loss is not None
        if verdict := stopping.fitted(after.snapshot.loss):
            raise _Stop(before, verdict, after.snapshot.loss)
        seen = self._commit(before, after)
        announce(before.snapshot, after.snapshot)
        for progress in seen:
            if self._watch(progress):
                verdict = Verdict(False, "Stopped by the callback.", "callback")
                raise _Stop(progress._engine, verdict, progress.loss)

    def _commit(self, before: Engine, after: Engine) -> list[history.Progress]:
        # If Ctrl-C comes between the rows and the engine, the repeated advance adds no row.
        rows, journal, seen = self._fit.rows, self._fit.journals["journal"], []
        for engine, loss in (
            (before, after.snapshot.loss),
            (after, after.snapshot.state.loss()),
        ):
            if loss is not None and engine.snapshot.advances == len(rows):
                rows.append(history.row_of(engine, loss))
                seen.append(self._progress(rows[-1], engine))
        fit = Fit(after, rows)
        fit.journals["journal"].batches = journal.batches[journal.position :]
        self._fit = fit
        if self._checkpoint is not None:
            self._checkpoint.add_step(fit)
        return seen

    def _close(self, stop: _Stop) -> Result:
        tally = self._runner.tally
        self._runner = runner = self._new_runner("closing")
        runner.tally = tally
        if isinstance(stop.__cause__, BudgetExhausted):
            stop.engine = at_lowest_run(stop.engine, runner, stop.__cause__.hope)
        engine, verdict, known = stop.engine, stop.verdict, self._fit.rows
        runner.budget = self._stopping.budget
        loss, outputs = self._final_run(stop, runner)
        if loss is None:
            loss = self._last_loss()
            note = " The model could not be run at x, so loss is the last one measured."
            verdict = replace(verdict, message=verdict.message + note)
        if self._checkpoint is not None:
            self._checkpoint.finish(self._fit)
        spent = engine.having(tally=runner.tally)
        rows = [*known[: engine.snapshot.advances], history.row_of(spent, loss)]
        if len(rows) > len(known):
            self._watch(self._progress(rows[-1], engine))
        announce(self._fit.engine.snapshot, spent.snapshot)
        return make_result(engine, self._problem, verdict, loss, runner.tally, rows, outputs)

    def _final_run(self, stop: _Stop, runner: Runner) -> tuple[float | None, Tensor | None]:
        """Φ at x, and the values of the run that this took, if any."""
        setup, state = stop.engine.setup, stop.engine.snapshot.state
        known = state.loss() if stop.loss is None else stop.loss
        estimating = isinstance(setup.data, EstimatedNoiseData)
        uncertainty = uncertainty_of(stop.engine) if setup.coordinates.transformed else None
        if uncertainty is not None and uncertainty.bayesian:
            # x is the mean in natural coordinates, which is not the state's estimate.
            mean = uncertainty.mean().to(state.estimate())
            point = setup.centre(setup.coordinates.clipped(mean))
            penalty = self._problem.penalty.value(point)
            known = None
        elif known is not None and not (estimating and state.outputs() is None):
            return known, None
        else:
            point, penalty = state.estimate(), state.penalty(self._problem)
        try:
            need = 1 if runner.tally.usual is None else 0
            runs = runner(point[None].clone(), need)
        except BudgetExhausted:
            return known, None
        loss = runs.misfit(0) + penalty
        return (loss, runs.values[0]) if math.isfinite(loss) else (known, None)

    def _last_loss(self) -> float:
        return self._fit.rows[-1]["loss"] if self._fit.rows else math.inf

    def _interrupt(self, error: BaseException) -> None:
        fit = self._fit
        verdict = Verdict(False, f"Stopped by {type(error).__name__}.", "running")
        with suppress(Exception):  # The error itself matters more.
            error.result = make_result(  # type: ignore[attr-defined]
                fit.engine,
                self._problem,
                verdict,
                self._last_loss(),
                self._runner.tally,
                fit.rows,
            )
        if self._checkpoint is None:
            return
        # Or a resumed fit would fail again from the record, with the model mended.
        broken = isinstance(error, EvaluationError | ValueError)
        for journal in fit.journals.values() if broken else ():
            journal.reopen_failures()
        self._checkpoint.finish(fit, changed=broken)

    def _new_runner(self, name: str = "journal") -> Runner:
        engine, journal = self._fit.engine, None
        if self._checkpoint is not None:
            journal = self._fit.journals[name]
            journal.position, journal.changed = 0, partial(self._changed, name)
        budget = self._stopping.budget - _needs_final_run(engine)
        return engine.runner(engine.setup.black_box(journal), budget, self._problem)

    def _changed(self, name: str, index: int, run: Ended | None) -> None:
        assert self._checkpoint is not None
        self._checkpoint.add_change(self._fit, name, index, run)

    def _progress(self, row: history.Row, engine: Engine) -> history.Progress:
        return history.Progress(**row, _engine=engine, _problem=self._problem)
