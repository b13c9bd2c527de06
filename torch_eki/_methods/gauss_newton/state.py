"""The state of ``"gauss-newton"``, which leads a fit through its phases.

    probing -> descent -> conclusion, and back to probing if that finds a lower point

With one worker, or under heavy noise, interpolation comes first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._math.subproblem import Array
from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.capacity import THRIFTY
from torch_eki._methods.gauss_newton.conclusion import conclude, way_out
from torch_eki._methods.gauss_newton.descent import Descent
from torch_eki._methods.gauss_newton.interpolation import Interpolation
from torch_eki._methods.gauss_newton.model import Model, to_array
from torch_eki._methods.gauss_newton.probing import first_probes, refined
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._parts.scales import default_scale, magnitudes, stated_scale
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class GaussNewton(State, kind="gauss-newton"):
    """The estimate, and the state of the present phase.

    Attributes:
        centre: ``(n,)``, the estimate.
        widths: ``(n,)``, the members' standard deviations.
        stated: ``(n,)``, the user's scale, as from ``stated_scale``.
        origin: ``(n,)``, the start.
        size: J.
        seed: of the pattern that ``members`` shows.
        ensemble: the user's, until the first step.
        precision: as in ``Model``.
        phase: None if the model is to be probed next.
        sloped: how many parameters had a slope when last probed, or None before that.
        best: the lowest Φ of any run, and that run's point.
        verdict: that of the last advance.
    """

    centre: Tensor
    widths: Array
    stated: Tensor
    origin: Tensor
    size: int
    seed: int
    ensemble: Tensor | None = None
    precision: float = 0.0
    phase: Interpolation | Descent | None = None
    sloped: int | None = None
    best: tuple[float, Array] | None = None
    verdict: Verdict | None = None

    @classmethod
    def begin(cls, start: Start, problem: Problem, generator: torch.Generator) -> GaussNewton:
        """Without a scale from the user, the members are shown at a tenth of our guess."""
        centre, stated = start.centre, stated_scale(start, problem)
        guess = default_scale(stated, magnitudes(centre), problem)
        widths = to_array(torch.where(stated.isnan(), guess / 10, stated))
        seed = int(torch.randint(2**31, (), generator=generator))
        return cls(centre, widths, stated, centre, start.size, seed, start.ensemble)

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        """A fixed pattern with the present centre and widths, since rounds differ in size."""
        if self.ensemble is not None:
            return self.ensemble.clone()
        widths = torch.from_numpy(self.widths).to(self.centre.device)
        generator = torch.Generator().manual_seed(self.seed)
        pattern = normal((self.size, len(widths)), widths, generator)
        pattern -= pattern.mean(0)
        pattern *= widths / pattern.square().mean(0).sqrt()
        members = (self.centre + pattern).to(self.centre.dtype)
        return problem.clip_(members)

    def spread(self) -> float:
        return sum(width * width for width in self.widths.tolist())

    def moved_to(self, centre: Tensor, problem: Problem) -> GaussNewton:
        return GaussNewton(centre, self.widths, self.stated, centre, self.size, self.seed)

    def loss(self) -> float | None:
        return None if self.phase is None else self.phase.here.loss

    def luck(self) -> float:
        if not isinstance(self.phase, Descent):  # Nothing has been averaged yet.
            return 0.0
        # Four deviations of a noisy Φ, its bias, and the gains that members make by the way.
        loss, noise = abs(self.phase.here.loss), self.phase.noise
        deviation = noise * math.sqrt(2 * loss / len(self.phase.here.values))
        return 4 * deviation + noise * noise + 1e-4 * loss

    def outputs(self) -> Tensor | None:
        if not isinstance(self.phase, Descent) or self.phase.central is not None:
            return None
        return torch.from_numpy(self.phase.here.values).to(self.centre.device)

    def uncertainty(self) -> Tensor | None:
        if self.phase is None or self.phase.curvature is None:
            return None
        with np.errstate(all="ignore"):
            return self._padded(self.phase.curvature.covariance_root())

    def scales(self) -> Tensor | None:
        return None if self.phase is None else self._padded(self.phase.scale)

    def model_noise(self) -> float | None:
        phase = self.phase
        return None if phase is None else phase.noise / math.sqrt(len(phase.here.values))

    def advance(self, task: Task) -> tuple[GaussNewton, Report]:
        model = Model(task, self.centre, self._free(), self.size, self.precision)
        if not len(model.free):
            loss = float(model.run(np.zeros((1, 0)), need=1).losses[0])
            return self, Report(loss, verdict=verdicts.HELD)
        if self.best is not None:
            model.best = self.best
        with np.errstate(all="ignore"):
            phase, sloped = self.phase, self.sloped
            if phase is None or (isinstance(phase, Interpolation) and phase.spent):
                phase, sloped = self._begun(model)
            loss = model.repriced(phase.here).loss
            after, point, widths, verdict = self._stepped(model, phase)
        # An amplitude at zero hides the parameters of its term, until it has moved.
        if verdict is None and (self.sloped or 0) < (sloped or 0) < len(point):
            after = None
        state = replace(
            self,
            centre=model.parameters(point),
            widths=to_array(self._padded(widths)),
            ensemble=None,
            precision=model.precision,
            phase=after,
            sloped=sloped,
            best=model.best,
            verdict=verdict,
        )
        return state, Report(loss, verdict=verdict)

    def _begun(self, model: Model) -> tuple[Interpolation | Descent, int | None]:
        """A first linearisation at the estimate, and how many parameters have a slope."""
        point = model.point(self.centre)
        # A parameter that has come near zero by chance keeps some of its first scale.
        size = torch.maximum(magnitudes(self.centre), magnitudes(self.origin) / 1e3)
        guess = model.point(default_scale(self.stated, size, model.problem))
        # A closure's step should be a whole one, since the next may bring other data.
        fresh = self.phase is None and self.sloped is None and model.problem.kind is not None
        thrifty = fresh and model.slots <= 1 and model.rates is None and len(point) <= THRIFTY
        if thrifty and model.slots and (few := Interpolation.begin(model, point, guess)):
            return few, None
        probes = first_probes(model, point, guess, noisy=bool(self.phase and self.phase.noise))
        if thrifty and probes.drowned:
            few = Interpolation.begin(model, point, guess, probes.here, probes.noise)
            if few is not None:
                return few, None
        probes = refined(probes)
        descent = Descent.after(probes)
        if self.phase is not None and self.phase.noise:
            # Noisy probes show a scale too roughly to replace one that steps have borne out.
            descent = replace(descent, scale=np.maximum(descent.scale, self.phase.scale))
        return descent, int(probes.sloped.sum())

    def _stepped(
        self, model: Model, phase: Interpolation | Descent
    ) -> tuple[Interpolation | Descent | None, Array, Array, Verdict | None]:
        """The next phase, its estimate, its members' widths and any verdict."""
        if isinstance(phase, Interpolation):
            phase = phase.advance(model)
            return phase, phase.here.point, phase.widths(), None
        hemmed = self.phase is phase and phase.hemmed
        phase, outlook, verdict = phase.advance(model)
        if verdict is None and phase.hemmed and not hemmed:
            lower = way_out(phase, outlook)
            if lower is not None:
                return None, lower, phase.widths(model), None
        if verdict is not None and self.verdict is not None and self.phase is not None:
            # Asked again at the same minimum, so what was found there still holds.
            return (
                replace(phase, curvature=self.phase.curvature),
                phase.here.point,
                phase.widths(model),
                self.verdict,
            )
        if verdict is not None:
            phase, verdict, lower = conclude(phase, outlook, verdict, model.point(self.origin))
            if lower is not None:
                return None, lower, phase.widths(model), None
        return phase, phase.here.point, phase.widths(model), verdict

    def _free(self) -> np.ndarray:
        return np.flatnonzero(to_array(self.stated) != 0)

    def _padded(self, values: Array) -> Tensor:
        whole = np.zeros((*values.shape[:-1], len(self.centre)))
        whole[..., self._free()] = values
        return torch.from_numpy(whole).to(self.centre.device)
