"""The share of a batch's loss that a step may gain: the method's learning-rate schedule.

It is cut whenever a window of steps only goes back and forth, much as in Pflug's test of
stationarity. Windows grow with time, so the share falls like a power of time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._methods.protocol import Verdict
from torch_eki._methods.subspace import verdicts
from torch_eki._methods.subspace.stencil import Stencil

# The share of a batch's loss that a step gains by overfitting is about the number of
# directions that it uses over the number of informative samples. Steps diverge near 1/2.
_SHARE = 0.3
_SHORTEST, _GROWTH = 12, 3  # A window has so many steps, or one part in so many of the past.
# The squared distance covered, over the sum of squared steps, is 1 for a random walk.
_STATIONARY, _DRIFTING = 0.4, 2.0
_CUT = 0.4  # Of the share. Fitting it to the distance covered helped one problem of four.
_IDLE = 6  # Windows without improvement before a verdict: five sixths of the run.
_ALARMS = 8  # This many far worse batches in a row mean that the task has changed.


@dataclass(frozen=True)
class Window:
    """Sums over steps: of Φ − ``origin``, its square, |Φ|, predicted gains, squared lengths."""

    origin: float = 0.0
    steps: int = 0
    total: float = 0.0
    squares: float = 0.0
    size: float = 0.0
    gain: float = 0.0
    path: float = 0.0

    def plus(self, loss: float, gain: float, length: float) -> Window:
        """With one more step."""
        origin = self.origin if self.steps else loss
        sums = self.total + loss - origin, self.squares + (loss - origin) ** 2
        others = self.size + abs(loss), self.gain + max(gain, 0.0), self.path + length**2
        return Window(origin, self.steps + 1, *sums, *others)

    def moments(self) -> tuple[float, float]:
        """The mean and variance of one batch's loss."""
        offset = self.total / max(self.steps, 1)
        variance = max(self.squares - offset * self.total, 0.0) / max(self.steps - 1, 1)
        return self.origin + offset, variance


@dataclass(frozen=True)
class Annealing:
    """The share, and the evidence for changing it.

    Attributes:
        past: the steps before the current window, and ``anchor`` the centre at its start.
        idle: windows in a row that brought no clear improvement.
        stationary: whether the steps of the last one only undid one another.
        alarms: batches in a row that were 3 deviations worse than those of the last window.
    """

    share: float = _SHARE
    past: int = 0
    anchor: Tensor | None = None
    window: Window = Window()
    previous: Window = Window()
    idle: int = 0
    stationary: bool = False
    alarms: int = 0

    def after(self, stencil: Stencil, centre: Tensor, predicted: float) -> Annealing:
        """With one more step, which has ended at ``centre``."""
        iterate, (mean, variance) = stencil.iterate, self.previous.moments()
        # Long steps can raise the loss themselves, and must not earn longer ones by it.
        if self.share < _SHARE / 4 and stencil.loss > mean + 3 * variance**0.5:
            return (
                replace(self, alarms=self.alarms + 1) if self.alarms < _ALARMS else Annealing()
            )
        anchor = iterate.centre if self.anchor is None else self.anchor
        now = self.window.plus(stencil.loss, predicted, iterate.length(centre - iterate.centre))
        if now.steps < max(_SHORTEST, self.past / _GROWTH):
            return replace(self, anchor=anchor, window=now, alarms=0)
        fresh = Annealing(self.share, self.past + now.steps, previous=now, idle=self.idle)
        if not (self.previous.steps and now.path and now.size):
            return fresh
        level, scatter = now.moments()
        error = (scatter / now.steps + variance / self.previous.steps) ** 0.5
        improved = mean - level > max(2 * error, iterate.problem.settings.tol or 0.0)
        travel = iterate.length(centre - anchor) ** 2 / now.path
        stationary = travel < _STATIONARY and not (improved and mean - level > abs(level))
        share = _CUT * min(self.share, now.gain / now.size) if stationary else self.share
        idle = 0 if improved or travel > _DRIFTING else self.idle + 1
        return replace(fresh, share=share, idle=idle, stationary=stationary)

    def verdict(self) -> Verdict | None:
        """For a noisy model of fixed data: why further steps would not help, if so."""
        if self.idle < _IDLE:
            return None
        return verdicts.NOISE_LIMIT if self.stationary else verdicts.HIDDEN
