"""The state of ``"gauss-newton"``, which leads a fit from the first probes to the verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._math.subproblem import Array
from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.descent import Descent
from torch_eki._methods.gauss_newton.interpolation import Interpolation
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Model, to_array
from torch_eki._methods.gauss_newton.poll import poll
from torch_eki._methods.gauss_newton.probing import first_probes, refined
from torch_eki._methods.protocol import Report, State, Task, Verdict
from torch_eki._parts.convergence import insignificant
from torch_eki._parts.scales import default_scale, magnitudes, stated_scale
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class GaussNewton(State, kind="gauss-newton"):
    """The estimate, with the phase that the fit is in: neither of the two means probing.

    Attributes:
        centre: ``(n,)``, the estimate.
        widths: ``(n,)``, the members' standard deviations.
        stated: ``(n,)``, the user's scale, as from ``stated_scale``.
        origin: ``(n,)``, the start.
        size: J.
        seed: of the pattern that ``members`` shows.
        ensemble: the user's, until the first step.
        precision: as in ``Model``.
        interpolated: whether the phase of one run a step is over.
        noise: the norm of one run's error in that phase.
        sloped: how many parameters had a slope when they were last probed.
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
    interpolation: Interpolation | None = None
    descent: Descent | None = None
    interpolated: bool = False
    noise: float = 0.0
    sloped: int = 0
    best: tuple[float, Array] | None = None
    concluded: bool = False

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
        """A fixed pattern with the present centre and widths: rounds differ in size."""
        if self.ensemble is not None:
            return self.ensemble.clone()
        widths = torch.from_numpy(self.widths).to(self.centre.device)
        pattern = normal(
            (self.size, len(widths)), widths, torch.Generator().manual_seed(self.seed)
        )
        pattern -= pattern.mean(0)
        pattern *= widths / pattern.square().mean(0).sqrt()
        members = (self.centre + pattern).to(self.centre.dtype)
        return members if problem.bounds is None else problem.bounds.clip_(members)

    def spread(self) -> float:
        return math.fsum(w * w for w in self.widths.tolist())

    def moved_to(self, centre: Tensor, problem: Problem) -> GaussNewton:
        return GaussNewton(centre, self.widths, self.stated, centre, self.size, self.seed)

    def loss(self) -> float | None:
        phase = self.descent or self.interpolation
        return None if phase is None else phase.here.loss

    def outputs(self) -> Tensor | None:
        if self.descent is None or self.descent.central is not None:
            return None
        return torch.from_numpy(self.descent.here.values).to(self.centre.device)

    def uncertainty(self) -> Tensor | None:
        phase = self.descent or self.interpolation
        if phase is None or phase.curvature is None:
            return None
        with np.errstate(all="ignore"):
            return self._padded(phase.curvature.covariance_root())

    def scales(self) -> Tensor | None:
        phase = self.descent or self.interpolation
        return None if phase is None else self._padded(phase.scale)

    def model_noise(self) -> float | None:
        phase = self.descent or self.interpolation
        return None if phase is None else phase.noise / math.sqrt(len(phase.here.values))

    def advance(self, task: Task) -> tuple[GaussNewton, Report]:
        model = Model(task, self.centre, self._free(), self.size, self.precision)
        if not len(model.free):
            loss = float(model.run(np.zeros((1, 0)), need=1).losses[0])
            return self, Report(loss, verdict=verdicts.HELD)
        with np.errstate(all="ignore"):
            state = (
                self if self.loss() is not None and not self._spent() else self._probed(model)
            )
            phase = state.descent or state.interpolation
            assert phase is not None
            loss = phase.here.misfit + float(model.penalties(phase.here.point[None])[0])
            state, verdict = state._stepped(model)
        best = state.best if state.best and state.best[0] <= model.best[0] else model.best
        state = replace(state, ensemble=None, precision=model.precision, best=best)
        return state, Report(loss, verdict=verdict)

    def _spent(self) -> bool:
        return self.interpolation is not None and self.interpolation.spent

    def _probed(self, model: Model) -> GaussNewton:
        """With a first linearisation at the estimate."""
        point = model.point(self.centre)
        size = torch.maximum(magnitudes(self.centre), magnitudes(self.origin) * 1e-3)
        guess = model.point(default_scale(self.stated, size, model.problem))
        thrifty = not self.interpolated and model.slots <= 1 and model.rates is None
        if (
            thrifty
            and model.slots == 1
            and (few := Interpolation.begin(model, point, guess, None, 0.0))
        ):
            return replace(self, interpolation=few, interpolated=True)
        noisy = self.interpolation is not None and self.interpolation.noise > 0
        probes = first_probes(model, point, guess, 0.03 if noisy else 0.0)
        drowned = probes.rough and not probes.stepped and not probes.sloped.all()
        if (
            thrifty
            and drowned
            and (
                few := Interpolation.begin(
                    model, probes.here.point, guess, probes.here, probes.noise
                )
            )
        ):
            return replace(self, interpolation=few, interpolated=True)
        probes = refined(probes)
        sloped = int(probes.sloped.sum())
        # An amplitude at zero hides the parameters of its term, until it has moved.
        again = self.sloped < sloped < len(point)
        return replace(
            self,
            descent=Descent.after(probes),
            interpolation=None,
            interpolated=True,
            sloped=-sloped if again else sloped,
        )

    def _stepped(self, model: Model) -> tuple[GaussNewton, Verdict | None]:
        if self.interpolation is not None:
            few = self.interpolation.advance(model)
            widths = np.abs(few.points - few.here.point).max(0)
            return replace(self._at(model, few.here.point, widths), interpolation=few), None
        assert self.descent is not None
        descent, local, verdict = self.descent.advance(model)
        state = replace(
            self._at(model, descent.here.point, descent.widths(model)),
            descent=descent,
            concluded=False,
        )
        if verdict is not None:
            return replace(state, concluded=True, sloped=abs(self.sloped))._concluded(
                local, verdict, self.concluded
            )
        if self.sloped < 0:
            return replace(state, descent=None, sloped=-self.sloped), None
        return state, None

    def _concluded(
        self, local: Local, verdict: Verdict, again: bool
    ) -> tuple[GaussNewton, Verdict | None]:
        """A minimum is no minimum if slopes are missing, or if a run has been lower."""
        model, descent = local.model, self.descent
        assert descent is not None and descent.curvature is not None
        if not local.linear.complete:
            return replace(
                self, descent=replace(descent, curvature=None, linear=None)
            ), verdicts.BLOCKED
        worth = 3 * local.slack + insignificant(
            local.here.loss, len(local.here.values), model.problem
        )
        least, point = min(model.best, self.best or model.best, key=lambda best: best[0])
        if (
            least < descent.here.loss - worth
            and local.slack < local.variance / 100
            and not again
        ):
            return self._restarted(model, point), None
        weak = local.weak(descent.reach)
        if not weak.any() or again:
            return self, verdict
        reach = np.maximum(descent.guess, np.abs(local.here.point))
        found = poll(local, weak, reach, model.point(self.origin), worth)
        if found.lower is not None:
            return self._restarted(model, found.lower), None
        curvature = replace(descent.curvature, intervals=found.intervals)
        free = (
            weak
            & (found.intervals.diagonal() == 0)
            & (local.plain.low < 0)
            & (local.plain.high > 0)
        )
        if verdict.converged or free.all():
            verdict = verdicts.without_slope(
                local, verdict, free & found.responsive, free & ~found.responsive
            )
        return replace(self, descent=replace(descent, curvature=curvature)), verdict

    def _restarted(self, model: Model, point: Array) -> GaussNewton:
        return replace(
            self,
            centre=model.parameters(point),
            descent=None,
            concluded=False,
            sloped=len(point),
        )

    def _at(self, model: Model, point: Array, widths: Array) -> GaussNewton:
        whole = np.zeros(len(self.widths))
        whole[model.free] = widths
        return replace(self, centre=model.parameters(point), widths=whole)

    def _free(self) -> np.ndarray:
        return np.flatnonzero(to_array(self.stated) != 0)

    def _padded(self, values: Array) -> Tensor:
        whole = np.zeros((*values.shape[:-1], len(self.centre)))
        whole[..., self._free()] = values
        return torch.from_numpy(whole).to(self.centre.device)
