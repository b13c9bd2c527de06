"""The state of the search along a prior's modes, and its handing over to the axes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.random import normal, seeded
from torch_eki._methods.gauss_newton.model import Model, natural_size
from torch_eki._methods.gauss_newton.modes import stages
from torch_eki._methods.gauss_newton.modes.fit import Fit
from torch_eki._methods.gauss_newton.modes.model import ModeSlopes
from torch_eki._methods.gauss_newton.modes.probes import Frame, first_round
from torch_eki._methods.gauss_newton.modes.survey import base_of, steeper
from torch_eki._methods.gauss_newton.state import GaussNewton
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.modes import Modes, ReducedPrior
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class ModeSearch(State, kind="gauss-newton/modes"):
    """The estimate and its covariance, with the fit that they come from.

    Attributes:
        size: J, the most runs in a round.
        sized: whether the user chose that.
        given: the user's spread, as in ``Start``. It scales the first steps.
        variance: the trace of the covariance.
        squared: whether the values are whitened residuals.
        ensemble: the user's, until the first round.
        fit: None before the first round.
    """

    centre: Tensor
    size: int
    sized: bool
    given: Tensor | None
    posterior: ReducedPrior
    variance: float
    squared: bool
    ensemble: Tensor | None = None
    fit: Fit | None = None

    @classmethod
    def begin(cls, start: Start, problem: Problem) -> ModeSearch:
        """With the prior's own covariance."""
        none = start.centre.new_zeros(0, 0, dtype=torch.float64)
        prior = ReducedPrior(none, none.flatten(), problem.penalty.weight)
        variance = prior.trace(_modes(problem, False))
        squared = problem.kind == "residuals"
        spread = start.spread
        if start.ensemble is not None:
            spread = start.ensemble.std(0)
        known = start.centre, start.size, start.sized, spread, prior, variance, squared
        return cls(*known, start.ensemble)

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        """Draws from the posterior, in opposite pairs about the estimate."""
        if self.ensemble is not None:
            return self.ensemble.clone()
        prior = _modes(problem, False).prior
        draws = normal((self.size // 2, len(self.centre)), prior.mean, seeded(0))
        half = self.posterior.colour(prior, draws).to(self.centre)
        members = torch.cat([half, -half, 0 * half[: self.size % 2]]).add_(self.centre)
        bounds = self._bounds(problem)
        return members if bounds is None else bounds.clip_(members)

    def spread(self) -> float:
        if self.ensemble is not None:
            return float(self.ensemble.double().var(0, correction=0).sum())
        return self.variance

    def moved_to(self, centre: Tensor, problem: Problem) -> ModeSearch:
        return self.begin(Start(centre, self.size, self.given, sized=self.sized), problem)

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
            here, probing = first_round(frame, model.point(self.centre))
            fit = Fit(here, probing, ModeSlopes.empty(len(here.point), len(here.values)))
            return replace(self, ensemble=None, fit=fit), Report(here.loss)
        report = Report(fit.here.loss)
        if fit.survey is None and not fit.stale:
            return self._staged(frame, fit, task), report
        if fit.survey is None or not fit.survey.finished:
            return replace(self, fit=fit.surveyed(frame, self.size)), report
        state, verdict = self._descended(frame, fit)
        if verdict is not None and _axes_do_better(verdict, fit, task):
            return state._axes(task), report
        return state, replace(report, verdict=verdict)

    def _staged(self, frame: Frame, fit: Fit, task: Task) -> State:
        base, posterior, m = base_of(frame, fit.here, fit.probing), self.posterior, fit.slopes.m
        if not m and frame.modes.flat:
            cosines = replace(frame, modes=replace(frame.modes, cosines=True))
            chosen = steeper(cosines, frame, base, fit.probing)
            posterior = replace(posterior, cosines=chosen.modes.cosines)
        fit = fit.staged(frame, base)
        most_of_all = m and fit.growing and 2 * stages.grown(m) >= len(self.centre)
        if most_of_all and not fit.linear and _axes_serve(fit, task):
            return self._axes(task)
        return replace(self, posterior=posterior, fit=fit)

    def _descended(self, frame: Frame, fit: Fit) -> tuple[ModeSearch, Verdict | None]:
        boldness = 1.0
        if self.given is not None and not len(self.posterior.kept):
            boldness = float((self.given / frame.modes.std).nan_to_num(1.0).max())
        fit, local, verdict = fit.descended(frame, boldness)
        posterior = local.whitened[0].reduced_prior(frame.modes)
        centre, variance = frame.model.parameters(fit.here.point), posterior.trace(frame.modes)
        state = replace(self, centre=centre, posterior=posterior, variance=variance, fit=fit)
        return state, verdict

    def _bounds(self, problem: Problem) -> Bounds | None:
        """The box, closed on the parameters that a spread of zero holds still."""
        if self.given is None or not (held := self.given == 0).any():
            return problem.bounds
        box = problem.bounds or Bounds.unlimited(self.centre)
        return Bounds(self.centre.where(held, box.low), self.centre.where(held, box.high))

    def _axes(self, task: Task) -> GaussNewton:
        size = self.size if self.sized else natural_size(len(self.centre))
        start = Start(self.centre, size, self.given)
        return GaussNewton.begin(start, task.problem, task.generator)


def _modes(problem: Problem, cosines: bool) -> Modes:
    assert problem.penalty.prior is not None
    return Modes(problem.penalty.prior, problem.penalty.weight, cosines)


def _axes_serve(fit: Fit, task: Task) -> bool:
    """Whether the budget holds a few Jacobians along the axes, and memory does too."""
    n = len(fit.here.point)
    fits = stages.axes_finish(n, len(fit.here.values), task.problem)
    return fits and task.budget >= 3 * natural_size(n)


def _axes_do_better(verdict: Verdict, fit: Fit, task: Task) -> bool:
    """Whether they can end a stall, or add digits that the user has not declined."""
    exact = fit.linear and task.problem.bounds is None
    finished = verdict.converged and (exact or task.problem.settings.tol is not None)
    return not finished and _axes_serve(fit, task)
