"""The model for a scalar loss, which shows no curvature without further runs.

A second run along each direction gives an accurate gradient. Those for the curvature go
to the few directions that matter most, as in conjugate gradients.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.losses import semidefinite
from torch_eki._methods.protocol import State
from torch_eki._methods.subspace.directions import Directions
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.model import QuadraticModel, Stencil
from torch_eki._methods.subspace.trust import trust_step

# A full quadratic in d directions takes d(d + 3)/2 runs.
_MOST_FITTED = 6
_SEARCHED = 4  # Where there are more.
_LEAST_ALIGNMENT = 1e-8  # Below this, a change in the gradient shows no curvature.


@dataclass(frozen=True)
class BFGS(State):
    """The BFGS estimate of the curvature, along the parameters that may move.

    Attributes:
        position, gradient: where the last model was, and what it found.
    """

    position: Tensor
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def after(cls, last: BFGS | None, iterate: Iterate, model: QuadraticModel) -> BFGS:
        """With a complete model of the same data."""
        movable = iterate.movable
        position = iterate.centre[movable].double() / iterate.metric.scale[movable]
        gradient, curvature = model.oriented()
        if last is None or last.position.shape != position.shape:
            floor = curvature.diagonal().mean() / 100
            return cls(position, gradient, curvature.diagonal().clamp_min(floor).diag())
        step, change = position - last.position, gradient - last.gradient
        curvature, expected = last.curvature, last.curvature @ step
        if step @ change > _LEAST_ALIGNMENT * step.norm() * change.norm():
            curvature = curvature + change.outer(change) / (step @ change)
            if step @ expected > 0:
                curvature -= expected.outer(expected) / (step @ expected)
        return cls(position, gradient, curvature)

    def suggestion(self, model: QuadraticModel, radius: float) -> Tensor:
        """``(n,)``: the quasi-Newton step."""
        signs = model.directions.signs()
        curvature = self.curvature * (signs * signs[:, None])
        return model.offset(trust_step(model.gradient, curvature, radius, model.limits()))


def from_losses(
    stencil: Stencil, remembered: Tensor, secant: BFGS | None, radius: float
) -> tuple[QuadraticModel, BFGS | None]:
    """A quadratic in few directions. ``remembered`` and ``secant`` are of the same data."""
    iterate, directions = stencil.iterate, stencil.directions
    few = len(stencil.slopes) <= _MOST_FITTED
    model = _fit(iterate, directions, stencil.misfit, stencil.slopes[:, 0], crossed=few)
    if few:
        return model, None
    candidates = [model.offset(model.downhill())[None], remembered * iterate.inner]
    if directions.complete:
        known, secant = secant is not None, BFGS.after(secant, iterate, model)
        if known:
            candidates.insert(0, secant.suggestion(model, radius)[None])
    # Curvature shows best over about the length that the step will have.
    length = float(directions.lengths.mean())
    if len(remembered):
        length = max(length, min(radius, iterate.length(remembered[0])) / 2)
    basis = iterate.orthonormal(torch.cat(candidates)[:_SEARCHED]).mul_(length)
    rises = _rises(iterate, iterate.realise_(basis).clone(), stencil.misfit)
    ok = rises.isfinite()
    narrow = Directions(basis, torch.full_like(rises, length)).select(ok)
    return _fit(iterate, narrow, stencil.misfit, rises[ok], crossed=True), secant


def _fit(
    iterate: Iterate, directions: Directions, base: float, rises: Tensor, crossed: bool
) -> QuadraticModel:
    """A parabola along each row, and if ``crossed``, the terms between rows as well."""
    rows, bounds = directions.rows, iterate.problem.bounds
    # The third point lies opposite the second, or half way to it if a bound is there.
    t = rises.new_full((len(rows),), -1.0)
    if bounds is not None:
        t[[bool(bounds.violated((iterate.centre - row)[None]).any()) for row in rows]] = 0.5
    offsets = rows * t.to(rows)[:, None]
    i, j = torch.triu_indices(len(rows) * crossed, len(rows), 1, device=rows.device)
    if len(i):
        offsets = torch.cat([offsets, (rows[i] + rows[j]) / 2])
    others, between = _rises(iterate, offsets, base).split([len(rows), len(i)])
    bends = (2 * (others - t * rises) / (t * t - t)).nan_to_num(0.0)
    gradient = rises - bends / 2
    curvature = bends.diag()
    mixed = 4 * between - 2 * (gradient[i] + gradient[j]) - (bends[i] + bends[j]) / 2
    curvature[i, j] = curvature[j, i] = mixed.nan_to_num(0.0)
    curvature = semidefinite(curvature) if len(i) else curvature.abs()
    return QuadraticModel.of(iterate, directions, gradient, curvature)


def _rises(iterate: Iterate, offsets: Tensor, base: float) -> Tensor:
    """The loss above ``base`` at each offset, or NaN. It overwrites ``offsets``."""
    if not len(offsets):
        return offsets.new_zeros(0, dtype=torch.float64)
    runs = iterate.task.run(offsets.add_(iterate.centre))
    return torch.where(runs.ok, runs.values[:, 0] - base, torch.nan)
