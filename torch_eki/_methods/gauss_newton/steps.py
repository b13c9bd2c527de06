"""Levenberg-Marquardt steps: run one, and bend it with the valley if it falls short.

What the linear model missed at a trial point is the second derivative along the step. So
the geodesic acceleration (Transtrum and Sethna, arXiv 1201.5885) costs no further run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, Step, norm
from torch_eki._methods.gauss_newton.differences import Differences, Stencil
from torch_eki._methods.gauss_newton.forward import Forward
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._parts.trust_region import FAIR, GOOD, Attempt, Outcome, search

# Trial steps in one advance. The next advance goes on from the radius that is left.
_TRIES = 6
# Transtrum and Sethna's limit on the acceleration over the velocity.
_LONGEST_BEND = 0.75
# The lengths that idle workers try beside the step, as factors on it.
_OTHER_LENGTHS = (3.0, 1 / 3, 10.0, 0.6, 0.1, 1.7)


@dataclass(frozen=True)
class Trial:
    """A trial point, with the differences of any members that ran beside it."""

    iterate: Iterate
    step: Step
    differences: Differences | None = None
    corrected: bool = False


@dataclass(frozen=True)
class _Plan:
    step: Step
    point: Array
    length: float
    predicted: float


class Stepper:
    """Looks for a lower point with one linearisation.

    Args:
        forward: places the members for the next step, if the model's noise is slight.
        eager: run those members in the same round as the first trial point.
    """

    def __init__(
        self, local: Local, forward: Forward | None = None, eager: bool = False
    ) -> None:
        self._local, self._forward, self._eager = local, forward, eager
        self._filled = eager and local.model.slots > 1
        self._failures = 0

    def search(self, radius: float) -> Outcome[Trial]:
        """Shorten the step until it lowers Φ."""
        outcome = search(self._attempt, radius, _TRIES)
        made = outcome.accepted
        if made is None or not made.trial.corrected:
            return outcome
        return replace(outcome, radius=made.length * (2 if made.ratio > GOOD else 1))

    def _attempt(self, radius: float) -> Attempt[Trial] | None:
        plans = self._plans(radius)
        if not plans:
            return None
        made = self._run(plans)
        if made.actual == -math.inf:
            self._failures += 1
            walled = self._failures == 2 and self._walled(made.trial.iterate.point, radius)
            return self._attempt(radius) if walled else made
        unknowable = made.predicted < made.slack and made.actual > -2 * made.slack
        # A correction would waste members that have run.
        if made.ratio > (FAIR if made.trial.differences else GOOD) or unknowable:
            return made
        better = self._projected(made) or self._accelerated(made)
        return (
            made
            if better is made
            else replace(better, trial=replace(better.trial, corrected=True))
        )

    def _projected(self, made: Attempt[Trial]) -> Attempt[Trial] | None:
        """The trial with its straight parameters solved for afresh, if that is a fair step.

        In a·exp(b x), the best a changes by a factor for each step in b, which no parabola
        follows far. This is variable projection (Golub and Pereyra, 1973).
        """
        local, model, forward = self._local, self._local.model, self._forward
        if forward is None or model.rates is not None:
            return None
        trial, found, straight = made.trial.iterate, made.trial.differences, forward.straight
        if straight.all() or not straight.any():
            return None
        if found and (np.abs(local.offset(trial.point))[~straight] > 1).any():
            return None
        if found is None:
            axes = np.diag(forward.widths(model, trial.point, local.scale))
            stencil = Stencil.around(model, trial.point, axes[straight], 1)
            part = stencil.read(trial.values, model.run(stencil.points))
            changes = np.zeros((len(axes), len(trial.values)))
            axes[straight], changes[straight] = part.directions, part.first
        else:
            axes, changes = found.directions, found.first * straight[:, None]
        linear = Linearisation.of(model, trial, Slopes(axes, changes), 0.0)
        inner = Local(model, trial, linear, local.scale, held=~straight)
        if made.actual + inner.gain < FAIR * made.predicted:
            return None
        end = inner.point(inner.full_step.vector)
        again = self._run([_Plan(made.trial.step, end, made.length, made.predicted)])
        return again if again.ratio > FAIR else None

    def _plans(self, radius: float) -> list[_Plan]:
        local = self._local
        step, point = local.propose(radius)
        length, candidates = norm(step.vector), [(step, point)]
        if local.model.rates is None and not local.model.task.target:
            for factor in _OTHER_LENGTHS[: max(local.model.slots - 1, 0)]:
                if factor < 1 or step.damping:
                    candidates.append(local.propose(factor * length))
        plans = {
            point.tobytes(): _Plan(
                step, point, norm(step.vector), local.quadratic.decrease(local.offset(point))
            )
            for step, point in candidates
            if (point != local.here.point).any()
        }
        return list(plans.values())

    def _run(self, plans: list[_Plan]) -> Attempt[Trial]:
        """One round: the best of the plans, of which the first ones get members."""
        local, model, forward = self._local, self._local.model, self._forward
        stencils, n = [], len(local.scale)
        if forward is not None and (self._eager or self._filled):
            count = model.slots // (n + 1) if self._filled else 1
            stencils = [
                forward.stencil(model, plan.point, local.scale) for plan in plans[:count]
            ]
        plans, self._eager = plans[: max(model.slots - n * len(stencils), 1)], False
        points = [plan.point[None] for plan in plans] + [stencil.points for stencil in stencils]
        runs = model.run(np.concatenate(points))
        gains = local.here.loss - runs.losses[: len(plans)]
        # Members save a round, which is worth a somewhat smaller gain.
        bonus = np.where((np.arange(len(plans)) < len(stencils)) & (gains > 0), 1.25, 1)
        row = (
            int((gains * bonus).argmax())
            if gains.max() > 0
            else int(np.argmin([p.length for p in plans]))
        )
        iterate, plan, found = runs.iterate(row), plans[row], None
        if row < len(stencils) and iterate.loss < math.inf:
            first = len(plans) + row * n
            found = stencils[row].read(iterate.values, runs[first : first + n])
        actual = float(gains[row])
        slack = local.slack if forward is None or forward.floor or actual >= 0 else 0.0
        return Attempt(
            Trial(iterate, plan.step, found), plan.length, plan.predicted, actual, slack
        )

    def _accelerated(self, made: Attempt[Trial]) -> Attempt[Trial]:
        """Along the parabola t v + t² a, up to the lowest point that the model predicts."""
        local, model = self._local, self._local.model
        trial, step = made.trial.iterate, made.trial.step
        velocity, miss = local.offset(trial.point), local.miss(trial)
        bend = (velocity + local.correction(step, miss)).clip(local.plain.low, local.plain.high)
        bend -= velocity
        longest = min(1.0, _LONGEST_BEND * norm(velocity) / (norm(bend) or math.inf)) or 1.0
        t = longest * np.arange(1, 17)[:, None] / 16
        moves = (t * velocity + t**2 * bend) * local.scale
        values = local.here.values + local.linear.change(moves) + t**2 * miss
        gains = (
            local.here.loss - model.misfits(values) - model.penalties(local.here.point + moves)
        )
        best = int(gains.argmax())
        reach, gain = float(t[best, 0]), float(gains[best])
        # It must add a tenth of the predicted reduction to be worth a round.
        if not gain > max(made.actual, 0) + made.predicted / 10 + local.slack / 2:
            return made
        end = local.point(moves[best] / local.scale)
        bent = self._run([_Plan(step, end, reach * made.length, gain)])
        return bent if bent.actual > made.actual else made

    def _walled(self, failed: Array, radius: float) -> bool:
        """Hold the parameters whose part of a failed step fails alone, if that helps.

        Shorter steps would only creep up to the edge of the model's domain, never along it.
        """
        local, model = self._local, self._local.model
        move = failed - local.here.point
        if len(move) == 1:
            return False
        fails = model.run(model.snap(local.here.point + np.diag(move))).losses == math.inf
        walled = replace(local, walls=np.sign(move) * fails)
        along, short = walled.quadratic, local.quadratic
        if fails.any() and along.decrease(along.step(radius).vector) > short.decrease(
            short.step(radius / 4).vector
        ):
            self._local = walled
        return self._local is walled
