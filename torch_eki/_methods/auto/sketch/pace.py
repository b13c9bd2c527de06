"""Restraint on data that change from step to step: minibatches, or noise.

A full Gauss-Newton step would fit each batch and forget the others. So the damping is
steered until steps gain, on average, a set share of their batch's loss, and that share
falls when training stops getting anywhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.auto.sketch.directions import Site
from torch_eki._methods.auto.sketch.survey import Survey
from torch_eki._methods.protocol import State

# The share of a batch's loss that a step gains by overfitting is about the number of
# directions that it uses over the number of informative samples. Steps diverge near 1/2.
_SHARE = 0.3
_RATE = 0.2  # Slow enough that the damping does not depend on the batch at hand.
_SHORTEST_WINDOW = 12
_GROWTH = (
    3  # A window is this part of the past, so the share falls like a power of time.
)
_CUT = 0.6
_ALARMS = 8  # This many far worse batches in a row mean that the task has changed.


@dataclass(frozen=True)
class SketchWindow(State):
    """Sums over some consecutive steps, from the point ``anchor``."""

    anchor: Tensor | None = None
    steps: int = 0
    mean: float = 0.0
    scatter: float = 0.0
    size: float = 0.0
    gain: float = 0.0
    path: float = 0.0

    @property
    def variance(self) -> float:
        return self.scatter / max(self.steps - 1, 1)

    def plus(
        self, centre: Tensor, loss: float, gain: float, length: float
    ) -> SketchWindow:
        mean = self.mean + (loss - self.mean) / (self.steps + 1)
        return SketchWindow(
            centre if self.anchor is None else self.anchor,
            self.steps + 1,
            mean,
            self.scatter + (loss - self.mean) * (loss - mean),
            self.size + abs(loss),
            self.gain + gain,
            self.path + length**2,
        )


@dataclass(frozen=True)
class SketchPace(State):
    """Attributes:
    damping: added to the curvature, times ``metric``.
    metric: the mean curvature of past batches, where each parameter has a direction
        of its own. The step is then a Kalman filter's, whatever the conditioning.
    share: of the loss, that a step may gain.
    idle: windows in a row that brought no clear improvement.
    """

    damping: float = 0.0
    metric: Tensor | None = None
    share: float = _SHARE
    steps: int = 0
    window: SketchWindow = SketchWindow()
    previous: SketchWindow = SketchWindow()
    idle: int = 0
    alarms: int = 0

    def restraint(self, survey: Survey) -> Tensor:
        """``(d, d)``: the matrix that the damping multiplies. Its mean diagonal is 1."""
        identity = torch.eye(len(survey.gradient)).to(survey.gradient)
        metric = self.metric
        if (
            metric is None
            or not survey.directions.complete
            or len(metric) != len(identity)
        ):
            return identity
        size = float(metric.diagonal().mean())
        if not size > 0:
            return identity
        signs = survey.directions.rows.sum(1).sign()
        return metric * (signs * signs[:, None]) / size + _RIDGE * identity

    def after(
        self, site: Site, survey: Survey, x: Tensor, loss: float, length: float
    ) -> SketchPace:
        """After the step x, of which ``length`` was taken, on a batch that began at ``loss``."""
        gain = max(survey.gain(x), 0.0)
        window = self.window.plus(site.centre, loss, gain, length)
        pace = replace(
            self,
            damping=self._steered(survey, x, gain, self.share * abs(loss)),
            metric=self._averaged(survey),
            steps=self.steps + 1,
            window=window,
            alarms=self.alarms + 1 if self._alarming(loss) else 0,
        )
        if pace.alarms >= _ALARMS:
            return SketchPace(damping=pace.damping * self.share / _SHARE)
        if window.steps >= max(_SHORTEST_WINDOW, (pace.steps - window.steps) / _GROWTH):
            return pace._reviewed(site)
        return pace

    def _steered(self, survey: Survey, x: Tensor, gain: float, allowed: float) -> float:
        if not gain:
            return self.damping
        excess = (gain - allowed) / (gain + allowed)
        # All that resists the step: the curvature, the damping and the trust region.
        stiffness = -float(survey.gradient @ x) / float(x @ self.restraint(survey) @ x)
        change = (
            _RATE
            * excess
            * min(stiffness, math.inf if excess > 0 else 3 * self.damping)
        )
        return self.damping + change

    def _averaged(self, survey: Survey) -> Tensor | None:
        if not survey.directions.complete:
            return self.metric
        signs = survey.directions.rows.sum(1).sign()
        curvature = survey.curvature * (signs * signs[:, None])
        if self.metric is None or self.metric.shape != curvature.shape:
            return curvature
        return self.metric.lerp(curvature, max(2 / (self.steps + 2), 0.02))

    def _alarming(self, loss: float) -> bool:
        """Far above the last window, although the steps are too short to be the cause."""
        usual = self.previous
        return self.share < _SHARE / 4 and loss > usual.mean + 3 * usual.variance**0.5

    def _reviewed(self, site: Site) -> SketchPace:
        """At the end of a window: compare it with the one before."""
        now, before = self.window, self.previous
        assert now.anchor is not None
        fresh = replace(self, window=SketchWindow(), previous=replace(now, anchor=None))
        if not before.steps or not now.path or not now.size:
            return fresh
        error = (now.variance / now.steps + before.variance / before.steps) ** 0.5
        # 1 for a random walk. Well below that, the steps only undo one another.
        travel = site.length(site.centre - now.anchor) ** 2 / now.path
        improved = before.mean - now.mean > 2 * error
        factor = 1.0
        if travel < _TRAVEL and not (improved and now.mean < before.mean / 2):
            factor = min(max(travel / _TRAVEL, 0.25), _CUT)
        elif now.mean >= before.mean:
            factor = _CUT
        elif improved or travel > 2:
            return replace(fresh, share=min(self.share / _CUT, _SHARE), idle=0)
        share = (
            self.share if factor == 1 else factor * min(self.share, now.gain / now.size)
        )
        return replace(fresh, share=share, idle=0 if improved else self.idle + 1)


_TRAVEL = 0.4
_RIDGE = 1e-3
