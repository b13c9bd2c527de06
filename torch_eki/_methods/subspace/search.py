"""Tries the step that the model suggests on the same data, and shortens it if it fails."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.subspace.model import QuadraticModel, Stencil
from torch_eki._methods.subspace.trust import trust_step

_ATTEMPTS = 4  # A trial costs one run and a model J, so do not waste the model.
_POOR, _GOOD = 0.25, 0.7  # Of the promised gain.
_OVERSHOOT = 0.95  # Of a target misfit, so that a step which aims at it gets there.


@dataclass(frozen=True)
class Trial:
    """The end of a search.

    Attributes:
        centre: the new one, or the old if no step was accepted.
        loss: Φ there.
        length: how far the centre has moved, in the metric's units.
        x: the last step that was tried, in the model's coordinates and before ``lr``.
        predicted: the gain that the model expected of it.
        values: ``(K,)``, what its run gave.
        radius: for the next step.
        first_round: the runs that begin with the extra points.
    """

    centre: Tensor
    loss: float
    length: float
    x: Tensor
    predicted: float
    values: Tensor
    radius: float
    first_round: Runs


@dataclass(frozen=True)
class Search:
    """A trust-region search in the model's span.

    Attributes:
        curvature: the model's, with any damping.
        slack: a rise in Φ that noise would explain.
    """

    stencil: Stencil
    model: QuadraticModel
    curvature: Tensor
    slack: float

    def run(self, radius: float, extra: Tensor) -> Trial:
        """The ``(m, n)`` extra points join the first round."""
        iterate, before, rounds = self.stencil.iterate, self.stencil.loss, []
        centre, loss = iterate.centre, before
        for _ in range(_ATTEMPTS):
            x = self._step(radius)
            points, predicted = self._destinations(x), self.model.gain(x)
            rounds.append(runs := iterate.task.run(torch.cat([extra, points])))
            rows = enumerate(points, len(extra))
            losses = [
                runs.misfit(row) + iterate.problem.penalty.value(point) for row, point in rows
            ]
            values, extra = runs.values[len(extra)], extra[:0]
            if losses[-1] < before + self.slack:
                centre, loss = points[-1].clone(), losses[-1]
                radius = self._resized(radius, x, before - losses[0], predicted)
                break
            if not predicted > 0:
                break
            radius = 0.3 * float(x.norm())
        length = 0.0 if centre is iterate.centre else iterate.length(centre - iterate.centre)
        return Trial(centre, loss, length, x, predicted, values, radius, rounds[0])

    def _resized(self, radius: float, x: Tensor, gain: float, predicted: float) -> float:
        length = float(x.norm())
        if gain + self.slack < _POOR * predicted:
            return length / 2
        if gain - self.slack > _GOOD * predicted or predicted < self.slack:
            return max(radius, 2.5 * length)
        return radius

    def _step(self, radius: float) -> Tensor:
        model, misfit, target = (
            self.model,
            self.stencil.misfit,
            self.stencil.iterate.task.target,
        )
        x = trust_step(model.gradient, self.curvature, radius, model.limits())
        wanted = misfit - _OVERSHOOT * target
        if 0 < target < misfit and (gain := model.gain(x)) > wanted:
            # The first t at which t·slope − t²·(slope − gain) reaches what is wanted.
            slope = -float(model.gradient @ x)
            root = max(slope**2 - 4 * (slope - gain) * wanted, 0.0) ** 0.5
            x = x * (2 * wanted / (slope + root))
        return x

    def _destinations(self, x: Tensor) -> Tensor:
        """The full step, which judges the model, and then the step as ``lr`` scales it."""
        iterate, task = self.stencil.iterate, self.stencil.iterate.task
        offsets = self.model.offset(x)[None]
        if task.lr != 1 or task.rates is not None:
            rates = 1.0 if task.rates is None else task.rates.to(offsets)
            offsets = torch.cat([offsets, task.lr * rates * offsets])
        points, bounds = offsets + iterate.centre, iterate.problem.bounds
        if bounds is None:
            return points
        # A step that was cut to end on a bound must not miss it by round-off.
        reach = 8 * torch.finfo(points.dtype).eps * offsets.abs()
        points = torch.where(points - bounds.low <= reach, bounds.low, points)
        return torch.where(bounds.high - points <= reach, bounds.high, points)
