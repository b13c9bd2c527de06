"""The local iteration: scout once, then linearise and step until nothing is gained."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_eki._methods.auto.full.cloud import Cloud
from torch_eki._methods.auto.full.linear import Curvature, Linearisation, Slopes
from torch_eki._methods.auto.full.model import Model
from torch_eki._methods.auto.full.narrow import Narrow
from torch_eki._methods.auto.full.plateau import way_off
from torch_eki._methods.auto.full.prospect import Prospect
from torch_eki._methods.auto.full.scout import Findings, scout
from torch_eki._methods.auto.full.search import Outcome, Search, Trial
from torch_eki._methods.auto.full.secant import Secant
from torch_eki._methods.auto.full.shaped import Shaped
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._terms.problem import Problem
import os

T = lambda k, d: float(os.environ.get(k, d))

# A Jacobian with more entries is not kept between steps, so that checkpoints stay small.
_LARGEST_KEPT = 2**19
# Noisy rounds that must agree on the minimum: if it is sharp, and in any case.
_CONFIRMATIONS, _AVERAGED = 3, 16
# Steps without a clear gain after which none is expected.
_PATIENCE = 30

_AT_MINIMUM = Verdict(True, "Converged: a further step would gain nothing.")
_IN_NOISE = Verdict(
    True, "Converged: a further step would gain less than the model's own noise hides."
)
_BLOCKED = Verdict(
    False,
    "Stalled: the model fails just beyond x, where the loss would be lower. Bounds "
    "that keep the parameters in its domain would help.",
)
_STUCK = Verdict(
    False,
    "Stalled: steps no longer gain what the slopes promise. The model may have a kink "
    "or a jump here, or the minimum may lie at infinity. Try another start or a prior.",
)
_FLAT = Verdict(
    False,
    "Stalled: the outputs do not respond to the parameters near x. Try another start "
    "or a larger spread.",
)


@dataclass(frozen=True)
class Opening(Cloud):
    """Before the model has been scouted. ``ensemble`` is the user's, to show as it is."""

    ensemble: Tensor | None = None
    felt: int = 0

    def members(self, problem: Problem) -> Tensor:
        if self.ensemble is None:
            return super().members(problem)
        return self.ensemble.clone()

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return Opening(self.layout, centre, self.widths)

    def advance(self, task: Task) -> tuple[State, Report]:
        model = self.layout.model(task, self.centre)
        point = model.point(self.centre)
        if not len(point):
            loss = model.loss(point, model.run(point[None], need=1)[0][0])
            held = Verdict(True, "Converged: every parameter is held where it is.")
            return self, Report(loss, verdict=held)
        guess = model.point(self.layout.guess(self.centre, task.problem))
        descent = self._descent(model, scout(model, point, guess))
        state, report = descent.advance(task)
        felt = int(descent.felt.sum())
        if self.felt < felt < len(point) and report.verdict is None:
            # An amplitude at zero hides the parameters of its term, until it has moved.
            state = Opening(self.layout, state.estimate(), self.widths, felt=felt)
        return state, report

    def _descent(self, model: Model, found: Findings) -> Descent:
        point, residuals, response = found.point, found.residuals, found.response
        common: dict[str, Any] = {
            "layout": self.layout,
            "centre": model.parameters(point),
            "widths": self.widths,
            "residuals": residuals,
            "value": model.loss(point, residuals),
            "origin": point,
            "first": model.loss(point, residuals),
            "scale": found.scale,
            "radius": T("R0", 1) * len(point) ** 0.5,
            "precision": model.precision,
            "felt": response.felt(found.noise),
            "curvature": None,
        }
        if not found.rough:
            narrow, linear = Narrow.read(model, point, residuals, response)
            return ExactDescent(
                **common, linear=linear, narrow=narrow, eager=bool(T("EAGER0", 0))
            )
        size, noise = float(residuals.norm()), found.noise
        shaped = Shaped.after(response, size, found.scale, noise, 0.0)
        slopes, variances = Slopes.of(response, residuals), torch.zeros_like(residuals)
        linear = Linearisation.noisy(slopes, response, noise, variances)
        shaped = replace(shaped, stepped=found.stepped)
        return NoisyDescent(**common, linear=linear, shaped=shaped)


@dataclass(frozen=True)
class Descent(Cloud):
    """What both kinds of iteration hold. Vectors are over the parameters not held.

    Attributes:
        residuals: ``(K,)`` at the centre.
        value: Φ there.
        origin: where the descent began, and ``first`` Φ there.
        scale: the unit in which each parameter's step is measured.
        radius: of the trust region, in those units.
        precision: see ``Model``.
        felt: which parameters had an effect at the origin.
        curvature: from the last linearisation.
        linear: at the centre, if it has been run already.
    """

    residuals: Tensor
    value: float
    origin: Tensor
    first: float
    scale: Tensor
    radius: float
    precision: float
    felt: Tensor
    curvature: Curvature | None
    linear: Linearisation | None

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return Opening(self.layout, centre, self.widths)

    def loss(self) -> float:
        return self.value

    def uncertainty(self) -> Tensor | None:
        if self.curvature is None:
            return None
        root = self.curvature.covariance_root()
        whole = root.new_zeros(len(root), len(self.centre))
        whole[:, self.layout.given != 0] = root
        return whole

    def advance(self, task: Task) -> tuple[State, Report]:
        model = self.layout.model(task, self.centre, self.precision)
        point = model.point(self.centre)
        here = Trial(point, self.residuals, model.loss(point, self.residuals))
        state, verdict = self._step(model, here)
        return state, Report(here.loss, verdict=verdict)

    def _step(self, model: Model, here: Trial) -> tuple[State, Verdict | None]:
        raise NotImplementedError

    def _moved(self, search: Search, outcome: Outcome, widths: Tensor) -> Self:
        model, end = search.model, outcome.trial or search.here
        stride = (end.point - search.here.point).abs()
        return replace(
            self,
            centre=model.parameters(end.point),
            widths=torch.zeros_like(self.widths).index_put((model.free,), widths),
            residuals=end.residuals,
            value=end.loss,
            # A scale that was too small at the origin grows with the steps that work.
            scale=self.scale.maximum(T("GS", 1) * stride),
            radius=outcome.radius,
            curvature=Curvature.of(search.linear, model, end.residuals),
            linear=None,
        )

    def _concluded(
        self, search: Search, verdict: Verdict, again: bool
    ) -> tuple[State, Verdict | None]:
        """A minimum is no minimum if the slopes are missing rather than zero."""
        model, linear = search.model, search.linear
        if not linear.complete:
            return self, _BLOCKED
        flat = linear.flat(self.scale) & search.movable
        if not flat.any() or search.fits:
            return self, verdict
        if not again and (point := way_off(search, flat, self.origin)) is not None:
            return Opening(self.layout, model.parameters(point), self.widths), None
        if flat.all():
            return self, _FLAT
        lost = flat & self.felt & ~model.penalty_matrix.any(0)
        if not lost.any() or search.on_bound:
            return self, verdict
        return self, Verdict(
            False,
            f"Stalled: parameter {int(model.free[lost][0])} has moved to where it no "
            "longer has any effect. Try another start, bounds or a prior.",
        )


@dataclass(frozen=True)
class ExactDescent(Descent):
    """For a model that is exact up to round-off.

    Attributes:
        eager: whether the next step is likely enough to hold that the members for the
            one after should run in the same round.
        finished: whether the last advance ended with a verdict.
    """

    narrow: Narrow
    eager: bool = False
    secant: Secant | None = None
    finished: bool = False

    def _step(self, model: Model, here: Trial) -> tuple[State, Verdict | None]:
        narrow, linear = self.narrow, self.linear
        if linear is None:
            narrow, linear = narrow.linearise(
                model, here.point, here.residuals, self.scale
            )
        bend = self.secant and self.secant.update(linear.gradient(here.residuals))
        used = bend if self.secant and self.secant.wanted else None
        search = Search(model, here, linear, self.scale, used, narrow)
        prospect = Prospect.of(search, self.first)
        if os.environ.get("V"):
            print(
                "E",
                prospect,
                f"slack={search.slack:.2g} R={self.radius:.2g} k={len(linear.matrix)} S={used is not None}",
                here.point.numpy(),
            )
        if prospect.settled or prospect.gain <= search.slack:
            return self._finish(search, prospect)
        keep = linear.basis.numel() <= _LARGEST_KEPT
        outcome = search.run(self.radius, keep and (self.eager or model.spare > 0))
        state = self._after(search, outcome, bend)
        hope = search.promise(outcome.radius)
        moved = (model.point(state.centre) - here.point).abs()
        # A poor step that is shorter than the spread shows that the slopes are wrong.
        resolved = outcome.easy or (moved > model.point(state.widths)).any()
        if hope > max(1e-9 * here.loss, 10 * search.slack) and not outcome.trial:
            return state, None
        if outcome.trial and resolved:
            return state, None
        if outcome.failed:
            return state, _BLOCKED
        return state._widened(search), None

    def _finish(
        self, search: Search, prospect: Prospect
    ) -> tuple[State, Verdict | None]:
        """Take the last step, which needs no members after it."""
        trial = search.evaluate(
            search.destination(search.quadratic.step(self.radius).vector)
        )
        # Its gain is too small to measure, but once is no risk.
        allowed = search.here.loss + (0.0 if self.finished else search.slack)
        outcome = Outcome(trial if trial.loss <= allowed else None, self.radius)
        state = self._after(search, outcome, None)
        if self._doubtful(search, prospect):
            return state._widened(search), None
        return replace(state, finished=True)._concluded(
            search, _AT_MINIMUM, self.finished
        )

    def _doubtful(self, search: Search, prospect: Prospect) -> bool:
        """Whether a wider spread might find a gain that this one cannot resolve."""
        if search.fits or prospect.vanishing:
            return False
        hidden = max(
            search.plain.decrease(search.plain.step(math.inf).vector), prospect.floor
        )
        unseen = (
            not search.linear.whole and not search.model.task.problem.penalty.active
        )
        return unseen or hidden > 1e-6 * prospect.loss

    def _after(
        self, search: Search, outcome: Outcome, bend: Tensor | None
    ) -> ExactDescent:
        model, trial, narrow, linear = search.model, outcome.trial, search.narrow, None
        assert narrow is not None
        if trial is None and search.linear.basis.numel() <= _LARGEST_KEPT:
            linear = search.linear
        elif trial and trial.response:
            narrow, linear = narrow.linearise(
                model, trial.point, trial.residuals, self.scale, trial.response
            )
        widths = narrow.widths(model, search.here.point, self.scale)
        return replace(
            self._moved(search, outcome, widths),
            linear=linear,
            narrow=narrow,
            eager=outcome.easy,
            secant=trial and Secant.across(search, trial, bend),
            finished=False,
        )

    def _widened(self, search: Search) -> NoisyDescent:
        shaped = self.narrow.widened(
            search.model, search.here.point, self.scale, search.linear
        )
        common = {f.name: getattr(self, f.name) for f in fields(Descent)}
        return NoisyDescent(**common | {"linear": None}, shaped=shaped, exact=True)


@dataclass(frozen=True)
class NoisyDescent(Descent):
    """For a model with noise or few digits, and wherever a narrow spread sees too little.

    Attributes:
        agreed: roughly, how many rounds in a row have found nothing to gain.
        best: Φ at the last clear gain.
        idle: the steps since then.
    """

    shaped: Shaped
    exact: bool = False
    agreed: int = 0
    best: float = math.inf
    idle: int = 0
    finished: bool = False

    def _step(self, model: Model, here: Trial) -> tuple[State, Verdict | None]:
        shaped, linear = self.shaped, self.linear
        if linear is None:
            shaped, linear, mean = shaped.linearise(
                model, here.point, here.residuals, self.scale
            )
            here = Trial(here.point, mean, model.loss(here.point, mean))
        search = Search(model, here, linear, self.scale, None, None)
        prospect = Prospect.of(search, self.first)
        if len(linear.stiffness):
            # It would hold back steps along a valley, so it is for singular minima alone.
            stiff = replace(search, curvature=linear.stiffness.T @ linear.stiffness)
            if (other := Prospect.of(stiff, self.first)).gain < T(
                "ST", 0.01
            ) * prospect.gain or prospect.gain < T("SG", 0.05) * prospect.loss:
                search, prospect = stiff, other
        if os.environ.get("V"):
            print(
                "N",
                prospect,
                f"slack={search.slack:.2g} noise={linear.noise:.2g} R={self.radius:.2g} k={len(linear.matrix)} S={search.curvature is not None} {self.agreed}",
                here.point.numpy(),
            )
        # The slopes were measured across the members, so they hold about that far.
        reach = float((shaped.directions / self.scale).norm(dim=1).max())
        outcome = search.run(max(self.radius, T("RF", 0.5) * reach), eager=False)
        state = self._moved(search, outcome, shaped.widths())
        state = replace(state, shaped=shaped)._counted(search, prospect)
        verdict = state._verdict(search, prospect, outcome)
        state = replace(state, finished=verdict is not None)
        if verdict is None:
            return state, None
        return state._concluded(search, verdict, self.finished)

    def _counted(self, search: Search, prospect: Prospect) -> NoisyDescent:
        agreed = self.agreed + 1
        if not prospect.settled:
            agreed = max(self.agreed - 2, 0) if prospect.gain < search.slack else 0
        if prospect.loss * (1 + 1e-9) + search.slack < self.best:
            return replace(self, agreed=agreed, best=prospect.loss, idle=0)
        return replace(self, agreed=agreed, idle=self.idle + 1)

    def _verdict(
        self, search: Search, prospect: Prospect, outcome: Outcome
    ) -> Verdict | None:
        linear = search.linear
        quiet = linear.noise**2 < 1e-8 * prospect.loss
        converged = _AT_MINIMUM if quiet or self.exact else _IN_NOISE
        if self.idle >= _PATIENCE:
            if prospect.gain < search.slack or prospect.settled:
                return converged
            return _BLOCKED if outcome.failed else _STUCK
        # Noise then moves the estimate by a hundredth of its standard error.
        share = min(1.0, len(self.scale) / len(self.residuals))
        precise = (
            prospect.length < 1e-7 or prospect.floor < 1e-4 * share * prospect.loss
        )
        sharp = precise and (linear.whole or (quiet and self.shaped.steady))
        needed = _CONFIRMATIONS if sharp else _AVERAGED
        return converged if prospect.settled and self.agreed >= needed else None
