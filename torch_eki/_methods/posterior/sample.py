"""One round of members that are drawn afresh from a Gaussian."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.posterior.gaussian import Gaussian, inside
from torch_eki._methods.protocol import Task
from torch_eki._methods.span import Span
from torch_eki._methods.survey import Survey
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class Sample:
    """The points whose runs succeeded, with the mean first if it did.

    Attributes:
        points: ``(m, n)``, as the model saw them.
        runs: a row for each.
    """

    points: Tensor
    runs: Runs

    def losses(self, problem: Problem) -> Tensor:
        """``(m,)``: Φ at each point."""
        misfits = [self.runs.misfit(index) for index in range(len(self.points))]
        penalties = problem.penalty.residuals(self.points.double()).square().sum(1) / 2
        return penalties + penalties.new_tensor(misfits)

    def survey(self, task: Task) -> Survey[Span]:
        """The points as an ensemble, for the Kalman update."""
        points = self.points.double()
        start = Start(points.mean(0), len(points), ensemble=points)
        span = Span.begin(start, replace(task.problem, bounds=None), task.generator)
        return Survey(span, self.runs, torch.nan)


def sample(gaussian: Gaussian, pairs: int, like: Tensor, task: Task, most: int) -> Sample:
    """Run the mean and mirrored draws, in rounds of at most ``most`` points."""
    deviations = torch.nn.functional.pad(gaussian.mirrored(pairs, task.generator), (0, 0, 1, 0))
    points = inside(gaussian.mean + deviations, like, task.problem)
    rounds = [
        task.run(chunk.clone(), need=0 if index else 1)
        for index, chunk in enumerate(points.split(most))
    ]
    values = torch.cat([runs.values for runs in rounds])
    ok = torch.cat([runs.ok for runs in rounds])
    return Sample(points[ok], replace(rounds[0], values=values[ok], ok=ok[ok]))
