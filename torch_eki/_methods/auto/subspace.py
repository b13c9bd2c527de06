"""The engine for networks, minibatches and many parameters: new directions at each step.

A step runs the model at the centre and along J − 1 directions, takes the damped Kalman
update of the centre in their span, and tries it on the same data before accepting it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math.random import normal
from torch_eki._methods.auto.sketch.directions import Directions, Site, draw
from torch_eki._methods.auto.sketch.frame import SketchFrame
from torch_eki._methods.auto.sketch.pace import SketchPace
from torch_eki._methods.auto.sketch.progress import SketchProgress, at_minimum
from torch_eki._methods.auto.sketch.search import Search
from torch_eki._methods.auto.sketch.survey import from_losses, from_outputs
from torch_eki._methods.auto.sketch.width import FRACTIONS, SketchWidth
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._terms.problem import Problem, Start

_SIZE = 64
_FIRST_WIDTH, _WIDEST = 0.05, 0.3
_FIRST_RADIUS = 0.3
_STRIDE = 0.35
_REMEMBERED = 4


def default_size(n: int, problem: Problem) -> int:
    """The centre and one member for each parameter, up to a limit."""
    return min(n + 1, _SIZE)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    frame = SketchFrame.of(start, problem)
    given = any(
        x is not None for x in (start.spread, start.ensemble, problem.penalty.prior)
    )
    return Subspace(
        centre=start.centre,
        size=start.size,
        seed=int(torch.randint(2**31, (), generator=generator)),
        frame=frame,
        width=SketchWidth(1.0, 1.0) if given else SketchWidth(_FIRST_WIDTH, _WIDEST),
        radius=_FIRST_RADIUS * len(start.centre) ** 0.5,
        remembered=start.centre.new_zeros(0, len(start.centre)),
        pace=SketchPace(),
        progress=SketchProgress(agreement=None if problem.outputs is None else 1.0),
        variance=float(frame.deviations(problem).double().square().sum()),
        ensemble=start.ensemble,
    )


@dataclass(frozen=True)
class Subspace(State):
    centre: Tensor
    size: int
    seed: int
    frame: SketchFrame
    width: SketchWidth
    radius: float
    remembered: Tensor
    pace: SketchPace
    progress: SketchProgress
    variance: float
    ensemble: Tensor | None = None

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        if self.ensemble is not None:
            return self.ensemble.clone()
        generator = torch.Generator().manual_seed(self.seed)
        rows = normal((self.size, len(self.centre)), self.centre, generator)
        rows.sub_(rows.mean(0))
        rows.mul_(self.width.value * self.size**0.5 / rows.norm(dim=0).clamp_min(1e-30))
        rows = self.frame.colour_(rows, problem).add_(self.centre)
        return rows if problem.bounds is None else problem.bounds.clip_(rows)

    def spread(self) -> float:
        return self.width.value**2 * self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        progress = SketchProgress(agreement=self.progress.agreement)
        return replace(self, centre=centre, progress=progress, ensemble=None)

    def loss(self) -> float | None:
        return self.progress.loss

    def advance(self, task: Task) -> tuple[State, Report]:
        site = Site(task, self.frame, self.centre)
        problem = task.problem
        remembered = self.remembered
        directions = draw(site, self.size - 1, self.width.value, remembered)
        points = self.centre.new_empty(len(directions.rows) + 1, len(self.centre))
        points[0] = self.centre
        torch.add(directions.rows, self.centre, out=points[1:])
        runs = task.run(points, need=1)
        del points
        misfit = runs.misfit(0)
        loss = misfit + (
            problem.penalty.value(self.centre) if problem.penalty.active else 0
        )
        progress = self.progress.begun(loss, runs.precision)
        steady = progress.steady
        if runs.kind == "scalar":
            stride = site.length(remembered[0]) if len(remembered) else 0.0
            survey = from_losses(site, directions, runs, remembered, stride)
        else:
            survey = from_outputs(site, directions, runs)
        response = (runs.values[1:] - runs.values[0]).norm(dim=1).where(runs.ok[1:], 0)
        strongest = int(response.argmax())
        extra = torch.stack(
            [self.centre + t * directions.rows[strongest] for t in FRACTIONS]
        )
        curvature, radius = survey.curvature, self.radius
        reach = max(len(self.centre) ** 0.5, site.length(self.centre))
        if not steady:
            curvature = curvature + self.pace.damping * self.pace.restraint(survey)
            if not directions.complete:
                radius = min(
                    radius, max(_STRIDE * len(self.centre) ** 0.5, 0.05 * reach)
                )
        outcome = Search(
            site, survey, curvature, misfit, loss, 2 * self.width.noise
        ).run(radius, extra)
        if response[strongest] > 0:
            width = self.width.checked(
                runs.values[0], runs.values[1 + strongest], outcome.checks, misfit
            )
        else:
            width = self.width.scaled(4)
        step = outcome.centre - self.centre
        pace = self.pace
        if not steady:
            pace = pace.after(site, survey, outcome.x, loss, site.length(step))
            remembered = remembered[:0]
        elif outcome.centre is not self.centre:
            remembered = torch.cat([step[None], remembered[: _REMEMBERED - 1]])
        settled = steady and at_minimum(site, survey, loss, runs.precision, reach)
        progress = progress.ended(loss, outcome.loss, survey.gain(outcome.x), settled)
        state = replace(
            self,
            centre=outcome.centre,
            width=width,
            radius=max(outcome.radius, 1e-12),
            remembered=remembered,
            pace=pace,
            progress=progress,
            ensemble=None,
        )
        return state, Report(
            loss, verdict=progress.verdict(1 if directions.complete else 3)
        )
