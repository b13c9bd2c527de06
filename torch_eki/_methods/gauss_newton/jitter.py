"""Noise that only a step can show.

The output of an adaptive solver is smooth between the points at which its steps change, so
narrow members see no noise. But their slopes then hold over a very short way only.
"""

import math

import numpy as np

from torch_eki._math.subproblem import Array, norm
from torch_eki._methods.gauss_newton.differences import Stencil
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._parts.noise import noise_level


def jitter(local: Local, other: Iterate, miss: Array | None, reach: Array) -> float:
    """The noise that a nearby point shows, or 0 if a smooth model would explain its values.

    Args:
        miss: what the slopes at ``other`` failed to predict here, if they are known. For a
            smooth model the two misses are equal, up to the third order.
        reach: ``(n,)``, a long move for each parameter.
    """
    model, here = local.model, local.here
    step, own, change = (
        other.point - here.point,
        local.miss(other),
        norm(other.values - here.values),
    )
    # Within a few standard errors, where the slopes decide the answer and its errors.
    if (
        np.abs(step / reach).max() > 0.03
        or not abs(other.loss - here.loss) < 5 * local.variance
    ):
        return 0.0
    level = noise_level(own[None], np.zeros((1, 1)) if miss is None else miss[None])
    explained = change / 4 if miss is None else max(change / 30, norm(own + miss) / 4)
    if level <= max(explained, 1e-3 * math.sqrt(local.variance)):
        return 0.0
    # A sharp bend looks the same, but only jitter gives way to a straight line further out.
    stencil = Stencil.around(model, here.point, 10 * step[None], 2)
    wide = stencil.read(here.values, model.run(stencil.points))
    first, second = norm(wide.first[0]), norm(wide.second[0])
    straight = wide.successes[0] == 1 and second < min(first / 2, 10 * level)
    return max(level, second / float(wide.second_error[0])) if straight else 0.0
