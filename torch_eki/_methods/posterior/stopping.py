"""The stopping tests, for an exact and a noisy model. Changes are in posterior deviations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.problem import Problem

# The iteration stops at the size of the model's nonlinearity, which limits the
# approximation anyway, within this range.
_TOLERANCES = (1e-8, 1e-3)
# With a slightly noisy model the change stops falling; at this size that is still an answer.
_ACCEPTABLE = 0.05
_PATIENCE, _SUSPICIOUS = 8, 2
# A variance that is 1e15 times off takes 50 full steps to double or halve into place.
_STEPS = 100
# An error of the mean of this size adds 1% to its distance from the truth.
_ERROR = 0.15
# The fewest iterations whose scatter is trusted.
_MEMORY = 5
# The spurious curvature is subtracted, but it damps the steps, which then understate errors.
_DOUBT = 0.5


@dataclass(frozen=True)
class Progress:
    """How the iteration has gone so far. Lengths are in full steps, which are sums of lr.

    Attributes:
        steps: all of them.
        least_change: the smallest change so far.
        waited: the steps since then.
    """

    steps: float = 0.0
    least_change: float = math.inf
    waited: float = 0.0

    def after(self, change: float, lr: float) -> "Progress":
        """With one more iteration."""
        step = min(lr, 1.0)
        if change < 0.9 * self.least_change:
            return Progress(self.steps + step, change)
        return Progress(self.steps + step, self.least_change, self.waited + step)

    def stuck(self, change: float) -> bool:
        """Whether the change has stopped falling while it is still too large."""
        return self.waited >= _SUSPICIOUS and change > _ACCEPTABLE

    def verdict(self, change: float, nonlinearity: float, tol: float | None) -> Verdict | None:
        """Set if the iteration has reached its fixed point, or never will."""
        tolerance = min(max(nonlinearity, _TOLERANCES[0]), _TOLERANCES[1])
        if tol is not None:
            tolerance = (2 * tol) ** 0.5
        if change <= tolerance or (self.waited >= _PATIENCE and change <= _ACCEPTABLE):
            message = f"Converged: the posterior changes by {change:.1g} of its deviation."
            return Verdict(True, message)
        if self.steps < _STEPS:
            return None
        return Verdict(
            False,
            f"Stalled: the posterior still changes by {change:.1g} of its deviation. It "
            "may be far from Gaussian, or need a prior where the data say nothing.",
        )


def predicted_change(spectrum: Spectrum, basis: Tensor) -> float:
    """How much a full update changes the mean or the variances, whichever is more."""
    if not basis.shape[1] or not spectrum.largest:
        return math.inf
    overlap, values = basis.T @ spectrum.vectors, spectrum.values / 2
    removed = overlap * (values / (1 + values)) @ overlap.T
    variances = (1 - 2 * torch.linalg.eigvalsh(removed)).abs().max()
    mean = (2 * len(basis)) ** 0.5 * (overlap @ (spectrum.gradient / 2 / (1 + values))).norm()
    return float(max(variances, mean))


def observed_change(move: Tensor, before: Tensor | None, after: Tensor | None) -> float:
    """The change after clipping, which on a bound undoes part of every update.

    ``before`` and ``after`` are factors of the covariance.
    """
    if before is None or after is None:
        return math.inf
    old, new = before.norm(dim=0), after.norm(dim=0)
    change = move.abs().maximum((new - old).abs())
    return float(torch.where(new > 0, change / new, 0.0).max())


@dataclass(frozen=True)
class Scatter:
    """The error of an averaged mean, judged by how much each new iteration moves it.

    An iteration with the share 1 − c of the weight moves the mean by Δ, which is that share
    of its own error. So the mean's variance becomes c² times the old one, plus Δ².

    Attributes:
        variance: of the mean, for each parameter on average.
        memory: the iterations that the average holds.
        iterations: all of them.
        doubt: the curvature that noise fakes, as a share of the true one.
    """

    variance: float = 0.0
    memory: float = 0.0
    iterations: int = 0
    doubt: float = 0.0

    @property
    def kept(self) -> float:
        """c of the next iteration, for weights that grow as 1, 2, 3."""
        return self.memory / (self.memory + 2)

    def after(self, move: float, overlap: float, doubt: float) -> "Scatter":
        """After a ``move``. The runs so far keep the share ``overlap`` of their weight."""
        variance = self.kept**2 * self.variance + move**2
        return Scatter(variance, (self.memory + 1) * overlap, self.iterations + 1, doubt)

    def verdict(self, problem: Problem, n: int, noise: float) -> Verdict | None:
        """Set once the error of the mean no longer matters, or if it never falls."""
        tol = problem.settings.tol
        # A model far noisier than the data is held to its own noise, which std includes.
        allowed = (_ERROR * max(noise / 2, 1)) ** 2 if tol is None else 2 * tol / n
        if self.memory < _MEMORY or self.variance > allowed or self.doubt > _DOUBT:
            return self.stalled()
        return Verdict(
            True,
            "Converged: the model is noisy, so its runs were averaged until that noise moves "
            f"the answer by only {self.variance**0.5:.2g} of the posterior's deviation.",
        )

    def stalled(self) -> Verdict | None:
        """Set if the average has kept starting afresh."""
        if self.iterations < _STEPS or self.memory > self.iterations / 4:
            return None
        return Verdict(
            False,
            "Stalled: the model is noisy, and the average of its runs does not settle. The "
            "posterior may be far from Gaussian, or need a prior where the data say nothing.",
        )
