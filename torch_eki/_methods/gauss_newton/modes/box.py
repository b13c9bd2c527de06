"""A step along the modes that stays inside bounds on the parameters.

The model of Φ is simple in z, and the box in u, so ADMM alternates between the two (Boyd
and others, Foundations and Trends in Machine Learning 3, 2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from torch_eki._math.subproblem import Array, Factors, norm
from torch_eki._methods.gauss_newton.model import to_array
from torch_eki._methods.gauss_newton.modes.model import ModeQuadratic
from torch_eki._methods.gauss_newton.modes.probes import Frame

# A rough solution will do, since the next step starts where this one ends.
_CHECKS, _SWEEPS = 25, 20
_SETTLED = 1e-3
# Over-relaxation, from section 3.4.3 of the source.
_RELAXATION = 1.6


def step_within(quadratic: ModeQuadratic, radius: float, frame: Frame, point: Array) -> Array:
    """As ``quadratic.step``, but such that the move from ``point`` ends inside the box."""
    move, model = quadratic.step(radius), frame.model
    if model.problem.bounds is None:
        return move
    end = point + frame.offsets(move)
    if ((model.low <= end) & (end <= model.high)).all():
        return move
    # 1 + μ, for the damping μ that held the free step to its radius: (H + μI)d = −g.
    stiffness = -(float(quadratic.gradient @ move) + quadratic.curved(move)) / norm(move) ** 2
    move = _admm(quadratic, max(stiffness, 1.0), frame, point)
    return move * min(1.0, radius / (norm(move) or 1.0))


def _admm(quadratic: ModeQuadratic, stiffness: float, frame: Frame, point: Array) -> Array:
    low, high = frame.model.low - point, frame.model.high - point
    # Distances in u, in which clipping is the projection onto the box.
    lengths = to_array(frame.modes.deviations)
    rho = stiffness / math.exp(2 * np.log(lengths).mean())
    best = inside = dual = np.zeros(len(point))
    least = 0.0
    for _ in range(_CHECKS):
        pull = rho * lengths**2
        solve = _inverse(quadratic, stiffness + pull)
        for _ in range(_SWEEPS):
            free = solve(pull * (inside - dual) - quadratic.gradient)
            before, goal = inside, inside + _RELAXATION * (free - inside) + dual
            inside = frame.coefficients(frame.offsets(goal).clip(low, high))
            dual = goal - inside
        value = float(quadratic.gradient @ inside)
        value += (quadratic.curved(inside) + stiffness * norm(inside) ** 2) / 2
        settled = abs(value - least) < _SETTLED * -least
        if value < least:
            best, least = inside, value
        if settled:
            break
        # Balance the relative residuals, as in OSQP (Stellato and others, 2020).
        apart = norm((free - inside) * lengths) * norm(dual * lengths)
        drift = norm((inside - before) * lengths) * norm(inside * lengths)
        factor = min(max(math.sqrt(apart / drift), 0.1), 10.0) if drift else 10.0
        rho, dual = rho * factor, dual / factor
    return best


def _inverse(quadratic: ModeQuadratic, diagonal: Array) -> Callable[[Array], Array]:
    """Of diag(``diagonal``) + V diag(σ²) Vᵀ, by Woodbury's identity."""
    slopes, inverse = quadratic.slopes, 1 / diagonal
    root = quadratic.vectors * np.sqrt(quadratic.squares)
    known = np.concatenate([inverse[: slopes.m], slopes.extra**2 @ inverse])
    factors = Factors.of(root * np.sqrt(known)[:, None])
    turned = root @ factors.right.T / np.sqrt(1 + factors.values**2)

    def solve(vector: Array) -> Array:
        plain = inverse * vector
        return plain - inverse * slopes.embedded(turned @ (slopes.known(plain) @ turned))

    return solve
