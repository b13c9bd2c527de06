"""The square-root Kalman update whose fixed point is the posterior.

The members are √2 times as wide as the Gaussian that they stand for, and the update gives
Φ half of its weight (Huang, Huang, Reich and Stuart, arXiv 2204.04386). For a linear model
the new precision is the mean of the old one and the posterior's.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_eki._math import kalman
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
    """

    shift: Tensor
    anomalies: Tensor
    spectrum: Spectrum


def update(found: Survey[Any]) -> Update:
    """The update for members that were widened, and then run."""
    spectrum = found.spectrum(found.penalty_rows(), _WEIGHT)
    # At an inflation of ½, the flow over a time h is the Kalman update with weight h.
    change = found.span.displaced(spectrum, kalman.exponential(spectrum, 0.5, _WEIGHT))
    shift = change.mean(0)
    return Update(shift, found.span.anomalies + change - shift, spectrum)


def nonlinearity(spectrum: Spectrum, basis: Tensor) -> float:
    """The share of the residuals' variation that no linear fit to the members explains.

    ``basis`` is an orthonormal basis for the columns of the members' anomalies.
    """
    if not spectrum.largest:
        return 0.0
    outside = spectrum.vectors - basis @ (basis.T @ spectrum.vectors)
    return float(outside.square().sum(0) @ spectrum.values / spectrum.values.sum()) ** 0.5
