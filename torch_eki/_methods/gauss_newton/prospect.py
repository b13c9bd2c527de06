"""What a full step could still gain, and whether that is worth having."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_eki._methods.gauss_newton.local import Local

# A gain below this share of Φ moves the estimate by 1e-5 standard errors or so.
_NEGLIGIBLE = 1e-11
# In units of the scale, a step that is short enough to end on.
_SHORT = 1e-4


@dataclass(frozen=True)
class Prospect:
    """The step to the minimum of the linear model, with no limit on its length.

    Attributes:
        loss: Φ now.
        gain: what the step promises.
        floor: what noise alone would promise at the minimum.
        length: the step's largest entry, in units of the scale.
        vanishing: whether Φ is falling to zero, and is below the rounding of the first.
    """

    loss: float
    gain: float
    floor: float
    length: float
    vanishing: bool

    @classmethod
    def of(cls, local: Local, first: float) -> Prospect:
        """On the model that steps are taken on. ``first`` is Φ at the start."""
        loss, step = local.here.loss, local.quadratic.step(math.inf)
        gain = local.quadratic.decrease(step.vector)
        left = max(0.0, 1 - gain / loss) if loss else 0.0
        factors = local.plain.factors(step.moving)
        floor = local.linear.false_gain(factors, step.moving, local.scale, left)
        length, precision = float(step.vector.abs().max()), local.model.precision
        tiny = loss <= precision**2 * first and length < 10 * precision**0.5
        return cls(loss, gain, floor, length, tiny and gain >= loss / 2)

    @property
    def negligible(self) -> bool:
        """Whether the step would change no digit that matters."""
        small = self.gain <= _NEGLIGIBLE * self.loss and self.length < _SHORT
        return small or self.vanishing

    @property
    def settled(self) -> bool:
        """Whether the gain is negligible, or no more than noise would fake."""
        return self.negligible or self.gain <= 3 * self.floor
