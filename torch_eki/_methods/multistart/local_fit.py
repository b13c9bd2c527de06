"""One local fit, paused whenever it needs runs, so that several can share a round.

An advance depends only on its state and its runs. So it is repeated from its beginning
with the runs so far, until it asks for one that it has not had.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.errors import EvaluationError
from torch_eki._evaluation.runs import Runs, joined_values
from torch_eki._math.random import seeded
from torch_eki._methods.protocol import State, Task, Verdict
from torch_eki._problem.problem import Problem


class _Paused(Exception):
    """The advance needs these points run."""

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.points = points


@dataclass
class _Replay:
    """A ``Task.run`` that hands out the rows of ``runs`` in order."""

    runs: Runs | None
    position: int = 0

    def __call__(self, points: Tensor, need: int = 0) -> Runs:
        rows = slice(self.position, self.position + len(points))
        if self.runs is None or rows.stop > len(self.runs.ok):
            raise _Paused(points)
        self.position = rows.stop
        if self.runs.ok[rows].sum() < need:
            raise EvaluationError
        return replace(self.runs, values=self.runs.values[rows], ok=self.runs.ok[rows])


@dataclass(frozen=True)
class LocalFit:
    """A local method on its way down from one start.

    Attributes:
        index: the start's number.
        independent: whether it was drawn from the whole box, rather than near a minimum.
        state: the method's, after its last whole advance.
        waiting: ``(m, n)``, the points that the next advance has asked for and not had.
        values: the rows of ``Runs.values`` that it has had, or None.
        ok: the same of ``Runs.ok``.
        losses: Φ after each whole advance.
        costs: the runs spent by then.
        verdict: set once the fit has ended.
    """

    index: int
    independent: bool
    state: State
    waiting: Tensor
    values: Tensor | None = None
    ok: Tensor | None = None
    losses: tuple[float, ...] = ()
    costs: tuple[int, ...] = ()
    verdict: Verdict | None = None

    @property
    def loss(self) -> float:
        """The latest Φ."""
        return self.losses[-1] if self.losses else math.inf

    def told(self, runs: Runs, rows: slice, task: Task, seed: int) -> LocalFit:
        """After ``rows`` of ``runs``, which are for the first of the waiting points."""
        values, ok = runs.values[rows], runs.ok[rows]
        waiting = self.waiting[len(ok) :]
        if self.values is not None and self.ok is not None:
            values, ok = joined_values([self.values, values]), torch.cat([self.ok, ok])
        if len(waiting):
            return replace(self, waiting=waiting, values=values, ok=ok)
        return self._resumed(replace(runs, values=values, ok=ok), task, seed)

    def _resumed(self, runs: Runs | None, task: Task, seed: int) -> LocalFit:
        """As far as ``runs`` take it: to its next request, or to its end."""
        values, ok = (None, None) if runs is None else (runs.values, runs.ok)
        generator = seeded(hash((seed, self.index, len(self.losses))) % 2**32)
        try:
            state, report = self.state.advance(
                replace(task, run=_Replay(runs), generator=generator, budget=math.inf)
            )
        except _Paused as paused:
            return replace(self, waiting=paused.points, values=values, ok=ok)
        except EvaluationError:
            failed = Verdict(False, "Stalled: the model fails around the best point.")
            return replace(self, values=None, ok=None, verdict=failed)
        loss = state.loss()
        spent = (self.costs[-1] if self.costs else 0) + (0 if ok is None else len(ok))
        fit = replace(
            self,
            state=state,
            values=None,
            ok=None,
            losses=(*self.losses, report.loss if loss is None else loss),
            costs=(*self.costs, spent),
            verdict=report.verdict,
        )
        if fit.verdict is not None:
            return fit
        return fit._resumed(None, task, seed)


def round_width(first: LocalFit, problem: Problem, size: int) -> int:
    """The most runs in the next round: J, or enough times ``workers`` for ``first``."""
    if problem.workers is None:
        return size
    return problem.workers * math.ceil(len(first.waiting) / problem.workers)
