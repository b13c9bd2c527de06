"""A model of a loss with kinks: the loss itself, of outputs that are linear in the step.

Its minimum is the step of Osborne and Watson (1971). BFGS finds it despite the kinks, if its
line search asks only for the weak Wolfe conditions (Lewis and Overton, 2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_eki._math.subproblem import Array, LeastSquares, Step, norm

# From a point to the value and the gradient there.
Function = Callable[[Array], tuple[float, Array]]

# The line search's constants, as Lewis and Overton have them.
_ARMIJO, _WOLFE, _BISECTIONS = 1e-4, 0.5, 30
# At a kink, BFGS gains about a digit in every few iterations for each variable.
_ITERATIONS_EACH = 30


@dataclass(frozen=True)
class Composite(LeastSquares):
    """The model ``rise``, which is zero at zero. The sum of squares only gives its shape.

    Attributes:
        tolerance: a gain that is too small to look for.
    """

    rise: Function
    tolerance: float

    def decrease(self, step: Array) -> float:
        return -self.rise(step)[0]

    def step(self, radius: float) -> Step:
        """The part of the way to the minimum that lies within ``radius``."""
        length = norm(self._least.vector)
        share = radius / length if length > radius else 1.0
        return replace(self._least, vector=share * self._least.vector)

    @cached_property
    def _least(self) -> Step:
        moving = self.low < self.high
        factors = self.factors(moving)
        axes = np.zeros((len(factors.values), len(moving)))
        axes[:, moving] = factors.right / factors.values[:, None]

        def whitened(along: Array) -> tuple[float, Array]:
            step = along @ axes
            inside = step.clip(self.low, self.high)
            value, gradient = self.rise(inside)
            # An exact penalty leads back into the box, where clipping alone would be flat.
            outside, pull = step - inside, np.abs(gradient)
            gradient = np.where(outside == 0, gradient, pull * np.sign(outside))
            return value + float(pull @ np.abs(outside)), axes @ gradient

        # Zero may lie exactly on kinks, where a gradient need not lead downhill.
        start = -self.residuals @ factors.left
        for _ in range(_BISECTIONS):
            if whitened(start)[0] < math.inf:
                break
            start = start / 2
        step = (bfgs(whitened, start, self.tolerance) @ axes).clip(self.low, self.high)
        if not self.decrease(step) > 0:
            step = np.zeros(len(step))
        return Step(step, 0.0, (self.low < step) & (step < self.high))


def bfgs(function: Function, start: Array, tolerance: float) -> Array:
    """``(n,)``: the lowest point found from ``start``, for a curvature of about 1.

    It ends once n + 1 iterations in a row have gained less than ``tolerance`` each.
    """
    n = len(start)
    point, inverse, idle = start, np.eye(n), 0
    value, gradient = function(point)
    for _ in range(_ITERATIONS_EACH * n):
        found = _line_search(function, point, -inverse @ gradient, value, gradient)
        if found is None:
            break
        step, lower, steeper = found
        idle = idle + 1 if value - lower < tolerance else 0
        change = steeper - gradient
        point, value, gradient = point + step, lower, steeper
        if idle > n:
            break
        turn = np.eye(n) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return point


def _line_search(
    function: Function, point: Array, direction: Array, value: float, gradient: Array
) -> tuple[Array, float, Array] | None:
    """A step that goes down and flattens the slope, with the value and gradient at its end."""
    slope, short, long, length = gradient @ direction, 0.0, math.inf, 1.0
    for _ in range(_BISECTIONS if slope < 0 else 0):
        end, steeper = function(point + length * direction)
        if not end < value + _ARMIJO * length * slope:
            long = length
        elif steeper @ direction < _WOLFE * slope:
            short = length
        else:
            return length * direction, end, steeper
        length = (short + long) / 2 if long < math.inf else 2 * short
    return None
