"""One side of one parameter's profile: where to fit next, and where the interval ends.

The profile is Φ minimised over the other parameters. Its root τ = √(2 ΔΦ) is nearly linear
in the parameter (Bates and Watts 1988, chapter 6), so secants find where it meets a level.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

CLOSED, OPEN, FAILED = "closed", "open", "failed"
# The end is interpolated once a sample is this near to it, as a share of τ and of distance.
_NEAR = 0.02
# A bracket that is this narrow, against its distance, holds a jump.
_NARROW = 1e-3
# The most by which one step multiplies the distance, so that its start is still warm.
_GROWTH = 4
_MOST_SAMPLES = 60


@dataclass(frozen=True)
class Sample:
    """A fit with the parameter held.

    Attributes:
        point: ``(n,)``, where it ended.
        value: the held parameter.
        root: τ, or infinity if the model failed.
        stride: how far the parameter was from that of the fit's warm start.
    """

    point: Tensor
    value: float
    root: float
    stride: float = 0.0


@dataclass(frozen=True)
class Branch:
    """The samples from the best fit towards ``end``, which is a bound or far away.

    Attributes:
        index: the parameter.
        end: the furthest value to try.
        direction: ``(n,)``, the change of all parameters that is expected to raise τ by 1.
        samples: in the order in which they were taken. The first is the best fit.
        outcome: ``CLOSED``, ``OPEN`` or ``FAILED`` once it is known, else empty.
        value: that of the fit under way, or else where the branch has ended.
    """

    index: int
    end: float
    direction: Tensor
    samples: tuple[Sample, ...]
    outcome: str = ""
    value: float = math.nan

    def with_sample(self, point: Tensor, root: float) -> Branch:
        """After the fit at ``value``, which replaces an earlier one there."""
        stride = abs(self.value - self._inside()[-1].value)
        first, *others = self.samples
        kept = [sample for sample in others if sample.value != self.value]
        root = min([root, *(sample.root for sample in others if sample.value == self.value)])
        return replace(self, samples=(first, *kept, Sample(point, self.value, root, stride)))

    def planned(self, level: float) -> Branch:
        """With the next value to fit at, or else with its outcome, for τ = ``level``."""
        ordered = self._ordered()
        pairs = (pair for pair in pairwise(ordered) if pair[1].root >= level)
        bracket = next(pairs, None)
        if bracket is None:
            return self._outwards(ordered, level)
        return self._within(*bracket, level)

    def starts(self) -> Tensor:
        """``(2, n)`` warm starts at ``value``: along the path so far, and from its end."""
        *earlier, last = self._inside()
        slope = last.point - earlier[-1].point if earlier else self.direction.to(last.point)
        ahead = last.point + slope / slope[self.index] * (self.value - last.value)
        points = torch.stack([ahead.where(ahead.isfinite(), last.point), last.point])
        points[:, self.index] = self.value
        return points

    def _distance(self, value: float) -> float:
        return abs(value - self.samples[0].value)

    def _ordered(self) -> list[Sample]:
        return sorted(self.samples, key=lambda sample: self._distance(sample.value))

    def _inside(self) -> list[Sample]:
        """The samples short of ``value``, outwards."""
        limit = self._distance(self.value)
        first, *others = self._ordered()
        return [first, *(sample for sample in others if self._distance(sample.value) < limit)]

    def _at(self, value: float, outcome: str = "") -> Branch:
        """The value is rounded as the model will see it."""
        rounded = float(self.samples[0].point.new_tensor(value))
        return replace(self, value=rounded, outcome=outcome)

    def _outwards(self, ordered: list[Sample], level: float) -> Branch:
        origin, last = ordered[0].value, ordered[-1]
        reach, covered = self._distance(self.end), self._distance(last.value)
        if covered >= reach or len(ordered) > _MOST_SAMPLES:
            return self._at(last.value, OPEN)
        if len(ordered) == 1:
            distance = level / 2 * abs(float(self.direction[self.index]))
        elif last.root <= ordered[-2].root:
            distance = _GROWTH * covered
        else:
            crossing = _secant(ordered[-2], last, level)
            if self._is_near(last, crossing, level) and self._distance(crossing) < reach:
                return self._at(crossing, CLOSED)
            distance = min(self._distance(crossing) * (1 + _NEAR / 4), _GROWTH * covered)
        if distance >= reach:
            return self._at(self.end)
        return self._at(origin + math.copysign(distance, self.end - origin))

    def _within(self, inner: Sample, outer: Sample, level: float) -> Branch:
        width, failed = abs(outer.value - inner.value), math.isinf(outer.root)
        middle = self._at(_middle(inner.value, outer.value))
        crossing = middle.value if failed else self._crossing(inner, outer, level)
        nearest = min(inner, outer, key=lambda sample: abs(sample.root - level))
        if self._is_near(nearest, crossing, level):
            return self._at(crossing, CLOSED)
        if not failed and outer.stride > _GROWTH**2 * width:
            # The outer fit began far away, and may have ended in a poor local minimum.
            return self._at(outer.value)
        size = min(self._distance(outer.value), max(abs(inner.value), abs(outer.value)))
        narrow = width <= (_NEAR if failed else _NARROW) * size
        if (
            narrow
            or middle.value in (inner.value, outer.value)
            or len(self.samples) > _MOST_SAMPLES
        ):
            return self._at(inner.value, FAILED) if failed else self._at(outer.value, CLOSED)
        *earlier, latest = (abs(sample.root - level) for sample in self.samples)
        secant = self._at(crossing)
        slow = len(earlier) > 2 and latest > min(earlier) / 2
        return middle if slow or secant.value in (inner.value, outer.value) else secant

    def _crossing(self, inner: Sample, outer: Sample, level: float) -> float:
        """By the two samples nearest to the level, if that falls within the bracket."""
        first, second = sorted(self.samples, key=lambda sample: abs(sample.root - level))[:2]
        if first.root != second.root:
            value = _secant(first, second, level)
            if min(inner.value, outer.value) <= value <= max(inner.value, outer.value):
                return value
        return _secant(inner, outer, level)

    def _is_near(self, sample: Sample, crossing: float, level: float) -> bool:
        size = self._distance(crossing)
        # A secant from a plateau, or from far above the level, has the wrong slope.
        sloped = sum(level / 4 <= each.root <= 2 * level for each in self.samples) > 1
        return (
            sloped
            and abs(sample.root - level) <= _NEAR * level
            and abs(crossing - sample.value) <= _NEAR * size
        )


def _secant(first: Sample, second: Sample, level: float) -> float:
    share = (level - first.root) / (second.root - first.root)
    return first.value + share * (second.value - first.value)


def _middle(first: float, second: float) -> float:
    """The mean, or the geometric mean of values that are decades apart."""
    small, large = sorted((first, second), key=abs)
    if small / large < 0 or abs(small) > abs(large) / 10:
        return (first + second) / 2
    return large * max(small / large, 1e-2) ** 0.5
