"""One iteration's runs, of members that are drawn afresh from a Gaussian."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs, joined_values
from torch_eki._math.random import seeded
from torch_eki._methods.posterior.gaussian import Gaussian, inside
from torch_eki._methods.posterior.roughness import expansion, neighbours, roughness
from torch_eki._methods.protocol import Task
from torch_eki._methods.span import Span
from torch_eki._methods.survey import Survey
from torch_eki._problem.problem import Problem, Start

# The mean and its two neighbours.
CENTRAL = 3


def posterior_size(n: int) -> int:
    """Enough mirrored pairs to span all directions, and to average over the curvature."""
    return max(2 * n + 2, min(8 * n, 48), 16)


@dataclass(frozen=True)
class Sample:
    """The runs that succeeded, with the mean's first if it did.

    Attributes:
        points: ``(m, n)``, as the model saw them.
        runs: a row for each.
        noise: the model's ``roughness`` at the mean.
        centred: whether the run at the mean succeeded.
        whole: whether all did.
    """

    points: Tensor
    runs: Runs
    noise: float
    centred: bool
    whole: bool

    def losses(self, problem: Problem) -> Tensor:
        """``(m,)``: Φ at each point."""
        misfits = [self.runs.misfit(index) for index in range(len(self.points))]
        penalties = problem.penalty.residuals(self.points.double()).square().sum(1) / 2
        return penalties + penalties.new_tensor(misfits)

    def pearson(self, problem: Problem) -> float:
        """The best run's sum of squared Pearson residuals under a likelihood, or a bit less.

        That is gᵀH⁻¹g, for the loss's gradient and curvature in the outputs. This is its
        lower bound (gᵀg)²/gᵀHg, which needs no K×K matrix.
        """
        values = self.runs.values[self.losses(problem).argmin()]
        pull = torch.autograd.functional.jacobian(self.runs.loss, values)
        slope, curvature = expansion(self.runs, values, pull[None])
        return float((slope.square() / curvature).nan_to_num(0.0))

    def temperature(self, noise: float) -> float:
        """The factor on the data's variance at which these members' slopes beat the noise.

        Noise of size σ in K outputs passes for a curvature of Kσ²/m across m members, and
        would contract them without end if that exceeded the true curvature, which is 2.
        """
        size, outputs = self.runs.values.shape
        return max(1.0, outputs * noise**2 / size)

    def survey(self, task: Task, temperature: float) -> Survey[Span]:
        """The points as an ensemble for the Kalman update, with the misfit tempered."""
        points, runs = self.points.double(), self.runs
        start = Start(points.mean(0), len(points), ensemble=points)
        span = Span.begin(start, replace(task.problem, bounds=None), task.generator)
        if runs.kind == "residuals":
            runs = replace(runs, values=runs.values / temperature**0.5)
        else:
            runs = replace(runs, loss=lambda row: self.runs.loss(row) / temperature)
        return Survey(span, runs, torch.nan)


@dataclass(frozen=True)
class Design:
    """How many members there are, and of what dtype.

    Attributes:
        pairs: mirrored pairs in an iteration.
        most: the most points in a round.
        size: J, as shown to the user.
        like: an empty tensor with the parameters' dtype and device.
    """

    pairs: int
    most: int
    size: int
    like: Tensor

    @classmethod
    def of(cls, start: Start, pairs: int, sized: bool) -> Self:
        """With at least so many pairs. A J that the user chose (``sized``) limits a round."""
        pairs = max(pairs, (start.size - CENTRAL) // 2)
        most = start.size if sized else 2 * pairs + CENTRAL
        return cls(pairs, most, start.size, start.centre.new_empty(0))

    def spanning(self, n: int) -> Self:
        """With as many pairs as the posterior of a noisy model needs."""
        pairs = max(posterior_size(n), self.size - CENTRAL) // 2
        most = self.most if self.most == self.size else 2 * pairs + CENTRAL
        return replace(self, pairs=pairs, most=most)

    def sample(self, gaussian: Gaussian, task: Task) -> Sample:
        """Run the mean, its neighbours and the mirrored draws."""
        problem = task.problem
        centre = inside(gaussian.mean, self.like, problem)
        members = gaussian.mean + gaussian.mirrored(self.pairs, task.generator)
        members = inside(members, self.like, problem)
        points = torch.cat([centre[None], neighbours(centre, members[0]), members])
        rounds = [task.run(chunk.clone()) for chunk in points.split(self.most)]
        values = joined_values([runs.values for runs in rounds])
        ok = torch.cat([runs.ok for runs in rounds])
        if not ok.any():
            values = joined_values([task.run(centre[None].clone(), need=1).values, values[1:]])
            ok[0] = True
        noise = roughness(replace(rounds[0], values=values, ok=ok))
        runs = replace(rounds[0], values=values[ok], ok=ok[ok])
        return Sample(points[ok.to(points.device)], runs, noise, bool(ok[0]), bool(ok.all()))

    def members(self, gaussian: Gaussian, problem: Problem) -> Tensor:
        """``(J, n)`` draws to show to the user, the same ones at every call."""
        deviations = gaussian.mirrored(self.size // 2, seeded(0))
        deviations = torch.nn.functional.pad(deviations, (0, 0, 0, self.size % 2))
        return inside(gaussian.mean + deviations, self.like, problem)
