"""The paper's discrete iteration with perturbed observations."""

from dataclasses import dataclass
from typing import Self

import torch

from torch_eki._math import kalman
from torch_eki._math.random import normal
from torch_eki._methods.convergence import judge
from torch_eki._methods.first_ensemble import default_size
from torch_eki._methods.flow import step_for
from torch_eki._methods.protocol import Method, Report, Task
from torch_eki._methods.span import Span
from torch_eki._methods.survey import survey
from torch_eki._problem.problem import Problem, Start

# h·λmax in a step of its own choosing: the fastest variance halves.
_STIFFNESS = 1.0


@dataclass(frozen=True)
class Stochastic(Span, kind="stochastic"):
    """At time t the members sample exp(−tΦ), for a linear model and large J.

    Members that were drawn from the prior (``holds_prior``) contain it once already, and
    it must not count twice. So its term joins the updates only when κt passes 1.
    """

    holds_prior: bool

    def advance(self, task: Task) -> tuple[Self, Report]:
        found = survey(self, task)
        loss = found.misfit + self.penalty(task.problem)
        spectrum = found.spectrum(found.penalty_rows(), 0.0 if task.free else task.lr)
        verdict = judge(found, spectrum, loss, task.problem)
        h = step_for(spectrum, _STIFFNESS, task) if task.free else task.lr
        if (share := self._prior_share(task, h)) < 1:
            spectrum = found.spectrum(found.penalty_rows(share), h)
        draws = normal(tuple(spectrum.vectors.shape), spectrum.vectors, task.generator)
        change = found.span.displaced(spectrum, kalman.perturbed(spectrum, h, draws))
        return found.span.settled(change, task), Report(loss, h, verdict)

    def _prior_share(self, task: Task, h: float) -> float:
        weight = task.problem.penalty.weight
        if not self.holds_prior or weight * task.time >= 1 or weight == 0:
            return 1.0
        return max(weight * (task.time + h) - 1, 0.0) / (weight * h)


def start(start: Start, problem: Problem, generator: torch.Generator) -> Stochastic:
    """Members around the prior's mean, with no spread of the user's, count as its sample."""
    prior, holds_prior = problem.penalty.prior, False
    if prior is not None and start.spread is None:
        offset = float(prior.whiten(start.centre[None] - prior.mean).norm())
        # The mean of a true sample is about √(n/J) away, and almost never this far.
        holds_prior = offset <= (len(start.centre) ** 0.5 + 4) / start.size**0.5
    return Stochastic.begin(start, problem, generator, holds_prior=holds_prior)


METHOD = Method(start, default_size, timed=True, end_time=1.0)
