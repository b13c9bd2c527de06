"""Tells a fill value or an overflow, such as 1e19, from an output that is merely large.

A run is an outlier if its size, the norm of its values, is 10⁶ times the usual size. That is
taken from the data and the first runs, so the test does not depend on the outputs' units.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_ABSURD = 1e6
# A finite difference changes the outputs by about this share, or more.
_NARROWEST = 1e-8
# The most runs that count as the first ones, if they come in small rounds.
_FIRST_RUNS = 32
# Halfway, in the logarithm, from the usual size to an absurd one.
_LARGE = _ABSURD**0.5


@dataclass(frozen=True)
class FirstRuns:
    """Where the first runs were, and how much their sizes differed.

    Without data, the start may be a zero of the outputs. The first sizes then show only how
    close together the runs were, and a run that is further out is rightly larger.

    Attributes:
        low, high: ``(n,)``, the box that holds their points.
        least, most: the range of their sizes.
        count: how many there were.
    """

    low: Tensor
    high: Tensor
    least: float = math.inf
    most: float = 0.0
    count: int = 0

    @property
    def complete(self) -> bool:
        """Whether they are enough to show how the outputs vary."""
        return self.most > 0 and self.count > min(len(self.low), _FIRST_RUNS)

    def extended(self, points: Tensor, sizes: list[float]) -> "FirstRuns":
        """With one more round, whose good runs have ``sizes``."""
        low, high = self.low.minimum(points.amin(0)), self.high.maximum(points.amax(0))
        least, most = min(self.least, *sizes), max(self.most, *sizes)
        return FirstRuns(low, high, least, most, self.count + len(sizes))

    def growth(self, point: Tensor) -> float:
        """The factor by which a quadratic through these runs may be larger at ``point``."""
        if point.shape != self.low.shape or not self.most:
            return 1.0
        beyond = torch.maximum(point - self.high, self.low - point) / (self.high - self.low)
        distance = max(float(beyond.nan_to_num(0.0, 0.0, 0.0).max()), 0.0)
        linear = 1 + distance * (1 - self.least / self.most)
        return linear * linear


def usual_size(sizes: list[float], at_zero: bool = False) -> float:
    """The lower quartile of sorted sizes, because outliers can be most of a small round.

    If the start may be ``at_zero``, its own runs are far smaller than its neighbours'. The
    median counts then, as far as a finite difference explains it.
    """
    if not at_zero:
        return sizes[(len(sizes) - 1) // 4]
    positive = [size for size in sizes if size] or [0.0]
    return min(positive[len(positive) // 2], usual_size(positive) / _NARROWEST)


def without_peak(output: Tensor) -> Tensor:
    """With zero for its largest number, wherever that stands, and for infinity."""
    sizes = output.abs().nan_to_num(0.0, math.inf)
    return output.masked_fill(sizes >= sizes.nan_to_num(posinf=0.0).max(), 0.0)


def has_grown(rest: Tensor, usual: float) -> bool:
    """Whether an outlier is still large in ``rest``, its values ``without_peak``.

    A fill value is one number among ordinary ones. A model that has only been run too far out,
    as an exponential with a rate of the wrong sign, is large in many different numbers.
    With NaN among them, the answer is no.
    """
    return bool(rest.abs().max() > _LARGE * usual)


def limit(usual: float) -> float:
    """The largest size that is no outlier, near the first runs."""
    return _ABSURD * usual
