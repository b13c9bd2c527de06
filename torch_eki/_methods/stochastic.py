"""The paper's discrete iteration with perturbed observations."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from torch_eki._math import kalman
from torch_eki._math.random import normal
from torch_eki._math.spectrum import Spectrum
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
    ``exhausted`` says that there are too few members for what the data have to tell.
    """

    holds_prior: bool
    exhausted: bool = False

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
        after = found.span.settled(change, task)
        if not self.exhausted and len(self.anomalies) <= len(self.centre):
            data = found.spectrum([], h) if share > 0 else spectrum
            after = replace(after, exhausted=_used_up(data, task.time, h))
        return after, Report(loss, h, verdict)

    def warning(self) -> str | None:
        if not self.exhausted:
            return None
        return (
            f"The ensemble has collapsed: {len(self.anomalies)} members are too few for "
            f"{len(self.centre)} parameters and these data, so their spread understates the "
            "uncertainty and their mean fits poorly. Raise ensemble_size, or use "
            "method='auto', which handles large fields."
        )

    def _prior_share(self, task: Task, h: float) -> float:
        weight = task.problem.penalty.weight
        if not self.holds_prior or weight * task.time >= 1 or weight == 0:
            return 1.0
        return max(weight * (task.time + h) - 1, 0.0) / (weight * h)


def _used_up(data: Spectrum, time: float, h: float) -> bool:
    """Whether the data have cut into the variance of most of the members' J − 1 directions.

    For a linear model, an eigenvalue λ at time t means that the share tλ has gone. With too
    few members, sampling noise holds tλ near ½ however much has, so a quarter counts.
    """
    gone = (time + h) * data.values / (1 + h * data.values)
    return 2 * int((gone > 0.25).sum()) > len(data.vectors) - 1


def start(start: Start, problem: Problem, generator: torch.Generator) -> Stochastic:
    """Members around the prior's mean, with no spread of the user's, count as its sample."""
    prior, holds_prior = problem.penalty.prior, False
    if prior is not None and start.spread is None:
        offset = float(prior.whiten(start.centre[None] - prior.mean).norm())
        # The mean of a true sample is about √(n/J) away, and almost never this far.
        holds_prior = offset <= (len(start.centre) ** 0.5 + 4) / start.size**0.5
    return Stochastic.begin(start, problem, generator, holds_prior=holds_prior)


METHOD = Method(start, default_size, timed=True, end_time=1.0)
