"""The switch to the posterior's method, once a model turns out as noisy as its data."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.posterior.gaussian import Gaussian, inside
from torch_eki._methods.posterior.roughness import NOISY, has_noise_scale, measured_roughness
from torch_eki._methods.posterior.sample import Design
from torch_eki._methods.posterior.wide_start import noisy_start, plausible
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._parts.scales import default_scale, stated_scale
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start

# While the residuals are this many times the model's noise, a run's Φ still shows the way,
# and noise that is a share of the outputs may yet fall with them.
_DWARFED = 30
# The members' deviation over a parameter's size or range, as for the flows.
_SHARE = 0.25
# A second measurement confirms the noise even if chance halves it.
_CONFIRMED = NOISY / 2
# A clean fit is at its end after a step or two of less than this share of the parameters.
_CRAWL, _CRAWLS = 1e-3, 4
# A hundred times as far as the runs of one measurement are apart.
_ASIDE = 0.1
# With runs for fewer rounds than this left, a poor fit is not worth a second look.
_ROUNDS = 20


@dataclass(frozen=True)
class NoiseWatch(Wrapper, kind="auto/noise"):
    """Runs a local method, which measures the model's noise, until that is too large for it.

    Attributes:
        stated: ``(n,)``, the user's spread, NaN where there is none.
        origin: ``(n,)``, the start.
        design: of the members after the switch.
        tries: how often the noise may still be measured. What the method took for noise may
            be a jump, and is then not found again. The last try is kept for the end.
        crawls: the steps since the last try that hardly moved the estimate.
    """

    stated: Tensor
    origin: Tensor
    design: Design
    tries: int = 3
    crawls: int = 0

    def advance(self, task: Task) -> tuple[State, Report]:
        inner, report = self.inner.advance(task)
        problem, ended = task.problem, report.verdict is not None
        state = replace(self, inner=inner, crawls=self.crawls + self._crawled(inner))
        if not (state.tries > 0 if ended else state.tries > 1):
            return state, report
        if state._seems_noisy(report, problem):
            noise = state._noise(task, 0.0)
        elif (ended or state.crawls >= _CRAWLS) and state._seems_trapped(report, task):
            noise = state._noise(task, _ASIDE, widespread=True)
            # A narrow peak is rough only here, and a fast wave far rougher than the data.
            noise = state._noise(task, 0.0) if _CONFIRMED < noise < _DWARFED else 0.0
        else:
            return state, report
        if noise < _CONFIRMED:
            return replace(state, tries=0 if ended else self.tries - 1, crawls=0), report
        return noisy_start(state._gaussian(problem), self.design, noise), Report(report.loss)

    def _crawled(self, after: State) -> bool:
        before = self.inner.estimate()
        return bool(((after.estimate() - before).abs() <= _CRAWL * before.abs()).all())

    def _seems_noisy(self, report: Report, problem: Problem) -> bool:
        noise = self.inner.model_noise() or 0.0
        if noise < NOISY or report.verdict is not None or problem.kind != "residuals":
            return noise >= NOISY
        return self._squares(report, problem) < (problem.outputs or 0) * (_DWARFED * noise) ** 2

    def _seems_trapped(self, report: Report, task: Task) -> bool:
        """Chaos over a short time is smooth from near by, and full of poor local minima."""
        problem = task.problem
        if problem.kind != "residuals" or not problem.noise_given:
            return False
        affordable = task.budget >= _ROUNDS * self.design.size
        return affordable and not plausible(self._squares(report, problem), problem)

    def _squares(self, report: Report, problem: Problem) -> float:
        """The sum of the squared residuals."""
        loss = self.inner.loss()
        return 2 * ((report.loss if loss is None else loss) - self.inner.penalty(problem))

    def _noise(self, task: Task, aside: float, widespread: bool = False) -> float:
        """The model's roughness, the share ``aside`` of the way to a member."""
        centre, gaussian = self.inner.estimate(), self._gaussian(task.problem)
        draw = normal((len(gaussian.factor),), gaussian.factor, task.generator)
        member = inside(gaussian.mean + draw @ gaussian.factor, centre, task.problem)
        return measured_roughness(centre.lerp(member, aside), member, task, widespread)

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
