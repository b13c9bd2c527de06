"""The posterior's fixed-point iteration: widen the members, run them, and update."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._math.random import normal, standardised
from torch_eki._methods.posterior.gaussian import Gaussian
from torch_eki._methods.posterior.roughness import measured_roughness
from torch_eki._methods.posterior.sample import Design
from torch_eki._methods.posterior.stopping import Progress, observed_change, predicted_change
from torch_eki._methods.posterior.update import WIDENING, update
from torch_eki._methods.posterior.wide_start import noisy_start
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._methods.span import Span
from torch_eki._methods.survey import survey
from torch_eki._problem.problem import Problem, Start

# An iteration goes half of the way to its fixed point.
_LARGEST_LR = 2
# Noise of this norm, in units of the data's, cannot keep the iteration from settling.
_FAINT = 0.02

NEEDS_CURVATURE = (
    "method='posterior' needs the curvature of Φ, which a scalar loss hides. Use solve with "
    "the model's outputs, or have a closure return residuals, or (outputs, targets) with a "
    "loss_fn."
)


@dataclass(frozen=True)
class Posterior(Span, kind="posterior", version=2):
    """A Gaussian approximation of exp(−Φ), held as members with its mean and covariance.

    Attributes:
        pattern: ``(J, n)`` with mean 0 and covariance I, or None if J ≤ n. The members
            are put back on it after each update: left alone, a few drift far out and
            the rest bunch up, which distorts the widths.
        progress: for the stopping test.
    """

    pattern: Tensor | None
    progress: Progress = field(default_factory=Progress)

    @classmethod
    def around(cls, start: Start, problem: Problem, generator: torch.Generator) -> Self:
        """The first state."""
        n, size = len(start.centre), start.size
        pattern = None
        if size > n:
            pattern = normal((size, n), start.centre.double(), generator)
            if size >= 2 * n:
                # In mirrored pairs, so that the model's curvature does not tilt its slope.
                half = pattern[: size // 2]
                pattern = torch.cat([half, -half, torch.zeros_like(pattern[: size % 2])])
            pattern = standardised(pattern)
        return cls.begin(start, problem, generator, pattern=pattern)

    def with_covariance(self, factor: Tensor, centre: Tensor, problem: Problem) -> Self:
        """With the mean ``centre`` and the covariance FᵀF, for an ``(r, n)`` factor F."""
        factor = torch.nn.functional.pad(factor, (0, 0, 0, max(len(centre) - len(factor), 0)))
        rows = self.deviations()
        rows[:-1] = self._on_pattern(factor) * len(factor) ** 0.5
        return self.rebuilt(rows, centre, problem)

    def advance(self, task: Task) -> tuple[State, Report]:
        if task.lr > _LARGEST_LR:
            raise ValueError(
                f"lr must be at most {_LARGEST_LR} for method='posterior', got {task.lr:g}: "
                "its mean would overshoot. Leave lr at 1."
            )
        found = survey(self.settled((WIDENING - 1) * self.anomalies, task), task)
        if found.runs.kind == "scalar":
            raise ValueError(NEEDS_CURVATURE)
        wide, step = found.span, update(found)
        moves = self._on_pattern(step.anomalies) - wide.anomalies + task.lr * step.shift
        after = wide.settled(moves, task)
        change = predicted_change(step.spectrum, step.basis)
        if task.problem.bounds is not None and after.frame is not self.frame:
            move = after.centre - self.centre
            seen = observed_change(move, self.uncertainty(), after.uncertainty())
            change = min(change, seen / min(task.lr, 1))
        after = replace(after, progress=self.progress.after(change, task.lr))
        loss = found.misfit + wide.penalty(task.problem)
        suspect = after.progress.stuck(change) and step.unexplained > _FAINT
        if suspect and (noisy := after._if_noisy(task)) is not None:
            return noisy, Report(loss)
        return after, Report(
            loss, verdict=after._verdict(change, step.nonlinearity, task.problem)
        )

    def uncertainty(self) -> Tensor | None:
        if self.pattern is None:
            return None
        return self.anomalies @ self.frame[:-1].double() / len(self.anomalies) ** 0.5

    def _on_pattern(self, anomalies: Tensor) -> Tensor:
        if self.pattern is None:
            return anomalies
        triangle = torch.linalg.qr(anomalies, mode="r").R
        signs = torch.where(triangle.diagonal() < 0, -1.0, 1.0)
        return self.pattern @ (signs[:, None] * triangle) / len(anomalies) ** 0.5

    def _if_noisy(self, task: Task) -> State | None:
        """The state that goes on by averaging, if a black box turns out to be noisy."""
        factor, problem = self.uncertainty(), task.problem
        if factor is None or problem.outputs is None:
            return None
        noise = measured_roughness(self.centre, self.members(problem)[0], task)
        if noise * problem.outputs**0.5 <= _FAINT:
            return None
        root = torch.linalg.qr(factor, mode="r").R * WIDENING
        design = Design.of(Start(self.centre, len(self.anomalies)), 0, sized=False)
        return noisy_start(Gaussian(self.centre.double(), root), design, noise)

    def _verdict(self, change: float, nonlinearity: float, problem: Problem) -> Verdict | None:
        verdict = self.progress.verdict(change, nonlinearity, problem.settings.tol)
        if verdict is None or not verdict.converged or self.pattern is not None:
            return verdict
        return Verdict(
            False,
            "Settled within the ensemble's span alone, so there is no std. A posterior "
            f"needs more members than the {len(self.centre)} parameters.",
        )
