"""Slopes from the last n + 1 runs, so that a step costs one run.

This is the method of DFO-LS (Cartis and Roberts, arXiv 1710.11005): each trial point takes
the place of one member, and a run is spent on the members' geometry only when steps fail.
It serves while the gain is large. Differences then finish the fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, norm, row_norms
from torch_eki._methods.gauss_newton.curvature import Curvature
from torch_eki._methods.gauss_newton.differences import Stencil
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate, Model, natural_size
from torch_eki._methods.gauss_newton.probing import WIDE
from torch_eki._parts.trust_region import Attempt

# In units of the scale: the first members' distance, and the first radius along each axis.
# Half or twice these solve about as many in `benchmarks.thrift`. Noise doubles the first and
# cuts the second, since long steps on poor slopes cross into other basins.
_SPREAD, _RADIUS = 0.05, 0.5
# As in DFO-LS: a step has failed below this gain ratio, and a member is far at this many radii.
_FAILED, _FAR = 0.1, 2.0
# Differences take over once as many runs as their first round has have not gained this share.
_LARGE_GAIN = 0.1
# An advance gets about as far as one by differences, but `ask` repeats it for every run.
_MOST_RUNS = 10


@dataclass(frozen=True)
class Interpolation:
    """The estimate and n other members, through which the linear model passes.

    Attributes:
        points, values: ``(n, n)`` and ``(n, K)``, of the other members.
        scale: the unit in which each parameter's step is measured.
        radius: of the trust region, in those units.
        noise: the norm of one run's error, if it has been measured.
        mark: Φ after the last gain that was large.
        idle: the runs since then.
        astray: whether the last step failed, so that the geometry is in doubt.
        linear, curvature: from the present members, and from the last step.
    """

    here: Iterate
    points: Array
    values: Array
    scale: Array
    radius: float
    noise: float
    mark: float
    idle: int = 0
    astray: bool = False
    linear: Linearisation | None = None
    curvature: Curvature | None = None

    @classmethod
    def begin(
        cls,
        model: Model,
        point: Array,
        scale: Array,
        here: Iterate | None = None,
        noise: float = 0.0,
    ) -> Interpolation | None:
        """One member on each axis, or None unless all succeed and some show an effect."""
        spread = _SPREAD * (2 if noise else 1)
        members = Stencil.around(model, point, np.diag(spread * scale), 1).points
        runs = model.run(np.concatenate([point[None], members]) if here is None else members)
        if here is None:
            here, runs = runs.iterate(0), runs[1:]
        seen = row_norms(runs.values - here.values) > 2 * noise
        if max(here.loss, runs.losses.max()) == math.inf or not seen.any():
            return None
        radius = _RADIUS / (3 if noise else 1) * math.sqrt(len(point))
        return cls(here, runs.points, runs.values.copy(), scale, radius, noise, here.loss)

    @property
    def spent(self) -> bool:
        """Whether the gains have become too small to go on in this way."""
        return self.idle > natural_size(len(self.points))

    @property
    def _reach(self) -> float:
        """How far from the estimate a member belongs."""
        return max(self.radius, WIDE if self.noise else 0.0)

    def widths(self) -> Array:
        """``(n,)``: how far the members reach along each axis."""
        return np.abs(self.points - self.here.point).max(0)

    def advance(self, model: Model) -> Interpolation:
        """Several rounds of one run: a trial step, or a member in a better place."""
        state = self if self.linear else replace(self, linear=self._linearised(model))
        for _ in range(min(len(self.points) + 1, _MOST_RUNS)):
            assert state.linear is not None
            state = state._stepped(model, state.linear)
            state = replace(state, linear=state._linearised(model))
            if state.spent:
                break
        return state

    def _linearised(self, model: Model) -> Linearisation:
        here = self.here
        slopes = Slopes(self.points - here.point, self.values - here.values)
        return Linearisation.of(model, here, slopes, model.precision * norm(here.values))

    def _stepped(self, model: Model, linear: Linearisation) -> Interpolation:
        here, offsets = self.here, self.points - self.here.point
        local = Local(model, here, linear, self.scale)
        state = replace(
            self, curvature=Curvature.of(local, linear.flat(), here), idle=self.idle + 1
        )
        distances = row_norms(offsets / self.scale)
        step, point = local.propose(self.radius)
        length, predicted = norm(step.vector), local.quadratic.decrease(local.offset(point))
        if (self.astray or not predicted > 0) and distances.max() > _FAR * self._reach:
            return state._renewed(local, int(distances.argmax()))
        if not predicted > 0:
            return replace(state, idle=natural_size(len(offsets)) + 1)
        trial = model.run(point[None]).iterate(0)
        made = Attempt(trial, length, predicted, here.loss - trial.loss)
        radius = made.radius_after(self.radius)
        # Short steps that gain little never renew the far members, whose slopes mislead them.
        creeps = length < radius / 10 and made.actual < _LARGE_GAIN * abs(here.loss)
        radius /= 10 if creeps else 1
        state = replace(state, radius=radius, astray=creeps or made.ratio < _FAILED)
        if trial.loss == math.inf:
            return state
        # The member to give way is far off, or one whose loss leaves the others well spread.
        weights = (point - here.point) @ linear.scatter
        ends = row_norms(
            (self.points - (point if made.actual > 0 else here.point)) / self.scale
        )
        scores = np.abs(weights) * np.maximum(ends / radius, 1) ** 4
        if (
            made.actual > 0
            and abs(1 - weights.sum()) * max(length / radius, 1) ** 4 > scores.max()
        ):
            return state._marked(trial)
        return state._with(int(scores.argmax()), trial)

    def _renewed(self, local: Local, row: int) -> Interpolation:
        """With a far member moved to where its Lagrange polynomial is largest."""
        direction = local.linear.scatter[:, row] * self.scale
        direction *= self._reach / norm(direction)
        sides = [local.point(direction), local.point(-direction)]
        sizes = [abs((p - self.here.point) @ local.linear.scatter[:, row]) for p in sides]
        gains = [local.quadratic.decrease(local.offset(p)) for p in sides]
        side = np.argmax(gains if min(sizes) > 0.5 * max(sizes) else sizes)
        trial = local.model.run(sides[side][None]).iterate(0)
        if trial.loss == math.inf:
            return replace(self, radius=self.radius / 2, astray=False)
        return replace(self._with(row, trial), astray=False)

    def _with(self, row: int, trial: Iterate) -> Interpolation:
        """With the trial in place of a member, and the lower of it and the estimate first."""
        better, other = (
            (trial, self.here) if trial.loss < self.here.loss else (self.here, trial)
        )
        points, values = self.points.copy(), self.values.copy()
        points[row], values[row] = other.point, other.values
        return replace(self, points=points, values=values)._marked(better)

    def _marked(self, here: Iterate) -> Interpolation:
        scale = np.maximum(self.scale, np.abs(here.point - self.here.point))
        if here.loss < self.mark - _LARGE_GAIN * abs(self.mark):
            return replace(self, here=here, scale=scale, mark=here.loss, idle=0)
        return replace(self, here=here, scale=scale)
