"""Levenberg-Marquardt steps: run one, and correct it if it falls short."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torch_eki._evaluation.errors import BudgetExhausted
from torch_eki._math.subproblem import norm
from torch_eki._methods.gauss_newton.corrections import (
    accelerated,
    anticipated,
    projected,
    refined,
)
from torch_eki._methods.gauss_newton.forward import Forward
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._methods.gauss_newton.trials import Plan, Trial
from torch_eki._parts.trust_region import FAIR, GOOD, Attempt, Outcome, search

# Trial steps in one advance. The next advance goes on from the radius that is left.
_TRIES = 6
# Further corrections of one step. They help noisy fits along valleys, as on NIST's Lanczos.
_REFINEMENTS = 3
# The lengths that idle workers try beside a step that the radius limits, as factors on it.
_OTHER_LENGTHS = (3.0, 1 / 3, 10.0, 0.6, 0.1, 1.7)


class Stepper:
    """Looks for a lower point with one linearisation.

    Args:
        forward: places the members for the next step, if the model's noise is slight.
        early: run those members in the same round as the first trial point, or as every
            one if rounds are to be filled.
        easy: whether the last step did as predicted.
        last: where that step began.
        thorough: whether to correct a step more than once.
    """

    def __init__(
        self,
        local: Local,
        forward: Forward | None = None,
        early: bool = False,
        easy: bool = False,
        last: Iterate | None = None,
        thorough: bool = False,
    ) -> None:
        self._local, self._forward, self._last = local, forward, last
        self._early, self._easy, self._filled = early, easy, local.model.slots > 1
        self._thorough, self._failures = thorough, 0

    def search(self, radius: float, tries: int = _TRIES) -> Outcome[Trial]:
        """Shorten the step until it lowers Φ."""
        outcome = search(self._attempt, radius, tries)
        made = outcome.accepted
        if made is None or not made.trial.plan.corrected:
            return outcome
        # The straight step has failed, so the old radius was too large.
        return replace(outcome, radius=made.length * (2 if made.ratio > GOOD else 1))

    def _attempt(self, radius: float) -> Attempt[Trial] | None:
        if not (plans := self._plans(radius)):
            return None
        attempts = self._run(plans)
        first, best = attempts[0], _best(attempts)
        if best.actual == -math.inf:
            self._failures += 1
            walled = self._failures == 2 and self._walled(first.trial, radius)
            return self._attempt(radius) if walled else best
        # A correction would waste members that have run.
        enough = FAIR if best.trial.differences else GOOD
        good = replace(best, predicted=first.predicted).ratio > enough
        if good or first.actual == -math.inf or first.undecided:
            return best
        made, self._easy = self._corrected(first, best), False
        return made

    def _plans(self, radius: float) -> list[Plan]:
        local, model = self._local, self._local.model
        step, point = local.propose(radius)
        proposals = [(step, point)]
        if self._filled and model.rates is None and not model.task.target:
            factors = [factor for factor in _OTHER_LENGTHS if factor < 1 or step.damping]
            proposals += [local.propose(factor * norm(step.vector)) for factor in factors]
        moves = {p.tobytes(): (s, p) for s, p in proposals if (p != local.here.point).any()}
        plans = [
            Plan(step, point, norm(step.vector), local.quadratic.decrease(local.offset(point)))
            for step, point in moves.values()
        ]
        if self._last is None or len(plans) < 2:
            return plans
        bent = [anticipated(local, plan, self._last) for plan in plans]
        return bent if bent[0] is plans[0] else [plans[0], *bent]

    def _corrected(self, first: Attempt[Trial], best: Attempt[Trial]) -> Attempt[Trial]:
        """Both corrections, in one round if rounds are to be filled, and else in turn."""
        local, forward = self._local, self._forward
        plans = [] if forward is None else projected(local, forward, first, self._easy)
        if plans and not self._filled:
            if (made := self._run(plans)[0]).ratio > FAIR:
                return made
            plans = []
        plans += accelerated(local, first, max(best.actual, 0))
        attempts = self._run(plans) if plans else []
        # Beside the 2n + 2 runs of central differences, further corrections are cheap.
        for _ in range(_REFINEMENTS if attempts and self._thorough else 0):
            if attempts[-1].ratio > GOOD or not (plans := refined(local, first, attempts[-1])):
                break
            attempts += self._run(plans)
        return _best([best, *attempts])

    def _run(self, plans: list[Plan]) -> list[Attempt[Trial]]:
        """One round: as many of the plans as fit, and members around the first ones."""
        local, model, forward = self._local, self._local.model, self._forward
        stencils, n = [], len(local.scale)
        if forward is not None and self._early:
            early = plans[: model.slots // (n + 1) if self._filled else 1]
            stencils = [forward.stencil(model, plan.point, local.scale) for plan in early]
        self._early &= self._filled
        plans = plans[: max(model.slots - n * len(stencils), 1)]
        points = [plan.point[None] for plan in plans] + [stencil.points for stencil in stencils]
        try:
            runs, attempts = model.run(np.concatenate(points)), []
        except BudgetExhausted as error:
            error.hope = model.parameters(plans[0].point)
            raise
        for row, plan in enumerate(plans):
            end, found = runs.iterate(row), None
            if row < len(stencils) and end.loss < math.inf:
                found = stencils[row].read(end.values, runs[len(plans) + row * n :][:n])
            actual = local.here.loss - end.loss
            # For an exact model, Φ never rises.
            slack = local.slack if forward is None or forward.floor or actual >= 0 else 0.0
            trial = Trial(plan, end, found)
            attempts.append(Attempt(trial, plan.length, plan.predicted, actual, slack))
        return attempts

    def _walled(self, failed: Trial, radius: float) -> bool:
        """Hold the parameters whose part of a failed step fails alone, if that helps.

        Shorter steps would only creep up to the edge of the model's domain, never along it.
        """
        local, model = self._local, self._local.model
        move = failed.end.point - local.here.point
        if len(move) == 1:
            return False
        fails = model.run(model.snap(local.here.point + np.diag(move))).losses == math.inf
        walled = replace(local, walls=np.sign(move) * fails)
        if fails.any() and walled.gain_within(radius) > local.gain_within(radius / 4):
            self._local = walled
        return self._local is walled


def continued(local: Local, slopes: Slopes, outcome: Outcome[Trial]) -> Outcome[Trial]:
    """Further steps on the same ``slopes``, with Broyden's update, while they clearly gain.

    Each costs a run or two, where new slopes for a noisy model cost 2n + 2.
    """
    model = local.model
    for _ in range(len(local.scale) if model.rates is None and not model.task.target else 0):
        made = outcome.accepted
        if made is None or made.actual < made.slack:
            break
        end = made.trial.end
        slopes = slopes.through(end.point - local.here.point, end.values - local.here.values)
        linear = Linearisation.of(model, end, slopes, local.linear.noise, 0 * end.values)
        local = Local(model, end, linear, local.scale)
        if local.gain < local.slack:
            break
        further = Stepper(local, thorough=True).search(outcome.radius, tries=2)
        if further.accepted is None or further.accepted.actual <= 0:
            break
        outcome = further
    return outcome


def _best(attempts: list[Attempt[Trial]]) -> Attempt[Trial]:
    """The longest fair step that has members, else the largest gain, else the shortest step.

    The largest gain alone would creep along the floor of a valley.
    """
    top = max(attempts, key=lambda made: made.actual)
    if top.actual <= -top.slack:
        return min(attempts, key=lambda made: (made.trial.plan.corrected, made.length))
    fair = [
        made
        for made in attempts
        if made.trial.differences and made.ratio > FAIR and made.actual >= FAIR * top.actual
    ]
    return max(fair or [top], key=lambda made: (made.length, made.actual))
