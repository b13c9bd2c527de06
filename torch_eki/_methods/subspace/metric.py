"""The units in which lengths in parameter space are measured."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_eki._parts.scales import default_scale, magnitudes, stated_scale
from torch_eki._problem.gaussian import DiagonalGaussian, Gaussian
from torch_eki._problem.problem import Problem, Start

# A tensor whose RMS is this many times its lower quartile mixes units. For a random
# initialisation the ratio is about 3.
_OTHER_UNITS = 1e3
# Of the median size. A single bias may start small by chance: without this floor, two
# regressions with such a bias ended 1.7 and 37 times higher.
_LEAST = 0.3


@dataclass(frozen=True)
class Metric:
    """Maps standard coordinates z to the offset ``scale * (L z)``.

    Attributes:
        scale: ``(n,)``. Zero holds a parameter still.
        coloured: whether L is the root of a correlated prior, rather than the identity.
        given: whether the user stated a spread, an ensemble or a prior.
    """

    scale: Tensor
    coloured: bool
    given: bool

    @classmethod
    def of(cls, start: Start, problem: Problem) -> Metric:
        """From the user's spread or ensemble, else the prior, else the start's size."""
        prior, stated = problem.penalty.prior, stated_scale(start, problem)
        scale = default_scale(stated, _sizes(start), problem).to(start.centre)
        given = any(x is not None for x in (prior, start.spread, start.ensemble))
        # With a direction for each parameter, correlations come out of the curvature.
        complete = int(scale.count_nonzero()) < start.size
        if prior is None or isinstance(prior, DiagonalGaussian) or complete:
            return cls(scale, coloured=False, given=given)
        return cls(scale / prior.std.to(scale), coloured=True, given=given)

    def colour_(self, rows: Tensor, problem: Problem) -> Tensor:
        """Turn ``(m, n)`` standard coordinates into offsets, in place."""
        if (prior := self._prior(problem)) is not None:
            for part in rows.split(4):  # So that the temporaries stay small.
                part.copy_(prior.colour(part))
        return rows.mul_(self.scale)

    def whiten(self, rows: Tensor, problem: Problem) -> Tensor:
        """The standard coordinates of ``(m, n)`` offsets."""
        rows = (rows / self.scale).nan_to_num_(0.0, 0.0, 0.0)
        prior = self._prior(problem)
        return rows if prior is None else prior.whiten(rows)

    def deviations(self, problem: Problem) -> Tensor:
        """``(n,)``: each parameter's deviation when z is standard normal."""
        prior = self._prior(problem)
        return self.scale if prior is None else self.scale * prior.std.to(self.scale)

    def _prior(self, problem: Problem) -> Gaussian | None:
        return problem.penalty.prior if self.coloured else None


def _sizes(start: Start) -> Tensor:
    """Each tensor's RMS, or its entries' own sizes if it mixes units; for zeros, the median."""
    centre, counts = start.centre.double(), start.sizes or (len(start.centre),)
    sizes = magnitudes(centre, counts)
    typical = float(sizes[sizes > 0].median().nan_to_num())
    for own, shared in zip(centre.abs().split(counts), sizes.split(counts), strict=True):
        if len(present := own[own > 0]):
            quartile = present.kthvalue(len(present) // 4 + 1).values
            if quartile * _OTHER_UNITS < shared[0]:
                shared.copy_(own)
            elif shared[0] * _OTHER_UNITS > typical:
                shared.clamp_(min=_LEAST * typical)
    return sizes.where(sizes > 0, typical)
