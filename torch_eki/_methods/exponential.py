"""The flow by steps that are exact for a linear model, at one ensemble run each.

A step predicts the velocity at its own end, and the next run shows how far off that
was. Where the method picks its steps, this defect sets their length, and the trapezoid
rule turns it into a correction, at no further run.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._math import kalman
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import SETTINGS, Field, Flow, step_for
from torch_eki._methods.protocol import Method, Task
from torch_eki._terms.problem import Problem

# Limits on 2(1 − ρ)h·λmax. The longest step halves the variance in the fastest
# direction. No defect shortens one below the least.
_MOST_CONTRACTION = 1.0
_LEAST_CONTRACTION = 0.02
# The aim for a step's error, as a share of the step. On Darcy, the loss at the end is
# then within 1% of the flow's.
_TOLERANCE = 0.2
# A larger correction than this share of the step would itself be unstable.
_LARGEST_CORRECTION = 0.25
# The most that a step differs from the last, by factor. None is ever taken back.
_GROWTH = 2.5
# A defect that outlasts this many shortest steps in a row is noise, which no step cures.
_PATIENCE = 20


@dataclass(frozen=True)
class ExponentialFlow(Flow):
    """Stable at any step length, so ``lr`` is never split.

    Attributes:
        step: the length of the last step that the method picked, or 0.
        distance: how far that step moved the members' coordinates.
        predicted: ``(J, r)``, their velocity now if the model were linear.
        misses: the shortest steps in a row whose error was still too large.
    """

    step: float = 0.0
    distance: float = 0.0
    predicted: Tensor | None = None
    misses: int = 0

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        flow, spectrum, extra = field.flow, field.spectrum, field.extra
        inflation = task.problem.settings.inflation
        if not task.free:
            update = kalman.exponential(spectrum, inflation, task.lr, extra)
            change = flow.displaced(spectrum, update)
            return field.stepped(change, task.lr, task), task.lr
        correction, error = flow._defect(field, inflation)
        h, missed = flow._length(field, error, task)
        update = kalman.exponential(spectrum, inflation, h, extra)
        rate = kalman.exponential_rate(spectrum, inflation, h, extra)
        change = flow.displaced(spectrum, update)
        flow = replace(
            flow,
            step=h,
            distance=float(change.norm()),
            predicted=flow.displaced(spectrum, rate),
            misses=flow.misses + 1 if missed or flow.misses >= _PATIENCE else 0,
        )
        return replace(field, flow=flow).stepped(change + correction, h, task), h

    def rebuilt(self, rows: Tensor, centre: Tensor, problem: Problem) -> Self:
        # The prediction is in the coordinates of the old frame.
        return replace(super().rebuilt(rows, centre, problem), predicted=None)

    def _defect(self, field: Field[Self], inflation: float) -> tuple[Tensor, float]:
        """The correction of the last step, and its error as a share of that step."""
        if self.predicted is None or not self.distance or self.misses >= _PATIENCE:
            return torch.zeros_like(self.anomalies), 0.0
        rate = kalman.velocity(field.spectrum, inflation, field.extra)
        defect = self.displaced(field.spectrum, rate) - self.predicted
        correction = defect * (self.step / 2)
        error = float(correction.norm()) / self.distance
        return correction / max(1.0, error / _LARGEST_CORRECTION), error

    def _length(
        self, field: Field[Self], error: float, task: Task
    ) -> tuple[float, bool]:
        """That of the next step, and whether the error asks for less than the least."""
        a = 2 * (1 - task.problem.settings.inflation)
        longest = field.own_step(_MOST_CONTRACTION / a, task)
        if not self.step:
            # Until the defect is known, the mean moves by one deviation at most.
            speed = float(field.spectrum.gradient.norm()) * len(self.anomalies) ** 0.5
            return longest / max(1.0, speed * longest), False
        factor = math.sqrt(_TOLERANCE / error) if error else _GROWTH
        wanted = self.step * min(max(factor, 1 / _GROWTH), _GROWTH)
        least = min(self.step, step_for(field.spectrum, _LEAST_CONTRACTION / a, task))
        return min(longest, max(wanted, least)), wanted < least


METHOD = Method(ExponentialFlow.begin, default_size, SETTINGS, timed=True)
