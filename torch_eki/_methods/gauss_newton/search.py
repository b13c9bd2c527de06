"""Step control: try a step, correct it for curvature, and keep or shorten it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._math.trust_region import Step
from torch_eki._methods.gauss_newton.corrections import Arc, refitted
from torch_eki._methods.gauss_newton.local import FAIR, GOOD, KEEP, Local, Trial

# Trial steps in one advance. The next advance goes on from the radius that is left.
_ATTEMPTS = 6
# The share of the promised gain that a correction must add to be worth a round.
_WORTH = 0.1


@dataclass(frozen=True)
class Outcome:
    """The end of a search.

    Attributes:
        trial: the point to move to, if any.
        radius: for the next search.
        easy: whether the first try did about as promised.
        failed: whether the model failed at any trial point.
    """

    trial: Trial | None
    radius: float
    easy: bool = False
    failed: bool = False


def search(local: Local, radius: float, eager: bool = False) -> Outcome:
    """Look for a lower point. If ``eager``, run the next members with the first try."""
    failures = 0
    for attempt in range(_ATTEMPTS):
        step, point = local.propose(radius)
        if point.equal(local.here.point):
            break
        trial = local.evaluate(point, eager and not attempt)
        if trial.loss == math.inf:
            failures += 1
            walled = _walled(local, point, radius) if failures == 2 else None
            local = walled or local
            radius = radius if walled else float(step.vector.norm()) / 2
            continue
        outcome = _judge(local, step, trial, radius)
        if outcome.trial is not None:
            easy = outcome.easy and not attempt
            return replace(outcome, easy=easy, failed=failures > 0)
        radius = outcome.radius
    return Outcome(None, radius, failed=failures > 0)


def _walled(local: Local, failed: Tensor, radius: float) -> Local | None:
    """Hold the parameters whose part of a failed step fails alone, if that helps.

    Shorter steps would only creep up to the edge of the model's domain, never along it.
    """
    move, model = failed - local.here.point, local.model
    if len(move) == 1:
        return None
    _, ok = model.run(model.snap(local.here.point + move.diag()))
    walled = replace(local, walls=move.sign() * ~ok)
    helps = not ok.all() and walled.promise(radius) > local.promise(radius / 4)
    return walled if helps else None


def _judge(local: Local, step: Step, trial: Trial, radius: float) -> Outcome:
    length = float(step.vector.norm())
    promised = local.quadratic.decrease(local.offset(trial.point))
    share = local.share(trial, promised)
    if share > GOOD:
        return Outcome(trial, max(radius, 2 * length), easy=True)
    harmless = trial.loss < local.here.loss + 2 * local.slack
    if local.narrow is None and promised < local.slack and harmless:
        return Outcome(trial, radius)  # One noisy run can say nothing about such a gain.
    fair = Outcome(trial, min(radius, 2 * length), easy=True)
    if share > FAIR and trial.response:
        return fair  # A correction would waste the members that have run.
    better = _corrected(local, step, trial, promised)
    return fair if share > FAIR and better.trial is trial else better


def _corrected(local: Local, step: Step, trial: Trial, promised: float) -> Outcome:
    length = float(step.vector.norm())
    other = refitted(local, trial, promised)
    if other and (share := local.share(other, promised)) > FAIR:
        return Outcome(other, length * (2 if share > GOOD else 1))
    arc, share = Arc.through(local, step, trial), local.share(trial, promised)
    to_beat = min(local.here.loss, trial.loss)
    if local.here.loss - arc.gain < to_beat - _WORTH * promised - local.slack / 2:
        other = arc.follow(to_beat)
        if other.loss < trial.loss:
            trial, share = other, local.share(other, arc.gain)
            if share > FAIR:
                return Outcome(trial, length * arc.reach * (2 if share > GOOD else 1))
    shorter = length * min(max(arc.reach, 0.25), 0.5)
    return Outcome(trial if share > KEEP else None, shorter)
