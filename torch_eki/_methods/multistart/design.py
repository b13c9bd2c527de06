"""Where the local fits start: at the best of a few points of a Sobol sequence."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_eki._math.random import seeded
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

_CANDIDATES = 2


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
        count, n = _CANDIDATES * (self.free + 1), len(self.low)
        if n > SobolEngine.MAXDIM:
            unit = torch.rand(count, n, generator=seeded(self.seed + index))
        else:
            engine = SobolEngine(n, scramble=True, seed=self.seed)  # type: ignore[no-untyped-call]
            unit = engine.fast_forward(index * count).draw(count, dtype=torch.float64)
        return self.low + self.widths * unit.to(self.low)

    def redrawn(self, point: Tensor, loose: Tensor, index: int) -> Tensor:
        """``(1, n)``: ``point`` with its ``loose`` entries, and a few others, drawn anew."""
        generator = seeded(self.seed + index)
        unit, chance = torch.rand(2, len(point), generator=generator).to(self.low)
        chance = chance.masked_fill(self.widths == 0, 2)
        chosen = loose | (chance < _OTHERS / self.free)
        if not chosen.any():
            chosen = chance == chance.min()
        return torch.where(chosen, self.low + self.widths * unit, point)[None]


_OTHERS = 1.0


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
