"""An ensemble, held as coordinates in the span of its first members.

Kalman updates never leave that span. So a step changes a few small float64 matrices, and
touches the n parameters in one product: the one that builds the points to run.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_eki._math.gram import column_blocks, gram, shortened
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.first_ensemble import first_members
from torch_eki._methods.protocol import State, Task
from torch_eki._problem.memory import empty, product
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start


@dataclass(frozen=True)
class Span(State):
    """Member j is ``[mean + anomalies[j], 1] @ frame``.

    Attributes:
        frame: ``(r + 1, n)``, r = min(J, n) directions and then their origin.
        metric: ``(r, r)``, the inner products of those directions.
        mean: ``(r,)``.
        anomalies: ``(J, r)``, with columns that sum to zero.
        centre: ``(n,)``, the point that ``mean`` stands for.
        prior_rows: ``(r + 1, q)``, the prior's residuals for the frame, shortened to
            q ≤ r + 1 columns with the same inner products.
        decay_rows: the same for the weight decay.
        decay: the weight decay that ``decay_rows`` was built for.
    """

    frame: Tensor
    metric: Tensor
    mean: Tensor
    anomalies: Tensor
    centre: Tensor
    prior_rows: Tensor
    decay_rows: Tensor
    decay: Tensor | None

    @classmethod
    def begin(
        cls, start: Start, problem: Problem, generator: torch.Generator, **fields: Any
    ) -> Self:
        """The first state, with a subclass's own ``fields``."""
        rows = first_members(start, problem, generator)
        return cls(**_framed(rows, problem), **fields)

    def estimate(self) -> Tensor:
        return self.centre

    def members(self, problem: Problem) -> Tensor:
        return self.points(self.mean + self.anomalies)

    def spread(self) -> float:
        squares = (self.anomalies @ self.metric * self.anomalies).sum()
        return max(float(squares) / len(self.anomalies), 0.0)

    def moved_to(self, centre: Tensor, problem: Problem) -> Self:
        return self.rebuilt(self.deviations(), centre, problem)

    def points(self, coordinates: Tensor) -> Tensor:
        """``(m, n)``, new, from ``(m, r)`` coordinates."""
        return product(affine(coordinates), self.frame)

    def deviations(self) -> Tensor:
        """``(J + 1, n)``, new: the members less their mean, and a spare row."""
        padded = torch.nn.functional.pad(self.anomalies, (0, 0, 0, 1))
        return product(padded, self.frame[:-1])

    def rebuilt(self, rows: Tensor, centre: Tensor, problem: Problem) -> Self:
        """On a new frame, for ``rows`` shaped like ``deviations()``, which it takes over."""
        rows[-1] = centre
        return replace(self, **_framed(rows, problem))

    def up_to_date(self, problem: Problem) -> Self:
        """With the weight decay that the parameter groups now hold."""
        old, new = self.decay, problem.penalty.decay
        if old is new or (old is not None and new is not None and old.equal(new)):
            return self
        return replace(self, decay=new, decay_rows=_project(Penalty(decay=new), self.frame))

    def displaced(self, spectrum: Spectrum, update: Tensor) -> Tensor:
        """The ``(J, r)`` change of the coordinates under an update from ``kalman``."""
        return -update @ (spectrum.vectors.T @ self.anomalies)

    def settled(self, change: Tensor, task: Task) -> Self:
        """After a ``(J, r)`` change, at each parameter's own rate and inside the bounds."""
        shift = change.mean(0)
        mean, anomalies = self.mean + shift, self.anomalies + (change - shift)
        anomalies -= anomalies.mean(0)
        moved = replace(self, mean=mean, anomalies=anomalies, centre=self.points(mean[None])[0])
        if task.rates is not None:
            rates = task.rates.to(self.frame)
            rows = self.deviations().lerp_(moved.deviations(), rates)
            return self.rebuilt(rows, self.centre.lerp(moved.centre, rates), task.problem)
        bounds = task.problem.bounds
        if bounds is None or not bounds.violated(moved.members(task.problem)).any():
            return moved
        return moved.moved_to(moved.centre, task.problem)


def affine(coordinates: Tensor) -> Tensor:
    """With a column of ones, which stands for the frame's origin."""
    return torch.nn.functional.pad(coordinates, (0, 1), value=1.0)


def _framed(rows: Tensor, problem: Problem) -> dict[str, Any]:
    """The fields of a span for anomalies and their centre, projected into the bounds."""
    if problem.bounds is not None:
        _project_inside(rows, problem)
    size, n = len(rows) - 1, rows.shape[1]
    if size <= n:
        frame = rows
        anomalies = torch.eye(size, dtype=torch.float64, device=rows.device) - 1 / size
    else:
        given = rows[:-1].double()
        scale = given.square().mean(0).sqrt().to(rows)
        frame = torch.cat([scale.diag(), rows[-1:]])
        anomalies = torch.where(scale > 0, given / scale, 0.0)
        anomalies -= anomalies.mean(0)
    penalty = problem.penalty
    prior = Penalty() if problem.settings.adaptive else replace(penalty, decay=None)
    return {
        "frame": frame,
        "metric": gram(column_blocks(frame[:-1])),
        "mean": anomalies.new_zeros(len(frame) - 1),
        "anomalies": anomalies,
        "centre": frame[-1].clone(),
        "prior_rows": _project(prior, frame),
        "decay_rows": _project(Penalty(decay=penalty.decay), frame),
        "decay": penalty.decay,
    }


def _project_inside(rows: Tensor, problem: Problem) -> None:
    assert problem.bounds is not None
    anomalies, centre = rows[:-1], rows[-1]
    anomalies.clamp_(problem.bounds.low - centre, problem.bounds.high - centre)
    shift = anomalies.mean(0)
    anomalies -= shift
    problem.bounds.clip_(centre.add_(shift))


def _project(penalty: Penalty, frame: Tensor) -> Tensor:
    if not penalty.active:
        return frame.new_zeros(len(frame), 0, dtype=torch.float64)
    rows = empty(frame.shape, frame)
    for row, direction in zip(rows[:-1], frame[:-1], strict=True):
        row.copy_(penalty.slopes(direction[None])[0])
    rows[-1] = penalty.residuals(frame[-1:])[0]
    return shortened(column_blocks(rows))
