"""The switch to the posterior's method, once a model turns out as noisy as its data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.posterior.gaussian import Gaussian, inside
from torch_eki._methods.posterior.roughness import NOISY, has_noise_scale, measured_roughness
from torch_eki._methods.posterior.wide_start import noisy_start
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

# While the residuals are this many times the model's noise, a run's Φ still shows the way,
# and noise that is a share of the outputs may yet fall with them.
_DWARFED = 30


@dataclass(frozen=True)
class NoiseWatch(Wrapper, kind="auto/noise"):
    """Runs a local method, which measures the model's noise, until that is too large for it.

    Attributes:
        given: ``(n,)``, the user's spread, NaN where there is none.
        origin: ``(n,)``, the start.
        size: J, and ``sized`` whether the user chose it.
        doubted: how often the method's noise was not found again, as at a jump.
    """

    given: Tensor
    origin: Tensor
    size: int
    sized: bool
    doubted: int = 0

    def advance(self, task: Task) -> tuple[State, Report]:
        inner, report = self.inner.advance(task)
        state = replace(self, inner=inner)
        if not state._suspects(report, task.problem):
            return state, report
        centre, gaussian = inner.estimate(), state._gaussian(task.problem)
        draw = normal((len(gaussian.factor),), gaussian.factor, task.generator)
        member = inside(gaussian.mean + draw @ gaussian.factor, centre, task.problem)
        noise = measured_roughness(centre, member, task)
        if noise < NOISY / 2:
            return replace(state, doubted=self.doubted + 1), report
        return noisy_start(gaussian, centre, self.size, noise, self.sized), Report(report.loss)

    def _suspects(self, report: Report, problem: Problem) -> bool:
        noise, ended = self.inner.model_noise() or 0.0, report.verdict is not None
        if noise < NOISY or (self.doubted >= 2 and not ended):
            return False
        if ended or problem.kind != "residuals":
            return True
        loss = self.inner.loss()
        assert problem.outputs is not None
        residual = (2 * (report.loss if loss is None else loss) / problem.outputs) ** 0.5
        return bool(residual < _DWARFED * noise)

    def _gaussian(self, problem: Problem) -> Gaussian:
        mean, prior = self.inner.estimate().double(), problem.penalty.prior
        size = mean.abs().maximum(self.origin.abs())
        widths = torch.where(size > 0, size / 4, 1.0)
        shape = torch.eye(len(mean)).to(mean)
        if prior is not None:
            widths, shape = prior.std.to(mean), prior.colour(shape) / prior.std
        widths = widths.where(self.given.isnan(), self.given)
        if problem.bounds is not None:
            widths = widths.minimum((problem.bounds.high - problem.bounds.low) / 4)
        return Gaussian(mean, shape * widths)


def watch_noise(local: State, start: Start, problem: Problem, sized: bool) -> State:
    """``local`` under a watch, unless the data's noise has no size to compare with."""
    if not has_noise_scale(problem):
        return local
    origin = start.centre.double()
    given = torch.full_like(origin, torch.nan) if start.spread is None else start.spread
    if start.ensemble is not None:
        given = start.ensemble.double().std(0)
        given = given.where(given > 0, torch.nan)
    return NoiseWatch(local, given.to(origin), origin, start.size, sized)
