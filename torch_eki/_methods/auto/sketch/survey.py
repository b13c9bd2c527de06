"""Runs the model along the directions, and fits a quadratic to Φ in their span."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import quadratic, semidefinite
from torch_eki._methods.auto.sketch.directions import Directions, Site

# With a scalar loss, a full quadratic in d directions takes d(d + 3)/2 runs.
_MOST_FITTED = 6


@dataclass(frozen=True)
class Survey:
    """Φ near the centre, in coordinates x for which each direction has length 1.

    Attributes:
        directions: those whose runs succeeded.
        gradient: ``(d,)``.
        curvature: ``(d, d)``, positive semidefinite.
    """

    directions: Directions
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def of(
        cls, site: Site, directions: Directions, gradient: Tensor, curvature: Tensor
    ) -> Survey:
        """From the misfit's derivatives by the rows' weights. Adds the penalty."""
        penalty, lengths = site.problem.penalty, directions.lengths
        if penalty.active and len(lengths):
            gradient = gradient + directions.rows @ penalty.gradient(site.centre)
            curvature = curvature + penalty.curvature(directions.rows)
        return cls(
            directions, gradient / lengths, curvature / lengths / lengths[:, None]
        )

    def gain(self, x: Tensor) -> float:
        """The fall in Φ that the quadratic promises."""
        return -float(x @ self.gradient.addmv(self.curvature, x, alpha=0.5))

    def limits(self) -> Tensor | None:
        """``(2, d)``: the least and greatest x that the bounds are known to allow."""
        limits = self.directions.limits
        return None if limits is None else limits * self.directions.lengths

    def downhill(self) -> Tensor:
        """The negative gradient, without the entries that push against a bound."""
        if (limits := self.limits()) is None:
            return -self.gradient
        return -self.gradient * torch.where(
            self.gradient > 0, limits[0] < 0, limits[1] > 0
        )

    def offset(self, x: Tensor) -> Tensor:
        """``(n,)``: the change in the parameters."""
        rows = self.directions.rows
        return (x / self.directions.lengths).to(rows) @ rows


def from_outputs(site: Site, directions: Directions, runs: Runs) -> Survey:
    """The Kalman, or Gauss-Newton, model. ``runs`` are of the centre and each row's end."""
    slopes = runs.values[1:] - runs.values[0]
    if not runs.ok.all():
        directions, slopes = directions.select(runs.ok[1:]), slopes[runs.ok[1:]]
    if runs.kind == "residuals":
        gradient, curvature = slopes @ runs.values[0], slopes @ slopes.T
    else:
        gradient, curvature = quadratic(runs.loss, runs.values[0], slopes)
    return Survey.of(site, directions, gradient, curvature)


def from_losses(
    site: Site, directions: Directions, runs: Runs, remembered: Tensor, stride: float
) -> Survey:
    """The model for a scalar loss, which shows no curvature without further runs.

    Those go to the few directions that matter most: the estimated gradient, the same
    over each direction's own curvature, and the last steps. They reach ``stride`` or more.
    """
    directions = directions.select(runs.ok[1:])
    rises = runs.values[1:, 0][runs.ok[1:]] - runs.values[0, 0]
    base = float(runs.values[0, 0])
    if len(rises) <= _MOST_FITTED:
        return _fit(site, directions, base, rises, crossed=True)
    first = _fit(site, directions, base, rises, crossed=False)
    pull = first.downhill()
    bends = first.curvature.diagonal()
    rows = [first.offset(pull)[None]]
    if len(remembered) and bends.any():
        rows += [
            first.offset(pull / (bends + bends.median() / 100).clamp_min(1e-300))[None]
        ]
        pinned = site.pinned()
        rows += [
            remembered
            * (site.movable() if pinned is None else site.movable() & ~pinned)
        ]
    length = max(stride, float(directions.lengths.mean()))
    basis = site.orthonormal(torch.cat(rows)[:_MOST_FITTED])
    basis = site.realise_(basis * length)
    few = Directions(basis, rises.new_full((len(basis),), length))
    if not len(basis):
        return Survey(few, rises[:0], rises.new_zeros(0, 0))
    rises = _rises(site, basis.clone(), base)
    ok = rises.isfinite()
    return _fit(site, few.select(ok), base, rises[ok], crossed=True)


def _fit(
    site: Site, directions: Directions, base: float, rises: Tensor, crossed: bool
) -> Survey:
    """A parabola along each row, and if ``crossed``, the terms between rows as well."""
    rows, bounds = directions.rows, site.problem.bounds
    # The third point lies opposite the second, or half way to it if a bound is there.
    t = rises.new_full((len(rows),), -1.0)
    if bounds is not None:
        t[[bool(bounds.violated((site.centre - row)[None]).any()) for row in rows]] = (
            0.5
        )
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
    """The loss above ``base`` at each offset, and NaN where the run failed. Spoils ``offsets``."""
    if not len(offsets):
        return offsets.new_zeros(0, dtype=torch.float64)
    runs = site.task.run(offsets.add_(site.centre))
    return torch.where(runs.ok, runs.values[:, 0] - base, torch.nan)
