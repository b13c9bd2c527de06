"""The first members of a method that moves a whole ensemble."""

import torch
from torch import Tensor

from torch_eki._math.random import normal, standardised
from torch_eki._parts.scales import magnitudes
from torch_eki._problem.memory import empty
from torch_eki._problem.problem import Problem, Start

# Without a prior or a spread: wide enough to move, and seldom across zero.
_RELATIVE_SPREAD = 0.25


def default_size(n: int, problem: Problem) -> int:
    """Twice what spans all n directions, within what a user would wait for."""
    return min(max(2 * n + 2, 10), 100)


def first_members(start: Start, problem: Problem, generator: torch.Generator) -> Tensor:
    """``(J + 1, n)``, new: the anomalies, and their centre as the last row."""
    centre = start.centre
    rows = empty((start.size + 1, len(centre)), centre)
    rows[-1] = centre
    anomalies = rows[:-1]
    if start.ensemble is not None:
        torch.sub(start.ensemble, centre, out=anomalies)
        return rows
    prior = problem.penalty.prior
    spread = _spread(start, problem)
    unset = spread.isnan()
    spanning = start.size > len(centre)
    for block in anomalies.split(start.size if spanning else max(1, 2**20 // len(centre))):
        draws = normal(tuple(block.shape), centre, generator)
        if spanning:
            # Chance correlations would steer every later step, so take them out.
            draws = standardised(draws)
        torch.mul(draws, spread, out=block)
        if prior is not None and unset.any():
            torch.where(unset, prior.colour(draws), block, out=block)
    anomalies -= anomalies.mean(0)
    return rows


def _spread(start: Start, problem: Problem) -> Tensor:
    """``(n,)`` deviations, NaN where the prior is to give them."""
    centre = start.centre
    given = torch.full_like(centre, torch.nan) if start.spread is None else start.spread
    given = given.to(centre)
    if problem.penalty.prior is not None:
        return given
    size = magnitudes(centre, start.sizes if problem.outputs is None else ())
    spread = torch.where(size > 0, _RELATIVE_SPREAD * size, 1.0)
    if problem.bounds is not None:
        spread = spread.minimum(_RELATIVE_SPREAD * (problem.bounds.high - problem.bounds.low))
    return torch.where(given.isnan(), spread, given)
