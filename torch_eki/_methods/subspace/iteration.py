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
from torch_eki._methods.subspace.directions import draw
from torch_eki._methods.subspace.frame import SketchFrame
from torch_eki._methods.subspace.pace import SketchPace
from torch_eki._methods.subspace.progress import SketchProgress
from torch_eki._methods.subspace.scalar import SketchSecant, from_losses
from torch_eki._methods.subspace.search import Outcome, Search
from torch_eki._methods.subspace.site import Site
from torch_eki._methods.subspace.survey import Look, Survey, from_outputs
from torch_eki._methods.subspace.width import SketchWidth
from torch_eki._problem.problem import Problem, Start

# For the same number of runs, networks train alike with 64 to 96 directions, and worse with
# more. The larger number spreads the cost of the update over more runs.
_SIZE = 97
_FIRST_RADIUS = 0.3  # For each parameter, in the frame's units.
_REMEMBERED = 4  # Steps that stay among the directions while the data are fixed.


def default_size(n: int, problem: Problem) -> int:
    """The centre and one member for each parameter, up to a limit."""
    return min(n + 1, _SIZE)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    frame = SketchFrame.of(start, problem)
    return Subspace(
        centre=start.centre,
        size=start.size,
        seed=int(torch.randint(2**31, (), generator=generator)),
        frame=frame,
        variance=float(frame.deviations(problem).double().square().sum()),
        width=SketchWidth.first(frame.given),
        radius=_FIRST_RADIUS * len(start.centre) ** 0.5,
        remembered=start.centre.new_zeros(0, len(start.centre)),
        progress=SketchProgress(agreement=None if problem.outputs is None else 1.0),
        ensemble=start.ensemble,
    )


@dataclass(frozen=True)
class Subspace(State, kind="subspace"):
    """The centre, and what has been learnt about the problem. Members are not stored.

    Attributes:
        size: J.
        seed: of the cloud that ``members`` shows.
        variance: the sum of the frame's squared deviations.
        radius: of the trust region, in the frame's units.
        remembered: ``(k, n)``, the last steps on fixed data, the newest first.
        cursor: where the turn has come to among the parameters on the bounds.
        ensemble: the user's, until the first step.
    """

    centre: Tensor
    size: int
    seed: int
    frame: SketchFrame
    variance: float
    width: SketchWidth
    radius: float
    remembered: Tensor
    progress: SketchProgress
    pace: SketchPace = SketchPace()  # noqa: RUF009
    secant: SketchSecant | None = None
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
        rows = self.frame.colour_(rows, problem).add_(self.centre)
        return rows if problem.bounds is None else problem.bounds.clip_(rows)

    def spread(self) -> float:
        return self.width.value**2 * self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        progress = SketchProgress(agreement=self.progress.agreement)
        return replace(self, centre=centre, progress=progress, ensemble=None)

    def loss(self) -> float | None:
        return self.progress.value

    def advance(self, task: Task) -> tuple[State, Report]:
        site = Site.of(task, self.frame, self.centre, self.progress.steady)
        look, width = self._look(site)
        if look.refuge is not None:
            state = self.moved_to(look.refuge, task.problem)
            return state, Report(look.loss)
        state = replace(self, progress=self.progress.begun(look), width=width, ensemble=None)
        if len(look.slopes):
            state = state._stepped(look)
        else:
            progress = state.progress.blocked(look)
            state = replace(state, progress=progress, width=width.scaled(0.1))
        return state, Report(look.loss, verdict=state._verdict(look))

    def _look(self, site: Site) -> tuple[Look, SketchWidth]:
        """The first step widens on the spot if it sees nothing."""
        width, count = self.width, self.size - 1
        while True:
            offset = width.drawn(site.task.generator)
            look = Look.of(site, draw(site, count, offset, self.remembered, self.cursor))
            if not look.flat or self.progress.value is not None or width.value > width.limit:
                return look, width
            width = width.scaled(4)
            del look

    def _stepped(self, look: Look) -> Subspace:
        # The slopes hold as far out as the members stand, if anywhere.
        radius = max(self.radius, float(look.directions.lengths.mean()))
        survey, secant = self._survey(look, radius)
        curvature = survey.curvature
        if not self.progress.steady:
            curvature, radius = self.pace.restrain(look, survey, radius)
        search = Search(look, survey, curvature, slack=2 * self.width.noise)
        outcome = search.run(radius, extra=self.width.checkpoints(look))
        return replace(
            self._learnt(look, survey, outcome),
            centre=outcome.centre,
            radius=outcome.radius,
            width=self.width.after(look, outcome.first_round),
            progress=self.progress.ended(look, survey, outcome),
            secant=secant,
            cursor=look.directions.cursor,
        )

    def _survey(self, look: Look, radius: float) -> tuple[Survey, SketchSecant | None]:
        if look.runs.kind != "scalar":
            survey = from_outputs(look)
            plain = self.progress.steady or look.directions.complete
            return survey if plain else survey.balanced(), None
        secant = self.secant if self.progress.steady else None
        return from_losses(look, self.remembered, secant, radius)

    def _learnt(self, look: Look, survey: Survey, outcome: Outcome) -> Subspace:
        """Old steps speed up a descent on fixed data. On batches they add only noise."""
        if not self.progress.steady:
            pace = self.pace.after(look, survey, outcome)
            return replace(self, pace=pace, remembered=self.remembered[:0].clone())
        if not outcome.length:
            return self
        steps = [(outcome.centre - self.centre)[None], self.remembered[: _REMEMBERED - 1]]
        return replace(self, remembered=torch.cat(steps))

    def _verdict(self, look: Look) -> Verdict | None:
        if not look.site.count:
            return Verdict(False, "Stalled: spread, lr or bounds hold every parameter still.")
        if look.flat and self.width.exhausted:
            return Verdict(
                False,
                "Stalled: the model ignores its parameters, however far they are moved. "
                "Check that it uses the values that it is given.",
            )
        if self.progress.steady:
            return self.progress.verdict(look)
        # A closure may bring new data at any step.
        return None if look.site.problem.outputs is None else self.pace.verdict()
