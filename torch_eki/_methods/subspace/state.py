"""The engine for networks, minibatches and many parameters: new directions at each step.

A step runs the model at the centre and along J − 1 directions, takes the damped Kalman
update of the centre in their span, and tries it on the same data before accepting it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._methods.subspace.damping import Damping
from torch_eki._methods.subspace.difference_step import DifferenceStep
from torch_eki._methods.subspace.directions import draw
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.metric import Metric
from torch_eki._methods.subspace.model import QuadraticModel, Stencil, from_outputs
from torch_eki._methods.subspace.progress import Progress
from torch_eki._methods.subspace.scalar import BFGS, from_losses
from torch_eki._methods.subspace.search import Search, Trial
from torch_eki._problem.problem import Problem, Start

# For the same number of runs, networks train alike with 64 to 96 directions, and worse with
# more. The larger number spreads the cost of the update over more runs.
_SIZE = 97
_FIRST_RADIUS = 0.3  # For each parameter, in the metric's units.
_REMEMBERED = 4  # Steps that stay among the directions while the data are fixed.


def default_size(n: int, problem: Problem) -> int:
    """The centre and one member for each parameter, up to a limit."""
    return min(n + 1, _SIZE)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    metric = Metric.of(start, problem)
    return Subspace(
        centre=start.centre,
        size=start.size,
        seed=int(torch.randint(2**31, (), generator=generator)),
        metric=metric,
        variance=float(metric.deviations(problem).double().square().sum()),
        width=DifferenceStep.first(metric.given),
        radius=_FIRST_RADIUS * len(start.centre) ** 0.5,
        remembered=start.centre.new_zeros(0, len(start.centre)),
        progress=Progress(agreement=None if problem.outputs is None else 1.0),
        ensemble=start.ensemble,
    )


@dataclass(frozen=True)
class Subspace(State, kind="subspace"):
    """The centre, and what has been learnt about the problem. Members are not stored.

    Attributes:
        size: J.
        seed: of the cloud that ``members`` shows.
        variance: the sum of the metric's squared deviations.
        radius: of the trust region, in the metric's units.
        remembered: ``(k, n)``, the last steps on fixed data, the newest first.
        cursor: where the turn has come to among the parameters on the bounds.
        ensemble: the user's, until the first step.
    """

    centre: Tensor
    size: int
    seed: int
    metric: Metric
    variance: float
    width: DifferenceStep
    radius: float
    remembered: Tensor
    progress: Progress
    damping: Damping = Damping()  # noqa: RUF009
    secant: BFGS | None = None
    cursor: int = 0
    ensemble: Tensor | None = None

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        if self.ensemble is not None:
            return self.ensemble.clone()
        generator = torch.Generator().manual_seed(self.seed)
        rows = normal((self.size, len(self.centre)), self.centre, generator)
        rows.sub_(rows.mean(0))
        rows.mul_(self.width.value * self.size**0.5 / rows.norm(dim=0).clamp_min(1e-20))
        rows = self.metric.colour_(rows, problem).add_(self.centre)
        return rows if problem.bounds is None else problem.bounds.clip_(rows)

    def spread(self) -> float:
        return self.width.value**2 * self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        progress = Progress(agreement=self.progress.agreement)
        return replace(self, centre=centre, progress=progress, ensemble=None)

    def loss(self) -> float | None:
        return self.progress.value

    def advance(self, task: Task) -> tuple[State, Report]:
        iterate = Iterate.of(task, self.metric, self.centre, self.progress.steady)
        stencil, width = self._stencil(iterate)
        if stencil.refuge is not None:
            state = self.moved_to(stencil.refuge, task.problem)
            return state, Report(stencil.loss)
        state = replace(self, progress=self.progress.begun(stencil), width=width, ensemble=None)
        if len(stencil.slopes):
            state = state._stepped(stencil)
        else:
            progress = state.progress.blocked(stencil)
            state = replace(state, progress=progress, width=width.scaled(0.1))
        return state, Report(stencil.loss, verdict=state._verdict(stencil))

    def _stencil(self, iterate: Iterate) -> tuple[Stencil, DifferenceStep]:
        """The first step widens on the spot if it sees nothing."""
        width, count = self.width, self.size - 1
        while True:
            offset = width.drawn(iterate.task.generator)
            stencil = Stencil.of(
                iterate, draw(iterate, count, offset, self.remembered, self.cursor)
            )
            if not stencil.flat or self.progress.value is not None or width.value > width.limit:
                return stencil, width
            width = width.scaled(4)
            del stencil

    def _stepped(self, stencil: Stencil) -> Subspace:
        # The slopes hold as far out as the members stand, if anywhere.
        radius = max(self.radius, float(stencil.directions.lengths.mean()))
        model, secant = self._model(stencil, radius)
        curvature = model.curvature
        if not self.progress.steady:
            curvature, radius = self.damping.restrain(stencil, model, radius)
        search = Search(stencil, model, curvature, slack=2 * self.width.noise)
        trial = search.run(radius, extra=self.width.checkpoints(stencil))
        return replace(
            self._learnt(stencil, model, trial),
            centre=trial.centre,
            radius=trial.radius,
            width=self.width.after(stencil, trial.first_round),
            progress=self.progress.ended(stencil, model, trial),
            secant=secant,
            cursor=stencil.directions.cursor,
        )

    def _model(self, stencil: Stencil, radius: float) -> tuple[QuadraticModel, BFGS | None]:
        if stencil.runs.kind != "scalar":
            model = from_outputs(stencil)
            plain = self.progress.steady or stencil.directions.complete
            return model if plain else model.balanced(), None
        secant = self.secant if self.progress.steady else None
        return from_losses(stencil, self.remembered, secant, radius)

    def _learnt(self, stencil: Stencil, model: QuadraticModel, trial: Trial) -> Subspace:
        """Old steps speed up a descent on fixed data. On batches they add only noise."""
        if not self.progress.steady:
            damping = self.damping.after(stencil, model, trial)
            return replace(self, damping=damping, remembered=self.remembered[:0].clone())
        if not trial.length:
            return self
        steps = [(trial.centre - self.centre)[None], self.remembered[: _REMEMBERED - 1]]
        return replace(self, remembered=torch.cat(steps))

    def _verdict(self, stencil: Stencil) -> Verdict | None:
        if not stencil.iterate.count:
            return Verdict(False, "Stalled: spread, lr or bounds hold every parameter still.")
        if stencil.flat and self.width.exhausted:
            return Verdict(
                False,
                "Stalled: the model ignores its parameters, however far they are moved. "
                "Check that it uses the values that it is given.",
            )
        if self.progress.steady:
            return self.progress.verdict(stencil)
        # A closure may bring new data at any step.
        return None if stencil.iterate.problem.outputs is None else self.damping.verdict()
