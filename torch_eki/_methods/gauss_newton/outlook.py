"""The convergence test applied to one linearisation: what is left to gain, and is it real?"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_eki._math.subproblem import Array, Mask
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._parts.convergence import Progress, negligible


@dataclass(frozen=True)
class Outlook:
    """The full step of ``local``, seen against the descent so far.

    Attributes:
        scale: ``(n,)``, against which the step is short or long.
        reach: ``(n,)``, a long move for each parameter.
        first: Φ where the descent began.
        progress: with this iteration.
    """

    local: Local
    scale: Array
    reach: Array
    first: float
    progress: Progress

    @cached_property
    def weak(self) -> Mask:
        """``(n,)``: the parameters whose slope says nothing."""
        return self.local.weak(self.reach)

    @property
    def whole(self) -> bool:
        """Whether the slopes resolve every combination of the other parameters."""
        local = self.local
        moving = ~self.weak & (local.plain.low < local.plain.high)
        needed = min(int(moving.sum()), len(local.here.values))
        return len(local.linear.basis) >= needed or local.model.problem.penalty.active

    @cached_property
    def length(self) -> float:
        """The step's largest entry, in units of the scale."""
        local = self.local
        return float(np.abs(local.full_step.vector * local.scale / self.scale).max())

    @property
    def settled(self) -> bool:
        """Whether the predicted gain is negligible, or no more than noise would fake."""
        local, problem = self.local, self.local.model.problem
        # A long step changes digits, however little it gains.
        short = bool(problem.settings.tol) or self.length < 1e-4
        small = short and local.gain <= negligible(local.size, problem)
        return (
            small or self._five_digits() or local.gain <= 3 * local.false_gain or self.vanishing
        )

    def _five_digits(self) -> bool:
        """With several workers, rounds are what costs, and none is spent on a sixth digit."""
        local, step = self.local, self.local.full_step.vector * self.local.scale
        if not local.model.parallel or local.gain > local.worth / 10:
            return False
        return bool((np.abs(step) <= 2e-5 * np.abs(local.here.point)).all())

    @property
    def vanishing(self) -> bool:
        """Whether Φ is falling to zero, where no gain is ever small beside it.

        At a singular root it falls steadily, and may stop at the rounding of its first value.
        A fall by leaps may still end at an answer that is far smaller than the start, so
        it is measured against the data, if they are smaller than the first residuals.
        """
        local, past = self.local, self.progress.losses
        loss, precision = local.here.loss, local.model.precision
        steady = len(past) == 3 and loss > 1e-6 * past[0]
        size = local.model.problem.magnitude
        first = min(self.first, size * size) if size and not steady else self.first
        least = first * ((100 * precision) ** 2 if steady else precision**10)
        return 0 <= loss <= min(least, 2 * local.gain) and self.length < 100 * precision**0.5

    @property
    def close_enough(self) -> bool:
        """Whether steps crawl, and the gain is statistically nothing.

        The slope of a weak parameter is believed only as far as its reach.
        """
        local = self.local
        if not self.progress.crawling(local.worth, local.slack):
            return False
        limit, free = np.where(self.weak, self.reach / local.scale, math.inf), local.quadratic
        near = replace(
            free, low=np.maximum(free.low, -limit), high=np.minimum(free.high, limit)
        )
        return near.decrease(near.step(math.inf).vector) <= local.worth

    @property
    def doubtful(self) -> bool:
        """Whether wider members might find a gain that these cannot resolve."""
        local = self.local
        if local.fits or self.vanishing:
            return False
        free = local.quadratic if local.kinked else local.plain
        gain = max(free.decrease(free.step(math.inf).vector), local.false_gain)
        return not self.whole or gain > (local.model.problem.settings.tol or local.worth / 100)
