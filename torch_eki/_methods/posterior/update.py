"""The square-root Kalman update whose fixed point is the posterior.

The members are √2 times as wide as the Gaussian that they stand for, and the update gives
Φ half of its weight (Huang, Huang, Reich and Stuart, arXiv 2204.04386). For a linear model
the new precision is the mean of the old one and the posterior's.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_eki._math import kalman
from torch_eki._math.gram import orthonormal_range
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.survey import Survey

WIDENING: float = 2**0.5
_WEIGHT = 0.5


@dataclass(frozen=True)
class Update:
    """The Gaussian after one update, in the coordinates of the members' span.

    Attributes:
        shift: ``(r,)``, the move of the mean.
        anomalies: ``(J, r)``, the new members less their mean.
        spectrum: of Φ over the members that were run.
        basis: orthonormal, for the columns of those members' anomalies.
    """

    shift: Tensor
    anomalies: Tensor
    spectrum: Spectrum
    basis: Tensor

    @property
    def unexplained(self) -> float:
        """The norm of a member's residuals that no linear fit explains, as an RMS."""
        vectors = self.spectrum.vectors
        outside = vectors - self.basis @ (self.basis.T @ vectors)
        return math.sqrt(outside.square().sum(0) @ self.spectrum.values)

    @property
    def nonlinearity(self) -> float:
        """``unexplained`` as a share of the residuals' whole variation."""
        return self.unexplained / (math.sqrt(self.spectrum.values.sum()) or 1.0)


def update(found: Survey[Any]) -> Update:
    """The update for members that were widened, and then run."""
    spectrum = found.spectrum(found.penalty_rows(), _WEIGHT)
    # At an inflation of ½, the flow over a time h is the Kalman update with weight h.
    change = found.span.displaced(spectrum, kalman.exponential(spectrum, 0.5, _WEIGHT))
    shift = change.mean(0)
    anomalies = found.span.anomalies
    return Update(shift, anomalies + change - shift, spectrum, orthonormal_range(anomalies))
