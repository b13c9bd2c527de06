"""The descent for a model that is exact up to round-off."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

from torch import Tensor

from torch_eki._methods.gauss_newton.descent import AT_MINIMUM, BLOCKED, Descent
from torch_eki._methods.gauss_newton.local import Local, Trial
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.narrow import Narrow
from torch_eki._methods.gauss_newton.noisy import NoisyDescent
from torch_eki._methods.gauss_newton.prospect import Prospect
from torch_eki._methods.gauss_newton.search import Outcome, search
from torch_eki._methods.gauss_newton.secant import Secant
from torch_eki._methods.protocol import State, Verdict

# A Jacobian with more entries is not kept between steps, so that checkpoints stay small.
_LARGEST_KEPT = 2**19
# Shares of Φ: a gain that is too small to go on trying for, and one too large to leave
# unexamined at the end.
_HOPELESS, _SUSPICIOUS = 1e-9, 1e-6


@dataclass(frozen=True)
class ExactDescent(Descent, kind="gauss-newton/exact"):
    """It hands over to ``NoisyDescent`` wherever its narrow spread sees too little.

    Attributes:
        eager: whether the next step is likely enough to hold that the members for the
            one after should run in the same round.
        finished: whether the last advance ended with a verdict.
    """

    narrow: Narrow
    eager: bool = True
    secant: Secant | None = None
    finished: bool = False

    def model_noise(self) -> float:
        return self.narrow.noise / len(self.residuals) ** 0.5

    def outputs(self) -> Tensor:
        return self.residuals

    def _step(self, model: Model, here: Trial) -> tuple[State, Verdict | None]:
        narrow, linear = self.narrow, self.linear
        if linear is None:
            narrow, linear = narrow.linearise(model, here.point, here.residuals, self.scale)
        secant = self.secant
        bend = secant.update(linear.gradient(here.residuals)) if secant else None
        scale = narrow.shrunk(self.scale, here.point, here.loss)
        local = Local(
            model, here, linear, scale, narrow, bend if secant and secant.wanted else None
        )
        prospect = Prospect.of(local, self.first)
        rounding = max(local.slack, 4 * linear.noise**2)
        if prospect.settled or prospect.gain <= rounding:
            return self._finish(local, prospect)
        eager = _keepable(local) and (self.eager or model.spare > 0)
        outcome = search(local, self.radius, eager)
        state = self._after(local, outcome, bend)
        if state._promising(local, outcome):
            return state, None
        return (state, BLOCKED) if outcome.failed else (state._widened(local), None)

    def _promising(self, local: Local, outcome: Outcome) -> bool:
        if outcome.trial is None:
            least = max(_HOPELESS * local.here.loss, 10 * local.slack)
            return local.promise(outcome.radius) > least
        # A poor step that is shorter than the spread shows that the slopes are wrong.
        moved = (outcome.trial.point - local.here.point).abs()
        return outcome.easy or bool((moved > local.model.point(self.widths)).any())

    def _finish(self, local: Local, prospect: Prospect) -> tuple[State, Verdict | None]:
        """Take the last step, which needs no members after it."""
        trial = local.evaluate(local.propose(self.radius)[1])
        # Its gain may be too small to measure, but taking it on trust once is no risk.
        allowed = local.here.loss + (0.0 if self.finished else local.slack)
        outcome = Outcome(trial if trial.loss <= allowed else None, self.radius)
        state = self._after(local, outcome, None)
        if _doubtful(local, prospect):
            return state._widened(local), None
        return replace(state, finished=True)._concluded(local, AT_MINIMUM, self.finished)

    def _after(self, local: Local, outcome: Outcome, bend: Tensor | None) -> ExactDescent:
        model, trial, narrow = local.model, outcome.trial, local.narrow
        assert narrow is not None
        linear = local.linear if trial is None and _keepable(local) else None
        if trial and trial.response and _keepable(local):
            narrow, linear = narrow.linearise(
                model, trial.point, trial.residuals, local.scale, trial.response
            )
        widths = narrow.widths(model, local.here.point, local.scale)
        return replace(
            self._moved(local, outcome, widths),
            linear=linear,
            narrow=narrow,
            eager=outcome.easy,
            secant=Secant.across(local, trial, bend) if trial else None,
            finished=False,
        )

    def _widened(self, local: Local) -> NoisyDescent:
        shaped = self.narrow.widened(local.model, local.here.point, self.scale, local.linear)
        common = {f.name: getattr(self, f.name) for f in fields(Descent)}
        return replace(NoisyDescent(**common, shaped=shaped, exact=True), linear=None)


def _keepable(local: Local) -> bool:
    return local.linear.basis.numel() <= _LARGEST_KEPT


def _doubtful(local: Local, prospect: Prospect) -> bool:
    """Whether a wider spread might find a gain that this one cannot resolve."""
    if local.fits or prospect.vanishing:
        return False
    if not (local.linear.whole or local.model.task.problem.penalty.active):
        return True
    plain = local.plain.decrease(local.plain.step(math.inf).vector)
    return max(plain, prospect.floor) > _SUSPICIOUS * prospect.loss
