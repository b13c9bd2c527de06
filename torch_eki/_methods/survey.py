"""One run of a whole ensemble, turned into the spectrum that the updates need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math import kalman
from torch_eki._math.losses import quadratic
from torch_eki._math.spectrum import Spectrum, from_matrix, from_residuals
from torch_eki._methods.protocol import Task
from torch_eki._methods.span import Span, affine

S = TypeVar("S", bound=Span)

# Differences of this many machine epsilons are taken for round-off.
ROUND_OFF = 64


@dataclass(frozen=True)
class Survey(Generic[S]):
    """The members' runs, with failed ones filled in.

    Attributes:
        span: the ensemble that they belong to.
        runs: a row for each member.
        misfit: that of the ensemble's mean.
        collapsed: whether the members differ by round-off alone.
        centre: ``(K,)``, the run at their mean, if there was one and it succeeded.
    """

    span: S
    runs: Runs
    misfit: float
    collapsed: bool = False
    centre: Tensor | None = None

    @property
    def precision(self) -> float:
        """The machine epsilon of the members or of their outputs, whichever is coarser."""
        return max(self.runs.precision, torch.finfo(self.span.frame.dtype).eps)

    def penalty_rows(self, prior_share: float = 1.0) -> list[Tensor]:
        """The members' residuals for the fixed prior and the weight decay."""
        span = self.span
        coordinates = affine(span.mean + span.anomalies)
        rows = [prior_share**0.5 * span.prior_rows, span.decay_rows]
        return [coordinates @ part for part in rows if part.shape[1]]

    def spectrum(self, penalties: Sequence[Tensor], reach: float) -> Spectrum:
        """Of the data and ``(J, p)`` penalty residuals, for steps up to h = ``reach``."""
        values = self.runs.values
        if self.runs.kind == "residuals":
            return from_residuals([values, *penalties], reach)
        if self.runs.kind == "scalar":
            return from_residuals([_root_of_loss(values), *penalties], reach)
        mean = values.mean(0)
        gradient, curvature = quadratic(self.runs.loss, mean, values - mean)
        for rows in penalties:
            slopes = rows - rows.mean(0)
            gradient = gradient + slopes @ rows.mean(0)
            curvature = curvature + slopes @ slopes.T
        return from_matrix(curvature / len(values), gradient / len(values))


def survey(span: S, task: Task) -> Survey[S]:
    """Run the mean and the members, in one round."""
    span = span.up_to_date(task.problem)
    points = span.points(torch.cat([span.mean[None], span.mean + span.anomalies]))
    rounding = ROUND_OFF * torch.finfo(points.dtype).eps * points[0].abs()
    collapsed = all(bool(((p - points[0]).abs() <= rounding).all()) for p in points[1:])
    everyone = task.run(points, need=_quorum(span) + 1)
    runs = replace(everyone, values=everyone.values[1:], ok=everyone.ok[1:])
    if not runs.ok.all():
        runs, unreached = _filled(runs, span.anomalies)
        # Where the others say nothing about a failed member, the update would leave it
        # in place, perhaps to fail for ever. Draw it in instead.
        anomalies = span.anomalies.clone()
        anomalies[~runs.ok] -= unreached / 2
        shift = anomalies.mean(0)
        span = replace(span, mean=span.mean + shift, anomalies=anomalies - shift)
    misfit = everyone.misfit(0) if everyone.ok[0] else float(runs.loss(runs.values.mean(0)))
    centre = everyone.values[0] if everyone.ok[0] else None
    return Survey(span, runs, misfit, collapsed, centre)


def survey_members(span: S, task: Task) -> Survey[S]:
    """Run the members alone, and leave them where they are."""
    runs = task.run(span.members(task.problem), need=_quorum(span))
    if not runs.ok.all():
        runs, _ = _filled(runs, span.anomalies)
    return Survey(span, runs, math.nan)


def _quorum(span: Span) -> int:
    return max(2, len(span.anomalies) // 4)


def _filled(runs: Runs, anomalies: Tensor) -> tuple[Runs, Tensor]:
    values, unreached = kalman.fill_in(runs.values, anomalies, runs.ok)
    return replace(runs, values=values), unreached


def _root_of_loss(losses: Tensor) -> Tensor:
    if (losses < 0).any():
        raise ValueError(
            "This method reads a scalar loss as half a squared residual, so it must not be "
            f"negative; got {float(losses.min()):g}. Return residuals, or use method='auto'."
        )
    return (2 * losses).sqrt()
