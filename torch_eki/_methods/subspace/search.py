"""Tries the step that the survey suggests on the same data, and shortens it if it fails."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.subspace.survey import Look, Survey
from torch_eki._methods.subspace.trust import trust_step

_ATTEMPTS = 4  # A trial costs one run and a survey J, so do not waste the survey.
_POOR, _GOOD = 0.25, 0.7  # Of the promised gain.
_OVERSHOOT = 0.95  # Of a target misfit, so that a step which aims at it gets there.


@dataclass(frozen=True)
class Outcome:
    """The end of a search.

    Attributes:
        centre: the new one, or the old if no step was accepted.
        loss: Φ there.
        length: how far the centre has moved, in the frame's units.
        x: the last step that was tried, in the survey's coordinates and before ``lr``.
        promise: the gain that the survey expected of it.
        values: ``(K,)``, what its run gave.
        radius: for the next step.
        first_round: the runs that begin with the extra points.
    """

    centre: Tensor
    loss: float
    length: float
    x: Tensor
    promise: float
    values: Tensor
    radius: float
    first_round: Runs


@dataclass(frozen=True)
class Search:
    """A trust-region search in the survey's span.

    Attributes:
        curvature: the survey's, with any damping.
        slack: a rise in Φ that noise would explain.
    """

    look: Look
    survey: Survey
    curvature: Tensor
    slack: float

    def run(self, radius: float, extra: Tensor) -> Outcome:
        """The ``(m, n)`` extra points join the first round."""
        site, before, rounds = self.look.site, self.look.loss, []
        centre, loss = site.centre, before
        for _ in range(_ATTEMPTS):
            x = self._step(radius)
            points, promise = self._destinations(x), self.survey.gain(x)
            rounds.append(runs := site.task.run(torch.cat([extra, points])))
            rows = enumerate(points, len(extra))
            losses = [
                runs.misfit(row) + site.problem.penalty.value(point) for row, point in rows
            ]
            values, extra = runs.values[len(extra)], extra[:0]
            if losses[-1] < before + self.slack:
                centre, loss = points[-1].clone(), losses[-1]
                radius = self._resized(radius, x, before - losses[0], promise)
                break
            if not promise > 0:
                break
            radius = 0.3 * float(x.norm())
        length = 0.0 if centre is site.centre else site.length(centre - site.centre)
        return Outcome(centre, loss, length, x, promise, values, radius, rounds[0])

    def _resized(self, radius: float, x: Tensor, gain: float, promise: float) -> float:
        length = float(x.norm())
        if gain + self.slack < _POOR * promise:
            return length / 2
        if gain - self.slack > _GOOD * promise or promise < self.slack:
            return max(radius, 2.5 * length)
        return radius

    def _step(self, radius: float) -> Tensor:
        survey, misfit, target = (self.survey, self.look.misfit, self.look.site.task.target)
        x = trust_step(survey.gradient, self.curvature, radius, survey.limits())
        wanted = misfit - _OVERSHOOT * target
        if 0 < target < misfit and (gain := survey.gain(x)) > wanted:
            # The first t at which t·slope − t²·(slope − gain) reaches what is wanted.
            slope = -float(survey.gradient @ x)
            root = max(slope**2 - 4 * (slope - gain) * wanted, 0.0) ** 0.5
            x = x * (2 * wanted / (slope + root))
        return x

    def _destinations(self, x: Tensor) -> Tensor:
        """The full step, which judges the survey, and then the step as ``lr`` scales it."""
        site, task = self.look.site, self.look.site.task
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
