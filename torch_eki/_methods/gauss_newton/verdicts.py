"""Why a descent has ended, in words for the user."""

import math

import numpy as np

from torch_eki._math.subproblem import Mask
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.protocol import Verdict

HELD = Verdict(True, "Converged: every parameter is held where it is.")
AT_MINIMUM = Verdict(True, "Converged: a further step would gain nothing.")
CLOSE_ENOUGH = Verdict(True, "Converged: the gain that is left is not worth more runs.")
IN_NOISE = Verdict(
    True, "Converged: a further step would gain less than the model's own noise hides."
)
HIDDEN = Verdict(
    False,
    "Stalled: the model's own noise hides the effect of some parameters here, so the loss "
    "may be lower elsewhere. Try another start, a prior, or a less noisy model.",
)
BLOCKED = Verdict(
    False,
    "Stalled: the model fails just beyond x, where the loss would be lower. Bounds "
    "that keep the parameters in its domain would help.",
)
STUCK = Verdict(
    False,
    "Stalled: steps no longer gain what the slopes promise. The model may have a kink "
    "or a jump here, or the minimum may lie at infinity. Try another start or a prior.",
)


def within_noise(local: Local) -> Verdict:
    """The verdict on a fit that no longer finds a gain above the model's noise."""
    if local.quiet:
        return AT_MINIMUM
    informed = local.linear.whole or local.model.problem.penalty.active or local.fits
    return IN_NOISE if informed or not unexplained(local) else HIDDEN


def unexplained(local: Local) -> bool:
    """Whether the residuals hold more than noise.

    With a stated noise this is the χ² test at four deviations. Otherwise it is the test of
    Durbin and Watson, for a correlation of neighbours above a half.
    """
    model, here = local.model, local.here
    if model.problem.noise_given and model.squared:
        return 2 * here.misfit > len(here.values) + 4 * math.sqrt(2 * len(here.values))
    pull = model.pull(here.values)
    return bool(pull[1:] @ pull[:-1] > pull @ pull / 2)


def without_slope(local: Local, verdict: Verdict, plateau: Mask, inert: Mask) -> Verdict:
    """The verdict on a fit that has parameters on a ``plateau``, or without any effect.

    A parameter that runs off to infinity is no obstacle if the data are explained.
    """
    if (plateau | inert).all() and not local.fits:
        return Verdict(
            False,
            f"Stalled: the outputs do not respond to {_named(local, plateau | inert)} near "
            "x. Try another start or a larger spread.",
        )
    if plateau.any() and unexplained(local) and not local.fits:
        return Verdict(
            False,
            f"Stalled on a plateau: the loss is flat in {_named(local, plateau)} here, and may "
            "be lower elsewhere. Try another start, bounds or a prior.",
        )
    notes = [verdict.message]
    if plateau.any():
        notes.append(f"The loss is flat in {_named(local, plateau)} here.")
    if inert.any():
        notes.append(f"The outputs do not depend on {_named(local, inert)}.")
    return Verdict(verdict.converged, " ".join(notes))


def _named(local: Local, chosen: Mask) -> str:
    indices = local.model.free[np.flatnonzero(chosen)]
    names = ", ".join(f"parameter {local.model.problem.name(int(i))}" for i in indices[:5])
    return names + (f" and {len(indices) - 5} more" if len(indices) > 5 else "")
