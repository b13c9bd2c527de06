"""The descent for a model with noise or few digits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch_eki._methods.gauss_newton.descent import AT_MINIMUM, BLOCKED, Descent
from torch_eki._methods.gauss_newton.local import Local, Trial
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.prospect import Prospect
from torch_eki._methods.gauss_newton.search import search
from torch_eki._methods.gauss_newton.shaped import Shaped
from torch_eki._methods.protocol import State, Verdict

# Rounds that must agree on the minimum: if it is sharp, and in any case.
_CONFIRMATIONS, _AVERAGED = 3, 16
# Steps without a clear gain after which none is expected.
_PATIENCE = 30
# Errors that are not worth averaging away: in standard errors, and in units of the scale.
_STANDARD_ERRORS, _SCALES = 0.01, 1e-7

_IN_NOISE = Verdict(
    True, "Converged: a further step would gain less than the model's own noise hides."
)
_HIDDEN = Verdict(
    False,
    "Stalled: the model's own noise hides the effect of some parameters here, so the loss "
    "may be lower elsewhere. Try another start, a prior, or a less noisy model.",
)
_STUCK = Verdict(
    False,
    "Stalled: steps no longer gain what the slopes promise. The model may have a kink "
    "or a jump here, or the minimum may lie at infinity. Try another start or a prior.",
)


@dataclass(frozen=True)
class NoisyDescent(Descent, kind="gauss-newton/noisy"):
    """Near the minimum it averages its rounds, so the estimate keeps improving.

    Attributes:
        exact: whether the model showed no noise when it was scouted.
        agreed: roughly, how many rounds in a row have found nothing to gain.
        best: Φ at the last clear gain.
        idle: the steps since then.
        finished: whether the last advance ended with a verdict.
    """

    shaped: Shaped
    exact: bool = False
    agreed: int = 0
    best: float = math.inf
    idle: int = 0
    finished: bool = False

    def model_noise(self) -> float:
        return self.shaped.noise / len(self.residuals) ** 0.5

    def _step(self, model: Model, here: Trial) -> tuple[State, Verdict | None]:
        shaped, linear, point = self.shaped, self.linear, here.point
        if linear is None:
            shaped, linear, mean = shaped.linearise(model, point, here.residuals, self.scale)
            here = Trial(point, mean, model.loss(point, mean))
        local, prospect = self._prospect(Local(model, here, linear, self.scale))
        # The slopes were measured across the members, so they hold about that far.
        reach = float((shaped.directions / self.scale).norm(dim=1).max())
        outcome = search(local, max(self.radius, reach / 2))
        state = replace(self._moved(local, outcome, shaped.widths()), shaped=shaped)
        state = state._counted(local, prospect)
        verdict = state._verdict(local, prospect, outcome.failed)
        state = replace(state, finished=verdict is not None)
        if verdict is None:
            return state, None
        return state._concluded(local, verdict, self.finished)

    def _prospect(self, local: Local) -> tuple[Local, Prospect]:
        """With the measured curvature near a minimum. In a valley it would only brake."""
        plain, rows = Prospect.of(local, self.first), local.linear.stiffness
        if not len(rows):
            return local, plain
        stiff = replace(local, curvature=rows.T @ rows)
        other = Prospect.of(stiff, self.first)
        near = plain.gain < 0.05 * plain.loss or other.gain < 0.01 * plain.gain
        return (stiff, other) if near else (local, plain)

    def _counted(self, local: Local, prospect: Prospect) -> NoisyDescent:
        agreed = self.agreed + 1
        if not prospect.settled:
            # By chance, about one round in ten at the minimum promises a gain.
            agreed = max(self.agreed - 2, 0) if prospect.gain < local.slack else 0
        if prospect.loss * (1 + 1e-9) + local.slack < self.best:
            return replace(self, agreed=min(agreed, 1), best=prospect.loss, idle=0)
        return replace(self, agreed=agreed, idle=self.idle + 1)

    def _verdict(self, local: Local, prospect: Prospect, failed: bool) -> Verdict | None:
        quiet = local.linear.noise**2 < 1e-8 * prospect.loss
        converged = AT_MINIMUM if quiet or self.exact else _IN_NOISE
        informed = local.linear.whole or local.model.task.problem.penalty.active
        if converged is _IN_NOISE and not (informed or local.fits):
            converged = _HIDDEN
        if self.idle >= _PATIENCE:
            if prospect.gain < local.slack or prospect.settled:
                return converged
            return BLOCKED if failed else _STUCK
        # A move of one standard error in every parameter adds about this share to Φ.
        share = min(1.0, len(self.scale) / len(self.residuals))
        precise = prospect.floor < _STANDARD_ERRORS**2 * share * prospect.loss
        seen = local.linear.whole or (quiet and self.shaped.steady)
        sharp = seen and (precise or prospect.length < _SCALES)
        needed = _CONFIRMATIONS if sharp else _AVERAGED
        return converged if prospect.settled and self.agreed >= needed else None
