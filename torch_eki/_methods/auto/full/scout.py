"""The first look at a model: the scale of each parameter, and the noise."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.auto.full.linear import Slopes
from torch_eki._methods.auto.full.model import Model
from torch_eki._methods.auto.full.stencil import Response, Stencil, checks
import os

T = lambda k, d: float(os.environ.get(k, d))

# Enough to find a width that is wrong by 30 orders of magnitude.
_ROUNDS = 12
# A probe is too wide if the bend over it is more than this share of the slope.
_MOST_BEND = 0.1
# Differences at the square root of the precision keep 4 digits up to this error.
_SMOOTH = 1e-13


@dataclass(frozen=True)
class Findings:
    """What was found at ``point``.

    Attributes:
        response: along each axis.
        noise: the norm of the error in the residuals of one run.
        rough: whether that is more than round-off.
        scale: ``(n,)``, how far each parameter can go before the model bends.
    """

    point: Tensor
    residuals: Tensor
    response: Response
    noise: float
    rough: bool
    stepped: bool
    scale: Tensor


def scout(model: Model, point: Tensor, guess: Tensor) -> Findings:
    """Probe each axis, at a width that is adjusted until a clean slope shows."""
    share = model.precision**0.35
    widths = torch.maximum(model.precision**0.25 * guess, model.finest(point))
    point, residuals, response, check = _first_round(model, point, widths, share)
    narrowed = torch.zeros_like(point, dtype=torch.bool)
    noise, rough, stepped = 0.0, False, False
    for remaining in reversed(range(_ROUNDS)):
        noise, rough, stuck = _noise(
            model, point, residuals, response, check, share, noise if rough else 0.0
        )
        stepped |= stuck
        factors = _factors(model, point, residuals, response, noise, guess)
        narrowed |= factors < 1
        # A probe that is far too wide spoils the check, and the others then look faint.
        factors = torch.where(
            narrowed | (factors < 1).any(), factors.clamp(max=1), factors
        )
        if os.environ.get("V"):
            print(
                "survey",
                noise,
                rough,
                response.directions.diagonal().numpy(),
                response.first.norm(dim=1).numpy(),
                response.bends(noise).numpy(),
                factors.numpy(),
            )
        rough &= stepped or not remaining or bool((factors >= 1).all())
        pending = factors != 1
        if not (remaining and pending.any()):
            break
        widths = response.directions.diagonal().abs() * factors
        stencil = Stencil.around(model, point, widths.diag()[pending], 2)
        tried = widths.where(response.felt(noise), widths.minimum(guess))
        near = checks(model, point, tried.diag(), share, 1)
        values, ok = model.run(torch.cat([near, stencil.points]))
        check = (near[0], values[0]) if ok[0] else None
        fresh = stencil.read(residuals, values[1:], ok[1:])
        response = response.updated(pending, fresh)
    scale = _scale(model, point, residuals, response, noise, guess)
    if os.environ.get("V"):
        print("scale", scale.numpy())
    return Findings(point, residuals, response, noise, rough, stepped, scale)


Check = tuple[Tensor, Tensor] | None


def _first_round(
    model: Model, point: Tensor, widths: Tensor, share: float
) -> tuple[Tensor, Tensor, Response, Check]:
    """If the centre itself fails, as at a 0/0, the best point beside it takes over."""
    for _ in range(3):
        stencil = Stencil.around(model, point, widths.diag(), 2)
        near = checks(model, point, widths.diag(), share, 1)
        points = torch.cat([point[None], near, stencil.points])
        values, ok = model.run(points, need=1)
        if ok[0]:
            break
        best = int(values.norm(dim=1).masked_fill(~ok, torch.inf).argmin())
        point, residuals = points[best], values[best].clone()
    else:
        stencil = Stencil.around(model, point, widths.diag(), 2)
        return (
            point,
            residuals,
            stencil.read(residuals, *model.run(stencil.points)),
            None,
        )
    residuals = values[0].clone()
    check = (near[0], values[1].clone()) if ok[1] else None
    return point, residuals, stencil.read(residuals, values[2:], ok[2:]), check


def _noise(
    model: Model,
    point: Tensor,
    residuals: Tensor,
    response: Response,
    check: Check,
    share: float,
    known: float,
) -> tuple[float, bool, bool]:
    """The noise, whether it exceeds round-off, and whether the check was too near."""
    first, second = response.first.norm(dim=1), response.second.norm(dim=1)
    slopes = first / response.directions.diagonal().abs()
    floor = model.round_off(point, residuals, slopes)
    if check is None:
        return max(floor, known), known > 0, False
    expected = Slopes.of(response, residuals).changes((check[0] - point)[None])[0]
    change = check[1] - residuals
    error = float((change - expected).norm()) / 2**0.5
    stuck = float(expected[change == 0].norm()) > max(
        float(expected.norm()) / 2, 3 * floor
    )
    # What curvature alone would leave: the slopes' error, and the bend to the check.
    third = float((second.square() / first.clamp(min=second)).nan_to_num(0.0).sum())
    leak = 3 * share * (third + share * float(second.sum()))
    if stuck:
        steps = (second / response.second_gain)[second > 0]
        return max(error, float(steps.min()) if len(steps) else 0.0), True, True
    if error > floor * max(10, _SMOOTH / model.precision) + leak:
        return min(error, max(float(change.norm()), error * share)), True, False
    return max(floor, known), known > 0, False


def _factors(
    model: Model,
    point: Tensor,
    residuals: Tensor,
    response: Response,
    noise: float,
    guess: Tensor,
) -> Tensor:
    """``(n,)``: by how much to change each width. Exactly 1 where it will do."""
    widths = response.directions.diagonal().abs()
    first, bends = response.first.norm(dim=1), response.bends(noise)
    size = float(residuals.norm())
    # Noise makes a clean slope too dear, and the spread is then shaped later anyway.
    wanted = max(5 * noise, min((noise * size) ** 0.5, 1e8 * model.precision * size))
    felt = response.felt(noise)
    # Beyond its own size, only a start near zero can hide a parameter's effect.
    ceiling = torch.where(felt | ~felt.any(), 1e12, 1.0) * guess.clamp(min=1)
    ceiling = torch.minimum(ceiling, (model.high - model.low) / 2)
    leap = torch.where(
        widths < guess / 2,
        (guess / widths).sqrt().clamp(min=10),
        1e4 if noise < 1e-6 * size else 30.0,
    )
    wider = torch.where(
        felt,
        (3 * wanted * response.first_gain.clamp(min=1) / first).clamp(max=leap),
        leap,
    )
    wider = torch.minimum(wider, ceiling / widths)
    faint = (
        (first <= wanted * response.first_gain.clamp(min=1))
        & (bends == 0)
        & (response.successes == 1)
        & (wider > 2)
    )
    narrower = torch.maximum(_MOST_BEND / 10 * first / bends, (wanted / bends).sqrt())
    narrower = torch.where(bends > 0, narrower, 0.01)
    narrower = torch.maximum(narrower.clamp(min=1e-3), model.finest(point) / widths)
    curved = (bends > _MOST_BEND * first) & (bends > wanted)
    # At the edge of the model's domain, one side fails however narrow the probe.
    edge = (widths <= 1e-3 * guess.clamp(max=1)) & (first < size / 10)
    failing = (response.successes == 0) | ((response.successes < 1) & ~edge)
    wild = (curved | failing) & (narrower < 0.5)
    return torch.where(wild, narrower, torch.where(faint, wider, 1.0))


def _scale(
    model: Model,
    point: Tensor,
    residuals: Tensor,
    response: Response,
    noise: float,
    guess: Tensor,
) -> Tensor:
    """The length over which each slope changes by itself, which needs no origin.

    Where the model is straight, the length that would cancel the residuals serves.
    """
    widths = response.directions.diagonal().abs()
    first, bends = response.first.norm(dim=1), response.bends(noise)
    penalty = model.penalty_matrix.norm(dim=0) * widths
    size = (2 * model.loss(point, residuals)) ** 0.5
    reach = T("REACH", 1) * widths * size / torch.hypot(first, penalty)
    straight = widths * first / bends.clamp(min=3 * noise * response.second_gain)
    plain = torch.minimum(reach, straight).nan_to_num(0.0, 0.0).clamp(min=guess)
    scale = torch.where(
        bends > 0, torch.minimum(straight, plain if T("CAP", 1) else guess), plain
    )
    seen = response.felt(noise) | (bends > 0)
    return scale.maximum(widths).where(seen, guess).minimum(model.high - model.low)
