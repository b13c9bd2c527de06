"""The trust-region step in the span of the directions, tried on the same data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.subproblem import trust_step
from torch_eki._methods.subspace.model import QuadraticModel
from torch_eki._methods.subspace.stencil import Stencil
from torch_eki._parts.trust_region import Attempt

_OVERSHOOT = 0.95  # Of a target misfit, so that a step which aims at it gets there.


@dataclass(frozen=True)
class Trial:
    """A step x, before ``lr``, and its ``(K,)`` values; the point after ``lr``, and its Φ."""

    x: Tensor
    values: Tensor
    centre: Tensor
    loss: float


def attempt(
    stencil: Stencil, model: QuadraticModel, curvature: Tensor, slack: float, radius: float
) -> Attempt[Trial]:
    """Run the step for the model's ``curvature`` with any damping, within ``radius``."""
    task = stencil.iterate.task
    x = trust_step(model.gradient, curvature, radius, model.limits())
    wanted = stencil.misfit - _OVERSHOOT * task.target
    if 0 < task.target < stencil.misfit and (gain := model.gain(x)) > wanted:
        # The first t at which t·slope − t²·(slope − gain) reaches what is wanted.
        slope = -float(model.gradient @ x)
        root = math.sqrt(max(slope**2 - 4 * (slope - gain) * wanted, 0.0))
        x = x * (2 * wanted / (slope + root))
    points = _points(stencil, model.offset(x)[None])
    runs = task.run(points.clone())
    losses = [runs.misfit(i) + task.problem.penalty.value(p) for i, p in enumerate(points)]
    # The full step judges the model, unless the one that ``lr`` makes of it goes uphill.
    actual = stencil.loss - losses[0 if losses[-1] < stencil.loss + slack else -1]
    trial = Trial(x, runs.values[0], points[-1].clone(), losses[-1])
    return Attempt(trial, float(x.norm()), model.gain(x), actual, slack)


def _points(stencil: Stencil, offsets: Tensor) -> Tensor:
    """The end of the full step, and of the step as ``lr`` scales it if that differs."""
    task = stencil.iterate.task
    if task.lr != 1 or task.rates is not None:
        rates = 1.0 if task.rates is None else task.rates.to(offsets)
        offsets = torch.cat([offsets, task.lr * rates * offsets])
    points, bounds = offsets + stencil.iterate.centre, task.problem.bounds
    if bounds is None:
        return points
    # A step that was cut to end on a bound must not miss it by round-off.
    reach = 8 * torch.finfo(points.dtype).eps * offsets.abs()
    points = torch.where(points - bounds.low <= reach, bounds.low, points)
    return torch.where(bounds.high - points <= reach, bounds.high, points)
