"""Levenberg-Marquardt on the slopes of an ensemble."""

import torch

from torch_eki._methods.gauss_newton.cloud import Layout
from torch_eki._methods.gauss_newton.model import natural_size
from torch_eki._methods.gauss_newton.opening import Opening
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

# Without a scale from the user, the members are shown at this share of our guess.
_SHOWN = 0.1


def default_size(n: int, problem: Problem) -> int:
    """The largest round that the method needs."""
    return natural_size(n)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state."""
    layout = Layout.of(start, problem, generator)
    guess = layout.guess(start.centre, problem)
    widths = layout.given.where(~layout.given.isnan(), _SHOWN * guess)
    return Opening(layout, start.centre, widths, start.ensemble)


METHOD = Method(start, default_size)
