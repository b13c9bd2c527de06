"""The iteration: linearise, step, and test for convergence.

It takes forward differences for as long as they resolve the gain that is left, and central
ones from then on.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, norm, row_norms
from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.central import Central
from torch_eki._methods.gauss_newton.curvature import Curvature
from torch_eki._methods.gauss_newton.forward import Forward
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate, Model
from torch_eki._methods.gauss_newton.probing import Probes
from torch_eki._methods.gauss_newton.secant import Secant
from torch_eki._methods.gauss_newton.steps import Stepper, Trial
from torch_eki._methods.protocol import Verdict
from torch_eki._parts.convergence import Progress, insignificant, negligible
from torch_eki._parts.trust_region import FAIR, Outcome

# A Jacobian with more entries is not kept between steps, so that checkpoints stay small.
_LARGEST_KEPT = 2**19
# Noisy rounds that must agree on the minimum: if it is sharp, and in any case.
_CONFIRMATIONS, _AVERAGED = 3, 16
# Iterations without a gain that matters, after which none is expected.
_PATIENCE = 30


@dataclass(frozen=True)
class Descent:
    """The state of the iteration. Vectors are over the parameters that are not held.

    Attributes:
        here: the estimate.
        first: Φ where the descent began.
        scale: the unit in which each parameter's step is measured.
        guess: the scale that was guessed before any run.
        radius: of the trust region, in units of the scale.
        central: None for as long as forward differences serve.
        linear: at the estimate, if its members have run already.
        curvature: from the last linearisation.
        eager: whether the last step did as predicted, so that the next is likely to hold.
        agreed: roughly, how many noisy rounds in a row have found nothing to gain.
    """

    here: Iterate
    first: float
    scale: Array
    guess: Array
    radius: float
    forward: Forward
    central: Central | None
    linear: Linearisation | None
    curvature: Curvature | None = None
    secant: Secant | None = None
    progress: Progress = Progress()  # noqa: RUF009
    eager: bool = True
    agreed: int = 0

    @classmethod
    def after(cls, probes: Probes) -> Descent:
        """From the first Jacobian."""
        model, here, noise, scale = probes.model, probes.here, probes.noise, probes.scale()
        jumps = probes.jumps()
        found = probes.differences.without(jumps)
        forward = Forward(
            probes.rises * ~jumps / probes.widths,
            noise,
            noise * probes.rough,
            jumps,
            probes.sloped & (probes.bends == 0),
        )
        central, variances = None, None
        if probes.stepped or (probes.rough and noise > 1e-6 * norm(here.values)):
            central = Central.after(found, norm(here.values), scale, noise)
            variances = np.zeros(len(here.values))
        linear = Linearisation.of(model, here, Slopes.of(found), noise, variances)
        radius = math.sqrt(len(scale))
        return cls(here, here.loss, scale, probes.guess, radius, forward, central, linear)

    @property
    def noise(self) -> float:
        """The norm of one run's error."""
        return (self.central or self.forward).noise

    @property
    def reach(self) -> Array:
        """``(n,)``: a long move for each parameter."""
        return np.maximum(self.scale, self.guess)

    def widths(self, model: Model) -> Array:
        """``(n,)``: how far the members stand from the estimate."""
        if self.central is None:
            return self.forward.widths(
                model, self.here.point, self.forward.unit(self.here, self.scale)
            )
        return self.central.widths()

    def advance(self, model: Model) -> tuple[Descent, Local, Verdict | None]:
        """One iteration, with the quadratic model that it used."""
        here = replace(
            self.here, loss=self.here.misfit + float(model.penalties(self.here.point[None])[0])
        )
        state = replace(self, here=here)
        return (
            state._forward_step(model) if self.central is None else state._central_step(model)
        )

    def _forward_step(self, model: Model) -> tuple[Descent, Local, Verdict | None]:
        forward, linear, here = self.forward, self.linear, self.here
        if linear is None:
            forward, linear = forward.linearise(model, here, forward.unit(here, self.scale))
        secant = self.secant
        bend = (
            secant.updated(linear.residuals @ linear.weighed(linear.jacobian))
            if secant
            else None
        )
        scale = forward.unit(here, self.scale)
        local = Local(model, here, linear, scale, bend if secant and secant.wanted else None)
        state = replace(self, forward=forward, progress=self._progress(local))
        if state._settled(local) or local.gain <= max(local.slack, 4 * linear.noise_loss):
            return state._finished(local)
        if state._close_enough(local):
            return state._stayed(local), local, verdicts.CLOSE_ENOUGH
        keepable = linear.basis.size <= _LARGEST_KEPT and model.slots != 1
        eager = keepable and (self.eager or model.slots > 1)
        outcome = Stepper(local, forward, eager).search(self.radius)
        state = state._moved(local, outcome)
        if (accepted := outcome.accepted) is not None:
            end, found = accepted.trial.iterate, accepted.trial.differences
            state = replace(state, secant=Secant.across(local, end, bend))
            if found is not None:
                forward, linear = forward.linearise(model, end, scale, found)
                state = replace(state, forward=forward, linear=linear)
        if state.progress.idle < _PATIENCE and state._resolves(local, outcome):
            return state, local, None
        if outcome.failed or state.progress.idle >= _PATIENCE:
            return state, local, verdicts.BLOCKED if outcome.failed else verdicts.STUCK
        return state._widened(local), local, None

    def _resolves(self, local: Local, outcome: Outcome[Trial]) -> bool:
        """Whether forward differences are still good enough."""
        if outcome.accepted is None:
            hope = local.quadratic.decrease(local.quadratic.step(outcome.radius).vector)
            return hope > max(1e-6 * local.variance, 10 * local.slack)
        # A poor step that is shorter than the spread shows that the slopes are wrong.
        moved = np.abs(self.here.point - local.here.point)
        return self.eager or bool((moved > self.widths(local.model)).any())

    def _finished(self, local: Local) -> tuple[Descent, Local, Verdict | None]:
        """Take the last step, which needs no members after it."""
        state, point = self._stayed(local), local.propose(self.radius)[1]
        if (
            local.gain > local.slack / 10
            and local.model.slots <= 1
            and not local.model.problem.settings.tol
        ):
            end = local.model.run(point[None]).iterate(0)
            # Its gain may be too small to measure, but taking it on trust once is no risk.
            if end.loss <= self.here.loss + local.slack * (not self.agreed):
                state = replace(state, here=end, linear=None)
        state = replace(state, agreed=1)
        if self._doubtful(local):
            return state._widened(local), local, None
        return state, local, verdicts.AT_MINIMUM

    def _doubtful(self, local: Local) -> bool:
        """Whether wider members might find a gain that these cannot resolve."""
        if local.fits or self._vanishing(local):
            return False
        linear, model = local.linear, local.model
        sloped = min(np.count_nonzero(~local.weak(self.reach)), len(self.here.values))
        if len(linear.basis) < sloped and not model.problem.penalty.active:
            return True
        gain = max(local.plain.decrease(local.plain.step(math.inf).vector), local.false_gain)
        return gain > max(1e-5 * local.variance, model.problem.settings.tol or 0)

    def _widened(self, local: Local) -> Descent:
        """Over to central differences, at a width where a solver's jitter shows."""
        widths = np.maximum(1e-3 * local.scale, 8 * local.model.finest(self.here.point))
        central = Central(np.diag(widths), self.forward.noise, np.zeros((0, len(widths))))
        return replace(
            self, scale=local.scale, central=central, linear=None, secant=None, agreed=0
        )

    def _central_step(self, model: Model) -> tuple[Descent, Local, Verdict | None]:
        central, linear, here = self.central, self.linear, self.here
        assert central is not None
        if linear is None:
            central, linear, here = central.linearise(model, here, self.scale)
        local = Local(model, here, linear, self.scale)
        if len(central.stiffness):
            # Near a minimum the measured curvature helps. In a valley it would only brake.
            stiff = replace(local, curvature=central.stiffness.T @ central.stiffness)
            size = (
                len(here.values) * local.variance / 2
                if linear.weights is not None
                else here.loss
            )
            if local.gain < 0.05 * size or stiff.gain < 0.01 * local.gain:
                local = stiff
        # The slopes were measured across the members, so they hold about that far.
        reach = float(row_norms(central.directions / self.scale).max())
        outcome = Stepper(local).search(max(self.radius, reach / 2))
        progress, settled = self._progress(local), self._settled(local)
        # By chance, about one round in ten at the minimum predicts a gain.
        agreed = (
            self.agreed + 1 if settled else max(self.agreed - 2, 0) * (local.gain < local.slack)
        )
        state = replace(
            self._moved(local, outcome),
            central=central,
            linear=None,
            progress=progress,
            agreed=agreed if progress.idle else min(agreed, 1),
        )
        return state, local, state._central_verdict(local, settled, outcome.failed)

    def _central_verdict(self, local: Local, settled: bool, failed: bool) -> Verdict | None:
        assert self.central is not None
        linear, problem, outputs = local.linear, local.model.problem, len(self.here.values)
        quiet = linear.noise_loss < 1e-8 * outputs * local.variance
        sloped = min(np.count_nonzero(~local.weak(self.reach)), outputs)
        whole = len(linear.basis) >= sloped
        converged = verdicts.AT_MINIMUM if quiet else verdicts.IN_NOISE
        if not (quiet or linear.whole or problem.penalty.active or local.fits):
            converged = verdicts.HIDDEN if verdicts.unexplained(local) else converged
        if self.progress.idle >= _PATIENCE:
            if settled or local.gain < local.slack:
                return converged
            return verdicts.BLOCKED if failed else verdicts.STUCK
        if not (whole or (quiet and self.central.steady)):
            return converged if settled and self.agreed >= _AVERAGED else None
        if not settled and self._close_enough(local):
            return verdicts.CLOSE_ENOUGH
        short = self._length(local) < 1e-7
        sharp = (
            short or local.false_gain < insignificant(local.here.loss, outputs, problem) / 10
        )
        needed = _CONFIRMATIONS if sharp else _AVERAGED
        return converged if settled and self.agreed >= needed else None

    def _progress(self, local: Local) -> Progress:
        worth = insignificant(local.here.loss, len(local.here.values), local.model.problem)
        return self.progress.after(local.here.loss, local.gain, worth + local.slack)

    def _length(self, local: Local) -> float:
        """The full step's largest entry, in units of the scale."""
        return float(np.abs(local.full_step.vector * local.scale / self.scale).max())

    def _vanishing(self, local: Local) -> bool:
        """Whether Φ is falling to zero, and is below the rounding of its first value."""
        loss, precision = local.here.loss, local.model.precision
        short = self._length(local) < 10 * math.sqrt(precision)
        return bool(0 <= loss <= precision**2 * self.first and short and local.gain >= loss / 2)

    def _settled(self, local: Local) -> bool:
        """Whether the predicted gain is negligible, or no more than noise would fake."""
        problem = local.model.problem
        size = (
            local.here.loss
            if local.linear.weights is None
            else len(local.here.values) * local.variance
        )
        short = bool(problem.settings.tol) or self._length(local) < 1e-4
        small = short and local.gain <= negligible(size, problem)
        return small or local.gain <= 3 * local.false_gain or self._vanishing(local)

    def _close_enough(self, local: Local) -> bool:
        """Whether the gain is statistically nothing, with weak parameters kept in reach."""
        worth = insignificant(local.here.loss, len(local.here.values), local.model.problem)
        if not self.progress.crawling(worth, local.slack):
            return False
        limit = np.where(local.weak(self.reach), self.reach / local.scale, math.inf)
        whole = local.quadratic
        near = replace(
            whole, low=np.maximum(whole.low, -limit), high=np.minimum(whole.high, limit)
        )
        gain = max(near.decrease(near.step(math.inf).vector), 0.0)
        return gain <= worth

    def _stayed(self, local: Local) -> Descent:
        return self._moved(local, Outcome((), self.radius))

    def _moved(self, local: Local, outcome: Outcome[Trial]) -> Descent:
        accepted = outcome.accepted
        end = local.here if accepted is None else accepted.trial.iterate
        keep = accepted is None and local.linear.basis.size <= _LARGEST_KEPT
        straight = (
            len(outcome.attempts) == 1
            and accepted is not None
            and accepted.ratio > FAIR
            and not accepted.trial.corrected
        )
        return replace(
            self,
            here=end,
            # A scale that was too small at the start grows with the steps that work.
            scale=np.maximum(self.scale, np.abs(end.point - local.here.point)),
            radius=outcome.radius,
            linear=local.linear if keep else None,
            curvature=Curvature.of(local, self.reach, end),
            secant=None,
            eager=straight,
            agreed=0,
        )
