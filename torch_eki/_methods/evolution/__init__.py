"""An evolution strategy: the Kalman update, with the loss's rank as the one output."""

from dataclasses import replace

import torch

from torch_eki._methods.evolution.restarts import Restarts
from torch_eki._methods.evolution.state import Evolution, default_size
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

__all__ = ["METHOD", "Evolution", "Restarts", "beside", "default_size", "start"]


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state. Only a black box restarts, since a closure has no end to its run."""
    first = Evolution.begin(start, problem, generator)
    return first if problem.outputs is None else Restarts(first, first)


def beside(start: Start, problem: Problem, generator: torch.Generator) -> Evolution:
    """A run to take over from another method, whose default J it does not share."""
    size = start.size if start.sized else default_size(len(start.centre), problem)
    return Evolution.begin(replace(start, size=size), problem, generator)


METHOD = Method(start, default_size, frozenset({"tol"}))
