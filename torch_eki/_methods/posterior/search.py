"""The search for the minimum, from whose curvature the posterior's iteration starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.posterior.averaging import Averaging
from torch_eki._methods.posterior.iteration import Posterior
from torch_eki._methods.posterior.sample import Design
from torch_eki._methods.protocol import Report, State, Task, Verdict, Wrapper
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class PosteriorSearch(Wrapper, kind="posterior/search", version=2):
    """Runs another method to its end, and hands on the Laplace approximation there.

    Attributes:
        size: J of the iteration.
    """

    size: int

    def advance(self, task: Task) -> tuple[State, Report]:
        # A posterior takes the noise as stated, or as 1, and never from the residuals.
        problem = replace(task.problem, noise_given=True)
        inner, report = self.inner.advance(replace(task, problem=problem))
        if isinstance(inner, Averaging):
            design = Design.of(Start(inner.estimate(), self.size), inner.design.pairs, False)
            return replace(inner, design=design), report
        if report.verdict is None:
            return replace(self, inner=inner), report
        centre, factor = inner.estimate(), inner.uncertainty()
        if factor is not None and not factor.isfinite().all():
            verdict = _improper(factor, report.verdict, problem)
            return replace(self, inner=inner), replace(report, verdict=verdict)
        start = Start(centre, self.size, sizes=(len(centre),))
        state = Posterior.around(start, problem, task.generator)
        if factor is not None:
            state = state.with_covariance(factor, centre, problem)
        return state, Report(report.loss)

    def method(self) -> str:
        return "posterior"

    def members(self, problem: Problem) -> Tensor:
        members = self.inner.members(problem)
        return members[torch.arange(self.size) % len(members)]

    def uncertainty(self) -> Tensor | None:
        # Only a search that has found the model noisy holds a posterior already.
        return self.inner.uncertainty() if self.inner.method() == "posterior" else None


def _improper(factor: Tensor, search: Verdict, problem: Problem) -> Verdict:
    if not search.converged:
        return search
    index = int((~factor.isfinite().all(0)).nonzero()[0])
    return Verdict(
        False,
        f"Stalled at the minimum: the data do not determine parameter {problem.name(index)}, "
        "so there is no posterior. Give it a prior.",
    )
