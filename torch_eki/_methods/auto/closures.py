"""Gauss-Newton for a closure, which may or may not see the same data at every step.

Gauss-Newton keeps slopes from step to step, so it needs fixed data. A small model begins
with it and leaves it when the data change. A larger one begins with the subspace method,
and changes to Gauss-Newton once that has found the data fixed and wants all n directions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods import gauss_newton, subspace
from torch_eki._methods.gauss_newton.capacity import affordable_share
from torch_eki._methods.protocol import Method, Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

# The first step may be on a minibatch, so it removes at most this share of the misfit.
_FIRST_GAIN = 0.5

_CHANGED = (
    "method='gauss-newton' needs the same data at every step, but the closure gave other "
    "results than in the last step for the same parameters. For minibatches, use "
    "method='auto' or 'subspace'. For new data, build a new optimizer."
)


def gauss_newton_first(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state for a closure with few parameters."""
    return BatchWatch(gauss_newton.start(start, problem, generator), start)


def subspace_first(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state for a closure with more parameters, whose Jacobian may still fit."""
    state = subspace.start(start, problem, generator)
    return state if start.sized else Promotion(state, start)


def on_fixed_data(method: Method) -> Method:
    """A row in the table of methods, made to refuse a closure whose data change."""

    def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
        state = method.start(start, problem, generator)
        return BatchWatch(state, None) if problem.kind is None else state

    return replace(method, start=start)


@dataclass(frozen=True)
class Promotion(Wrapper, kind="auto/promotion"):
    """Runs the subspace method until Gauss-Newton would cost no more for each step."""

    start: Start

    def advance(self, task: Task) -> tuple[State, Report]:
        assert isinstance(self.inner, subspace.Subspace)
        if self.inner.complete:
            centre = self.inner.estimate()
            start = replace(self.start, centre=centre, ensemble=None)
            whole = replace(start, size=len(centre) + 1)
            inner = gauss_newton.start(whole, task.problem, task.generator)
            return BatchWatch(inner, self.inner).advance(task)
        inner, report = self.inner.advance(task)
        return replace(self, inner=inner), report


@dataclass(frozen=True)
class BatchWatch(Wrapper, kind="auto/closure", version=2):
    """Runs Gauss-Newton for as long as the closure repeats itself.

    Attributes:
        otherwise: the subspace method, or its start, for when it does not. None refuses.
        witness: a point, and ``seen`` the values that it had in the last step.
    """

    otherwise: State | Start | None
    witness: Tensor | None = None
    seen: Tensor | None = None

    def advance(self, task: Task) -> tuple[State, Report]:
        centre = self.inner.estimate()
        points = [centre]
        if self.witness is not None and not self.witness.equal(centre):
            points.append(self.witness)
        runs = task.run(torch.stack(points), need=1)
        if self.otherwise is None:
            if runs.ok.all() and self._changed(runs):
                raise ValueError(_CHANGED)
        elif not _suits(runs, len(centre), task.problem) or self._changed(runs):
            return _resumed(self.otherwise, centre, task).advance(task)
        if self.seen is None and isinstance(self.otherwise, Start):
            task = replace(task, target=max(task.target, runs.misfit(0) * _FIRST_GAIN))
        inner, report = self.inner.advance(task)
        witness, seen = centre, runs.values[0].clone() if runs.ok[0] else None
        if (known := inner.outputs()) is not None:
            witness, seen = inner.estimate(), known
        return replace(self, inner=inner, witness=witness, seen=seen), report

    def scales(self) -> Tensor | None:
        return None  # Those that were measured on one batch would mislead on the next.

    def _changed(self, runs: Runs) -> bool:
        values = runs.values[-1]
        if self.seen is None or self.seen.shape != values.shape:
            return self.seen is not None
        # Batched and single calls may round differently.
        round_off = runs.precision**0.5 * float(values.norm())
        noise = 10 * (self.inner.model_noise() or 0.0) * len(values) ** 0.5
        return float((values - self.seen.to(values)).norm()) > round_off + noise


def _suits(runs: Runs, n: int, problem: Problem) -> bool:
    small = affordable_share(n, runs.values.shape[1], problem) >= 1
    return runs.kind == "residuals" and small and bool(runs.ok.all())


def _resumed(other: State | Start, centre: Tensor, task: Task) -> State:
    if isinstance(other, State):
        return other if other.estimate().equal(centre) else other.moved_to(centre, task.problem)
    if not other.centre.equal(centre):
        other = replace(other, centre=centre, ensemble=None)
    return subspace.start(other, task.problem, task.generator)
