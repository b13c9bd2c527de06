"""The spread for a model with noise or few digits: wide, and shaped to the problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.linear import Linearisation, Slopes
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.stencil import Response, Stencil, checks, inverse
from torch_eki._methods.protocol import State

_TINY = 1e-300
# A member should change the residuals by their own size, and by this many noise norms.
_SIGNAL = 30
# The bend, in norms of its own noise, that a direction may have in any case.
_TOLERATED = 3
# Bounds on the change of a direction's precision in one round, for its bend.
_CHANGES = (1 / 16, 100.0)
# Even where no bend shows, there may be this share of the noise hidden beneath it.
_HIDDEN_BEND = 0.3


@dataclass(frozen=True)
class Pool(State):
    """The runs of recent rounds, averaged. Moving away makes them count for less.

    Attributes:
        point: where ``slopes`` holds.
        depth: how many rounds the slopes are worth.
    """

    point: Tensor
    slopes: Slopes
    depth: float

    def joined(self, new: Pool, response: Response, noise: float) -> Pool:
        """With a new round, whose ``response`` tells how fast the slopes go stale."""
        move = (new.point - self.point) @ inverse(response.directions)
        bends = response.bends(noise) / max(noise, _TINY) + _HIDDEN_BEND
        drift = float(bends.max() * (bends * move.square()).sum())
        depth = 1 / (1 / self.depth + drift)
        if not depth > 0.05:
            return new
        old, fresh, weight = self.slopes, new.slopes, (depth / self.depth) ** 0.5
        units = fresh.directions.abs().amax(0).clamp(min=_TINY)
        q, r = torch.linalg.qr(torch.cat([weight * old.directions, fresh.directions]) / units)
        first = q.T @ torch.cat([weight * old.first, fresh.first])
        slopes = Slopes(fresh.residuals, fresh.repeats, r * units, first)
        repeats = 1 / (1 / old.repeats + float(move @ move) / depth)
        carried = old.residuals + slopes.changes((new.point - self.point)[None])[0]
        total = repeats + fresh.repeats
        residuals = torch.lerp(fresh.residuals, carried, repeats / total)
        slopes = replace(slopes, residuals=residuals, repeats=total)
        return Pool(new.point, slopes, depth + 1)


@dataclass(frozen=True)
class Shaped(State):
    """Members on both sides of the centre, in the shape of the posterior.

    Noise would drown a weak combination of parameters if each were probed alone. Here
    every direction changes the residuals by as much, unless the model bends first.

    Attributes:
        directions: ``(n, n)``.
        noise: the norm of one run's error.
        signal: the typical change in the residuals along a direction.
        stepped: whether the outputs may move in steps.
        steady: whether no direction had to grow much in the last round.
    """

    directions: Tensor
    noise: float
    signal: float
    stepped: bool = True
    steady: bool = False
    pool: Pool | None = None

    @classmethod
    def after(
        cls, response: Response, size: float, scale: Tensor, noise: float, floor: float
    ) -> Shaped:
        """The directions that a response calls for, at residuals of norm ``size``."""
        goal = max(size, _SIGNAL * max(noise, floor), _TINY)
        first = response.first.norm(dim=1)
        # The error of a central difference is about second² / first.
        tolerated = torch.maximum(
            (noise * first).sqrt(), _TOLERATED * noise * response.second_gain
        )
        bent = (response.second.norm(dim=1) / tolerated).nan_to_num(0.0, 1e4)
        bent = torch.maximum(bent, 16 * (1 - response.successes).square())
        # Rows whose Gram matrix is the new precision, in terms of the old directions.
        limits = torch.cat(
            [
                _root(response.first.T / goal),
                bent.clamp(*_CHANGES).sqrt().diag(),
                (response.directions / scale).T,
            ]
        )
        _, values, axes = torch.linalg.svd(limits, full_matrices=False)
        change = axes.T / values @ axes
        signal = float((change @ response.first).norm()) / len(scale) ** 0.5
        return cls(change @ response.directions, noise, signal, steady=bool(values[-1] > 0.5))

    def widths(self) -> Tensor:
        """``(n,)``: how far the members reach along each axis."""
        return self.directions.norm(dim=0) / len(self.directions) ** 0.5

    def linearise(
        self, model: Model, point: Tensor, residuals: Tensor, scale: Tensor
    ) -> tuple[Shaped, Linearisation, Tensor]:
        """Also gives a better estimate of the residuals at ``point``."""
        stencil = Stencil.around(model, point, self._fitted(model, point, scale), 2)
        near = checks(model, point, stencil.directions, self._check(), 2)
        values, ok = model.run(torch.cat([near, stencil.points]))
        size = float(residuals.norm())
        wild = 10 * max(size, _SIGNAL * self.noise)
        response = stencil.read(residuals, values[2:], ok[2:]).tamed(wild)
        trend = Slopes.of(response, residuals).changes(near - point)
        repeats = torch.cat([residuals[None], (values[:2] - trend)[ok[:2]]])
        noise, variances = self._noise(repeats)
        mean = repeats.mean(0)
        response = stencil.read(mean, values[2:], ok[2:]).tamed(wild)
        pool = Pool(point, Slopes.of(response, mean, len(repeats)), 1.0)
        floor = model.round_off(point, mean, pool.slopes.norms())
        noise = max(noise, floor / 10)
        if self.pool is not None:
            pool = self.pool.joined(pool, response, noise)
        mean = pool.slopes.residuals
        spread = replace(
            self.after(response, size, scale, noise, floor), pool=pool, stepped=self.stepped
        )
        return (spread, Linearisation.noisy(pool.slopes, response, noise, variances), mean)

    def _check(self) -> float:
        """How far out the checks lie: steps show only in a change of a few of them."""
        if not self.stepped:
            return 1e-3
        return min(0.3, 10 * self.noise / self.signal) if self.signal else 0.3

    def _noise(self, repeats: Tensor) -> tuple[float, Tensor]:
        """Its norm and each output's variance. With few outputs, the past counts too."""
        if len(repeats) < 2:
            return self.noise, torch.zeros_like(repeats[0])
        variances, past = repeats.var(0), self.noise
        memory = 4 / (4 + repeats[1:].numel()) if self.pool else 0.0
        if self.pool and self.pool.slopes.residuals.any():
            # The noise may be in proportion to the residuals.
            past *= min(1.0, float(repeats[0].norm() / self.pool.slopes.residuals.norm()))
        variance = memory * past**2 + (1 - memory) * float(variances.sum())
        return variance**0.5, variances

    def _fitted(self, model: Model, point: Tensor, scale: Tensor) -> Tensor:
        """The directions, with an axis of its own for each parameter near a bound."""
        directions = self.directions
        finest = model.finest(point).maximum(model.grain**2 * scale)
        # How far each parameter reaches with the others held.
        alone = 1 / torch.linalg.inv_ex(directions).inverse.norm(dim=1)
        alone = alone.nan_to_num(0.0, 0.0)
        if (alone < finest / 2).any():
            # Or rounding would make them dependent.
            directions = _root(torch.cat([directions, finest.diag()]))
        room = torch.minimum(point - model.low, model.high - point)
        apart = room < directions.abs().amax(0) / 4
        if not apart.any():
            return directions
        fitted, rest = alone.maximum(finest).diag(), (~apart).nonzero()[:, 0]
        fitted[rest[:, None], rest] = _root(directions[:, rest])
        return fitted


def _root(rows: Tensor) -> Tensor:
    """As few rows as possible that have the same Gram matrix."""
    return torch.linalg.qr(rows, mode="r").R
