"""Finite differences: members placed along directions, and the derivatives that they show."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from torch_eki._math.subproblem import Array, Mask, row_norms
from torch_eki._methods.gauss_newton.model import Model, Round
from torch_eki._parts.noise import stands_out


@dataclass(frozen=True)
class Differences:
    """How the values change along m directions: r(t) = r + t first + t² second / 2.

    Attributes:
        directions: ``(m, n)``, as they were after rounding and clipping.
        first, second: ``(m, K)``. Zero where too few runs succeeded to tell.
        first_error, second_error: ``(m,)``, their errors over that of a single run.
        successes: ``(m,)``, the share of each direction's probes that succeeded.
    """

    directions: Array
    first: Array
    second: Array
    first_error: Array
    second_error: Array
    successes: Array

    def updated(self, rows: Mask, other: Differences) -> Differences:
        """With the directions in the mask ``rows`` replaced by those of ``other``."""
        parts = [getattr(self, part.name).copy() for part in fields(self)]
        for values, part in zip(parts, fields(self), strict=True):
            values[rows] = getattr(other, part.name)
        return Differences(*parts)

    def without(self, rows: Mask) -> Differences:
        """With no change at all along the directions in the mask ``rows``."""
        if not rows.any():
            return self
        kept = ~rows[:, None]
        return replace(self, first=self.first * kept, second=self.second * kept)

    def sloped(self, noise: float) -> Mask:
        """``(m,)``: whether ``first`` is more than noise."""
        return stands_out(row_norms(self.first), noise * self.first_error, self.first.shape[1])

    def bends(self, noise: float) -> Array:
        """``(m,)``: the norm of ``second``, or 0 where noise could explain it."""
        norms = row_norms(self.second)
        return norms * stands_out(norms, noise * self.second_error, self.first.shape[1])


@dataclass(frozen=True)
class Stencil:
    """q probes along each of m directions from a centre.

    Attributes:
        directions: ``(m, n)``, turned and shortened so that the probes are in bounds.
        multiples: ``(q, m)``, how far along its direction each probe lies.
        points: ``(q m, n)``.
    """

    centre: Array
    directions: Array
    multiples: Array
    points: Array

    @classmethod
    def around(cls, model: Model, centre: Array, directions: Array, probes: int) -> Stencil:
        """On both sides of the centre where the bounds allow, else on the roomier."""
        order = np.arange(probes)[:, None] / probes
        # Unequal on the two sides, or the bend of an odd function would go unseen.
        multiples = (1 - 0.4 * order) * np.ones(len(directions))
        multiples[1::2] *= -1
        if model.problem.bounds is not None:
            ahead, behind = _room(model, centre, directions), _room(model, centre, -directions)
            length = np.where(ahead >= behind, ahead, -behind)
            directions = directions * length[:, None]
            back = np.minimum(ahead, behind) / np.abs(length)
            multiples[1::2] *= np.minimum(back / 0.8, 1)
            multiples = np.where(back >= 0.2, multiples, 1 - order)
        points = model.snap(centre + multiples[..., None] * directions)
        return cls(centre, directions, multiples, points.reshape(-1, len(centre)))

    def read(self, values: Array, runs: Round) -> Differences:
        """From the centre's values and the runs of ``points``."""
        probes, count = self.multiples.shape
        ok = (runs.losses < math.inf).reshape(probes, count)
        first, second = _weights(self.multiples * ok)
        offsets = (self.points - self.centre).reshape(probes, count, -1)
        changes = (runs.values - values).reshape(probes, count, -1)
        moved = np.einsum("qm,qmn->mn", first, offsets)
        seen = moved.any(1)
        if probes == 1:  # In place, since there may be millions of outputs.
            changes *= first[..., None]
            rises, bends = changes[0], np.zeros(changes.shape[1:])
        else:
            rises, bends = (np.einsum("qm,qmk->mk", w, changes) for w in (first, second))
        return Differences(
            np.where(seen[:, None], moved, self.directions),
            rises,
            bends,
            np.where(seen, _error(first), 1.0),
            _error(second),
            ok.sum(0) / probes,
        )


def _room(model: Model, centre: Array, directions: Array) -> Array:
    """``(m,)``: how much of each direction fits inside the bounds, up to all of it."""
    gap = np.where(directions > 0, model.high - centre, model.low - centre)
    return np.where(directions != 0, gap / directions, 1.0).min(1).clip(0, 1)


def _weights(t: Array) -> tuple[Array, Array]:
    """Least-squares weights for a line or parabola through zero. A t of 0 is left out."""
    squares = t * t
    s2 = squares.sum(0)
    line = t / (s2 + (s2 == 0))
    if len(t) == 1:
        return line, 0 * t
    s3, s4 = (squares * t).sum(0), (squares * squares).sum(0)
    curved, determinant = (t != 0).sum(0) > 1, s2 * s4 - s3 * s3
    first = np.where(curved, (s4 * t - s3 * squares) / determinant, line)
    return first, np.where(curved, 2 * (s2 * squares - s3 * t) / determinant, 0.0)


def _error(weights: Array) -> Array:
    return np.sqrt((weights * weights).sum(0) + weights.sum(0) ** 2)


def inverse(directions: Array) -> Array:
    """The inverse of n directions, whatever their lengths and the parameters' units."""
    diagonal = directions.diagonal()
    if np.count_nonzero(directions) == np.count_nonzero(diagonal) == len(diagonal):
        return np.diag(1 / diagonal)
    units = np.abs(directions).max(0)
    units[units == 0] = 1
    lengths = row_norms(directions / units)
    lengths[lengths == 0] = 1
    return np.linalg.pinv(directions / units / lengths[:, None]) / units[:, None] / lengths
