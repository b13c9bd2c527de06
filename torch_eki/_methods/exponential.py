"""The flow by steps that are exact for a linear model, at one ensemble run each."""

from dataclasses import dataclass
from typing import Self

from torch_eki._math import kalman
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import SETTINGS, Field, Flow
from torch_eki._methods.protocol import Method, Task

# A step of its own choosing has 2(1 − ρ)h·λmax at this value: the variance in the fastest
# direction falls by a third.
_CONTRACTION = 0.5


@dataclass(frozen=True)
class ExponentialFlow(Flow):
    """Stable at any step length, so ``lr`` is never split."""

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        inflation = task.problem.settings.inflation
        stiffness = _CONTRACTION / (2 * (1 - inflation))
        h = field.own_step(stiffness, task) if task.free else task.lr
        update = kalman.exponential(field.spectrum, inflation, h, field.extra)
        return field.stepped(update, h, task), h


METHOD = Method(ExponentialFlow.begin, default_size, SETTINGS, timed=True)
