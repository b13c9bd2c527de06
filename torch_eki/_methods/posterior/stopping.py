"""The stopping test of the posterior's iteration. Changes are in posterior deviations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.protocol import Verdict

# The iteration stops at the size of the model's nonlinearity, which limits the
# approximation anyway, within this range.
_TOLERANCES = (1e-8, 1e-3)
# With a slightly noisy model the change stops falling; at this size that is still an answer.
_ACCEPTABLE = 0.05
_PATIENCE = 8
# A variance that is 1e15 times off takes 50 full steps to double or halve into place.
_STEPS = 100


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

    def verdict(self, change: float, nonlinearity: float) -> Verdict | None:
        """Set if the iteration has reached its fixed point, or never will."""
        tolerance = min(max(nonlinearity, _TOLERANCES[0]), _TOLERANCES[1])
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
