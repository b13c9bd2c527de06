"""The flow through torchdiffeq's ``odeint``.

odeint's error control depends on the size and origin of its state. So each advance hands
it the members in units of their present spread, around their present mean, and takes
them back before that spread has changed much.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torchdiffeq import odeint

from torch_eki._evaluation.errors import EvaluationError
from torch_eki._math import kalman
from torch_eki._methods.euler import euler_step
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import SETTINGS, Field, Flow, step_for
from torch_eki._methods.protocol import Method, Task
from torch_eki._methods.survey import survey_members

_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
_FIXED = ("rk4", "midpoint", "heun2", "heun3")

# h·λmax for a fixed-step solver, and for the first step of an adaptive one.
_STIFFNESS = 0.25
# An advance ends once the fastest variance has fallen this many times, or after so many
# attempted steps.
_CONTRACTION = 4.0
_ATTEMPTS = 10
# Rounds that may fail in one advance, each shortening the step, before the run is given up.
_FAILED_STAGES = 4
# A step with h·λmax above this at one stage is unstable for every solver. It is refused
# before its later stages run the model at absurd points.
_UNSTABLE = 10.0
# The most that round-off may loosen the tolerance to.
_LOOSEST = 0.1


@dataclass(frozen=True)
class OdeFlow(Flow, kind="odeint"):
    """``step`` is the solver's next step length, which odeint itself would forget."""

    solver: str
    step: float | None = None

    def method(self) -> str:
        return self.solver

    def integrate(self, field: Field[Self], task: Task) -> tuple[Self, float]:
        if _touches_bounds(field.flow, task):
            # Stages would see a model that is flat beyond the bound, and crawl along it.
            flow, elapsed = euler_step(field, replace(task, free=True))
            return replace(flow, step=None), elapsed
        system = _System(field, task)
        if self.solver in _FIXED:
            elapsed, step = field.own_step(_STIFFNESS, task), None
            end = system.solve(elapsed, method=self.solver)
            if system.failures:
                raise system.failures[0]
        else:
            elapsed, end, step = self._adaptive(system)
        coordinates, theta = system.unpack(end)
        flow = replace(field.flow, theta=theta, step=step)
        return flow.settled(coordinates - flow.anomalies, task), elapsed

    def _adaptive(self, system: "_System") -> tuple[float, Tensor, float]:
        field, task = system.field, system.task
        settings = task.problem.settings
        rtol = settings.rtol or max(1e-5, 1e3 * torch.finfo(self.frame.dtype).eps)
        stiffness = (_CONTRACTION - 1) / (2 * (1 - settings.inflation))
        system.pause_at = step_for(field.spectrum, stiffness, task)
        until = min(task.lr, 1e3 * system.pause_at)
        options = {
            "first_step": self.step or field.first_step(_STIFFNESS, replace(task, lr=math.inf)),
            # Without this, the solver steps past the end and interpolates.
            "step_t": torch.tensor([until], dtype=torch.float64),
            "norm": system.norm,
        }
        atol = rtol / 100 if settings.atol is None else settings.atol
        try:
            end = system.solve(
                until,
                method=self.solver,
                rtol=rtol,
                atol=max(atol, min(_round_off(field), _LOOSEST), 1e-300),
                options=options,
                callback_step=system.before_step,
            )
        except _Pause as pause:
            return pause.time, pause.state, system.step
        return until, end, system.step


def _touches_bounds(flow: Flow, task: Task) -> bool:
    bounds = task.problem.bounds
    if bounds is None:
        return False
    # A little wider, because round-off leaves a clipped member on either side.
    return bool(bounds.violated(flow.points(flow.mean + 1.001 * flow.anomalies)).any())


def _round_off(field: Field[Any]) -> float:
    """The error that rounding alone gives a step, in units of the spread.

    It grows as the ensemble collapses, and no shorter step gets below it.
    """
    flow, rate = field.flow, field.spectrum.largest
    if not rate or not (spread := flow.spread()):
        return 0.0
    slope_error = field.found.precision * float(flow.centre.norm()) / spread**0.5
    return slope_error * (1 + (2 * abs(field.found.misfit) / rate) ** 0.5)


class _Pause(Exception):
    """Leaves odeint between two of its steps, so that none is cut short."""

    def __init__(self, time: float, state: Tensor) -> None:
        self.time, self.state = time, state


class _System:
    """The ODE for ``[Y, log(θ/θ₀)]``, where the anomalies start as Y·``scale``."""

    def __init__(self, field: Field[Any], task: Task) -> None:
        self.field, self.task = field, task
        self.pause_at = math.inf
        self.step = 0.0
        self.failures: list[EvaluationError] = []
        self._attempts = 0
        flow = field.flow
        basis, triangle = torch.linalg.qr(flow.anomalies)
        root = len(basis) ** 0.5
        self._shape, self._scale = basis.shape, triangle / root
        growth = [] if flow.theta is None else [torch.zeros_like(flow.theta).flatten()]
        self._start = torch.cat([(basis * root).flatten(), *growth])

    def solve(self, until: float, callback_step: Any = None, **arguments: Any) -> Tensor:
        derivative: Any = partial(self._derivative)
        if callback_step is not None:
            derivative.callback_step = callback_step
        times = self._start.new_tensor([0.0, until])
        return odeint(derivative, self._start, times, **arguments)[-1]

    def unpack(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The members' coordinates from the first mean, and θ."""
        members, growth = self._split(state)
        theta, prior = self.field.flow.theta, self.field.prior
        if prior is not None:
            theta = (theta * growth.view_as(theta).exp()).clamp(max=prior.limit)
        return members @ self._scale, theta

    def norm(self, errors: Tensor) -> Tensor:
        """NaN counts as infinite, so that the solver tries a shorter step."""
        sizes = [part.square().mean().sqrt() for part in self._split(errors) if part.numel()]
        return torch.stack(sizes).max().nan_to_num(math.inf, math.inf)

    def before_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        self.step = float(step)
        self._attempts += 1
        stuck = float(time) + self.step == float(time)
        if time >= self.pause_at or self._attempts > _ATTEMPTS or stuck:
            raise _Pause(float(time), state)

    def _split(self, state: Tensor) -> tuple[Tensor, Tensor]:
        size = self._shape.numel()
        return state[:size].view(self._shape), state[size:]

    def _derivative(self, time: Tensor, state: Tensor) -> Tensor:
        field = self.field if state.equal(self._start) else self._field_at(state)
        if field is None:
            return torch.full_like(state, math.nan)
        members = self._split(state)[0]
        inflation = self.task.problem.settings.inflation
        rate = kalman.velocity(field.spectrum, inflation, field.extra)
        rates = [-rate @ (field.spectrum.vectors.T @ (members - members.mean(0)))]
        if field.prior is not None:
            rates.append(field.prior.log_rate(field.flow, field.flow.theta))
        return torch.cat([part.flatten() for part in rates])

    def _field_at(self, state: Tensor) -> Field[Any] | None:
        """None where a step has gone too far for the model to be run."""
        coordinates, theta = self.unpack(state)
        if not state.isfinite().all() or (theta is not None and not theta.min() > 0):
            return None
        first, shift = self.field.flow, coordinates.mean(0)
        flow = replace(
            first, mean=first.mean + shift, anomalies=coordinates - shift, theta=theta
        )
        try:
            found = survey_members(flow, self.task)
        except EvaluationError as error:
            self.failures.append(error)
            if len(self.failures) > _FAILED_STAGES:
                raise
            return None
        field = Field.of(found, self.field.prior, reach=0.0)
        return None if self.step * field.spectrum.largest > _UNSTABLE else field


METHODS = {
    solver: Method(
        partial(OdeFlow.begin, solver=solver),
        default_size,
        SETTINGS | {"rtol", "atol"} if solver in _ADAPTIVE else SETTINGS,
        timed=True,
        askable=False,
    )
    for solver in _ADAPTIVE + _FIXED
}
