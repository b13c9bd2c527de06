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
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import SETTINGS, Field, Flow, step_for
from torch_eki._methods.protocol import Method, Task
from torch_eki._problem.problem import Problem

# Limits on 2(1 − ρ)h·λmax. The longest step halves the variance in the fastest
# direction. No defect shortens one below the least.
_MOST_CONTRACTION = 1.0
_LEAST_CONTRACTION = 0.02
# The aim for a step's error, as a share of the step. On Darcy, the loss at the end is
# then within 1% of the flow's.
_TOLERANCE = 0.3
# A larger correction than this share of the step would itself be unstable.
_LARGEST_CORRECTION = 0.5
# The most that a step differs from the last, by factor. None is ever taken back.
_GROWTH = 2.5
# A defect that outlasts this many shortest steps in a row is noise, which no step cures.
_PATIENCE = 20


@dataclass(frozen=True)
class ExponentialFlow(Flow, kind="exponential"):
    """Stable at any step length, so ``lr`` is never split.

    Attributes:
        step: the length of the last step that the method picked, or 0.
        distance: how far that step moved the members' coordinates.
        predicted: X and P of their velocity now, if the model were linear.
        misses: the shortest steps in a row whose error was still too large.
    """

    step: float = 0.0
    distance: float = 0.0
    predicted: tuple[Tensor, Tensor] | None = None
    misses: int = 0

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        flow, spectrum, extra = field.flow, field.spectrum, field.extra
        inflation = task.problem.settings.inflation
        if not task.free:
            update = kalman.exponential(spectrum, inflation, task.lr, extra)
            change = flow.displaced(spectrum, update)
            return field.stepped(change, task.lr, task), task.lr
        correction, spectrum, error = flow._corrected(field, inflation)
        h, missed = flow._length(field, error, task)
        update = kalman.exponential(spectrum, inflation, h, extra)
        rate = kalman.velocity_after(spectrum, inflation, h, extra)
        change = flow.displaced(spectrum, update)
        flow = replace(
            flow,
            step=h,
            distance=float(change.norm()),
            predicted=(rate, spectrum.vectors),
            misses=flow.misses + 1 if missed or flow.misses >= _PATIENCE else 0,
        )
        return replace(field, flow=flow).stepped(change + correction, h, task), h

    def rebuilt(self, rows: Tensor, centre: Tensor, problem: Problem) -> Self:
        # The members have been moved from outside, which no step could predict.
        return replace(super().rebuilt(rows, centre, problem), predicted=None)

    def _corrected(
        self, field: Field[Self], inflation: float
    ) -> tuple[Tensor | float, Spectrum, float]:
        """The last step's correction, the spectrum after it, and its share of that step."""
        spectrum = field.spectrum
        if self.predicted is None or not self.distance or self.misses >= _PATIENCE:
            return 0.0, spectrum, 0.0
        expected, old_vectors = self.predicted
        actual = kalman.velocity(spectrum, inflation, field.extra)
        # The defect grew from zero, so its integral is half the step times its value.
        update = torch.cat([actual, -expected], 1) * (self.step / 2)
        vectors = torch.cat([spectrum.vectors, old_vectors], 1)
        correction = -update @ (vectors.T @ self.anomalies)
        error = float(correction.norm()) / self.distance
        share = 1 / max(1.0, error / _LARGEST_CORRECTION)
        # Moving the mean changes the gradient. Left out, that would be the next defect.
        shift = share * (vectors @ update.mean(0)) @ spectrum.vectors
        gradient = spectrum.gradient - spectrum.values * shift
        return share * correction, replace(spectrum, gradient=gradient), error

    def _length(self, field: Field[Self], error: float, task: Task) -> tuple[float, bool]:
        """That of the next step, and whether the error asks for less than the least."""
        a = 2 * (1 - task.problem.settings.inflation)
        if not self.step:
            return field.first_step(_MOST_CONTRACTION / a, task), False
        longest = field.own_step(_MOST_CONTRACTION / a, task)
        factor = math.sqrt(_TOLERANCE / error) if error else _GROWTH
        wanted = self.step * min(max(factor, 1 / _GROWTH), _GROWTH)
        least = min(self.step, step_for(field.spectrum, _LEAST_CONTRACTION / a, task))
        return min(longest, max(wanted, least)), wanted < least


METHOD = Method(ExponentialFlow.begin, default_size, SETTINGS, timed=True)
