"""Slopes by central differences, for a model with noise or few digits.

Noise would drown a weak combination of parameters if each were probed alone. So the members
take the shape of the posterior: every direction changes the values by as much, unless the
model bends first. Near the minimum, rounds are averaged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, norm, row_norms, triangle
from torch_eki._methods.gauss_newton.differences import Differences, Stencil, inverse
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.model import Iterate, Model
from torch_eki._parts.noise import blended, noise_level

_TINY = 1e-300
# A member should change the values by their own size, and by this many times the noise.
_SIGNAL = 30
# The checks lie this far along a direction: far enough to see rounding and jitter as the
# members do, and so near that the parabola through those holds.
_CHECK = 0.2


@dataclass(frozen=True)
class Average:
    """The runs of recent rounds, pooled by least squares. Moving away discounts them.

    Attributes:
        point: where they hold.
        values: ``(K,)``, there.
        repeats: how many runs the values are worth.
        depth: how many rounds the slopes are worth.
    """

    point: Array
    values: Array
    slopes: Slopes
    repeats: float
    depth: float = 1.0

    def joined(self, new: Average, found: Differences, noise: float) -> Average:
        """With a new round, whose second differences tell how fast the slopes go stale."""
        move = (new.point - self.point) @ inverse(found.directions)
        # Even where no bend shows, a part of the noise may hide one.
        bends = found.bends(noise) / max(noise, _TINY) + 0.3
        depth = 1 / (1 / self.depth + float(bends.max() * (bends @ move**2)))
        if not depth > 0.05:
            return new
        old, fresh, weight = self.slopes, new.slopes, math.sqrt(depth / self.depth)
        units = np.maximum(np.abs(fresh.directions).max(0), _TINY)
        q, r = np.linalg.qr(np.concatenate([weight * old.directions, fresh.directions]) / units)
        changes = q.T @ np.concatenate([weight * old.changes, fresh.changes])
        slopes = Slopes(r * units, changes, fresh.complete)
        repeats = 1 / (1 / self.repeats + float(move @ move) / depth)
        carried, total = (
            self.values + slopes.predict(new.point - self.point),
            repeats + new.repeats,
        )
        values = new.values + (carried - new.values) * (repeats / total)
        return Average(new.point, values, slopes, total, depth + 1)


@dataclass(frozen=True)
class Central:
    """Where the members go, and what the last ones showed.

    Attributes:
        directions: ``(n, n)``.
        noise: the norm of one run's error.
        stiffness: ``(m, n)``, a root of the curvature that Gauss-Newton leaves out, as far
            as the second differences showed it.
        steady: whether no direction had to grow much.
    """

    directions: Array
    noise: float
    stiffness: Array
    steady: bool = False
    average: Average | None = None

    @classmethod
    def after(cls, found: Differences, size: float, scale: Array, noise: float) -> Central:
        """The directions that these differences call for, at values of norm ``size``."""
        goal = max(size, _SIGNAL * noise, _TINY)
        # The error of a central difference is about second² / first.
        tolerated = np.maximum(
            np.sqrt(noise * row_norms(found.first)), 3 * noise * found.second_error
        )
        bent = np.fmax(row_norms(found.second) / tolerated, 16 * (1 - found.successes) ** 2)
        # Rows whose Gram matrix is the new precision, in terms of the old directions. For
        # its bend, a direction grows at most 4 times in a round, and shrinks at most 10.
        limits = [
            triangle(found.first.T / goal),
            np.diag(np.sqrt(bent.clip(1 / 16, 100))),
            (found.directions / scale).T,
        ]
        _, values, axes = np.linalg.svd(np.concatenate(limits), full_matrices=False)
        directions = axes.T / values @ axes @ found.directions
        return cls(directions, noise, directions[:0], bool(values[-1] > 0.5))

    @classmethod
    def across(cls, jacobian: Array, limits: Array, noise: float) -> Central:
        """The directions in which a Jacobian gives a clear signal, within ``(n,)`` limits."""
        rows = np.concatenate([jacobian * limits / (_SIGNAL * noise), np.eye(len(limits))])
        _, values, axes = np.linalg.svd(rows, full_matrices=False)
        return cls(axes.T / values @ axes * limits, noise, axes[:0])

    def widths(self) -> Array:
        """``(n,)``: how far the members reach along each axis."""
        return row_norms(self.directions.T) / math.sqrt(len(self.directions))

    def linearise(
        self, model: Model, here: Iterate, scale: Array, floor: float
    ) -> tuple[Central, Linearisation, Iterate]:
        """Run the members. It also gives a better estimate of the values at the centre."""
        point, size = here.point, norm(here.values)
        probes = max(2, (model.slots - 2) // len(point))
        stencil = Stencil.around(model, point, self._fitted(model, point, scale), probes)
        rows = np.argsort(model.uniform(len(point)))[[0, -1]]
        shares = _CHECK * stencil.multiples[[0, 1], rows, None]
        checks = model.snap(point + shares * stencil.directions[rows])
        runs = model.run(np.concatenate([checks, stencil.points]))
        wild = 10 * max(size, _SIGNAL * self.noise)
        found = _tamed(stencil.read(here.values, runs[2:]), wild)
        expected = shares * found.first[rows] + shares**2 / 2 * found.second[rows]
        changes = runs.values[:2] - here.values
        usable = (runs.losses[:2] < math.inf) & _beyond_bend(found, rows, changes - expected)
        errors = (changes - expected)[usable]
        values = here.values + errors.sum(0) / (len(errors) + 1)
        found = _tamed(stencil.read(values, runs[2:]), wild)
        average = Average(point, values, Slopes.of(found), len(errors) + 1.0)
        slopes = row_norms(inverse(found.directions) @ found.first)
        noise = max(self._noise(errors, size), model.round_off(here, slopes), floor)
        if self.average is not None:
            average = self.average.joined(average, found, noise)
        here = model.iterate(point, average.values)
        variances = (errors**2).sum(0) / max(2 * len(errors), 1)
        linear = Linearisation.of(
            model, here, average.slopes, noise, variances, average.repeats
        )
        curvature = found.second @ model.pull(here.values)
        stiff = curvature > 3 * linear.loss_error * found.second_error
        stiffness = np.sqrt(curvature[stiff, None]) * inverse(found.directions).T[stiff]
        after = self.after(found, size, scale, noise)
        return replace(after, stiffness=stiffness, average=average), linear, here

    def _noise(self, errors: Array, size: float) -> float:
        if not len(errors):
            return self.noise
        level = noise_level(errors, 0 * errors)
        if self.average is None:
            return level
        # The noise may be in proportion to the residuals.
        past = self.noise * min(1.0, size / (norm(self.average.values) or math.inf))
        return blended(past, level, errors.size)

    def _fitted(self, model: Model, point: Array, scale: Array) -> Array:
        """The directions, with an axis of its own for each parameter near a bound."""
        directions = self.directions
        finest = np.maximum(model.finest(point), model.grain**2 * scale)
        # How far each parameter reaches with the others held.
        alone = np.nan_to_num(1 / row_norms(inverse(directions)), posinf=0.0)
        if (alone < finest / 2).any():  # Or rounding would make them dependent.
            directions = triangle(np.concatenate([directions, np.diag(finest)]))
        room = np.minimum(point - model.low, model.high - point)
        inner = room >= np.abs(directions).max(0) / 4
        if inner.all():
            return directions
        fitted = np.diag(np.maximum(alone, finest))
        fitted[np.ix_(inner, inner)] = triangle(directions[:, inner])
        return fitted


def _tamed(found: Differences, limit: float) -> Differences:
    """With the directions that bend by more than ``limit`` taken as failed."""
    second = row_norms(found.second)
    wild = (second > limit) & (second >= row_norms(found.first) / 2)
    return replace(found.without(wild), successes=found.successes * ~wild)


def _beyond_bend(found: Differences, rows: np.ndarray, errors: Array) -> np.ndarray:
    """Which checks are off by more than a third derivative of second² / first explains."""
    first, second = row_norms(found.first[rows]), row_norms(found.second[rows])
    explained = _CHECK * second**2 / np.maximum(np.maximum(first, second), _TINY)
    return (found.successes[rows] == 1) & (row_norms(errors) >= explained)
