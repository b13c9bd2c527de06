"""Whether training gets anywhere, judged over windows of steps that grow with time.

The verdict sets the share of a batch's loss that a step may gain. It falls like a power of
time once steps only chase the noise, and so plays the part of a learning-rate schedule.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._methods.protocol import State
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._methods.subspace.model import Stencil
from torch_eki._methods.subspace.search import Trial

# The share of a batch's loss that a step gains by overfitting is about the number of
# directions that it uses over the number of informative samples. Steps diverge near 1/2.
_SHARE = 0.3
_SHORTEST = 12
_GROWTH = 3  # A window is one part in this of the past.
_CUT, _DEEPEST_CUT = 0.6, 0.25
# The squared distance covered, over the sum of squared steps, is 1 for a random walk.
_CIRCLING, _DRIFTING = 0.4, 2.0
# Overfitting costs other batches about half of a step's gain. Once a whole window earns
# less than half of that, shorter steps are worth more than further long ones.
_WORTHWHILE = 0.25
_ALARMS = 8  # This many far worse batches in a row mean that the task has changed.


@dataclass(frozen=True)
class Window(State):
    """Sums over consecutive steps.

    Attributes:
        mean, scatter, size: the losses' mean, squared deviations and magnitudes.
        gain, path: the promised gains and the squared lengths.
    """

    steps: int = 0
    mean: float = 0.0
    scatter: float = 0.0
    size: float = 0.0
    gain: float = 0.0
    path: float = 0.0

    @property
    def variance(self) -> float:
        """Of one batch's loss."""
        return self.scatter / max(self.steps - 1, 1)

    def plus(self, loss: float, trial: Trial) -> Window:
        """With one more step."""
        mean = self.mean + (loss - self.mean) / (self.steps + 1)
        return Window(
            self.steps + 1,
            mean,
            self.scatter + (loss - self.mean) * (loss - mean),
            self.size + abs(loss),
            self.gain + max(trial.predicted, 0.0),
            self.path + trial.length**2,
        )


@dataclass(frozen=True)
class Annealing(State):
    """The share, and the evidence for changing it.

    Attributes:
        past: the steps before the current window.
        anchor: the centre at the start of that window.
        idle: windows in a row that brought no clear improvement.
        circling: whether the steps of the last one only undid one another.
        alarms: batches in a row that were far worse than those of the last window.
    """

    share: float = _SHARE
    past: int = 0
    anchor: Tensor | None = None
    window: Window = Window()
    previous: Window = Window()
    idle: int = 0
    circling: bool = False
    alarms: int = 0

    def after(self, stencil: Stencil, trial: Trial) -> Annealing:
        """With one more step."""
        # Long steps can raise the loss themselves, and must not earn longer ones by it.
        usual = self.previous.mean + 3 * self.previous.variance**0.5
        alarms = (self.alarms + 1) * (self.share < _SHARE / 4 and stencil.loss > usual)
        if alarms >= _ALARMS:
            return Annealing()
        if alarms:  # Kept out of the window, which would come to take them for usual.
            return replace(self, alarms=alarms)
        anchor = stencil.iterate.centre if self.anchor is None else self.anchor
        window = self.window.plus(stencil.loss, trial)
        schedule = replace(self, anchor=anchor, window=window, alarms=0)
        if window.steps < max(_SHORTEST, self.past / _GROWTH):
            return schedule
        if self.previous.steps and window.path and window.size:
            schedule = schedule._reviewed(stencil.iterate, trial.centre - anchor)
        past = self.past + window.steps
        return replace(schedule, past=past, anchor=None, window=Window(), previous=window)

    def _reviewed(self, iterate: Iterate, displacement: Tensor) -> Annealing:
        now, before = self.window, self.previous
        fall = before.mean - now.mean
        error = (now.variance / now.steps + before.variance / before.steps) ** 0.5
        travel = iterate.length(displacement) ** 2 / now.path
        improved = fall > 2 * error
        circling = travel < _CIRCLING and not (improved and fall > abs(now.mean))
        share, used = self.share, min(self.share, now.gain / now.size)
        if circling:
            share = used * min(max(travel / _CIRCLING, _DEEPEST_CUT), _CUT)
        elif fall + error < _WORTHWHILE * now.gain / now.steps:
            share = used * _CUT
        elif improved or travel > _DRIFTING:
            share = min(share / _CUT, _SHARE)
        idle = 0 if improved or travel > _DRIFTING else self.idle + 1
        return replace(self, share=share, idle=idle, circling=circling)
