"""Step control: try a step, correct it for curvature, and keep or shorten it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._math.trust_region import Quadratic, Step, best_on_arc
from torch_eki._methods.auto.full.linear import Linearisation
from torch_eki._methods.auto.full.model import Model
from torch_eki._methods.auto.full.narrow import Narrow
from torch_eki._methods.auto.full.stencil import Response
import os

T = lambda k, d: float(os.environ.get(k, d))

# Trial steps in one advance. The next advance goes on from the radius that is left.
_ATTEMPTS = 6
# Shares of the promised gain: to keep a step, to keep the radius, and to double it.
_KEEP, _FAIR, _GOOD = 1e-3, 0.25, 0.75


@dataclass(frozen=True)
class Trial:
    """A point that was run. ``response`` is that of members that ran beside it."""

    point: Tensor
    residuals: Tensor
    loss: float
    response: Response | None = None


@dataclass(frozen=True)
class Outcome:
    """The end of a search.

    Attributes:
        trial: the point to move to, if any.
        radius: for the next search.
        easy: whether the first try did as promised.
        failed: whether the model failed at any trial point.
    """

    trial: Trial | None
    radius: float
    easy: bool = False
    failed: bool = False


@dataclass(frozen=True)
class Search:
    """Steps from one linearisation. They are measured in units of ``scale``.

    Attributes:
        here: the current estimate.
        curvature: ``(n, n)``, to add to Gauss-Newton's, or None.
        narrow: places members beside a trial point. None for a noisy model.
        walls: ``(n,)``, ±1 where the model fails in that direction, else 0.
    """

    model: Model
    here: Trial
    linear: Linearisation
    scale: Tensor
    curvature: Tensor | None
    narrow: Narrow | None
    walls: Tensor | None = None

    @cached_property
    def plain(self) -> Quadratic:
        """Gauss-Newton's model of Φ."""
        model, point, linear = self.model, self.here.point, self.linear
        low, high = (model.low - point) / self.scale, (model.high - point) / self.scale
        if model.task.rates is not None:
            held = model.point(model.task.rates) == 0
            low, high = low.masked_fill(held, 0), high.masked_fill(held, 0)
        if self.walls is not None:
            low = low.masked_fill(self.walls < 0, 0)
            high = high.masked_fill(self.walls > 0, 0)
        matrix = torch.cat([linear.matrix, model.penalty_matrix])
        residuals = torch.cat([linear.basis @ self.here.residuals, self._penalty])
        return Quadratic(matrix * self.scale, residuals, low, high)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The model that steps are taken on."""
        if self.curvature is None:
            return self.plain
        scaled = self.curvature * self.scale * self.scale[:, None]
        return self.plain.with_curvature(scaled)

    @property
    def slack(self) -> float:
        """The difference between two values of Φ that noise can explain."""
        noise = (
            self.linear.noise**2 * (0.5 + 1.5 / len(self.here.residuals) ** 0.5)
            + 4e-16 * self.here.loss
        )
        return T("SLACK", 2) * self.linear.wobble + noise

    @property
    def fits(self) -> bool:
        """Whether Φ is zero, as far as noise can tell."""
        return self.here.loss <= 100 * self.linear.noise**2

    @property
    def movable(self) -> Tensor:
        """``(n,)``: the parameters whose learning rate is not zero."""
        return self.plain.low < self.plain.high

    @property
    def on_bound(self) -> bool:
        """Whether any parameter is."""
        return bool(((self.plain.low == 0) | (self.plain.high == 0)).any())

    def run(self, radius: float, eager: bool) -> Outcome:
        """Look for a lower point. If ``eager``, run the next members with the first."""
        search, failures = self, 0
        for attempt in range(_ATTEMPTS):
            step, point = search._propose(radius)
            if torch.equal(point, self.here.point):
                break
            trial = search.evaluate(point, eager and not attempt)
            outcome = search._judge(step, trial, radius)
            failures += trial.loss == math.inf
            if outcome.trial is not None:
                easy = outcome.easy and not attempt
                return replace(outcome, easy=easy, failed=failures > 0)
            if failures == 2 and trial.loss == math.inf and len(point) > 1:
                search = replace(self, walls=self._walls(point))
                if search.walls.any() and search.promise(radius) > self.promise(
                    radius / 4
                ):
                    continue
                search = self
            radius = outcome.radius
        return Outcome(None, radius, failed=failures > 0)

    def promise(self, radius: float) -> float:
        """The gain that the model promises within ``radius``."""
        return self.quadratic.decrease(self.quadratic.step(radius).vector)

    def destination(self, step: Tensor) -> Tensor:
        """Where a step leads, after the user's learning rates."""
        task = self.model.task
        rates = 1.0 if task.rates is None else self.model.point(task.rates)
        return self._point(step * task.lr * rates)

    def evaluate(self, point: Tensor, eager: bool = False) -> Trial:
        """Run a point, and if ``eager`` the members around it in the same round."""
        stencil = None
        if eager and self.narrow is not None:
            stencil = self.narrow.stencil(self.model, point, self.scale)
        points = (
            point[None] if stencil is None else torch.cat([point[None], stencil.points])
        )
        values, ok = self.model.run(points)
        residuals = values[0].clone()
        if not ok[0]:
            return Trial(point, residuals, math.inf)
        response = stencil and stencil.read(residuals, values[1:], ok[1:])
        return Trial(point, residuals, self.model.loss(point, residuals), response)

    @cached_property
    def _penalty(self) -> Tensor:
        return self.model.penalty_residuals(self.here.point[None])[0]

    def _projected(self, error: Tensor) -> Tensor:
        """An error in the data's residuals, in the rows of ``plain``."""
        return torch.cat([self.linear.basis @ error, torch.zeros_like(self._penalty)])

    def _point(self, step: Tensor) -> Tensor:
        """A step to a bound must land on it exactly, whatever the rounding."""
        model, plain = self.model, self.plain
        point = self.here.point + step * self.scale
        point = torch.where((step <= plain.low) & (plain.low < 0), model.low, point)
        point = torch.where((step >= plain.high) & (plain.high > 0), model.high, point)
        return model.snap(point)

    def _offset(self, point: Tensor) -> Tensor:
        return (point - self.here.point) / self.scale

    def _propose(self, radius: float) -> tuple[Step, Tensor]:
        """The step within ``radius``, shortened if it would go uphill or too far."""
        target = self.model.task.target
        if self._misfit(self.here.point) <= target:
            target = 0.0
        for _ in range(60):
            step = self.quadratic.step(radius)
            point = self.destination(step.vector)
            downhill = self.quadratic.decrease(self._offset(point)) > 0
            if downhill or torch.equal(point, self.here.point):
                break
            radius = float(step.vector.norm()) / 2
        # A little below the target, so that a good step crosses it.
        if target and self._misfit(point) < 0.9 * target:
            short, long = 0.0, float(step.vector.norm())
            for _ in range(30):
                step = self.quadratic.step(middle := (short + long) / 2)
                point = self.destination(step.vector)
                below = self._misfit(point) < 0.9 * target
                short, long = (short, middle) if below else (middle, long)
        return step, point

    def _misfit(self, point: Tensor) -> float:
        residuals = self.here.residuals + self.linear.change(point - self.here.point)
        return 0.5 * float(residuals @ residuals)

    def _share(self, trial: Trial, promised: float) -> float:
        """The share of a promised gain that came true, with the benefit of the doubt."""
        gain = self.here.loss - trial.loss
        if self.narrow is not None and gain < 0:
            return -1.0
        return (gain + self.slack) / (promised + self.slack / 2)

    def _judge(self, step: Step, trial: Trial, radius: float) -> Outcome:
        length = float(step.vector.norm())
        if trial.loss == math.inf:
            return Outcome(None, length / 2)
        promised = self.quadratic.decrease(self._offset(trial.point))
        share = self._share(trial, promised)
        if share > _GOOD:
            return Outcome(trial, max(radius, T("UP", 2) * length), easy=True)
        if (
            self.narrow is None
            and promised < self.slack
            and trial.loss < self.here.loss + 2 * self.slack
        ):
            return Outcome(trial, radius)
        reach = 0.5
        if share < (_FAIR if trial.response else _GOOD):
            point, reach, fall = self._corrected(step, trial)
            gain = max(self.here.loss - trial.loss, 0)
            if fall > gain + T("WORTH", 0.1) * promised + self.slack / 2:
                second = self.evaluate(
                    point, self.model.spare > 0 or bool(T("EAGER2", 0))
                )
                goal = reach * self._offset(trial.point)
                for _ in range(int(T("CH", 3))):
                    if second.loss == math.inf or self._share(second, fall) > T(
                        "CHS", 0.75
                    ):
                        break
                    off = self._offset(second.point)
                    missed = (
                        second.residuals
                        - self.here.residuals
                        - self.linear.change(off * self.scale)
                    )
                    error = self._projected(missed)
                    point = self._point(goal + self.plain.correction(step, error))
                    hope = self.model.loss(
                        point,
                        second.residuals + self.linear.change(point - second.point),
                    )
                    if (
                        hope
                        > min(second.loss, trial.loss, self.here.loss) - 0.25 * fall
                        or (self._offset(point) - off).norm()
                        > T("CON", 0.5) * (off - goal).norm()
                    ):
                        break
                    third = self.evaluate(point)
                    if third.loss >= second.loss:
                        break
                    second = third
                if second.loss < trial.loss:
                    trial, share = second, self._share(second, fall)
                    if share > _FAIR:
                        return Outcome(
                            trial,
                            length * reach * (T("UP2", 2) if share > _GOOD else 1),
                        )
        if share > _FAIR:
            return Outcome(trial, min(radius, 2 * length), easy=bool(T("EASY", 0)))
        shorter = length * min(max(reach, T("DOWN", 0.25)), 0.5)
        return Outcome(trial if share > _KEEP else None, shorter)

    def _corrected(self, step: Step, trial: Trial) -> tuple[Tensor, float, float]:
        """The best point on the arc that bends with the valley, its reach and its gain.

        What the linear model missed at the trial point is the second derivative along
        the step, so the arc costs no further run.
        """
        linear, slopes = self.linear, self.model.penalty_matrix
        move = trial.point - self.here.point
        missed = trial.residuals - self.here.residuals - linear.change(move)
        error = self._projected(missed)
        offset = self._offset(trial.point)
        bend = self.plain.correction(step, error)
        bend = (offset + bend).clamp(self.plain.low, self.plain.high) - offset
        back = bend * self.scale
        # Where the correction outgrows the step, the series has stopped converging.
        longest = min(1.0, T("ALPHA", 0.75) * float(offset.norm() / bend.norm()))
        reach, fall = best_on_arc(
            torch.cat([self.here.residuals, self._penalty]),
            torch.cat([linear.change(move), slopes @ move]),
            torch.cat([missed + linear.change(back), slopes @ back]),
            longest,
        )
        return self._point(reach * offset + reach**2 * bend), reach, fall

    def _walls(self, failed: Tensor) -> Tensor:
        """Find the parameters whose part of a failed step fails by itself."""
        move = failed - self.here.point
        _, ok = self.model.run(self.model.snap(self.here.point + move.diag()))
        return move.sign() * ~ok
