"""An advance that the budget cuts short is discarded, but its best run need not be."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._evaluation.errors import BudgetExhausted
from torch_eki._evaluation.runner import Runner
from torch_eki._methods.protocol import Wrapper
from torch_eki._problem.problem import Problem


@dataclass(frozen=True)
class _Moved(Wrapper):
    """A state as it is reported at another ``point``, whose Φ is ``lowest``."""

    point: Tensor
    lowest: float

    def estimate(self) -> Tensor:
        return self.point

    def members(self, problem: Problem) -> Tensor:
        return self.inner.moved_to(self.point, problem).members(problem)

    def loss(self) -> float:
        return self.lowest

    def outputs(self) -> None:
        return None


def at_lowest_run(engine: Engine, runner: Runner, hope: Tensor | None) -> Engine:
    """The engine to report, not to save: at the lowest run, if that is clearly better.

    The point ``hope``, whose round did not fit into the budget, is run alone if it can be.
    """
    state = engine.snapshot.state
    if state.luck() == math.inf:
        return engine
    if hope is not None:
        with suppress(BudgetExhausted):
            runner(hope[None].clone())
    if (lowest := runner.tally.log.lowest()) is None:
        return engine
    (natural, loss), known = lowest, state.loss()
    if known is not None and not loss < known - state.luck():
        return engine
    point = engine.setup.centre(torch.tensor(natural).to(state.estimate()))
    return engine.having(state=_Moved(state, point, loss))
