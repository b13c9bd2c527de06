"""The state of the subspace method, and one step of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._methods.subspace import verdicts
from torch_eki._methods.subspace.annealing import Annealing
from torch_eki._methods.subspace.damping import Damping
from torch_eki._methods.subspace.difference_step import FIRST, WIDEST, DifferenceStep
from torch_eki._methods.subspace.directions import draw
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.metric import Metric
from torch_eki._methods.subspace.model import QuadraticModel, from_outputs
from torch_eki._methods.subspace.progress import Monitor
from torch_eki._methods.subspace.scalar import from_losses
from torch_eki._methods.subspace.stencil import Stencil
from torch_eki._methods.subspace.step import attempt
from torch_eki._parts.trust_region import search
from torch_eki._problem.problem import Problem, Start

# On minibatches, networks train alike for the same runs with 64 to 96 directions, and worse
# with more. The larger number spreads the cost of the update over more runs.
_SIZE = 97
_LARGEST = 2049  # On fixed data. Beyond this, the algebra of a step takes seconds.
_FIRST_RADIUS = 0.3  # For each parameter, in the metric's units.
_TRIES = 4  # A trial costs one run and a stencil J, so do not waste the stencil.
_PAST = 4  # Steps kept as directions on fixed data. With one, scalar fits end 2.5 times higher.


def default_size(n: int, problem: Problem) -> int:
    """The centre and one member for each parameter, up to a limit that fills the workers."""
    return min(n + 1, _SIZE + -_SIZE % (problem.workers or 1))


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state. A scale that the user has given is the first difference step itself."""
    metric, n = Metric.of(start, problem), len(start.centre)
    return Subspace(
        centre=start.centre,
        size=start.size,
        grows=not start.sized and problem.kind is None,
        seed=int(torch.randint(2**31, (), generator=generator)),
        metric=metric,
        variance=float(metric.deviations(problem).double().square().sum()),
        width=DifferenceStep(1.0, 1.0) if metric.given else DifferenceStep(FIRST, WIDEST),
        radius=_FIRST_RADIUS * n**0.5,
        past=start.centre.new_zeros(0, n),
        monitor=Monitor(agreement=None if problem.outputs is None else 1.0),
        ensemble=start.ensemble,
    )


@dataclass(frozen=True)
class Subspace(State, kind="subspace", version=2):
    """The centre, and what has been learnt about the problem. Members are not stored.

    Attributes:
        size: J. A closure's default ``grows``, and is ``grown`` while the data are fixed.
        seed: of the Gaussian draws that ``members`` shows.
        variance: the sum of the metric's squared deviations.
        radius: of the trust region, in the metric's units.
        past: ``(k, n)``, the last steps on fixed data, the newest first.
        cursor: where the turn has come to among the parameters on the bounds.
        ensemble: the user's, until the first step.
    """

    centre: Tensor
    size: int
    grows: bool
    seed: int
    metric: Metric
    variance: float
    width: DifferenceStep
    radius: float
    past: Tensor
    monitor: Monitor
    damping: Damping = Damping()  # noqa: RUF009
    annealing: Annealing = Annealing()  # noqa: RUF009
    grown: int = 0
    cursor: int = 0
    ensemble: Tensor | None = None

    @property
    def complete(self) -> bool:
        """Whether the data are fixed, the model smooth, and J enough for all n directions."""
        enough = max(self.size, self.grown) > len(self.centre)
        return enough and self.monitor.deterministic and not self.width.stepped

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
        return problem.clip_(rows)

    def spread(self) -> float:
        return self.width.value**2 * self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        monitor = Monitor(agreement=self.monitor.agreement)
        return replace(self, centre=centre, monitor=monitor, ensemble=None)

    def loss(self) -> float | None:
        return self.monitor.loss

    def scales(self) -> Tensor | None:
        return None if self.metric.coloured else self.metric.scale

    def model_noise(self) -> float | None:
        return self.width.noise

    def advance(self, task: Task) -> tuple[State, Report]:
        stencil, width = self._stencil(Iterate.of(task, self.metric, self.centre))
        if stencil.misfit == torch.inf:  # The centre's own run has failed.
            point, loss = stencil.lowest()
            return self.moved_to(point, task.problem), Report(loss)
        state = replace(
            self,
            width=width.after(stencil),
            monitor=self.monitor.begun(stencil),
            cursor=stencil.directions.cursor,
            ensemble=None,
        )
        if len(stencil.slopes):
            state = state._stepped(stencil)
        else:
            state = replace(state, monitor=state.monitor.ended(stencil, None, stencil.loss, 0))
        return state, Report(stencil.loss, verdict=state._verdict(stencil))

    def _stencil(self, iterate: Iterate) -> tuple[Stencil, DifferenceStep]:
        """The first step widens on the spot if it sees nothing."""
        room = iterate.task.budget - 2 * _TRIES - 2  # For the trials and a check.
        width, count = self.width, int(max(self.size, min(self.grown, room))) - 1
        while True:
            offset = width.drawn(iterate.task.generator)
            stencil = Stencil.of(iterate, draw(iterate, count, offset, self.past, self.cursor))
            if not stencil.flat or self.monitor.loss is not None or width.value > width.limit:
                return stencil, width
            width = width.scaled(4)
            del stencil

    def _stepped(self, stencil: Stencil) -> Subspace:
        # The slopes hold as far out as the members stand, if anywhere.
        radius = max(self.radius, float(stencil.directions.lengths.mean()))
        model = self._model(stencil, radius)
        curvature, fixed = model.curvature, self.monitor.deterministic
        jumps, task = fixed and self.width.stepped, stencil.iterate.task
        if not fixed:
            curvature, radius = self.damping.apply(stencil, model, radius)
        elif jumps:  # The last step's failures say little about slopes at another width.
            radius = max(radius, _FIRST_RADIUS * stencil.iterate.count**0.5)
        run = partial(attempt, stencil, model, curvature, 2 * self.width.loss_noise)
        outcome = search(run, radius, _TRIES)
        last, centre, loss = outcome.attempts[-1], self.centre, stencil.loss
        if outcome.accepted:
            centre, loss = last.trial.centre, last.trial.loss
        if jumps and task.lr == 1 and task.rates is None:
            # Slopes across jumps are rough, so a member may beat the step. It is then taken,
            # as in Kelley's implicit filtering.
            centre, loss = min((centre, loss), stencil.lowest(), key=lambda pair: pair[1])
        monitor = self.monitor.ended(stencil, model, loss, last.predicted)
        state = replace(self, centre=centre, radius=outcome.radius, monitor=monitor)
        if fixed:
            past = torch.cat([(centre - self.centre)[None], self.past[: _PAST - 1]])
            state = replace(state, grown=self._grown(stencil, loss))
            return replace(state, past=past) if outcome.accepted else state
        annealing = self.annealing.after(stencil, centre, last.predicted)
        damping = self.damping.after(stencil, model, last, self.annealing.share)
        if annealing.share > self.annealing.share:  # It has begun again.
            damping = replace(damping, value=0.0)
        past = self.past[:0].clone()  # On batches, past steps add only noise.
        return replace(state, damping=damping, annealing=annealing, past=past, grown=0)

    def _model(self, stencil: Stencil, radius: float) -> QuadraticModel:
        if stencil.runs.kind == "scalar":
            return from_losses(stencil, self.past, radius)
        model, plain = from_outputs(stencil), self.monitor.deterministic
        return model if plain or stencil.directions.complete else model.balanced()

    def _grown(self, stencil: Stencil, loss: float) -> int:
        """J doubles if a step fails to halve Φ, within a quarter of ``memory_limit``."""
        size, n = max(self.size, self.grown), len(self.centre)
        member = 3 * (n * self.centre.element_size() + 8 * len(stencil.base))
        most = min(_LARGEST, stencil.iterate.problem.memory_limit / 4 / member)
        # Directions pay for one another only where they are a good part of all.
        useful = self.grows and n < 4 * most and stencil.runs.kind != "scalar"
        if not useful or self.width.stepped or 2 * loss < stencil.loss:
            return self.grown
        return int(min(2 * size, n + 1, most))

    def _verdict(self, stencil: Stencil) -> Verdict | None:
        if not stencil.iterate.count:
            return verdicts.HELD
        if stencil.flat and self.width.exhausted:
            return verdicts.FLAT
        if self.monitor.deterministic:
            return self.monitor.verdict(stencil)
        # A closure may bring new data at any step.
        return None if stencil.iterate.problem.outputs is None else self.annealing.verdict()
