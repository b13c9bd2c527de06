"""The model's own noise, from runs that a smooth model would let one predict.

A repeated run would show only random noise. A check, which is a run a little way off, also
shows rounded outputs, the jitter of an adaptive solver, and deterministic chaos. This is
the idea of Moré and Wild's ECnoise (Estimating computational noise, 2011).
"""

import math

import numpy as np

from torch_eki._math.subproblem import Array, norm

# The past counts as this many outputs, so that it steadies an estimate from very few.
_MEMORY = 4


def noise_level(observed: Array, expected: Array) -> float:
    """The norm of one run's error, from ``(m, K)`` changes at checks and their predictions.

    Each change holds the errors of two runs, its own and the centre's.
    """
    return norm((observed - expected).ravel()) / math.sqrt(2 * len(observed))


def blended(past: float, level: float, outputs: int) -> float:
    """A running estimate, after a new ``level`` that rests on so many ``outputs``."""
    weight = _MEMORY / (_MEMORY + outputs)
    return math.hypot(math.sqrt(weight) * past, math.sqrt(1 - weight) * level)


def moves_in_steps(observed: Array, expected: Array, round_off: float = 0.0) -> bool:
    """Whether most of the ``(K,)`` change that a check should show is wholly absent."""
    return norm(expected[observed == 0]) > max(norm(expected) / 2, 3 * round_off)


def stands_out(norms: Array, noise: Array | float, outputs: int) -> np.ndarray:
    """Which ``norms`` are more than ``noise`` of that norm would give by chance.

    The norm of K independent errors varies by 1/√(2K) of itself, and so does its estimate.
    The margin is five such deviations.
    """
    return norms > max(1.5, 1 + 5 / math.sqrt(outputs)) * noise
