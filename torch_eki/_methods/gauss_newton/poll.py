"""A look far along the parameters that show no slope, before a minimum is believed.

This is the poll step of pattern search (Torczon, 1997), on a ladder of step lengths. It
finds jumps, and the way off a plateau or a saddle. The other parameters are fitted anew at
each rung by the Jacobian, as in variable projection, which costs no run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_eki._math.subproblem import Array, Mask, Step, row_norms
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate, Round

# Not a round number, so that a start on the edge of a jump does not lead to other edges.
_FIRST_RUNG = 0.97
# Rungs in a round, each half the last. No cell of a uniform staircase falls between two.
_RUNGS = 5
_JOINT_MOVES = np.concatenate([np.logspace(-1, 0.5, 20), np.logspace(1, 3, 4)])


@dataclass(frozen=True)
class Poll:
    """What the poll has found.

    Attributes:
        lower: a point that is clearly lower, or None.
        responsive: ``(n,)``, the polled parameters that have an effect somewhere.
        errors: ``(2 n, n)``, rows to add to a root of the covariance. The first n hold, on
            the diagonal, the distance beyond which Φ is clearly higher on both sides, or 0
            if there is none. The others say how the refitted parameters follow.
    """

    lower: Iterate | None
    responsive: Mask
    errors: Array


class _Poller:
    def __init__(self, local: Local, weak: Mask, worth: float) -> None:
        self.local, self.weak, self.worth = local, weak, worth
        plain = local.plain
        self.others = Step(np.zeros(len(weak)), 0.0, ~weak & (plain.low < 0) & (plain.high > 0))
        self.visible = max(5 * local.linear.noise, 1e-3 * math.sqrt(local.variance))
        # For each run: the parameter that moved (−1 for several), and the refitted point and Φ.
        self.axes: list[int] = []
        self.points: list[Array] = []
        self.hopes: list[float] = []
        self.lower: Iterate | None = None
        self.least = local.here.loss - worth

    def run(self, axes: np.ndarray, points: Array) -> Mask:
        """Run points, and return which of them changed the values."""
        local, model = self.local, self.local.model
        points = model.snap(points)
        _, rows = np.unique(points, axis=0, return_index=True)
        rows = np.sort(rows[(points[rows] != local.here.point).any(1)])
        changed = np.zeros(len(points), dtype=bool)
        if not len(rows):
            return changed
        runs = self._noted(model.run(points[rows]))
        ok = runs.losses < math.inf
        changed[rows] = ok & (row_norms(runs.values - local.here.values) > self.visible)
        for row in np.flatnonzero(ok):
            point, values = runs.points[row], runs.values[row]
            move = local.correction(self.others, values - local.here.values) * local.scale
            end = model.snap(point + move)
            self.axes.append(int(axes[rows[row]]))
            self.points.append(end)
            self.hopes.append(
                model.iterate(end, values + local.linear.change(end - point)).loss
            )
        return changed

    def along(self, axes: np.ndarray, values: Array) -> Mask:
        """Set each parameter in ``axes`` to each of its ``(m, q)`` values in turn."""
        which = axes.repeat(values.shape[1])
        points = np.tile(self.local.here.point, (len(which), 1))
        points[np.arange(len(which)), which] = values.ravel()
        return self.run(which, points).reshape(values.shape)

    def confirm(self) -> None:
        """Run the few refitted points that promise to be lower than all so far."""
        rows = [row for row in np.argsort(self.hopes)[:3] if self.hopes[row] < self.least]
        if rows and self.others.moving.any():
            self._noted(self.local.model.run(np.array([self.points[row] for row in rows])))

    def errors(self) -> Array:
        """As in ``Poll``. Clearly higher means by two standard errors."""
        local, n = self.local, len(self.weak)
        errors, axes = np.zeros((2 * n, n)), np.array(self.axes)
        moves = np.reshape(self.points, (-1, n)) - local.here.point
        rises = np.array(self.hopes) - local.here.loss
        for axis in np.unique(axes[axes >= 0]):
            ends = []
            for distances in (moves[:, axis], -moves[:, axis]):
                side = (axes == axis) & (distances > 0)
                level = distances[side & (rises <= 2 * local.variance)].max(initial=0)
                if (beyond := side & (distances > level)).any():
                    ends.append(np.where(beyond, distances, math.inf).argmin())
            if len(ends) == 2:
                row = max(ends, key=lambda end: abs(moves[end, axis]))
                errors[axis, axis] = abs(moves[row, axis])
                errors[n + axis] = moves[row] * math.sqrt(local.variance / (2 * rises[row]))
        return errors

    def _noted(self, runs: Round) -> Round:
        if runs.losses[row := runs.losses.argmin()] < self.least:
            self.least, self.lower = float(runs.losses[row]), runs.iterate(int(row))
        return runs


def poll(local: Local, weak: Mask, reach: Array, origin: Array, worth: float) -> Poll:
    """Look for a point that is lower by ``worth``, and differs in the ``weak`` parameters.

    Args:
        reach: ``(n,)``, the length around which the ladder begins.
        origin: the start of the fit, in case the way here led onto the plateau.
    """
    poller, point = _Poller(local, weak, worth), local.here.point
    axes, responsive = np.flatnonzero(weak), np.zeros(len(weak), dtype=bool)
    reach = _FIRST_RUNG * reach
    if len(axes) > 1:
        # In a product at zero, no parameter has an effect alone.
        lengths = _JOINT_MOVES[:, None] * reach
        moves = lengths * (2 * local.model.uniform(*lengths.shape) - 1)
        moves[0] = origin - point
        felt = poller.run(np.full(len(moves), -1), point + moves * weak).any()
        if not felt and len(axes) > len(_JOINT_MOVES):
            axes = axes[:0]
    x, back = point[:, None], origin[:, None]
    rungs = 4 * reach[:, None] * np.outer(0.5 ** np.arange(_RUNGS), [1, -1]).ravel()
    # A rate that has run off lies many factors, rather than many steps, from where it acts.
    values = np.concatenate([back, x / 4, x / 16, x / 256, x + rungs], 1)
    changed = poller.along(axes, values[axes])
    responsive[axes] = changed.any(1)
    if len(inert := axes[~responsive[axes]]):
        # A start at zero says nothing of the units.
        factors = np.where(x == 0, 1e4, 6.0) ** np.arange(1, 9).repeat(2) * np.tile([4, -4], 8)
        values = x + reach[:, None] * np.where(x == 0, factors, factors.clip(-1e3, 1e3))
        responsive[inert] = poller.along(inert, values[inert]).any(1)
    while len(axes := axes[changed[:, -2:].any(1)]) and poller.lower is None:
        rungs = rungs * 0.5**_RUNGS
        changed = poller.along(axes, (x + rungs)[axes])
        changed &= (np.abs(rungs) > 1e-6 * reach[:, None])[axes]
    poller.confirm()
    return Poll(poller.lower, responsive, poller.errors())
