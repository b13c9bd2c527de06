"""The course of a fit along the modes: what each stage measures, and when the last is done.

A stage probes the modes that are new, and steps. If the model is not linear, it then probes
the old modes again, and steps once more. They matter the most, so they are measured last,
at the best point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch_eki._methods.gauss_newton import verdicts
from torch_eki._methods.gauss_newton.model import Iterate
from torch_eki._methods.gauss_newton.modes import stages
from torch_eki._methods.gauss_newton.modes.descent import ModeLocal, descend
from torch_eki._methods.gauss_newton.modes.model import ModeSlopes
from torch_eki._methods.gauss_newton.modes.probes import Frame, Probing
from torch_eki._methods.gauss_newton.modes.survey import Survey, base_of, staleness
from torch_eki._methods.protocol import Verdict
from torch_eki._parts.convergence import Progress, insignificant, negligible

# Old slopes serve a larger stage if they predict with this relative error. They are as good
# as new if it is below the probes' width, or below the second figure.
_GOOD_ENOUGH, _EXACT = 0.03, 1e-5
# Steps on slopes of which some are stale. More gain little before those are measured again.
_EARLY_STEPS = 2
# Sets of fresh slopes without a gain that matters, after which none is expected.
_PATIENCE = 3

_OUT_OF_MEMORY = Verdict(
    False,
    "Stalled: more of the prior's modes might lower the loss, but their slopes would take "
    "too much memory. Raise memory_limit, or use fewer outputs.",
)


@dataclass(frozen=True)
class Fit:
    """What the runs so far have shown, and what the stage under way has still to do.

    Attributes:
        survey: the probes that come next, and once it is finished, the steps. Else None.
        stale: how many old modes are to be probed after those steps.
        linear: whether the old slopes were as good as new when the stage began.
        growing: whether the modes that were not probed may hold a gain that matters.
    """

    here: Iterate
    probing: Probing
    slopes: ModeSlopes
    survey: Survey | None = None
    stale: int = 0
    linear: bool = False
    growing: bool = True
    progress: Progress = Progress()  # noqa: RUF009

    def staged(self, frame: Frame, base: Iterate) -> Fit:
        """With the next stage planned, after a test of whether the old slopes still hold."""
        m, budget = self.slopes.m, frame.model.task.budget - 1
        error = staleness(frame, base, self.probing, self.slopes) if m else math.inf
        linear = error < min(max(self.probing.width, _EXACT), _GOOD_ENOUGH)
        kept = linear or (self.growing and error < _GOOD_ENOUGH)
        most = stages.most_modes(len(base.point), len(base.values), frame.model.problem)
        most = most if self.growing else m
        wanted = max(stages.planned(m, kept, most, budget), 1)
        mixes, steps, stale = stages.mixes(budget), stages.steps(budget), 0
        if kept or wanted > m:
            stale = 0 if kept else m
            survey = Survey(base, m, max(wanted, m + self.growing), mixes, stale + steps)
        else:
            survey = Survey(base, 0, m, mixes if wanted == m else 0, steps)
        return replace(self._at(base), survey=survey, stale=stale, linear=linear)

    def surveyed(self, frame: Frame, size: int) -> Fit:
        """After one round of probes."""
        if self.survey is None:
            base = base_of(frame, self.here, self.probing)
            survey = Survey(base, 0, self.stale, 0, stages.steps(frame.model.task.budget))
            fit = replace(self._at(base), survey=survey, stale=0)
            return fit.surveyed(frame, size) if base is self.here else fit
        survey, slopes = self.survey.advance(frame, self.probing, self.slopes, size)
        return replace(self, survey=survey, slopes=slopes)

    def descended(self, frame: Frame, boldness: float) -> tuple[Fit, ModeLocal, Verdict | None]:
        """After the steps that the survey is worth, with the model of Φ before them.

        ``boldness`` is the first step's greatest length, over that of a draw from the prior.
        """
        model, here = frame.model, self.here
        if not model.squared:  # A likelihood comes only with a run.
            here = model.run(here.point[None], need=1).iterate(0)
        first = ModeLocal(frame, here, self.slopes, self.probing.noise, float(self.growing))
        radius = boldness * math.sqrt(max(self.slopes.m, float(first.z @ first.z)))
        runs = _EARLY_STEPS if self.stale else stages.steps(math.inf)
        last, failed = descend(first, radius, runs)
        # A bound also moves modes that have no slopes, which misleads Broyden's update.
        slopes = last.slopes if model.problem.bounds is None else self.slopes
        fit = replace(self, here=last.here, slopes=slopes)
        fit, verdict = (fit, None) if self.stale else fit._judged(first, last, failed)
        return replace(fit, survey=None), first, verdict

    def _judged(
        self, first: ModeLocal, last: ModeLocal, failed: bool
    ) -> tuple[Fit, Verdict | None]:
        """Whether to add modes, and whether to stop, after the steps between two models."""
        assert self.survey is not None
        problem, here, m = first.frame.model.problem, self.here, self.slopes.m
        n, outputs = len(here.point), len(here.values)
        enough = worth = insignificant(here.loss, outputs, problem)
        if self.linear and stages.axes_finish(n, outputs, problem):
            enough = negligible(here.loss, problem)  # All digits cost n runs at the most.
        wanting = m < n and last.gain_beyond > enough
        fit = replace(self, growing=wanting and m < stages.most_modes(n, outputs, problem))
        # Only a stage that added no modes has had all its slopes at one point, and no caution.
        if self.growing or fit.growing or self.survey.cut_short:
            return fit, None
        progress = self.progress.after(here.loss, first.gain, worth + first.slack)
        fit = replace(fit, progress=progress)
        settled = first.gain <= max(enough, first.slack) and not self.survey.failed
        if not settled and progress.idle < _PATIENCE:
            return fit, None
        if self.survey.failed or (failed and not settled):
            return fit, verdicts.BLOCKED
        if wanting:
            return fit, _OUT_OF_MEMORY
        if first.gain <= worth:
            return fit, verdicts.CLOSE_ENOUGH
        return fit, verdicts.IN_NOISE if first.gain <= 10 * first.slack else verdicts.STUCK

    def _at(self, base: Iterate) -> Fit:
        """With the base's values if that is the estimate: they are a mean, not a lucky run."""
        return replace(self, here=base) if (base.point == self.here.point).all() else self
