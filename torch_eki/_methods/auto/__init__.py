"""The default method, which only chooses among the others: the first rule that applies."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from torch_eki._methods import gauss_newton, subspace
from torch_eki._methods.auto import large, scalar
from torch_eki._methods.auto.closures import gauss_newton_first, subspace_first
from torch_eki._methods.auto.first_run import FirstRun
from torch_eki._methods.auto.noise import watch_noise
from torch_eki._methods.gauss_newton import capacity, modes
from torch_eki._methods.multistart import searching
from torch_eki._methods.posterior.wide_start import wide_start
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

# A closure with more parameters is likely to be a network in a training loop.
_FEW_PARAMETERS = 63
# Beyond this, a noisy field stays with its modes: one round of the posterior's 2n members
# would cost as much as its whole fit.
_MOST_WATCHED = 256


@dataclass(frozen=True)
class Rule:
    """A row of the chooser.

    Attributes:
        applies: a test of n, the problem, and J (0 while that is still to be chosen).
        start, default_size: as in ``Method``.
    """

    applies: Callable[[int, Problem, int], bool]
    start: Callable[[Start, Problem, torch.Generator], State]
    default_size: Callable[[int, Problem], int]


def _is_scalar(n: int, problem: Problem, size: int) -> bool:
    return problem.kind == "scalar"


def _is_small_closure(n: int, problem: Problem, size: int) -> bool:
    small = n <= _FEW_PARAMETERS or size > n
    return problem.kind is None and n <= capacity.QUICK and small


def _is_medium_closure(n: int, problem: Problem, size: int) -> bool:
    return problem.kind is None and n <= capacity.QUICK


def _jacobian_fits(n: int, problem: Problem, size: int) -> bool:
    if problem.outputs is None or n > max(capacity.QUICK, large.useful_directions(n, problem)):
        return False
    return capacity.affordable_share(n, problem.outputs, problem) >= 1


def _black_box(start: Start, problem: Problem, generator: torch.Generator) -> State:
    state = searching(gauss_newton.start)(start, problem, generator)
    sized = start.size != gauss_newton.default_size(len(start.centre), problem)
    state = watch_noise(state, start, problem, sized)
    if start.from_prior and start.ensemble is None:
        state = wide_start(state, start, problem, sized)
    return large.watch_budget(state, start, problem)


def _field(start: Start, problem: Problem, generator: torch.Generator) -> State:
    state = modes.start(start, problem, generator)
    watched = len(start.centre) <= _MOST_WATCHED
    return watch_noise(state, start, problem, start.sized) if watched else state


RULES = (
    Rule(_is_scalar, searching(scalar.start), scalar.default_size),
    Rule(_is_small_closure, gauss_newton_first, gauss_newton.default_size),
    Rule(_is_medium_closure, subspace_first, subspace.default_size),
    Rule(modes.suits, _field, modes.default_size),
    Rule(_jacobian_fits, _black_box, gauss_newton.default_size),
    Rule(lambda *_: True, searching(subspace.start), large.default_size),
)


def _rule(n: int, problem: Problem, size: int = 0) -> Rule:
    return next(rule for rule in RULES if rule.applies(n, problem, size))


def default_size(n: int, problem: Problem) -> int:
    """J of the method that suits the problem."""
    return _rule(n, problem).default_size(n, problem)


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state of the method that suits the problem."""
    state = _rule(len(start.centre), problem, start.size).start(start, problem, generator)
    return FirstRun(state, start) if problem.kind is None else state


METHOD = Method(start, default_size, frozenset({"tol"}))
