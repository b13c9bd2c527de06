"""The survey for a scalar loss, which shows no curvature without further runs.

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
from torch_eki._methods.subspace.site import Site
from torch_eki._methods.subspace.survey import Look, Survey
from torch_eki._methods.subspace.trust import trust_step

# A full quadratic in d directions takes d(d + 3)/2 runs.
_MOST_FITTED = 6
_SEARCHED = 4  # Where there are more.
_LEAST_ALIGNMENT = 1e-8  # Below this, a change in the gradient shows no curvature.


@dataclass(frozen=True)
class SketchSecant(State):
    """The BFGS estimate of the curvature, along the parameters that may move.

    Attributes:
        position, gradient: where the last survey was, and what it found.
    """

    position: Tensor
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def after(cls, last: SketchSecant | None, site: Site, survey: Survey) -> SketchSecant:
        """With a complete survey of the same data."""
        movable = site.movable
        position = site.centre[movable].double() / site.frame.scale[movable]
        gradient, curvature = survey.oriented()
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

    def suggestion(self, survey: Survey, radius: float) -> Tensor:
        """``(n,)``: the quasi-Newton step."""
        signs = survey.directions.signs()
        curvature = self.curvature * (signs * signs[:, None])
        return survey.offset(trust_step(survey.gradient, curvature, radius, survey.limits()))


def from_losses(
    look: Look, remembered: Tensor, secant: SketchSecant | None, radius: float
) -> tuple[Survey, SketchSecant | None]:
    """A quadratic in few directions. ``remembered`` and ``secant`` are of the same data."""
    site, directions = look.site, look.directions
    few = len(look.slopes) <= _MOST_FITTED
    survey = _fit(site, directions, look.misfit, look.slopes[:, 0], crossed=few)
    if few:
        return survey, None
    candidates = [survey.offset(survey.downhill())[None], remembered * site.inner]
    if directions.complete:
        known, secant = secant is not None, SketchSecant.after(secant, site, survey)
        if known:
            candidates.insert(0, secant.suggestion(survey, radius)[None])
    # Curvature shows best over about the length that the step will have.
    length = float(directions.lengths.mean())
    if len(remembered):
        length = max(length, min(radius, site.length(remembered[0])) / 2)
    basis = site.orthonormal(torch.cat(candidates)[:_SEARCHED]).mul_(length)
    rises = _rises(site, site.realise_(basis).clone(), look.misfit)
    ok = rises.isfinite()
    narrow = Directions(basis, torch.full_like(rises, length)).select(ok)
    return _fit(site, narrow, look.misfit, rises[ok], crossed=True), secant


def _fit(
    site: Site, directions: Directions, base: float, rises: Tensor, crossed: bool
) -> Survey:
    """A parabola along each row, and if ``crossed``, the terms between rows as well."""
    rows, bounds = directions.rows, site.problem.bounds
    # The third point lies opposite the second, or half way to it if a bound is there.
    t = rises.new_full((len(rows),), -1.0)
    if bounds is not None:
        t[[bool(bounds.violated((site.centre - row)[None]).any()) for row in rows]] = 0.5
    offsets = rows * t.to(rows)[:, None]
    i, j = torch.triu_indices(len(rows) * crossed, len(rows), 1, device=rows.device)
    if len(i):
        offsets = torch.cat([offsets, (rows[i] + rows[j]) / 2])
    others, between = _rises(site, offsets, base).split([len(rows), len(i)])
    bends = (2 * (others - t * rises) / (t * t - t)).nan_to_num(0.0)
    gradient = rises - bends / 2
    curvature = bends.diag()
    mixed = 4 * between - 2 * (gradient[i] + gradient[j]) - (bends[i] + bends[j]) / 2
    curvature[i, j] = curvature[j, i] = mixed.nan_to_num(0.0)
    curvature = semidefinite(curvature) if len(i) else curvature.abs()
    return Survey.of(site, directions, gradient, curvature)


def _rises(site: Site, offsets: Tensor, base: float) -> Tensor:
    """The loss above ``base`` at each offset, or NaN. It overwrites ``offsets``."""
    if not len(offsets):
        return offsets.new_zeros(0, dtype=torch.float64)
    runs = site.task.run(offsets.add_(site.centre))
    return torch.where(runs.ok, runs.values[:, 0] - base, torch.nan)
