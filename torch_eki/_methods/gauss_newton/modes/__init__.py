"""Gauss-Newton along a prior's leading modes, for fields with more unknowns than runs.

It works in stages of more and more modes. Each measures the slopes along them, and takes
a few steps on that model, so that every stage leaves an answer and its uncertainty.
``fit`` leads through the ``stages``, a ``survey`` measures slopes by ``probes``, and
``descent`` steps on their ``model`` inside the ``box``. The runs, the differences, the trust
region and the convergence test are those of the fit along the axes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torch_eki._methods.gauss_newton.modes.state import ModeSearch
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

# Up to here, a round along all the axes costs no more than two stages.
_FEW_PARAMETERS = 64
# A round has at most so many members, and so many entries (64 MB).
_MOST_MEMBERS, _MOST_ENTRIES = 128, 2**23


def suits(n: int, problem: Problem, size: int = 0) -> bool:
    """Whether this is a black box with a prior on many parameters, and no other penalty.

    A user who asks for a ``size`` above n can afford rounds along all the axes.
    """
    penalty = problem.penalty
    plain = penalty.prior is not None and penalty.weight > 0 and penalty.decay is None
    many = n > _FEW_PARAMETERS and n >= size
    return plain and many and problem.kind in ("residuals", "outputs")


def default_size(n: int, problem: Problem) -> int:
    """The largest round, in whole turns of the workers."""
    workers = problem.workers or 1
    members = min(max(_MOST_ENTRIES // n, 16), _MOST_MEMBERS)
    return min(workers * math.ceil(members / workers), n)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    return ModeSearch.begin(start, problem)


def before(
    other: Method, begin: Callable[[Start, Problem, torch.Generator], State] = start
) -> Method:
    """A method that calls ``begin`` where the modes suit, and is ``other`` elsewhere."""

    def either_start(start: Start, problem: Problem, generator: torch.Generator) -> State:
        suited = suits(len(start.centre), problem, start.size)
        return (begin if suited else other.start)(start, problem, generator)

    def either_size(n: int, problem: Problem) -> int:
        return (default_size if suits(n, problem) else other.default_size)(n, problem)

    return replace(other, start=either_start, default_size=either_size)
