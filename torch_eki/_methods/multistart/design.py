"""Where the local fits start: at the best of a few points of a Sobol sequence."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_eki._math.random import seeded
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

# Beside the parameters that the data leave open, a hop draws about this many others anew.
_OTHERS = 2


@dataclass(frozen=True)
class Design:
    """A scrambled Sobol sequence over the box (Sobol 1967; Owen 1998).

    Attributes:
        low: ``(n,)`` in float64, the box's lower corner.
        widths: ``(n,)`` in float64, zero for a parameter that is held.
        seed: of the scrambling.
    """

    low: Tensor
    widths: Tensor
    seed: int

    @classmethod
    def of(cls, start: Start, problem: Problem, generator: torch.Generator) -> Design:
        """Over the bounds. A parameter whose spread is zero stays at the centre."""
        assert problem.bounds is not None
        low, high = problem.bounds.low.double(), problem.bounds.high.double()
        if start.spread is not None:
            low, high = (side.where(start.spread != 0, start.centre) for side in (low, high))
        return cls(low, high - low, int(torch.randint(2**31, (), generator=generator)))

    @property
    def free(self) -> int:
        """How many parameters are searched."""
        return int(self.widths.count_nonzero())

    def candidates(self, index: int) -> Tensor:
        """``(m, n)``: the stretch of the sequence that belongs to start ``index``."""
        count, n = self.free + 1, len(self.low)  # About the cost of one Jacobian.
        if n > SobolEngine.MAXDIM:
            unit = torch.rand(count, n, generator=seeded(self.seed + index))
        else:
            engine = SobolEngine(n, scramble=True, seed=self.seed)
            unit = engine.fast_forward(index * count).draw(count, dtype=torch.float64)
        return self.low + self.widths * unit.to(self.low)

    def redrawn(self, point: Tensor, loose: Tensor, index: int) -> Tensor:
        """``(m, n)``: ``point`` with its ``loose`` entries, and a few others, drawn anew.

        This is the hop of basin hopping (Wales and Doye 1997). A poor minimum often has most
        parameters right, and the rest where they have no effect.
        """
        shape = 2, self.free // 2 + 1, len(point)
        unit, chance = torch.rand(shape, generator=seeded(self.seed + index)).to(self.low)
        chance = chance.masked_fill(self.widths == 0, math.inf)
        chosen = loose | (chance < min(_OTHERS / self.free, 0.5))
        chosen |= chance == chance.min(1, keepdim=True).values
        return torch.where(chosen, self.low + self.widths * unit, point)


@dataclass(frozen=True)
class Screening(Wrapper, kind="multistart/screening"):
    """Runs the ``(m, n)`` candidates, and moves ``inner`` to the best, whose Φ is ``value``."""

    candidates: Tensor
    value: float | None = None

    def loss(self) -> float | None:
        return self.value

    def advance(self, task: Task) -> tuple[State, Report]:
        if self.value is not None:
            return self.inner.advance(task)
        problem, runs = task.problem, task.run(self.candidates.clone(), need=1)
        losses = [
            runs.misfit(row) + problem.penalty.value(point)
            for row, point in enumerate(self.candidates)
        ]
        best = self.candidates[losses.index(min(losses))].clone()
        moved = self.inner.moved_to(best, problem)
        return Screening(moved, best[None], min(losses)), Report(losses[0])
