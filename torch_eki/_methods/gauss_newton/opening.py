"""The state before the model has been scouted, which picks the kind of descent."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.cloud import Cloud
from torch_eki._methods.gauss_newton.descent import Descent
from torch_eki._methods.gauss_newton.exact import ExactDescent
from torch_eki._methods.gauss_newton.linear import Linearisation, Slopes
from torch_eki._methods.gauss_newton.narrow import Narrow
from torch_eki._methods.gauss_newton.noisy import NoisyDescent
from torch_eki._methods.gauss_newton.scout import Findings, scout
from torch_eki._methods.gauss_newton.shaped import Shaped
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._problem.problem import Problem


@dataclass(frozen=True)
class Opening(Cloud, kind="gauss-newton/start"):
    """Its advance scouts, and takes the first step.

    Attributes:
        ensemble: the user's, to show as it is.
        felt: how many parameters had an effect when the model was last scouted.
    """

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
        found = scout(model, point, guess)
        state, report = self._descent(found).advance(task)
        felt = int(found.felt.sum())
        if self.felt < felt < len(point) and report.verdict is None:
            # An amplitude at zero hides the parameters of its term, until it has moved.
            state = Opening(self.layout, state.estimate(), self.widths, felt=felt)
        return state, report

    def _descent(self, found: Findings) -> Descent:
        model, point, residuals = found.model, found.point, found.residuals
        scale, loss = found.scale(), model.loss(point, residuals)
        common: dict[str, Any] = {
            "layout": self.layout,
            "centre": model.parameters(point),
            "widths": self.widths,
            "origin": Opening(self.layout, self.centre, self.widths),
            "first": loss,
            "felt": found.felt,
            "residuals": residuals,
            "value": loss,
            "scale": scale,
            "radius": len(point) ** 0.5,
            "precision": model.precision,
            "curvature": None,
        }
        response, noise = found.response, found.noise
        if not found.rough:
            reach = scale.masked_fill(found.felt & (found.bends == 0), torch.inf)
            slopes = response.first.norm(dim=1) / found.widths
            narrow = Narrow(slopes, noise, reach, slopes)
            linear = Linearisation.exact(response, residuals, noise)
            return ExactDescent(**common, linear=linear, narrow=narrow)
        shaped = Shaped.after(response, float(residuals.norm()), scale, noise, 0.0)
        measured, variances = (Slopes.of(response, residuals), torch.zeros_like(residuals))
        linear = Linearisation.noisy(measured, response, noise, variances)
        shaped = replace(shaped, stepped=found.stepped)
        return NoisyDescent(**common, linear=linear, shaped=shaped)
