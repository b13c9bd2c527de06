"""The state of the search along a prior's modes, which leads it from stage to stage.

A stage probes the modes that are new, and steps. If the model is not linear, it then probes
the old modes again, and steps once more. They matter the most, so they are measured last,
at the best point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.random import normal, seeded
from torch_eki._methods.gauss_newton import modes_stages as stages
from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.model import Iterate, Model, natural_size
from torch_eki._methods.gauss_newton.modes_descent import ModeLocal, descend
from torch_eki._methods.gauss_newton.modes_model import ModeSlopes
from torch_eki._methods.gauss_newton.modes_probes import Frame, Probing, first_round
from torch_eki._methods.gauss_newton.modes_survey import Survey, base_of, staleness, steeper
from torch_eki._methods.gauss_newton.state import GaussNewton
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._parts.convergence import Progress, insignificant, negligible
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.modes import Modes, ReducedPrior
from torch_eki._problem.problem import Problem, Start

# Old slopes serve a larger stage if they predict this well, and a verdict if this well.
_GOOD_ENOUGH, _EXACT = 0.03, 1e-5
# Up to here the axes finish the fit, since their n×n algebra is quick and gives more digits.
_MOST_AXES, _LARGEST_JACOBIAN = 1024, 2**25
# Sets of fresh slopes without a gain that matters, after which none is expected.
_PATIENCE = 3
# Steps on slopes of which some are stale. More gain little before those are measured again.
_EARLY_STEPS = 2

_OUT_OF_MEMORY = Verdict(
    False,
    "Stalled: more of the prior's modes might lower the loss, but their slopes would take "
    "too much memory. Use fewer outputs.",
)


@dataclass(frozen=True)
class Stage:
    """What the stage under way has measured, and has still to do.

    Attributes:
        survey: the probes that come next. Once it is finished, the steps do.
        stale: how many old modes are to be probed after those steps.
        fresh: whether all slopes hold at the survey's base, so that they can give a verdict.
    """

    survey: Survey | None
    stale: int = 0
    fresh: bool = False


@dataclass(frozen=True)
class Fit:
    """What the runs so far have shown.

    Attributes:
        stage: None between stages.
        growing: whether the modes that were not probed may hold a gain that matters.
    """

    here: Iterate
    probing: Probing
    slopes: ModeSlopes
    stage: Stage | None = None
    growing: bool = True
    progress: Progress = Progress()  # noqa: RUF009


@dataclass(frozen=True)
class ModeSearch(State, kind="gauss-newton/modes"):
    """The estimate and its covariance, with the fit that they come from.

    Attributes:
        size: J, the most runs in a round.
        sized: whether the user chose that.
        given: the user's spread, as in ``Start``. It scales the first steps.
        variance: the trace of the covariance.
        squared: whether the values are whitened residuals.
        fit: None before the first round.
    """

    centre: Tensor
    size: int
    sized: bool
    given: Tensor | None
    posterior: ReducedPrior
    variance: float
    squared: bool
    fit: Fit | None = None

    @classmethod
    def begin(cls, start: Start, problem: Problem, sized: bool) -> ModeSearch:
        """With the prior's own covariance."""
        none = start.centre.new_zeros(0, 0, dtype=torch.float64)
        prior = ReducedPrior(none, none.flatten(), problem.penalty.weight)
        variance = prior.trace(_modes(problem, False))
        squared = problem.kind == "residuals"
        return cls(start.centre, start.size, sized, start.spread, prior, variance, squared)

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        """Draws from the posterior, in opposite pairs about the estimate."""
        prior = _modes(problem, False).prior
        draws = normal((self.size // 2, len(self.centre)), prior.mean, seeded(0))
        half = self.posterior.colour(prior, draws).to(self.centre)
        members = torch.cat([half, -half, 0 * half[: self.size % 2]]).add_(self.centre)
        bounds = self._bounds(problem)
        return members if bounds is None else bounds.clip_(members)

    def spread(self) -> float:
        return self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> ModeSearch:
        return self.begin(Start(centre, self.size, self.given), problem, self.sized)

    def loss(self) -> float | None:
        return None if self.fit is None else self.fit.here.loss

    def reduced_prior(self) -> ReducedPrior:
        return self.posterior

    def outputs(self) -> Tensor | None:
        if self.fit is None:
            return None
        return torch.from_numpy(self.fit.here.values).to(self.centre.device)

    def model_noise(self) -> float | None:
        if self.fit is None or not self.squared:
            return None
        return self.fit.probing.noise / math.sqrt(len(self.fit.here.values))

    def advance(self, task: Task) -> tuple[State, Report]:
        if task.problem.penalty.decay is not None:  # Set in a parameter group since the start.
            return self._axes(task).advance(task)
        held = replace(task, problem=replace(task.problem, bounds=self._bounds(task.problem)))
        model = Model(held, self.centre, np.arange(len(self.centre)), self.size)
        frame, fit = Frame(model, _modes(task.problem, self.posterior.cosines)), self.fit
        if fit is None:
            return self._opened(frame)
        report = Report(fit.here.loss)
        if fit.stage is None:
            return self._staged(frame, fit, task), report
        survey = fit.stage.survey
        if survey is None:
            return replace(self, fit=_revisit(frame, fit, self.size)), report
        if not survey.finished:
            return replace(self, fit=_surveyed(frame, fit, self.size)), report
        state, verdict = self._descended(frame, fit, fit.stage)
        if verdict is not None and not verdict.converged and self._axes_serve(task, fit):
            return state._axes(task), report
        return state, replace(report, verdict=verdict)

    def _opened(self, frame: Frame) -> tuple[ModeSearch, Report]:
        here, probing = first_round(frame, frame.model.point(self.centre))
        fit = Fit(here, probing, ModeSlopes.empty(len(here.point), len(here.values)))
        return replace(self, fit=fit), Report(here.loss)

    def _staged(self, frame: Frame, fit: Fit, task: Task) -> State:
        """Begin a stage: see whether the old slopes still hold, and choose its modes."""
        n, m, probing = len(self.centre), fit.slopes.m, fit.probing
        base, state = base_of(frame, fit.here, probing), self
        if not m and frame.modes.flat:
            cosines = replace(frame, modes=replace(frame.modes, cosines=True))
            chosen = steeper(cosines, frame, base, probing).modes.cosines
            state = replace(self, posterior=replace(self.posterior, cosines=chosen))
        error = staleness(frame, base, probing, fit.slopes) if m else math.inf
        kept = error < (_GOOD_ENOUGH if fit.growing else _EXACT)
        near_end = 2 * stages.grown(m) >= n if fit.growing else True
        if m and near_end and error >= _EXACT and self._axes_serve(task, fit):
            return self._axes(task)
        most = stages.most_modes(n, len(base.values)) if fit.growing else m
        budget = task.budget - 1
        wanted = max(stages.planned(m, kept, most, budget), 1)
        mixes, steps = stages.mixes(budget), stages.steps(budget)
        if wanted > m or kept:
            stale = 0 if kept else m
            survey = Survey(base, m, max(wanted, m + fit.growing), mixes, stale + steps)
            stage = Stage(survey, stale, fresh=not m or error < _EXACT)
        else:
            stage = Stage(Survey(base, 0, m, mixes * (wanted == m), steps), fresh=True)
        return replace(state, fit=replace(_at(fit, base), stage=stage))

    def _descended(
        self, frame: Frame, fit: Fit, stage: Stage
    ) -> tuple[ModeSearch, Verdict | None]:
        """Take the steps that a survey is worth, and judge the fit."""
        model, here, task = frame.model, fit.here, frame.model.task
        if not self.squared:  # A likelihood comes only with a run.
            here = model.run(here.point[None], need=1).iterate(0)
        first = ModeLocal(frame, here, fit.slopes, fit.probing.noise, float(fit.growing))
        runs = _EARLY_STEPS if stage.stale else stages.steps(math.inf)
        runs = int(max(min(runs, task.budget - (not self.squared)), 1))
        last, failed = descend(first, self._radius(frame, fit), runs)
        posterior = last.whitened[0].reduced_prior(frame.modes)
        state = replace(
            self,
            centre=model.parameters(last.here.point),
            posterior=posterior,
            variance=posterior.trace(frame.modes),
        )
        after = replace(
            fit, here=last.here, stage=Stage(None, stage.stale) if stage.stale else None
        )
        if task.problem.bounds is None:  # A bound moves other modes, which misleads the update.
            after = replace(after, slopes=last.slopes)
        if stage.stale:
            return replace(state, fit=after), None
        after, verdict = _judged(after, stage, first, last, failed)
        return replace(state, fit=after), verdict

    def _radius(self, frame: Frame, fit: Fit) -> float:
        """The length of a draw over the probed modes: the prior's, or of the user's spread."""
        share = 1.0
        if self.given is not None and fit.slopes.m < stages.grown(stages.FIRST) / 2:
            share = float((self.given / frame.modes.std).nan_to_num(1.0).max())
        return share * max(
            math.sqrt(fit.slopes.m), float(np.linalg.norm(frame.position(fit.here.point)))
        )

    def _bounds(self, problem: Problem) -> Bounds | None:
        """The box, closed on the parameters that a spread of zero holds still."""
        if self.given is None or not (held := self.given == 0).any():
            return problem.bounds
        endless = torch.full_like(self.centre, math.inf)
        box = problem.bounds or Bounds(-endless, endless)
        return Bounds(self.centre.where(held, box.low), self.centre.where(held, box.high))

    def _axes_serve(self, task: Task, fit: Fit) -> bool:
        """Whether the budget holds a few Jacobians along the axes, and memory does too."""
        n = len(self.centre)
        return _small(n, len(fit.here.values)) and task.budget >= 3 * natural_size(n)

    def _axes(self, task: Task) -> GaussNewton:
        size = self.size if self.sized else natural_size(len(self.centre))
        return GaussNewton.begin(
            Start(self.centre, size, self.given), task.problem, task.generator
        )


def _modes(problem: Problem, cosines: bool) -> Modes:
    assert problem.penalty.prior is not None
    return Modes(problem.penalty.prior, problem.penalty.weight, cosines)


def _small(n: int, outputs: int) -> bool:
    return n <= _MOST_AXES and n * outputs <= _LARGEST_JACOBIAN


def _at(fit: Fit, base: Iterate) -> Fit:
    """With the base's values where that is the estimate: they are a mean, and no lucky run."""
    return replace(fit, here=base) if (base.point == fit.here.point).all() else fit


def _revisit(frame: Frame, fit: Fit, size: int) -> Fit:
    """Begin to probe the old modes again."""
    assert fit.stage is not None
    base = base_of(frame, fit.here, fit.probing)
    survey = Survey(base, 0, fit.stage.stale, 0, stages.steps(frame.model.task.budget))
    after = replace(_at(fit, base), stage=Stage(survey))
    return _surveyed(frame, after, size) if base is fit.here else after


def _surveyed(frame: Frame, fit: Fit, size: int) -> Fit:
    assert fit.stage is not None and fit.stage.survey is not None
    survey, slopes = fit.stage.survey.advance(frame, fit.probing, fit.slopes, size)
    return replace(fit, slopes=slopes, stage=replace(fit.stage, survey=survey))


def _judged(
    fit: Fit, stage: Stage, first: ModeLocal, last: ModeLocal, failed: bool
) -> tuple[Fit, Verdict | None]:
    """Whether to add modes, and whether to stop, after the steps from ``first`` to ``last``."""
    problem, n, outputs = first.frame.model.problem, len(fit.here.point), len(fit.here.values)
    worth = insignificant(fit.here.loss, outputs, problem)
    enough = negligible(fit.here.loss, problem) if _small(n, outputs) else worth
    wanting = fit.slopes.m < n and last.gain_beyond > enough
    after = replace(fit, growing=wanting and fit.slopes.m < stages.most_modes(n, outputs))
    if fit.growing or after.growing or not stage.fresh:
        return after, None
    progress = fit.progress.after(fit.here.loss, first.gain, worth + first.slack)
    after = replace(after, progress=progress)
    settled = first.gain <= max(enough, first.slack)
    if not settled and progress.idle < _PATIENCE:
        return after, None
    assert stage.survey is not None
    if not stage.survey.complete or (failed and not settled):
        return after, verdicts.BLOCKED
    if wanting:
        return after, _OUT_OF_MEMORY
    if first.gain <= worth:
        return after, verdicts.CLOSE_ENOUGH
    return after, verdicts.IN_NOISE if first.gain <= 10 * first.slack else verdicts.STUCK
