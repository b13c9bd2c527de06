"""An evolution strategy: the Kalman update, with the loss's rank as the one output."""

import torch

from torch_eki._methods.evolution.restarts import Restarts
from torch_eki._methods.evolution.state import Evolution, default_size
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

__all__ = ["METHOD", "Evolution", "Restarts", "default_size", "start"]


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state. Only a black box restarts, since a closure has no end to its run."""
    first = Evolution.begin(start, problem, generator)
    return first if problem.outputs is None else Restarts(first, first)


METHOD = Method(start, default_size, frozenset({"tol"}))
