"""Whether a collapsing ensemble has reached a minimum."""

import math
from typing import Any

from torch import Tensor

from torch_eki._math import kalman
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.protocol import Verdict
from torch_eki._methods.survey import ROUND_OFF, Survey
from torch_eki._problem.problem import Problem

# Converged: a full step would gain this share of Φ, or change the parameters by as little.
_TOLERANCE = 1e-8
# A stated noise gives Φ a scale: ½ is one standard error. However small or large Φ is
# itself, the gain is then held against a value in this range.
_NOISE_SCALES = (1e-4, 1e2)
# A parameter below this share of its first spread counts as zero.
_NEAR_ZERO = 1e-4
# In a smooth model, the run at the mean is within this share of the runs' width from theirs.
_SMOOTH = 1e-2


def judge(
    found: Survey[Any], spectrum: Spectrum, loss: float, problem: Problem
) -> Verdict | None:
    """The verdict on the mean of the surveyed ensemble, at which Φ is ``loss``."""
    span = found.span
    if spectrum.largest == 0:
        return Verdict(False, "Stalled: all members give the same output.")
    precision = ROUND_OFF * found.precision
    tolerance = max(_TOLERANCE, precision)
    # The full test is costly, so first look for a cheap sign that it could pass.
    near = (
        found.collapsed
        or float(span.anomalies.norm()) < 1e3 * tolerance
        or kalman.least_gain(spectrum, span.anomalies)
        <= (problem.settings.tol or tolerance * max(loss, _NOISE_SCALES[0]))
    )
    if near and found.runs.kind != "scalar":
        exact = found.spectrum(found.penalty_rows(), math.inf)
        gain, step, rank = kalman.gauss_newton(exact, span.anomalies)
        scale = loss - _fixed_misfit(found)
        if problem.noise_given:
            scale = min(max(scale, _NOISE_SCALES[0]), _NOISE_SCALES[1])
        least_step = max(precision, _TOLERANCE**1.5) if problem.noise_given else tolerance
        least_gain = problem.settings.tol or tolerance * scale
        if gain <= least_gain or _is_short(found, step, least_step):
            return _at_minimum(rank, len(span.centre), problem)
    if found.collapsed:
        return Verdict(False, "Stalled: the ensemble has collapsed to round-off.")
    return None


def _fixed_misfit(found: Survey[Any]) -> float:
    """That of the outputs which no member changes."""
    values = found.runs.values
    if found.runs.kind != "residuals":
        return 0.0
    return 0.5 * float(values[0, (values == values[0]).all(0)].square().sum())


def _is_short(found: Survey[Any], step: Tensor, tolerance: float) -> bool:
    """For an exact fit, where a step always promises to gain all of Φ."""
    span, values = found.span, found.runs.values
    if step.norm() > tolerance or found.centre is None:
        return False
    directions = span.frame[:-1]
    size = span.centre.abs().maximum(_NEAR_ZERO * directions.norm(dim=0))
    if ((step.to(directions) @ directions).abs() > tolerance * size).any():
        return False
    # Noise passes for a steep slope in a narrow ensemble, and makes any step look short.
    mean = values.mean(0)
    width = (values - mean).norm() / len(values) ** 0.5
    return bool((found.centre - mean).norm() <= _SMOOTH * width)


def _at_minimum(rank: int, n: int, problem: Problem) -> Verdict:
    bounds = problem.bounds
    free = n if bounds is None else int((bounds.low < bounds.high).sum())
    if rank >= free:
        return Verdict(True, "Converged: the ensemble's mean is at a minimum.")
    cause = "Too few members span fewer than all"
    cause += "" if bounds is None else ", and so do members that all lie on a bound"
    return Verdict(
        False,
        f"Stalled at the minimum over the ensemble's span, which has {rank} of {free} "
        f"directions. {cause}; method='auto' searches every direction.",
    )
