"""A cheap descent from one start, which finds the basin and leaves the digits to Gauss-Newton.

It is Levenberg-Marquardt in units of the box. Between Jacobians it takes steps of one run
each, with Broyden's (1965) update. It measures no scales and no noise, since most starts
are dropped before that could pay.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.subproblem import Array, LeastSquares, norm, row_norms
from torch_eki._methods.gauss_newton.curvature import Curvature
from torch_eki._methods.gauss_newton.model import Iterate, Model, to_array
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._parts.convergence import insignificant, variance
from torch_eki._parts.trust_region import FAIR, Attempt
from torch_eki._problem.problem import Problem

# The first step moves each parameter by about this share of its range.
_FIRST_RADIUS = 0.15
# A step goes at most this share of the way to a bound. Models are often flat near the faces
# of a wide box, and a fit that lands there does not come back.
_TO_BOUND = 0.5
# Broyden's update serves while steps gain this share of what they promise.
_TRUSTED = 0.1
# Below this gain ratio, one more run corrects the step for the model's curvature.
_BENT = 0.5
# Gauss-Newton takes over after this many Jacobians that gain under 1%, or twice as many
# failed steps in a row.
_PATIENCE = 4


@dataclass(frozen=True)
class Scout(Wrapper, kind="multistart/scout"):
    """Each advance is one step. ``inner`` is the Gauss-Newton state that takes over.

    Attributes:
        widths: ``(n,)`` in float64, of the box. The arrays leave out those that are zero.
        size: J.
        here: the estimate, once it has been run.
        first: Φ at the start.
        slopes: ``(n, K)``, the change in the values across the box, or None if it is due.
        age: how many of Broyden's updates ``slopes`` have had.
        radius: of the trust region, in units of the box.
        curvature: from the last Jacobian.
        gains: the reductions that the last two Jacobians predicted at their minima.
        mark: Φ at the last Jacobian that followed a gain of 1%, and ``slow`` those since.
        misses: the steps in a row that have failed on a new Jacobian.
        blind: ``(n,)``, the parameters that have never shown a slope.
        done: whether Gauss-Newton takes over at the next advance.
        settled: whether that is because this is a minimum.
    """

    widths: Tensor
    size: int
    here: Iterate | None = None
    first: float = math.inf
    slopes: Array | None = None
    age: int = 0
    radius: float = 0.0
    curvature: Curvature | None = None
    gains: tuple[float, ...] = ()
    mark: float = math.inf
    slow: int = 0
    misses: int = 0
    blind: Array | None = None
    done: bool = False
    settled: bool = False

    def moved_to(self, centre: Tensor, problem: Problem) -> Scout:
        return Scout(self.inner.moved_to(centre, problem), self.widths, self.size)

    def loss(self) -> float | None:
        return None if self.here is None else self.here.loss

    def outputs(self) -> Tensor | None:
        return None if self.here is None else torch.from_numpy(self.here.values).to(self.widths)

    def uncertainty(self) -> Tensor | None:
        if self.curvature is None:
            return None
        with np.errstate(all="ignore"):
            root = torch.from_numpy(self.curvature.covariance_root()).to(self.widths)
        whole = root.new_zeros(len(root), len(self.widths))
        whole[:, self.widths != 0] = root
        return whole * self.widths

    @property
    def closing_in(self) -> bool:
        """Whether the predicted gain falls so fast that a minimum is a few runs away."""
        return len(self.gains) == 2 and self.gains[1] < self.gains[0] / 4

    @property
    def unseeing(self) -> bool:
        """Whether some parameter has never shown a slope, as where outputs move in jumps."""
        return self.blind is None or bool(self.blind.any())

    def advance(self, task: Task) -> tuple[State, Report]:
        if self.done:
            return self.inner.advance(task)
        widths = to_array(self.widths)
        model = Model(task, self.estimate(), np.flatnonzero(widths), self.size)
        with np.errstate(all="ignore"):
            state, widths = self, widths[model.free]
            if self.slopes is None:
                state = self._linearised(model, widths)
            assert state.here is not None
            report = Report(state.here.loss)
            if not state.done:
                state = state._stepped(model, widths)
        assert state.here is not None
        inner = self.inner.moved_to(model.parameters(state.here.point), task.problem)
        return replace(state, inner=inner), report

    def _linearised(self, model: Model, widths: Array) -> Scout:
        """By forward differences. The first time, one more run shows if they can be trusted."""
        here, point = self.here, model.point(self.estimate())
        moves = np.maximum(model.precision ** (1 / 3) * widths, model.finest(point))
        moves = np.copysign(moves, model.low / 2 + model.high / 2 - point)
        points = model.snap(point + np.diag(moves))
        if here is None:
            points = np.concatenate([points, model.snap(point + np.outer([0.5, 0], moves))])
        runs = model.run(points)
        n, state = len(point), self
        if here is None:
            here = runs.iterate(n + 1)
            state = replace(self, here=here, first=here.loss, radius=_FIRST_RADIUS * n**0.5)
        changes = runs.values[:n] - here.values
        if runs.losses.max() == math.inf:
            return replace(state, done=True)
        if self.here is None:
            error = norm(runs.values[n] - here.values - changes.sum(0) / 2)
            if not error < 0.05 * norm(row_norms(changes)):
                return replace(state, done=True)
        slopes = changes * (widths / (points[:n].diagonal() - point))[:, None]
        blind = ~changes.any(1) if self.blind is None else self.blind & ~changes.any(1)
        return replace(state, slopes=np.nan_to_num(slopes), age=0, blind=blind)

    def _stepped(self, model: Model, widths: Array) -> Scout:
        here, slopes, state = self.here, self.slopes, self
        assert here is not None and slopes is not None
        basis, jacobian = np.linalg.qr(slopes.T)
        weights, residuals = model.expansion(here.values, basis.T)
        if weights is not None:
            basis, jacobian = basis @ weights.T, weights @ jacobian
        quadratic = LeastSquares(
            (model.low - here.point) / widths,
            (model.high - here.point) / widths,
            np.concatenate([jacobian, model.penalty_matrix * widths]),
            np.concatenate([residuals, model.penalty_residuals(here.point[None])[0]]),
        )
        gain = quadratic.decrease(quadratic.step(math.sqrt(len(widths))).vector)
        worth = insignificant(here.loss, len(here.values), model.problem)
        worth = max(worth, 1e-16 * self.first * model.squared)
        if not self.age and not self.misses:
            state = self._assessed(model, quadratic, gain, worth)
        if state.done or not gain > worth:
            return replace(state, slopes=None)
        if gain > 1e3 * worth:
            low, high = _TO_BOUND * quadratic.low, _TO_BOUND * quadratic.high
            quadratic = replace(quadratic, low=low, high=high)
        step = quadratic.step(self.radius)
        end = model.run(model.snap(here.point + step.vector * widths)[None]).iterate(0)
        predicted = quadratic.decrease(step.vector)
        if not self.age and _BENT * predicted > here.loss - end.loss > -math.inf:
            # Geodesic acceleration (Transtrum and Sethna 2012), from what the slopes missed.
            error = np.zeros(len(quadratic.residuals))
            error[: len(jacobian)] = (end.values - here.values - step.vector @ slopes) @ basis
            bend = quadratic.correction(step, error)
            bend *= min(1.0, norm(step.vector) / (2 * norm(bend) or 1.0))
            move = (step.vector + bend).clip(quadratic.low, quadratic.high)
            other = model.run(model.snap(here.point + move * widths)[None]).iterate(0)
            end = other if other.loss < end.loss else end
        made = Attempt(end, norm(step.vector), predicted, here.loss - end.loss)
        return state._after(made, (end.point - here.point) / widths)

    def _assessed(
        self, model: Model, quadratic: LeastSquares, gain: float, worth: float
    ) -> Scout:
        """With what a new Jacobian shows of the way that is left."""
        here = self.here
        assert here is not None
        count, problem = len(here.values), model.problem
        spread = variance(here.loss, count, problem)
        size = here.loss if model.squared else count * spread / 2
        gained = here.loss < self.mark - size / 100
        slow = 0 if gained else self.slow + 1
        known = problem.noise_given or problem.penalty.active
        return replace(
            self,
            curvature=Curvature(quadratic.matrix, 1.0 if known else spread),
            gains=(*self.gains[-1:], gain),
            mark=here.loss if gained else self.mark,
            slow=slow,
            done=not gain > worth or slow >= _PATIENCE,
            settled=not gain > worth and not self.unseeing,
        )

    def _after(self, made: Attempt[Iterate], move: Array) -> Scout:
        """At the end of a trial step, if that is lower."""
        here, slopes, end = self.here, self.slopes, made.trial
        assert here is not None and slopes is not None
        # A poor step on old slopes says nothing against the radius.
        stale = self.age and not made.ratio > FAIR
        state = replace(self, radius=self.radius if stale else made.radius_after(self.radius))
        if not made.actual > 0:
            if self.age:
                return replace(state, slopes=None)
            return replace(state, misses=self.misses + 1, done=self.misses >= 2 * _PATIENCE)
        if not (made.ratio > _TRUSTED and self.age < len(move)):
            return replace(state, here=end, slopes=None, misses=0)
        miss = end.values - here.values - move @ slopes
        slopes = slopes + np.outer(move / (move @ move), miss)
        return replace(state, here=end, slopes=slopes, age=self.age + 1, misses=0)
