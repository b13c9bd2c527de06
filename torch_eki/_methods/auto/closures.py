"""A closure may or may not see the same data at every step. This state finds out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods import subspace
from torch_eki._methods.gauss_newton.capacity import affordable_share
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._problem.problem import Problem, Start

# The first step may be on a minibatch, so it removes at most this share of the misfit.
_FIRST_GAIN = 0.5


@dataclass(frozen=True)
class BatchWatch(State, kind="auto/closure"):
    """Runs the full engine for as long as the closure repeats itself.

    Attributes:
        inner: the full engine's state.
        size, deviations, ensemble, sizes: for the other engine's ``Start``.
        witness: a point, and ``seen`` the residuals that it had in the last step.
    """

    inner: State
    size: int
    deviations: Tensor | None
    ensemble: Tensor | None
    sizes: tuple[int, ...]
    witness: Tensor | None = None
    seen: Tensor | None = None

    def advance(self, task: Task) -> tuple[State, Report]:
        centre = self.inner.estimate()
        points = [centre]
        if self.witness is not None and not self.witness.equal(centre):
            points.append(self.witness)
        runs = task.run(torch.stack(points), need=1)
        if not self._same_data(runs, task.problem):
            start = Start(centre, self.size, self.deviations, self.ensemble, self.sizes)
            return subspace.start(start, task.problem, task.generator).advance(task)
        if self.seen is None:
            task = replace(task, target=max(task.target, runs.misfit(0) * _FIRST_GAIN))
        inner, report = self.inner.advance(task)
        witness, seen = centre, runs.values[0].clone()
        if (known := inner.outputs()) is not None:
            witness, seen = inner.estimate(), known
        state = replace(self, inner=inner, ensemble=None, witness=witness, seen=seen)
        return state, report

    def _same_data(self, runs: Runs, problem: Problem) -> bool:
        values = runs.values[-1]
        if runs.kind != "residuals" or not runs.ok.all():
            return False
        if affordable_share(len(self.estimate()), len(values), problem) < 1:
            return False
        if self.seen is None or self.seen.shape != values.shape:
            return self.seen is None
        # Batched and single calls may round differently.
        allowed = runs.precision**0.5 * float(values.norm()) + self._noise()
        return float((values - self.seen.to(values)).norm()) <= allowed

    def _noise(self) -> float:
        """How far apart two runs on the same data may be."""
        assert self.seen is not None
        return 10 * (self.inner.model_noise() or 0.0) * len(self.seen) ** 0.5

    def method(self) -> str:
        return self.inner.method()

    def estimate(self) -> Tensor:
        return self.inner.estimate()

    def members(self, problem: Problem) -> Tensor:
        return self.inner.members(problem)

    def spread(self) -> float:
        return self.inner.spread()

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return replace(self, inner=self.inner.moved_to(centre, problem), ensemble=None)

    def loss(self) -> float | None:
        return self.inner.loss()

    def uncertainty(self) -> Tensor | None:
        return self.inner.uncertainty()
