"""The steps that one set of slopes along the modes is worth, at one run each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch_eki._evaluation.errors import BudgetExhausted
from torch_eki._math.subproblem import Array, norm
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._methods.gauss_newton.modes.box import step_within
from torch_eki._methods.gauss_newton.modes.model import ModeQuadratic, ModeSlopes
from torch_eki._methods.gauss_newton.modes.probes import Frame
from torch_eki._parts.trust_region import Attempt, search

# Slopes are spent once they promise less than this share of what they have gained.
_SPENT = 1e-3
# A variance below this share of the data's own changes no step.
_FAINT = 0.1


@dataclass(frozen=True)
class ModeLocal:
    """The model of Φ at an estimate.

    Attributes:
        noise: the norm of one run's error.
        caution: the share of the unprobed modes' variance that counts as noise.
    """

    frame: Frame
    here: Iterate
    slopes: ModeSlopes
    noise: float
    caution: float = 1.0

    @cached_property
    def z(self) -> Array:
        """``(n,)``: the estimate."""
        return self.frame.position(self.here.point)

    @cached_property
    def whitened(self) -> tuple[ModeSlopes, Array]:
        """As in ``ModeSlopes``."""
        return self.slopes.whitened(self.frame.model, self.here.values)

    @cached_property
    def quadratic(self) -> ModeQuadratic:
        """The model that the steps minimise."""
        return ModeQuadratic.of(*self.whitened, self.z, self.caution)

    @cached_property
    def slack(self) -> float:
        """The difference between two values of Φ that noise can explain."""
        pull = self.frame.model.pull(self.here.values)
        return 3 * self.noise * norm(pull) / math.sqrt(len(pull))

    @cached_property
    def gain(self) -> float:
        """The reduction in Φ that a full step predicts."""
        return self.decrease(self._full_step)

    @property
    def gain_beyond(self) -> float:
        """Roughly the most that the unprobed modes could gain: half their squared gradient."""
        tilts = self.slopes.mixed @ self.frame.model.pull(self.here.values)
        return (norm(tilts) ** 2 / max(len(tilts), 1) + norm(self.z[self.slopes.m :]) ** 2) / 2

    def decrease(self, move: Array) -> float:
        """The reduction in Φ itself that the slopes predict for a move."""
        slopes, residuals = self.whitened
        change = slopes.change(move)
        return -float(change @ (residuals + change / 2) + move @ (self.z + move / 2))

    def emboldened(self, moved: bool) -> ModeLocal:
        """With no more caution than lets the fit go on.

        Caution gives the estimate that is nearest to the truth. It yields where it would
        raise Φ before any step has ``moved``, and where it would leave the data unfitted
        although the modes are enough to fit them.
        """
        local = self
        while local.caution * local.whitened[0].unprobed.max(initial=0) > _FAINT:
            move = local.quadratic.step(math.inf)
            if (moved or local.decrease(move) > 0) and not local._underfits(move):
                break
            local = replace(local, caution=local.caution / 4)
        return local

    def attempt(self, radius: float) -> Attempt[tuple[Iterate, Array]] | None:
        """Run the step for a radius, unless it promises nothing."""
        frame, model, point = self.frame, self.frame.model, self.here.point
        move = self._full_step
        if norm(move) > radius:
            move = step_within(self.quadratic, radius, frame, point)
        rates = 1.0 if model.rates is None else model.rates
        end = model.snap(point + rates * frame.offsets(move))
        taken = frame.coefficients(end - point)
        if not (predicted := self.decrease(taken)) > 0:
            return None
        trial = model.run(end[None]).iterate(0)
        actual = self.here.loss - trial.loss
        return Attempt((trial, taken), norm(move), predicted, actual, self.slack)

    @cached_property
    def _full_step(self) -> Array:
        return step_within(self.quadratic, math.inf, self.frame, self.here.point)

    def _underfits(self, move: Array) -> bool:
        (slopes, residuals), m = self.whitened, self.slopes.m
        unfitted = norm(residuals + slopes.change(move)) ** 2 > len(residuals)
        # Beyond a prior draw's length, the modes would only stand in for the others.
        return m >= len(residuals) and unfitted and norm((self.z + move)[:m]) ** 2 < m


def descend(local: ModeLocal, radius: float, runs: int) -> tuple[ModeLocal, bool]:
    """Take steps for at most so many runs. Also says whether the model failed at any."""
    first, failed = local.here.loss, False
    while runs > 0:
        local = local.emboldened(moved=local.here.loss != first)
        if local.gain <= _SPENT * (first - local.here.loss):
            break
        try:
            outcome = search(local.attempt, radius, runs)
        except BudgetExhausted:
            break  # The steps so far, and the covariance, must not be lost with the advance.
        runs, radius = runs - len(outcome.attempts), outcome.radius
        failed = failed or outcome.failed
        if outcome.accepted is None:
            break
        trial, move = outcome.accepted.trial
        slopes = local.slopes.updated(move, trial.values - local.here.values)
        local = replace(local, here=trial, slopes=slopes)
        if outcome.accepted.predicted < local.slack:
            break
    return local, failed
