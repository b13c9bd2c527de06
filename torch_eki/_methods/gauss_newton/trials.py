"""A step before and after its run."""

from dataclasses import dataclass

from torch_eki._math.subproblem import Array, Step
from torch_eki._methods.gauss_newton.differences import Differences
from torch_eki._methods.gauss_newton.model import Iterate


@dataclass(frozen=True)
class Plan:
    """A point that is worth a run.

    Attributes:
        step: the Levenberg-Marquardt step that it comes from.
        length: how far it is, for the trust region.
        predicted: the reduction in Φ that it promises.
        corrected: whether it mends a straight step that fell short.
    """

    step: Step
    point: Array
    length: float
    predicted: float
    corrected: bool = False


@dataclass(frozen=True)
class Trial:
    """A plan that has been run, with the differences of any members that ran beside it."""

    plan: Plan
    end: Iterate
    differences: Differences | None = None
