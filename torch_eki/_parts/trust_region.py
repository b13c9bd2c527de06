"""The trust region: whether to keep a step, and how long the next may be.

The rule is the classical one (Nocedal and Wright, Numerical Optimization, algorithm 4.1).
Noise is allowed for as in Sun and Nocedal (arXiv 2201.00973), by adding it to both the
actual and the predicted reduction.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

# Gain ratios: to keep a step, to keep the radius, and to double it.
KEEP, FAIR, GOOD = 1e-3, 0.25, 0.75


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """A step that has been run.

    Attributes:
        trial: whatever the method needs to move there.
        length: the step's, in the units of the radius.
        predicted: the reduction in Φ that the method's model promised.
        actual: the one that the run showed, or −∞ if it failed.
        slack: the difference between two values of Φ that noise can explain.
    """

    trial: T
    length: float
    predicted: float
    actual: float
    slack: float = 0.0

    @property
    def ratio(self) -> float:
        """The gain ratio: actual over predicted reduction, with the benefit of the doubt."""
        expected = max(self.predicted, 0.0) + self.slack / 2
        return (self.actual + self.slack) / expected if expected else -math.inf

    @property
    def undecided(self) -> bool:
        """Whether the gain is too small for one noisy run to confirm, and did no harm."""
        return self.predicted < self.slack and self.actual > -2 * self.slack

    def radius_after(self, radius: float) -> float:
        """The radius for the next step."""
        if self.ratio > GOOD:
            return max(radius, 2 * self.length)
        if self.undecided:
            return radius
        if self.ratio > FAIR:
            return min(radius, 2 * self.length)
        return self.length / (2 if self.ratio > KEEP or self.actual == -math.inf else 3)


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """The end of a search.

    Attributes:
        attempts: all that were made, in order.
        radius: for the next search.
    """

    attempts: tuple[Attempt[T], ...]
    radius: float

    @property
    def accepted(self) -> Attempt[T] | None:
        """The attempt to move to, if any."""
        return self.attempts[-1] if self.attempts and self.attempts[-1].ratio > KEEP else None

    @property
    def failed(self) -> bool:
        """Whether the model failed at any trial point."""
        return any(attempt.actual == -math.inf for attempt in self.attempts)


def search(
    attempt: Callable[[float], Attempt[T] | None], radius: float, tries: int
) -> Outcome[T]:
    """Try steps within a shrinking radius until one lowers Φ.

    Args:
        attempt: runs the method's step for a radius, or gives None if that moves nothing.
        radius: for the first try.
        tries: the most that one set of slopes is worth.
    """
    outcome: Outcome[T] = Outcome((), radius)
    for _ in range(tries):
        if (made := attempt(outcome.radius)) is None:
            break
        outcome = Outcome((*outcome.attempts, made), made.radius_after(outcome.radius))
        if outcome.accepted or not made.predicted > 0:
            break
    return outcome
