"""The flow by explicit Euler steps."""

from dataclasses import dataclass
from typing import Self

from torch_eki._math import kalman
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import SETTINGS, F, Field, Flow
from torch_eki._methods.protocol import Method, Task

# At h·λmax = 1 a step wipes out the spread in one direction, for good.
_STABLE = 0.95
_SUBSTEP = 0.2


@dataclass(frozen=True)
class EulerFlow(Flow, kind="euler"):
    """One step of ``lr`` if that is stable, else a substep of its own choosing."""

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        return euler_step(field, task)


def euler_step(field: Field[F], task: Task) -> tuple[F, float]:
    """The state after one step, and the time that it covers."""
    stable = not task.free and task.lr * field.spectrum.largest <= _STABLE
    h = task.lr if stable else field.own_step(_SUBSTEP, task)
    rate = kalman.velocity(field.spectrum, task.problem.settings.inflation, field.extra)
    return field.stepped(field.flow.displaced(field.spectrum, h * rate), h, task), h


METHOD = Method(EulerFlow.begin, default_size, SETTINGS, timed=True)
