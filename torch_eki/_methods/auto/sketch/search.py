"""Tries the step that the survey suggests on the same data, and shortens it if it fails."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.auto.sketch.directions import Site
from torch_eki._methods.auto.sketch.survey import Survey
from torch_eki._methods.auto.sketch.trust import trust_step

_ATTEMPTS = 4  # A trial costs one run, and a survey J: do not waste the survey.
_POOR, _GOOD = 0.25, 0.7  # Of the promised gain.
_OVERSHOOT = 0.95  # Of a target misfit, so that a step which aims at it gets there.


@dataclass(frozen=True)
class Outcome:
    """Attributes:
    centre: the new one, or the old if no step was accepted.
    loss: Φ there.
    x: the last step that was tried, in the survey's coordinates and before ``lr``.
    radius: for the next step.
    checks: the first round, which begins with the extra points.
    """

    centre: Tensor
    loss: float
    x: Tensor
    radius: float
    checks: Runs


@dataclass(frozen=True)
class Search:
    """Attributes:
    curvature: the survey's, with any damping.
    misfit, loss: at the centre, without and with the penalty.
    slack: a rise in Φ that noise would explain.
    """

    site: Site
    survey: Survey
    curvature: Tensor
    misfit: float
    loss: float
    slack: float

    def run(self, radius: float, extra: Tensor) -> Outcome:
        """The ``(m, n)`` extra points join the first round."""
        first = None
        for _ in range(_ATTEMPTS):
            x = self._step(radius)
            points = self._destinations(x)
            runs = self.site.task.run(torch.cat([extra, points]))
            first = first or runs
            losses = [self._loss(runs, len(extra) + i, p) for i, p in enumerate(points)]
            extra = extra[:0]
            promise, length = self.survey.gain(x), float(x.norm())
            gain = self.loss - losses[0] + self.slack
            accepted = losses[-1] <= self.loss + self.slack
            if not accepted or gain < _POOR * promise:
                radius = (length or radius) * (0.5 if accepted else 0.3)
            elif gain - 2 * self.slack > _GOOD * promise or promise < self.slack:
                radius = max(radius, 2.5 * length)
            if accepted:
                return Outcome(points[-1].clone(), losses[-1], x, radius, first)
            if not promise > 0:
                break
        assert first is not None
        return Outcome(self.site.centre, self.loss, x, radius, first)

    def _step(self, radius: float) -> Tensor:
        survey, target = self.survey, self.site.task.target
        x = trust_step(survey.gradient, self.curvature, radius, survey.limits())[0]
        wanted = self.misfit - _OVERSHOOT * target
        if 0 < target < self.misfit and (gain := survey.gain(x)) > wanted:
            # The first t at which t·slope − t²·(slope − gain) reaches what is wanted.
            slope = -float(survey.gradient @ x)
            root = max(slope**2 - 4 * (slope - gain) * wanted, 0.0) ** 0.5
            x = x * (2 * wanted / (slope + root))
        return x

    def _destinations(self, x: Tensor) -> Tensor:
        """The full step, which judges the model, and then the step as ``lr`` scales it."""
        site, task = self.site, self.site.task
        offsets = self.survey.offset(x)[None]
        if task.lr != 1 or task.rates is not None:
            rates = 1.0 if task.rates is None else task.rates.to(offsets)
            offsets = torch.cat([offsets, task.lr * rates * offsets])
        points, bounds = offsets + site.centre, site.problem.bounds
        if bounds is None:
            return points
        # A step that was cut to end on a bound must not miss it by round-off.
        reach = 8 * torch.finfo(points.dtype).eps * offsets.abs()
        points = torch.where(points - bounds.low <= reach, bounds.low, points)
        return torch.where(bounds.high - points <= reach, bounds.high, points)

    def _loss(self, runs: Runs, row: int, point: Tensor) -> float:
        penalty = self.site.problem.penalty
        return runs.misfit(row) + (penalty.value(point) if penalty.active else 0.0)
