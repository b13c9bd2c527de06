"""The centre, and the ensemble that the user sees around it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.protocol import State, Task
from torch_eki._problem.problem import Problem, Start

# A start below this is taken for zero: scouting upwards from it would take many rounds.
_ZERO = 1e-20


@dataclass(frozen=True)
class Layout(State):
    """What the user chose, which no step changes.

    Attributes:
        given: ``(n,)`` in float64, the scale of each parameter from the spread, the
            ensemble or the prior. NaN where there is none, and 0 where it is held.
        size: J.
        seed: of the pattern that ``members`` shows.
    """

    given: Tensor
    size: int
    seed: int

    @classmethod
    def of(cls, start: Start, problem: Problem, generator: torch.Generator) -> Layout:
        """A spread overrides an ensemble, and that a prior."""
        given = torch.full_like(start.centre, math.nan, dtype=torch.float64)
        if problem.penalty.prior is not None:
            given = problem.penalty.prior.std.to(given)
        if start.ensemble is not None:
            deviation = start.ensemble.double().std(0, correction=0)
            given = torch.where(deviation > 0, deviation, given)
        if start.spread is not None:
            given = torch.where(start.spread.isnan(), given, start.spread.to(given))
        if problem.bounds is not None:
            given = given.masked_fill(problem.bounds.low == problem.bounds.high, 0)
        seed = int(torch.randint(2**31, (), generator=generator))
        return cls(given, start.size, seed)

    def model(self, task: Task, centre: Tensor, precision: float = 0.0) -> Model:
        """The model over the parameters that are not held."""
        free = (self.given != 0).nonzero()[:, 0]
        return Model(task, centre, free, self.size, precision)

    def guess(self, centre: Tensor, problem: Problem) -> Tensor:
        """Each parameter's scale before any run: the user's, else its size, else 1."""
        size = centre.double().abs()
        guess = self.given.where(~self.given.isnan(), size.where(size > _ZERO, 1.0))
        bounds = problem.bounds
        return guess if bounds is None else guess.minimum(bounds.high - bounds.low)


@dataclass(frozen=True)
class Cloud(State):
    """Base of this engine's states.

    The points that are run change in number from round to round, so ``members`` is a
    fixed pattern of J points with the same centre and widths.

    Attributes:
        centre: ``(n,)``, the estimate.
        widths: ``(n,)`` in float64, the members' standard deviations.
    """

    layout: Layout
    centre: Tensor
    widths: Tensor

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        generator = torch.Generator().manual_seed(self.layout.seed)
        pattern = normal((self.layout.size, len(self.centre)), self.widths, generator)
        pattern -= pattern.mean(0)
        pattern *= self.widths / pattern.square().mean(0).sqrt()
        members = (self.centre + pattern).to(self.centre.dtype)
        return members if problem.bounds is None else problem.bounds.clip_(members)

    def spread(self) -> float:
        return float(self.widths.square().sum())
