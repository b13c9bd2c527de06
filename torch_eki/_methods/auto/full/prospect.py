"""What a full step could still gain, and whether that is worth having."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_eki._methods.auto.full.search import Search

# A gain below this share of Φ moves the estimate by 1e-5 standard errors or so.
_NEGLIGIBLE = 1e-11
# In units of the scale: a step that is short enough to end on, and one that is nothing.
_SHORT, _NOTHING = 1e-4, 1e-13


@dataclass(frozen=True)
class Prospect:
    """The step to the minimum of the linear model, with no limit on its length.

    Attributes:
        loss: Φ now.
        gain: what the step promises.
        floor: what noise alone would promise at the minimum.
        length: the step's largest entry, in units of the scale.
    """

    loss: float
    gain: float
    floor: float
    length: float

    @classmethod
    def of(cls, search: Search) -> Prospect:
        """On the model that the search steps on."""
        loss, step = search.here.loss, search.quadratic.step(math.inf)
        gain = search.quadratic.decrease(step.vector)
        left = max(0.0, 1 - gain / loss) if loss else 0.0
        factors = search.plain.factors(step.moving)
        floor = search.linear.false_gain(factors, step.moving, search.scale, left)
        return cls(loss, gain, floor, float(step.vector.abs().max()))

    @property
    def vanishing(self) -> bool:
        """Whether Φ is falling to zero, so that the gain never becomes a small share."""
        return self.length < _NOTHING and self.gain >= self.loss / 2

    @property
    def negligible(self) -> bool:
        """Whether the step would change no digit that matters."""
        small = self.gain <= _NEGLIGIBLE * self.loss and self.length < _SHORT
        return small or self.length < _NOTHING

    @property
    def settled(self) -> bool:
        """Whether the gain is negligible, or no more than noise would fake."""
        return self.negligible or self.gain <= 3 * self.floor
