"""Going on from a saved state that this release's methods cannot read."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods import METHODS
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._methods.span import Span
from torch_eki._problem.modes import ReducedPrior
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class Summary:
    """What any state shows of itself. It is saved beside the state, in working coordinates.

    Attributes:
        estimate, method, spread, loss, scales: as in ``State``.
        members, precisions: the same, or None if they were not saved.
        uncertainty, reduced_prior, outputs: the same.
        sampled: whether the members are the points that are run, as in a flow.
    """

    estimate: Tensor
    method: str
    spread: float
    loss: float | None = None
    scales: Tensor | None = None
    members: Tensor | None = None
    precisions: Tensor | None = None
    uncertainty: Tensor | None = None
    reduced_prior: ReducedPrior | None = None
    outputs: Tensor | None = None
    sampled: bool = False

    @classmethod
    def of(cls, state: State) -> "Summary":
        """The parts that cost next to nothing."""
        if isinstance(state, Restart):
            return state.summary
        return cls(
            state.estimate(), state.method(), state.spread(), state.loss(), state.scales()
        )

    def with_members(self, state: State, problem: Problem) -> "Summary":
        """And the ensemble."""
        sampled = self.sampled or isinstance(state, Span)
        members, precisions = state.members(problem), state.precisions()
        return replace(self, members=members, precisions=precisions, sampled=sampled)

    def with_uncertainty(self, state: State) -> "Summary":
        """And what a result's errors are made from."""
        return replace(
            self, uncertainty=state.uncertainty(), reduced_prior=state.reduced_prior()
        )


@dataclass(frozen=True)
class Restart(State, kind="restart"):
    """Shows what the old state showed, until its first advance starts the method again.

    Attributes:
        summary: of the old state.
        requested: the user's ``method``.
        size: J of the old state.
        chosen_size: the user's ``ensemble_size``, or None.
        deviations: the user's ``spread``, as in ``Start``.
        sizes: as in ``Start``.
    """

    summary: Summary
    requested: str
    size: int
    chosen_size: int | None
    deviations: Tensor | None
    sizes: tuple[int, ...]

    def advance(self, task: Task) -> tuple[State, Report]:
        method, summary = METHODS[self.requested], self.summary
        centre = summary.estimate
        if method.timed or summary.sampled:
            start = Start(centre, self.size, None, self.members(task.problem), self.sizes)
        else:
            sized = self.chosen_size is not None
            size = self.chosen_size or method.default_size(len(centre), task.problem)
            start = Start(centre, size, self._scales(), None, self.sizes, sized=sized)
        return method.start(start, task.problem, task.generator).advance(task)

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        members = self.summary.members
        if members is not None:
            members = problem.clip_(members + (centre - self.estimate()))
        summary = replace(
            self.summary, estimate=centre, members=members, loss=None, outputs=None
        )
        return replace(self, summary=summary)

    def members(self, problem: Problem) -> Tensor:
        if self.summary.members is not None:
            return self.summary.members.clone()
        centre, scales = self.estimate(), self._scales()
        widths = torch.ones_like(centre) if scales is None else scales.nan_to_num(1.0)
        offsets = normal((self.size, len(centre)), centre, torch.Generator().manual_seed(0))
        offsets.sub_(offsets.mean(0)).mul_(widths)
        offsets *= (self.size * self.spread()) ** 0.5 / (float(offsets.norm()) or 1.0)
        return problem.clip_(offsets.add_(centre))

    def method(self) -> str:
        return self.summary.method

    def estimate(self) -> Tensor:
        return self.summary.estimate

    def spread(self) -> float:
        return self.summary.spread

    def loss(self) -> float | None:
        return self.summary.loss

    def uncertainty(self) -> Tensor | None:
        return self.summary.uncertainty

    def reduced_prior(self) -> ReducedPrior | None:
        return self.summary.reduced_prior

    def outputs(self) -> Tensor | None:
        return self.summary.outputs

    def precisions(self) -> Tensor | None:
        return self.summary.precisions

    def _scales(self) -> Tensor | None:
        """The saved scales where they are of use, and the user's spread elsewhere."""
        if self.summary.scales is None:
            return self.deviations
        saved = self.summary.scales.to(self.estimate())
        given = (
            torch.full_like(saved, torch.nan) if self.deviations is None else self.deviations
        )
        return torch.where((saved > 0) & saved.isfinite() & (given != 0), saved, given)
