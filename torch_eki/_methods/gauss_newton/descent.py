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
from torch_eki._methods.gauss_newton.jitter import jitter
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate, Model
from torch_eki._methods.gauss_newton.outlook import Outlook
from torch_eki._methods.gauss_newton.probing import Probes
from torch_eki._methods.gauss_newton.secant import Secant
from torch_eki._methods.gauss_newton.steps import Stepper, continued
from torch_eki._methods.gauss_newton.trials import Trial
from torch_eki._methods.protocol import Verdict
from torch_eki._parts.convergence import Progress
from torch_eki._parts.trust_region import FAIR, Outcome

# A Jacobian with more entries is not kept between steps, so that checkpoints stay small.
_LARGEST_KEPT = 2**19
# Noisy rounds that must agree on the minimum: if it is sharp, and in any case.
_CONFIRMATIONS, _AVERAGED = 3, 16
# Iterations without a gain that matters, after which none is expected.
_PATIENCE = 30
# A trust region has collapsed at this share of the guessed scale. Ripples of ODE solvers take
# it below that, and NIST's smooth fits do not.
_HEMMED = 1e-3


@dataclass(frozen=True)
class Descent:
    """The state of the iteration. Vectors are over the parameters that are not held.

    Attributes:
        here: the estimate.
        first: Φ where the descent began.
        scale: the unit in which each parameter's step is measured.
        guess: the scale that was guessed before any run.
        radius: of the trust region, in units of the scale.
        stepped: whether the outputs move in steps, as when they are printed.
        forward, central: where the members go. ``central`` is None until it takes over.
        linear: at the estimate, if its members have run already.
        curvature: from the last linearisation.
        secant: the curvature that the last steps have shown beyond that.
        last: where the last step began, and ``miss`` what its linearisation did not predict.
        eager: whether the last step did as predicted, so that the next is likely to hold.
        agreed: roughly, how many iterations in a row have found nothing to gain.
        jittery: whether steps have shown noise that narrow members do not see.
    """

    here: Iterate
    first: float
    scale: Array
    guess: Array
    radius: float
    stepped: bool
    forward: Forward
    central: Central | None
    linear: Linearisation | None
    curvature: Curvature | None = None
    secant: Secant | None = None
    last: Iterate | None = None
    miss: Array | None = None
    progress: Progress = Progress()  # noqa: RUF009
    eager: bool = True
    agreed: int = 0
    jittery: bool = False

    @classmethod
    def after(cls, probes: Probes) -> Descent:
        """From the first Jacobian."""
        here, noise = probes.here, probes.noise
        scale, forward = probes.scale(), Forward.of(probes)
        found = probes.differences.without(forward.jumps)
        central, variances = None, None
        # Forward differences keep half of the digits, and need three.
        if probes.stepped or (probes.rough and noise > 1e-6 * norm(here.values)):
            central = Central.after(found, norm(here.values), scale, noise)
            variances = np.zeros(len(here.values))
        linear = Linearisation.of(probes.model, here, Slopes.of(found), noise, variances)
        known = here, here.loss, scale, probes.guess, math.sqrt(len(scale)), probes.stepped
        return cls(*known, forward, central, linear)

    @property
    def noise(self) -> float:
        """The norm of one run's error."""
        return (self.central or self.forward).noise

    @property
    def smooth(self) -> bool:
        """Whether the first probes, which are narrow, showed no more than round-off."""
        return self.jittery or not self.forward.floor

    @property
    def hemmed(self) -> bool:
        """Whether the trust region has collapsed, though no jitter has been seen."""
        return not self.jittery and bool(
            (self.radius * self.scale < _HEMMED * self.guess).all()
        )

    def widths(self, model: Model) -> Array:
        """``(n,)``: how far the members stand from the estimate."""
        if self.central is not None:
            return self.central.widths()
        forward = self.forward
        return forward.widths(model, self.here.point, forward.unit(self.here, self.scale))

    def advance(self, model: Model) -> tuple[Descent, Outlook, Verdict | None]:
        """One iteration, with what its linearisation showed."""
        here = model.repriced(self.here)
        if self.central is None:
            return self._forward_step(model, here)
        return self._central_step(model, here, self.central)

    def _forward_step(
        self, model: Model, here: Iterate
    ) -> tuple[Descent, Outlook, Verdict | None]:
        forward, linear, secant = self.forward, self.linear, self.secant
        if linear is None:
            forward, linear = forward.linearise(model, here, forward.unit(here, self.scale))
        bend = secant.updated(linear.misfit_gradient()) if secant else None
        wanted = bend if secant and secant.wanted else None
        local = Local(model, here, linear, forward.unit(here, self.scale), wanted)
        outlook = self._outlook(local)
        if self.last and (noise := jitter(local, self.last, self.miss, outlook.reach)):
            state = self._widened(local, noise)
            assert state.central is not None
            return state._central_step(model, here, state.central)
        if outlook.settled or local.gain <= max(local.slack, 4 * linear.noise_loss):
            state = self._finished(outlook, forward)
            if outlook.doubtful:
                return state._widened(local), outlook, None
            return state, outlook, verdicts.AT_MINIMUM
        if outlook.close_enough:
            state = self._moved(outlook, Outcome((), self.radius), forward)
            return state, outlook, verdicts.CLOSE_ENOUGH
        early = (model.slots > 1 or (self.eager and not model.slots)) and _keepable(linear)
        outcome = Stepper(local, forward, early, self.eager, self.last).search(self.radius)
        state = self._moved(outlook, outcome, forward, bend)
        if outlook.progress.idle >= _PATIENCE:
            return state, outlook, verdicts.BLOCKED if outcome.failed else verdicts.STUCK
        if state._resolves(local, outcome):
            return state, outlook, None
        if outcome.failed:
            return state, outlook, verdicts.BLOCKED
        tried = outcome.attempts[-1].trial.end if outcome.attempts else here
        return state._widened(local, jitter(local, tried, None, outlook.reach)), outlook, None

    def _resolves(self, local: Local, outcome: Outcome[Trial]) -> bool:
        """Whether forward differences are still good enough."""
        if outcome.accepted is None:
            return local.gain_within(outcome.radius) > max(local.worth / 1e3, 10 * local.slack)
        # A poor step that is shorter than the spread shows that the slopes are wrong.
        moved = np.abs(self.here.point - local.here.point)
        return self.eager or bool((moved > self.widths(local.model)).any())

    def _finished(self, outlook: Outlook, forward: Forward) -> Descent:
        """After a last step, which adds digits for one run unless rounds are dear."""
        local, model = outlook.local, outlook.local.model
        state = replace(self._moved(outlook, Outcome((), self.radius), forward), agreed=1)
        if local.gain <= local.slack / 10 or model.parallel or model.problem.settings.tol:
            return state
        end = model.run(local.propose(self.radius)[1][None]).iterate(0)
        # Its gain may be too small to measure, but taking it on trust once is no risk.
        if end.loss > local.here.loss + local.slack * (not self.agreed):
            return state
        return replace(state, here=end, linear=None)

    def _widened(self, local: Local, noise: float = 0.0) -> Descent:
        """Over to central differences, which are wide if steps have shown such ``noise``."""
        if not noise:
            widths = np.maximum(1e-3 * local.scale, 8 * local.model.finest(self.here.point))
            central = Central(np.diag(widths), self.forward.noise, np.zeros((0, len(widths))))
            return replace(self, scale=local.scale, central=central, linear=None, agreed=0)
        # The jitter will have passed for a bend, and made the scale too short.
        scale = np.maximum(local.scale, self.guess / 3)
        central = Central.across(local.linear.jacobian, scale / 3, noise)
        forward = replace(self.forward, floor=noise / 2)
        return replace(
            self,
            scale=scale,
            forward=forward,
            central=central,
            linear=None,
            agreed=0,
            jittery=True,
        )

    def _central_step(
        self, model: Model, here: Iterate, central: Central
    ) -> tuple[Descent, Outlook, Verdict | None]:
        linear = self.linear
        if linear is None:
            # Jitter that was measured far from the minimum must not swamp the residuals.
            floor = min(self.forward.floor, norm(here.values) / 3) if self.jittery else 0.0
            central, linear, here = central.linearise(model, here, self.scale, floor)
        local = Local(model, here, linear, self.scale)
        if len(central.stiffness):
            # Near a minimum the measured curvature helps. In a valley it would only brake.
            stiff = replace(local, curvature=central.stiffness.T @ central.stiffness)
            if local.gain < 0.05 * local.size or stiff.gain < 0.01 * local.gain:
                local = stiff
        outlook = self._outlook(local)
        # The slopes were measured across the members, so they hold about that far.
        reach = float(row_norms(central.directions / self.scale).max())
        random = not (self.smooth or self.stepped or local.quiet)
        outcome = Stepper(local, thorough=random).search(max(self.radius, reach / 2))
        if random and central.average is not None:
            outcome = continued(local, central.average.slopes, outcome)
        # By chance, about one round in ten at the minimum predicts a gain.
        doubted = max(self.agreed - 2, 0) if local.gain < local.slack else 0
        agreed = (
            (self.agreed if outlook.progress.idle else 0) + 1 if outlook.settled else doubted
        )
        state = self._moved(outlook, outcome, self.forward)
        state = replace(state, central=central, linear=None, agreed=agreed)
        return state, outlook, state._central_verdict(outlook, central.steady, outcome)

    def _central_verdict(
        self, outlook: Outlook, steady: bool, outcome: Outcome[Trial]
    ) -> Verdict | None:
        local = outlook.local
        # Without noise, and with members that stay put, the next round would fail alike.
        repeats = local.quiet and steady and len(outcome.attempts) > 1 and not outcome.accepted
        if outlook.progress.idle >= (_PATIENCE // 5 if repeats else _PATIENCE):
            # Noise can make any one round predict a gain, so the lowest prediction counts.
            least = local.gain if local.quiet else outlook.progress.least or 0.0
            if outlook.settled or min(least, local.gain) < local.slack:
                return verdicts.within_noise(local)
            return verdicts.BLOCKED if outcome.failed else verdicts.STUCK
        seen = outlook.whole or (local.quiet and steady)
        if not outlook.settled:
            return verdicts.CLOSE_ENOUGH if seen and outlook.close_enough else None
        sharp = seen and (outlook.length < 1e-7 or local.false_gain < local.worth / 10)
        # Averaging helps little against jitter, which is the same at every visit.
        futile = self.jittery and local.slack > local.variance and not local.fits
        sharp = sharp or (seen and self.smooth and (outlook.close_enough or futile))
        needed = _CONFIRMATIONS if sharp else _AVERAGED
        return verdicts.within_noise(local) if self.agreed >= needed else None

    def _outlook(self, local: Local) -> Outlook:
        progress = self.progress.after(local.here.loss, local.gain, local.worth + local.slack)
        return Outlook(
            local, self.scale, np.maximum(self.scale, self.guess), self.first, progress
        )

    def _moved(
        self,
        outlook: Outlook,
        outcome: Outcome[Trial],
        forward: Forward,
        bend: Array | None = None,
    ) -> Descent:
        """At the end of a search. ``bend`` is the secant curvature at its start."""
        local, made = outlook.local, outcome.accepted
        end, secant, eager = local.here, None, False
        linear = local.linear if made is None and _keepable(local.linear) else None
        if made is not None:
            end, found = made.trial.end, made.trial.differences
            secant = None if self.central else Secant.across(local, end, bend)
            eager = (
                len(outcome.attempts) == 1
                and made.ratio > FAIR
                and not made.trial.plan.corrected
            )
            if found is not None:
                forward, linear = forward.linearise(local.model, end, local.scale, found)
        kept = made is not None and self.central is None and _keepable(local.linear)
        return replace(
            self,
            here=end,
            # A scale that was too small at the start grows with the steps that work.
            scale=np.maximum(self.scale, np.abs(end.point - local.here.point)),
            radius=outcome.radius,
            forward=forward,
            linear=linear,
            curvature=Curvature.of(local, outlook.weak, end),
            secant=secant,
            last=local.here if kept else None,
            miss=local.miss(end) if kept else None,
            progress=outlook.progress,
            eager=eager,
            agreed=0,
        )


def _keepable(linear: Linearisation) -> bool:
    return linear.basis.shape[1] * len(linear.scatter) <= _LARGEST_KEPT
