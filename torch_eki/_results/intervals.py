"""What ``profile`` returns."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from torch_eki._results.entries import flat
from torch_eki._results.table import table


@dataclass(frozen=True, repr=False, eq=False)
class Profiles:
    """Profile-likelihood intervals. ``x``, ``low`` and ``high`` are shaped like the fit.

    Attributes:
        x: the best fit. It is better than the one given if a profile has found such a point.
        loss: Φ at ``x``.
        low: the lower ends. Where an interval does not close, the bound or minus infinity.
            NaN for a parameter that was left out by ``parameters``.
        high: the upper ends, likewise.
        level: the confidence level.
        threshold: the rise of Φ at which an interval ends.
        curves: for each parameter's name, two arrays: its values in order, and the rise of Φ.
        remarks: for the name of each parameter whose interval does not close, why not.
        evaluations: single runs of the model.
        rounds: batches of runs that had to follow one another.
        converged: whether every profile was followed to its end.
        status: as in ``Result``.
        message: why it stopped.
    """

    x: Any
    loss: float
    low: Any
    high: Any
    level: float
    threshold: float
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    remarks: dict[str, str]
    evaluations: int
    rounds: int
    converged: bool
    status: str
    message: str
    # The place in the flat x of each name in curves.
    _places: dict[str, int]

    def __repr__(self) -> str:
        x, low, high = flat(self.x), flat(self.low), flat(self.high)
        summary = [
            ("loss", f"{self.loss:.7g}"),
            ("evaluations", f"{self.evaluations} in {self.rounds} rounds"),
            ("level", f"{100 * self.level:g}%"),
        ]
        rows = [
            (
                name,
                f"{x[i]:.7g}",
                f" {low[i]:.5g} to {high[i]:.5g}",
                f" {self.remarks.get(name, '')}",
            )
            for name, i in self._places.items()
        ]
        return "\n".join([self.message, *table(summary), *table(rows)])


def two_sided_quantile(level: float, freedom: int = 0) -> float:
    """The t for which P(|T| < t) is ``level``: of Student's T, or for 0 of the normal.

    With T = √ν tan θ, the density of θ is proportional to cos(θ)^(ν − 1).
    """
    if not freedom:
        return NormalDist().inv_cdf((1 + level) / 2)
    angles = np.linspace(0, min(math.pi / 2, 10 / freedom**0.5), 20001)
    density = np.cos((angles[1:] + angles[:-1]) / 2) ** (freedom - 1)
    mass = np.append(0, density.cumsum())
    return math.sqrt(freedom) * math.tan(np.interp(level * mass[-1], mass, angles))
