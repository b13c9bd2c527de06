"""Two ways back to the floor of a curved valley, after a straight step has left it."""

import math
from dataclasses import replace

import numpy as np

from torch_eki._math.subproblem import norm
from torch_eki._methods.gauss_newton.differences import Stencil
from torch_eki._methods.gauss_newton.forward import Forward
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._methods.gauss_newton.trials import Plan, Trial
from torch_eki._parts.trust_region import FAIR, Attempt

# Transtrum and Sethna's limit on the acceleration over the velocity.
_LONGEST_BEND = 0.75


def accelerated(local: Local, made: Attempt[Trial], to_beat: float) -> list[Plan]:
    """Geodesic acceleration (Transtrum and Sethna, arXiv 1201.5885), if it is worth a round.

    What the linear model missed at the trial point is the second derivative along the step.
    That gives the parabola t v + t² a at no run, and the plan is its lowest point.
    """
    model, here, step = local.model, local.here, made.trial.plan.step
    velocity, miss = local.offset(made.trial.end.point), local.miss(made.trial.end)
    bend = local.correction(step, miss)
    bend = (velocity + bend).clip(local.plain.low, local.plain.high) - velocity
    longest = _LONGEST_BEND * norm(velocity) / max(norm(bend), _LONGEST_BEND * norm(velocity))
    t = longest * np.arange(1, 17)[:, None] / 16
    moves = (t * velocity + t**2 * bend) * local.scale
    values = here.values + local.linear.change(moves) + t**2 * miss
    gains = here.loss - model.misfits(values) - model.penalties(here.point + moves)
    best = int(gains.argmax())
    if not gains[best] > to_beat + made.predicted / 10 + local.slack / 2:
        return []
    end, length = local.point(moves[best] / local.scale), float(t[best, 0]) * made.length
    return [Plan(step, end, length, float(gains[best]), corrected=True)]


def refined(local: Local, straight: Attempt[Trial], bent: Attempt[Trial]) -> list[Plan]:
    """The ``bent`` step corrected again, as in the chord method, while that converges."""
    plan, end = bent.trial.plan, bent.trial.end
    if end.loss == math.inf:
        return []
    ahead = local.offset(straight.trial.end.point) * plan.length / straight.length
    point = local.point(ahead + local.correction(plan.step, local.miss(end)))
    move = point - end.point
    hope = local.model.iterate(point, end.values + local.linear.change(move)).loss
    shrinking = norm(move / local.scale) <= norm(local.offset(end.point) - ahead) / 2
    pays = hope < min(end.loss, local.here.loss) - FAIR * plan.predicted
    return [replace(plan, point=point)] if shrinking and pays else []


def anticipated(local: Local, plan: Plan, last: Iterate) -> Plan:
    """A plan bent beforehand, by the second derivative along the step from ``last``.

    This is the tensor model of Bouaricha and Schnabel (1998), with one past point.
    """
    back, velocity = local.offset(last.point), local.offset(plan.point)
    bend = local.correction(
        plan.step, local.miss(last) * (velocity @ back / (back @ back)) ** 2
    )
    if not norm(bend) <= _LONGEST_BEND * norm(velocity):
        return plan
    return replace(plan, point=local.point(velocity + bend))


def projected(local: Local, forward: Forward, made: Attempt[Trial], wary: bool) -> list[Plan]:
    """Variable projection (Golub and Pereyra, 1973), if it promises a fair step.

    The parameters along which the model is straight are solved for afresh at the trial
    point. In a·exp(b x), the best a changes by a factor for each step in b, which no
    parabola follows far. Until a valley has shown itself it is ``wary`` of steps beyond the
    scale, which may have crossed into another basin.
    """
    model, straight = local.model, forward.bend == math.inf
    end, found = made.trial.end, made.trial.differences
    if model.rates is not None or straight.all() or not straight.any():
        return []
    if wary and np.abs(local.offset(end.point))[~straight].max() > 1:
        return []
    if found is None:
        if model.slots > 1:  # Its members would take a round of their own.
            return []
        axes = np.diag(forward.widths(model, end.point, local.scale))
        stencil = Stencil.around(model, end.point, axes[straight], 1)
        part = stencil.read(end.values, model.run(stencil.points))
        changes = np.zeros((len(axes), len(end.values)))
        axes[straight], changes[straight] = part.directions, part.first
    else:
        axes, changes = found.directions, found.first * straight[:, None]
    linear = Linearisation.of(model, end, Slopes(axes, changes), 0.0)
    inner = Local(model, end, linear, local.scale, held=~straight)
    if not FAIR * made.predicted <= made.actual + inner.gain < math.inf:
        return []
    point = inner.point(inner.full_step.vector)
    return [Plan(made.trial.plan.step, point, made.length, made.predicted, corrected=True)]
