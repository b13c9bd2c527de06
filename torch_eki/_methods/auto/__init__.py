"""The default method, which picks one of two engines.

``gauss-newton`` linearises along every parameter, and is for fixed data and residuals.
``subspace`` draws a few new directions at each step, and takes everything else.
"""

import torch

from torch_eki._methods import gauss_newton, subspace
from torch_eki._methods.auto.closures import LARGEST_JACOBIAN, BatchWatch
from torch_eki._methods.gauss_newton.cloud import Layout
from torch_eki._methods.gauss_newton.model import natural_size
from torch_eki._methods.protocol import Method, State
from torch_eki._methods.wide_start import WideStart
from torch_eki._problem.problem import Problem, Start

# Beyond this, the n×n algebra of a step takes seconds.
_MOST_PARAMETERS = 1024
# A closure with more parameters is likely to be a network in a training loop.
_FEW_PARAMETERS = 63


def _affordable(n: int, problem: Problem, size: int = 0) -> bool:
    """Whether to linearise along every parameter, if the user asked for ``size``."""
    if n > _MOST_PARAMETERS:
        return False
    if problem.outputs is None:
        return n <= _FEW_PARAMETERS or size > n
    return n * problem.outputs <= LARGEST_JACOBIAN or size > n


def default_size(n: int, problem: Problem) -> int:
    """The largest round that the engine needs."""
    if _affordable(n, problem):
        return natural_size(n)
    return subspace.default_size(n, problem)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state of the engine that suits the problem."""
    centre = start.centre
    if not _affordable(len(centre), problem, start.size):
        return subspace.start(start, problem, generator)
    layout = Layout.of(start, problem, generator)
    if start.from_prior and start.ensemble is None and layout.given.any():
        return WideStart(layout, centre, layout.given, centre, start.spread is None)
    state = gauss_newton.start(start, problem, generator)
    if problem.outputs is not None:
        return state
    return BatchWatch(state, start.size, start.spread, start.ensemble, start.sizes)


METHOD = Method(start, default_size)
