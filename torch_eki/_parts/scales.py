"""Each parameter's unit of length before any run: the user's, or else one from the start."""

import math

import torch
from torch import Tensor

from torch_eki._problem.problem import Problem, Start


def stated_scale(start: Start, problem: Problem) -> Tensor:
    """``(n,)`` in float64: the spread, else the ensemble's deviation, else the prior's.

    It is NaN where the user stated none, and 0 for a parameter that is held still.
    """
    scale = torch.full_like(start.centre, math.nan, dtype=torch.float64)
    if problem.penalty.prior is not None:
        scale = problem.penalty.prior.std.to(scale)
    if start.ensemble is not None:
        deviation = start.ensemble.std(0, correction=0).double()
        scale = torch.where(deviation > 0, deviation, scale)
    if start.spread is not None:
        scale = torch.where(start.spread.isnan(), scale, start.spread.to(scale))
    if problem.bounds is not None:
        scale = scale.masked_fill(problem.bounds.low == problem.bounds.high, 0)
    return scale


def magnitudes(centre: Tensor, sizes: tuple[int, ...] = ()) -> Tensor:
    """``(n,)``: each parameter's size, which is 0 where the start shows none.

    With ``sizes``, it is the root mean square of the parameter's tensor: the entries of a
    network's tensor share their units, and some are near zero by chance.
    """
    if not sizes:
        return centre.abs()
    return torch.cat([p.square().mean().sqrt().expand(len(p)) for p in centre.split(sizes)])


def default_scale(stated: Tensor, size: Tensor, problem: Problem) -> Tensor:
    """``(n,)`` in float64: the ``stated`` scale, else the ``size``, else 1, within the box."""
    scale = torch.where(stated.isnan(), torch.where(size > 0, size, 1.0), stated)
    bounds = problem.bounds
    return scale if bounds is None else scale.minimum(bounds.high - bounds.low)
