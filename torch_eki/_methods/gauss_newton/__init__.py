"""Levenberg-Marquardt on the slopes of an ensemble."""

import torch

from torch_eki._methods.gauss_newton.model import natural_size
from torch_eki._methods.gauss_newton.state import GaussNewton
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start


def default_size(n: int, problem: Problem) -> int:
    """The largest round that the method needs, or that the workers can take."""
    return max(natural_size(n), problem.workers or 0)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    if problem.kind == "scalar":
        raise ValueError(
            "method='gauss-newton' needs the model's outputs, which a scalar loss hides. "
            "Use solve with the outputs, or method='auto'."
        )
    return GaussNewton.begin(start, problem, generator)


METHOD = Method(start, default_size, frozenset({"tol"}))
