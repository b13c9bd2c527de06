"""The paper's flow, dU/dt = −((r − ρS)Sᵀ/J) E: what its integrators share."""

import math
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.adaptive import AdaptivePrior, first_theta
from torch_eki._methods.convergence import judge
from torch_eki._methods.protocol import Report, Task
from torch_eki._methods.span import Span
from torch_eki._methods.survey import Survey, survey
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start

SETTINGS = frozenset({"inflation", "regularization", "theta_max", "tol"})

F = TypeVar("F", bound="Flow")


@dataclass(frozen=True)
class Field(Generic[F]):
    """The flow's right-hand side at one ensemble.

    Attributes:
        flow: that ensemble.
        spectrum: of its runs and the penalty.
        extra: the members' further gradients, where each has its own θ.
        prior: the adaptive prior, if there is one.
        found: the runs behind it.
    """

    flow: F
    spectrum: Spectrum
    extra: Tensor | None
    prior: AdaptivePrior | None
    found: Survey[F]

    @classmethod
    def of(cls, found: Survey[F], prior: AdaptivePrior | None, reach: float) -> "Field[F]":
        flow, rows = found.span, found.penalty_rows()
        if prior is None or flow.theta is None:
            return cls(flow, found.spectrum(rows, reach), None, None, found)
        spectrum = found.spectrum([*rows, prior.rows(flow, flow.theta)], reach)
        return cls(flow, spectrum, prior.extra(flow, flow.theta, spectrum), prior, found)

    def own_step(self, stiffness: float, task: Task) -> float:
        """The h for which h·λmax is ``stiffness``, or less if ``lr`` or θ demands it."""
        h = step_for(self.spectrum, stiffness, task)
        if self.prior is None or self.flow.theta is None:
            return h
        return self.prior.shortened(self.flow, self.flow.theta, h)

    def first_step(self, stiffness: float, task: Task) -> float:
        """``own_step``, but moving the mean by one deviation at most.

        Data far from the outputs ask for a long move, and nothing is known yet of how
        far the model is linear.
        """
        h = self.own_step(stiffness, task)
        speed = float(self.spectrum.gradient.norm()) * len(self.flow.anomalies) ** 0.5
        return h / max(1.0, speed * h)

    def stepped(self, change: Tensor, h: float, task: Task) -> F:
        """After a ``(J, r)`` change that covers a time h, and θ after the same."""
        flow = self.flow
        if self.prior is not None and flow.theta is not None:
            flow = replace(flow, theta=self.prior.stepped(flow, flow.theta, h))
        return flow.settled(change, task)


@dataclass(frozen=True)
class Flow(Span):
    """An integrator is a subclass with an ``integrate``."""

    theta: Tensor | None

    @classmethod
    def begin(
        cls, start: Start, problem: Problem, generator: torch.Generator, **fields: Any
    ) -> Self:
        theta = first_theta(problem, start.size)
        return super().begin(start, problem, generator, theta=theta, **fields)

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        """The state some time on from ``field.flow``, and that time."""
        raise NotImplementedError

    def advance(self, task: Task) -> tuple[Self, Report]:
        found = survey(self, task)
        prior = None if self.theta is None else AdaptivePrior.of(self, task.problem)
        field = Field.of(found, prior, reach=0.0 if task.free else task.lr)
        loss = found.misfit + self._penalty_in_span(found.span, prior)
        # With a moving θ there is no one Φ whose minimum could be reached.
        verdict = judge(found, field.spectrum, loss, task.problem) if prior is None else None
        after, elapsed = self.integrate(field, task)
        return after, Report(loss, elapsed, verdict)

    def penalty(self, problem: Problem) -> float:
        if self.theta is None:
            return problem.penalty.value(self.centre)
        decay = Penalty(decay=problem.penalty.decay).value(self.centre)
        return AdaptivePrior.of(self, problem).value(self, self.theta) + decay

    def precisions(self) -> Tensor | None:
        return self.theta

    def _penalty_in_span(self, span: Span, prior: AdaptivePrior | None) -> float:
        """``penalty`` from the projected rows of ``span``, at a cost free of n."""
        rows = torch.cat([span.prior_rows, span.decay_rows], 1)
        fixed = 0.5 * float((self.mean @ rows[:-1] + rows[-1]).square().sum())
        if prior is None or self.theta is None:
            return fixed
        return fixed + prior.value(self, self.theta)


def step_for(spectrum: Spectrum, stiffness: float, task: Task) -> float:
    """The h, at most ``task.lr``, for which h·λmax is ``stiffness``."""
    h = min(task.lr, stiffness / spectrum.largest if spectrum.largest else math.inf)
    # Where nothing moves and no end is set, any step will do.
    return h if math.isfinite(h) else 1.0
