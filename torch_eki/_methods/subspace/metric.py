"""The units in which lengths in parameter space are measured."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.protocol import State
from torch_eki._problem.gaussian import DiagonalGaussian, Gaussian
from torch_eki._problem.problem import Problem, Start

# Magnitudes that differ by more than this are taken to be in different units. Entries
# of one random initialisation almost never do.
_OTHER_UNITS = 1e3
# A tensor may start small by chance, as a single bias does, and must still be trained.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class Metric(State):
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
        """From the user's ensemble or spread, else the prior, else the start's size."""
        prior = problem.penalty.prior
        if prior is None:
            scale = _magnitudes(start.centre, start.sizes or (len(start.centre),))
        else:
            scale = prior.std.to(start.centre)
        if problem.bounds is not None:
            scale = scale.minimum(problem.bounds.high - problem.bounds.low)
        if start.ensemble is not None:
            scale = start.ensemble.std(0, correction=0).to(scale)
        elif start.spread is not None:
            scale = torch.where(start.spread.isnan(), scale, start.spread.to(scale))
        if problem.bounds is not None:
            scale = scale * (problem.bounds.high > problem.bounds.low)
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


def _magnitudes(centre: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Each tensor's root mean square, since initialisations are made to be in scale."""
    parts = [part.double() for part in centre.split(list(sizes)) if len(part)]
    levels = torch.stack([part.square().mean().sqrt() for part in parts])
    if not levels.any():
        return torch.ones_like(centre)
    counts = torch.tensor([len(part) for part in parts], device=centre.device)
    typical = levels[levels > 0].repeat_interleave(counts[levels > 0]).median()
    comparable = (levels == 0) | (levels * _OTHER_UNITS > typical)
    levels = torch.where(comparable, levels.clamp_min(_LEAST_SHARE * typical), levels)
    levels = torch.where(torch.stack([part.any() for part in parts]), levels, typical)
    pairs = zip(parts, levels, strict=True)
    return torch.cat([_entries(part.abs(), level) for part, level in pairs]).to(centre)


def _entries(magnitudes: Tensor, level: Tensor) -> Tensor:
    """One level for a tensor, unless it mixes units, as a vector of constants may."""
    present = magnitudes[magnitudes > 0]
    if len(present):
        quartile = present.kthvalue(len(present) // 4 + 1).values
        if quartile * _OTHER_UNITS < present.square().mean().sqrt():
            return torch.where(magnitudes > 0, magnitudes, present.median())
    return level.expand(len(magnitudes))
