"""The last look before a verdict, at missing slopes, ripples and any run that was lower."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torch_eki._math.subproblem import Array
from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.curvature import Curvature
from torch_eki._methods.gauss_newton.descent import Descent
from torch_eki._methods.gauss_newton.filtering import WideLook
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.outlook import Outlook
from torch_eki._methods.gauss_newton.poll import Poll, poll
from torch_eki._methods.protocol import Verdict

# Polls in a row, after which the model is probed afresh.
_POLLS = 10


def conclude(
    descent: Descent, outlook: Outlook, verdict: Verdict, origin: Array
) -> tuple[Descent, Verdict, Array | None]:
    """The descent and its verdict after that look, and a point to go on from, if any."""
    local, weak = outlook.local, outlook.weak
    if not local.linear.complete:
        return replace(descent, curvature=None, linear=None), verdicts.BLOCKED, None
    worth = local.worth + 3 * local.slack
    descent, lower = _after_lowest_run(descent, local, worth)
    reach = np.maximum(descent.guess, np.abs(local.here.point))
    coarse = local.linear.noise_loss > local.variance / 10
    if lower is None and coarse and not descent.stepped:
        lower = _beyond_edge(descent, local, reach, origin, worth)
    if lower is None and _may_be_a_ripple(descent, local):
        descent, lower = _past_ripples(descent, outlook, worth)
    if lower is not None:
        return descent, verdict, lower
    if descent.stepped and coarse:
        descent, found = _over_steps(descent, outlook, reach, origin)
        verdict = verdicts.AT_MINIMUM if found.errors.diagonal().all() else verdict
    elif weak.any():
        found = poll(local, weak, reach, origin, worth)
    else:
        return descent, verdict, None
    if found.lower is not None:
        return descent, verdict, found.lower.point
    assert descent.curvature is not None
    curvature = replace(descent.curvature, polled=found.errors)
    inside = (local.plain.low < 0) & (local.plain.high > 0)
    flat = weak & inside & (found.errors.diagonal() == 0)
    if verdict.converged or flat.all():
        plateau, inert = flat & found.responsive, flat & ~found.responsive
        verdict = verdicts.without_slope(local, verdict, plateau, inert)
    return replace(descent, curvature=curvature), verdict, None


def way_out(descent: Descent, outlook: Outlook) -> Array | None:
    """A lower point, if the trust region has collapsed while the slopes promise a gain."""
    local = outlook.local
    if not local.gain > local.variance / 10 + local.slack:
        return None
    least = descent.here.loss - local.worth - 3 * local.slack
    return WideLook.of(local, outlook.reach).lower(least)


def _may_be_a_ripple(descent: Descent, local: Local) -> bool:
    """Whether the trust region has collapsed, or an exact model misses the stated noise."""
    judged = local.model.problem.noise_given and (descent.smooth or local.quiet)
    return not local.fits and (descent.hemmed or (judged and verdicts.unexplained(local)))


def _past_ripples(
    descent: Descent, outlook: Outlook, worth: float
) -> tuple[Descent, Array | None]:
    """The descent with its errors from wide slopes if need be, and any lower point."""
    look = WideLook.of(outlook.local, outlook.reach)
    if wide := look.without_ripples():
        descent = replace(descent, curvature=Curvature.of(wide, outlook.weak, descent.here))
    return descent, look.lower(descent.here.loss - worth)


def _after_lowest_run(
    descent: Descent, local: Local, worth: float
) -> tuple[Descent, Array | None]:
    """The descent, and the lowest run's point if the fit is to go on from there."""
    least, lowest = local.model.best
    # The lowest of many noisy runs is only the luckiest.
    if least < descent.here.loss - worth and local.slack < local.variance / 100:
        return descent, lowest
    if descent.smooth and local.linear.noise_loss > local.variance and not local.quiet:
        # Wide members can take a sharp bend for noise. Narrow ones go on from the best run.
        wide = descent.central is not None and not descent.jittery
        if wide and least < descent.first - local.variance / 10:
            return descent, lowest
        if least < descent.here.loss - local.variance / 10:
            return replace(descent, here=local.model.run(lowest[None]).iterate(0)), None
    return descent, None


def _beyond_edge(
    descent: Descent, local: Local, reach: Array, origin: Array, worth: float
) -> Array | None:
    """A lower point, if the start was on the edge of a step.

    The first probes then see noise, and a bend as narrow as themselves.
    """
    edged = descent.scale < 10 * local.model.precision**0.25 * descent.guess
    if local.size < local.linear.noise_loss or not edged.any():
        return None
    lower = poll(local, edged, reach, origin, worth).lower
    return None if lower is None else lower.point


def _over_steps(
    descent: Descent, outlook: Outlook, reach: Array, origin: Array
) -> tuple[Descent, Poll]:
    """Pattern search, where the outputs' steps are too coarse to be averaged away."""
    local, model = outlook.local, outlook.local.model
    every, here = local.plain.low < local.plain.high, model.run(model.best[1][None]).iterate(0)
    for _ in range(_POLLS):
        exact = replace(local, here=here, linear=replace(local.linear, noise=0.0))
        found = poll(exact, every, reach, origin, exact.worth)
        if found.lower is None:
            break
        here = found.lower
    # Somewhere else, what passed for steps may turn out to be slopes. To go back to where
    # this descent began would only repeat it.
    moved = len(every) > 1 and 0 < here.loss < local.here.loss - local.variance
    moved = moved and here.loss < descent.first - local.worth
    return replace(descent, here=here), replace(found, lower=here) if moved else found
