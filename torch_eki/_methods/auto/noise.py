"""The switch to the posterior's method, once a model turns out as noisy as its data."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.posterior.gaussian import Gaussian, inside
from torch_eki._methods.posterior.roughness import NOISY, has_noise_scale, measured_roughness
from torch_eki._methods.posterior.sample import Design
from torch_eki._methods.posterior.wide_start import noisy_start
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._parts.scales import default_scale, stated_scale
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start

# While the residuals are this many times the model's noise, a run's Φ still shows the way,
# and noise that is a share of the outputs may yet fall with them.
_DWARFED = 30
# The members' deviation over a parameter's size or range, as for the flows.
_SHARE = 0.25


@dataclass(frozen=True)
class NoiseWatch(Wrapper, kind="auto/noise"):
    """Runs a local method, which measures the model's noise, until that is too large for it.

    Attributes:
        stated: ``(n,)``, the user's spread, NaN where there is none.
        origin: ``(n,)``, the start.
        design: of the members after the switch.
        doubted: how often the method's noise was not found again, as at a jump.
    """

    stated: Tensor
    origin: Tensor
    design: Design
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
        return noisy_start(gaussian, self.design, noise), Report(report.loss)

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
        """That of the first members after the switch.

        Members that are too narrow soon grow, but those of a vague prior would see nothing
        of the model. So a prior only limits their width.
        """
        mean, prior = self.inner.estimate(), problem.penalty.prior
        std = _SHARE * mean.abs().maximum(self.origin.abs()).double()
        if prior is not None:
            std = prior.std.where(std == 0, prior.std.minimum(std))
        std = default_scale(self.stated, std, problem)
        if problem.bounds is not None:
            std = std.minimum(_SHARE * (problem.bounds.high - problem.bounds.low))
        return Gaussian.like_prior(mean, std, problem)


def watch_noise(local: State, start: Start, problem: Problem, sized: bool) -> State:
    """``local`` under a watch, unless the data's noise has no size to compare with."""
    if not has_noise_scale(problem):
        return local
    design = Design.of(start, 0, sized)
    stated = stated_scale(start, replace(problem, penalty=Penalty()))
    return NoiseWatch(local, stated, start.centre, design)
