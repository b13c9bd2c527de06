"""A Gaussian approximation of the posterior exp(−Φ).

Each iteration widens the ensemble by √2, halves the weight of Φ, and takes one square-root
Kalman update (Huang, Huang, Reich and Stuart, arXiv 2204.04386). For a linear model the
precision becomes the mean of its old value and the posterior's.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._math import kalman
from torch_eki._math.gram import orthonormal_range
from torch_eki._math.random import normal, standardised
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods import auto
from torch_eki._methods.protocol import Method, Report, State, Task, Verdict
from torch_eki._methods.span import Span
from torch_eki._methods.survey import survey
from torch_eki._problem.problem import Problem, Start

# Changes are in posterior deviations. The iteration stops at the size of the model's
# nonlinearity, which limits the approximation anyway, within this range.
_TOLERANCES = (1e-8, 1e-3)
# With a noisy model the change stops falling; at this size that is still an answer.
_ACCEPTABLE = 0.05
_PATIENCE = 8
# An iteration goes half of the way to its fixed point.
_LARGEST_LR = 2
# A variance that is 1e15 times off takes 50 iterations to double or halve into place.
_ITERATIONS = 100


@dataclass(frozen=True)
class Posterior(Span, kind="posterior"):
    """The iteration itself.

    Attributes:
        pattern: ``(J, n)`` with mean 0 and covariance I, or None if J ≤ n. The members
            are put back on it after each update: left alone, a few drift far out and
            the rest bunch up, which distorts the widths.
        iterations: how many there have been.
        least_change: the smallest change so far.
        waited: iterations since then.
    """

    pattern: Tensor | None
    iterations: int = 0
    least_change: float = math.inf
    waited: int = 0

    def advance(self, task: Task) -> tuple[Self, Report]:
        if task.lr > _LARGEST_LR:
            raise ValueError(
                f"lr must be at most {_LARGEST_LR} for method='posterior', got {task.lr:g}: "
                "its mean would overshoot. Leave lr at 1."
            )
        widening = (2**0.5 - 1) * self.anomalies
        found = survey(self.settled(widening, task), task)
        if found.runs.kind == "scalar":
            raise ValueError(
                "method='posterior' needs the curvature of Φ, which a scalar loss hides. "
                "Return residuals, or (outputs, targets) with a loss_fn."
            )
        wide = found.span
        # Halving Φ is a step of h = ½.
        spectrum = found.spectrum(found.penalty_rows(), 0.5)
        change = wide.displaced(spectrum, kalman.exponential(spectrum, 0.5, 0.5))
        shift = change.mean(0)
        anomalies = self._on_pattern(wide.anomalies + change - shift)
        after = wide.settled(anomalies - wide.anomalies + task.lr * shift, task)
        size, nonlinearity = _progress(spectrum, wide.anomalies)
        if task.problem.bounds is not None and after.frame is not self.frame:
            size = min(size, _observed_change(self, after) / min(task.lr, 1))
        after, verdict = after._judged(size, nonlinearity)
        return after, Report(found.misfit + wide.penalty(task.problem), verdict=verdict)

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

    def _judged(self, change: float, nonlinearity: float) -> tuple[Self, Verdict | None]:
        improved = change < 0.9 * self.least_change
        state = replace(
            self,
            iterations=self.iterations + 1,
            least_change=change if improved else self.least_change,
            waited=0 if improved else self.waited + 1,
        )
        tolerance = min(max(nonlinearity, _TOLERANCES[0]), _TOLERANCES[1])
        settled = change <= tolerance or (state.waited >= _PATIENCE and change <= _ACCEPTABLE)
        if settled and self.pattern is not None:
            message = f"Converged: the posterior changes by {change:.1g} of its deviation."
            return state, Verdict(True, message)
        if settled:
            return state, Verdict(
                False,
                "Settled within the ensemble's span alone, so there is no std. A posterior "
                f"needs more members than the {len(self.centre)} parameters.",
            )
        if state.iterations >= _ITERATIONS:
            return state, Verdict(
                False,
                f"Stalled: the posterior still changes by {change:.1g} of its deviation. It "
                "may be far from Gaussian, or need a prior where the data say nothing.",
            )
        return state, None


def _progress(spectrum: Spectrum, anomalies: Tensor) -> tuple[float, float]:
    """How much an update changes the mean and the variances, and the nonlinearity."""
    basis = orthonormal_range(anomalies)
    if not basis.shape[1] or not spectrum.largest:
        return math.inf, 0.0
    overlap, values = basis.T @ spectrum.vectors, spectrum.values / 2
    kept = overlap * (values / (1 + values)) @ overlap.T
    variances = (1 - 2 * torch.linalg.eigvalsh(kept)).abs().max()
    mean = (2 * len(basis)) ** 0.5 * (overlap @ (spectrum.gradient / 2 / (1 + values))).norm()
    outside = (spectrum.vectors - basis @ overlap).square().sum(0) @ values
    return float(max(variances, mean)), float(outside / values.sum()) ** 0.5


def _observed_change(before: Posterior, after: Posterior) -> float:
    """The change after clipping, which on a bound undoes part of every update."""
    old, new = before.uncertainty(), after.uncertainty()
    if old is None or new is None:
        return math.inf
    old, new = old.norm(dim=0), new.norm(dim=0)
    change = (after.centre - before.centre).abs().maximum((new - old).abs())
    return float(torch.where(new > 0, change / new, 0.0).max())


@dataclass(frozen=True)
class PosteriorSearch(State, kind="posterior/search"):
    """The search for the minimum, from whose curvature the iteration starts."""

    search: State
    size: int

    def advance(self, task: Task) -> tuple[State, Report]:
        # A posterior takes the noise as stated, or as 1, and never from the residuals.
        problem = replace(task.problem, noise_given=True)
        search, report = self.search.advance(replace(task, problem=problem))
        if report.verdict is None:
            return replace(self, search=search), report
        centre, factor = search.estimate(), search.uncertainty()
        if factor is not None and not factor.isfinite().all():
            index = int((~factor.isfinite().all(0)).nonzero()[0])
            message = (
                f"Stalled at the minimum: the data do not determine parameter {index}, so "
                "there is no posterior. Give it a prior."
            )
            message = message if report.verdict.converged else report.verdict.message
            return replace(self, search=search), Report(
                report.loss, 0.0, Verdict(False, message)
            )
        n = len(centre)
        state = _begin(Start(centre, self.size, sizes=(n,)), problem, task.generator)
        if factor is not None:
            factor = torch.nn.functional.pad(factor, (0, 0, 0, max(n - len(factor), 0)))
            rows = state.deviations()
            rows[:-1] = state._on_pattern(factor) * len(factor) ** 0.5
            state = state.rebuilt(rows, centre, problem)
        return state, Report(report.loss)

    def estimate(self) -> Tensor:
        return self.search.estimate()

    def members(self, problem: Problem) -> Tensor:
        members = self.search.members(problem)
        return members[torch.arange(self.size) % len(members)]

    def spread(self) -> float:
        return self.search.spread()

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return replace(self, search=self.search.moved_to(centre, problem))

    def loss(self) -> float | None:
        return self.search.loss()


def _begin(start: Start, problem: Problem, generator: torch.Generator) -> Posterior:
    n, size = len(start.centre), start.size
    pattern = None
    if size > n:
        pattern = normal((size, n), start.centre.double(), generator)
        if size >= 2 * n:
            # In opposite pairs, so that the model's curvature does not tilt its slope.
            half = pattern[: size // 2]
            pattern = torch.cat([half, -half, torch.zeros_like(pattern[: size % 2])])
        pattern = standardised(pattern)
    return Posterior.begin(start, problem, generator, pattern=pattern)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """Search first if the data are fixed and the members are ours to place."""
    n = len(start.centre)
    if start.ensemble is not None or problem.outputs is None or start.size <= n:
        return _begin(start, problem, generator)
    problem = replace(problem, noise_given=True)
    first = replace(start, size=min(start.size, auto.METHOD.default_size(n, problem)))
    return PosteriorSearch(auto.METHOD.start(first, problem, generator), start.size)


def default_size(n: int, problem: Problem) -> int:
    """Enough opposite pairs to span all directions, and to average over the curvature."""
    return max(2 * n + 2, min(8 * n, 48), 16)


METHOD = Method(start, default_size, bayesian=True)
