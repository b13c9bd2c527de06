"""The local iteration: linearise and step until nothing is gained."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.cloud import Cloud
from torch_eki._methods.gauss_newton.linear import Curvature, Linearisation
from torch_eki._methods.gauss_newton.local import Local, Trial
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.plateau import way_off
from torch_eki._methods.gauss_newton.search import Outcome
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._problem.problem import Problem

AT_MINIMUM = Verdict(True, "Converged: a further step would gain nothing.")
BLOCKED = Verdict(
    False,
    "Stalled: the model fails just beyond x, where the loss would be lower. Bounds "
    "that keep the parameters in its domain would help.",
)
_FLAT = Verdict(
    False,
    "Stalled: the outputs do not respond to the parameters near x. Try another start "
    "or a larger spread.",
)


@dataclass(frozen=True)
class Descent(Cloud):
    """What both kinds of iteration hold. Vectors are over the parameters not held.

    Attributes:
        origin: the state where the descent began, from which it can begin anew.
        first: Φ there.
        felt: which parameters had an effect there.
        residuals: ``(K,)`` at the centre.
        value: Φ at the centre.
        scale: the unit in which each parameter's step is measured.
        radius: of the trust region, in those units.
        precision: see ``Model``.
        curvature: from the last linearisation.
        linear: at the centre, if it has been run already.
    """

    origin: State
    first: float
    felt: Tensor
    residuals: Tensor
    value: float
    scale: Tensor
    radius: float
    precision: float
    curvature: Curvature | None
    linear: Linearisation | None

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return self.origin.moved_to(centre, problem)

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

    def _moved(self, local: Local, outcome: Outcome, widths: Tensor) -> Self:
        model, end = local.model, outcome.trial or local.here
        return replace(
            self,
            centre=model.parameters(end.point),
            widths=torch.zeros_like(self.widths).index_put((model.free,), widths),
            residuals=end.residuals,
            value=end.loss,
            # A scale that was too small at the origin grows with the steps that work.
            scale=local.scale.maximum((end.point - local.here.point).abs()),
            radius=outcome.radius,
            curvature=Curvature.of(local.linear, model, end.residuals, local.scale),
            linear=None,
        )

    def _concluded(
        self, local: Local, verdict: Verdict, again: bool
    ) -> tuple[State, Verdict | None]:
        """A minimum is no minimum if the slopes are missing rather than zero."""
        model, box = local.model, local.plain
        if not local.linear.complete:
            return self, BLOCKED
        flat = local.linear.flat(local.scale) & (box.low < box.high)
        if not flat.any() or local.fits:
            return self, verdict
        origin = model.point(self.origin.estimate())
        if not again and (point := way_off(local, flat, origin)) is not None:
            return self.moved_to(model.parameters(point), model.task.problem), None
        if flat.all():
            return self, _FLAT
        lost = flat & self.felt & ~model.penalty_matrix.any(0)
        # An amplitude that ends on a bound at zero rightly silences its term.
        if not lost.any() or ((box.low == 0) | (box.high == 0)).any():
            return self, verdict
        return self, Verdict(
            False,
            f"Stalled: parameter {int(model.free[lost][0])} has moved to where it no "
            "longer has any effect. Try another start, bounds or a prior.",
        )
