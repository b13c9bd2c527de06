"""The quadratic model of a scalar loss, which shows no curvature without further runs.

A second run along each direction gives an accurate gradient. Those for the curvature go
to the few directions that matter most, as in conjugate gradients.
"""

import torch
from torch import Tensor

from torch_eki._math.losses import semidefinite
from torch_eki._methods.subspace.directions import Directions
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.model import QuadraticModel
from torch_eki._methods.subspace.stencil import Stencil

# A full quadratic in d directions takes d(d + 3)/2 runs.
_MOST_FITTED = 6
_SEARCHED = 4  # Where there are more.


def from_losses(stencil: Stencil, past: Tensor, radius: float) -> QuadraticModel:
    """A quadratic in a few directions: the gradient, and the ``past`` steps on these data."""
    iterate, directions = stencil.iterate, stencil.directions
    few = len(stencil.slopes) <= _MOST_FITTED
    model = _fit(iterate, directions, stencil.misfit, stencil.slopes[:, 0], crossed=few)
    if few:
        return model
    candidates = torch.cat([model.offset(model.downhill())[None], past * iterate.inner])
    # Curvature shows best over about the length that the step will have.
    length = float(directions.lengths.mean())
    if len(past):
        length = max(length, min(radius, iterate.length(past[0])) / 2)
    basis = iterate.orthonormal(candidates[:_SEARCHED]).mul_(length)
    rises = _rises(iterate, iterate.realise_(basis).clone(), stencil.misfit)
    narrow = Directions(basis, torch.full_like(rises, length)).select(ok := rises.isfinite())
    return _fit(iterate, narrow, stencil.misfit, rises[ok], crossed=True)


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
