"""What a closure returns is not known until it has run, so its method is chosen then."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.auto import scalar
from torch_eki._methods.auto.rough_outputs import watch_jumps
from torch_eki._methods.protocol import Report, Run, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class FirstRun(Wrapper, kind="auto/first-run"):
    """Stands for the method that suits outputs or residuals, until one run shows the kind."""

    start: Start

    def advance(self, task: Task) -> tuple[State, Report]:
        start, problem = self.start, task.problem
        runs = task.run(start.centre[None].clone())
        if runs.kind == "scalar":
            state = scalar.start(start, problem, task.generator)
        else:
            state = watch_jumps(self.inner, start, problem, task.generator)
        return state.advance(replace(task, run=_sparing(task.run, start.centre, runs)))

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        start = self.start
        members = None if start.ensemble is None else start.ensemble + (centre - start.centre)
        start = replace(start, centre=centre, ensemble=members)
        if members is not None:
            problem.clip_(members)
        return FirstRun(self.inner.moved_to(centre, problem), start)


def _sparing(run: Run, centre: Tensor, runs: Runs) -> Run:
    """``run``, but ``runs`` answers a first round that holds nothing but the centre."""
    unused = [runs] if runs.ok.all() else []

    def answer(points: Tensor, need: int = 0) -> Runs:
        known = unused.pop() if unused else None
        return known if known is not None and points.equal(centre[None]) else run(points, need)

    return answer
