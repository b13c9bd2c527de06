"""Ways back to the floor of a curved valley, after a straight step has left it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.trust_region import Quadratic, Step, best_on_arc
from torch_eki._methods.gauss_newton.local import FAIR, GOOD, Local, Trial
from torch_eki._methods.gauss_newton.stencil import Stencil

# Where a correction is longer than this share of its step, the series has diverged.
_LONGEST_BEND = 0.75
_REFINEMENTS = 3
# The share of the promised gain that a refit must restore. Less can cross into another
# basin on the strength of the straight parameters alone.
_RESTORED = 0.6


@dataclass(frozen=True)
class Arc:
    """A parabola that bends with the valley.

    What the linear model missed at a trial point is the second derivative along the
    step, so finding the arc costs no run.

    Attributes:
        straight: the part of the trial's step that is kept, ``reach`` of it.
        bend: the correction to add.
        gain: what the two together promise.
    """

    local: Local
    step: Step
    straight: Tensor
    bend: Tensor
    reach: float
    gain: float

    @classmethod
    def through(cls, local: Local, step: Step, trial: Trial) -> Arc:
        """Up to its lowest point."""
        offset, plain = local.offset(trial.point), local.plain
        bend = _correction(local, step, trial)
        bend = (offset + bend).clamp(plain.low, plain.high) - offset
        move, back = offset * local.scale, bend * local.scale
        missed = trial.residuals - local.expected(trial.point)
        linear, slopes = local.linear, local.model.penalty_matrix
        reach, gain = best_on_arc(
            torch.cat([local.here.residuals, local.penalty]),
            torch.cat([linear.change(move), slopes @ move]),
            torch.cat([missed + linear.change(back), slopes @ back]),
            min(1.0, _LONGEST_BEND * float(offset.norm() / bend.norm())),
        )
        return cls(local, step, reach * offset, reach**2 * bend, reach, gain)

    def follow(self, to_beat: float) -> Trial:
        """Run its end, and correct that again while the corrections shrink and pay."""
        local = self.local
        end = local.point(self.straight + self.bend)
        trial = local.evaluate(end, eager=local.model.spare > 0)
        for _ in range(_REFINEMENTS):
            if trial.loss == math.inf or local.share(trial, self.gain) > GOOD:
                break
            point = local.point(self.straight + _correction(local, self.step, trial))
            move = point - trial.point
            hope = local.model.loss(point, trial.residuals + local.linear.change(move))
            last = (local.offset(trial.point) - self.straight).norm()
            shrinking = (move / local.scale).norm() <= last / 2
            if not shrinking or hope > min(trial.loss, to_beat) - FAIR * self.gain:
                break
            refined = local.evaluate(point)
            if refined.loss >= trial.loss:
                break
            trial = refined
        return trial


def _correction(local: Local, step: Step, trial: Trial) -> Tensor:
    missed = trial.residuals - local.expected(trial.point)
    error = torch.cat([local.linear.basis @ missed, torch.zeros_like(local.penalty)])
    return local.plain.correction(step, error)


def refitted(local: Local, trial: Trial, promised: float) -> Trial | None:
    """The trial with its straight parameters, such as amplitudes, solved for afresh.

    In a·exp(b x), the best a changes by a factor for each step in b, which no
    polynomial follows far. This is variable projection, without being told the structure.
    """
    narrow, model = local.narrow, local.model
    if narrow is None or model.task.rates is not None or model.task.lr != 1:
        return None
    straight, scale = narrow.straight, local.scale[narrow.straight]
    # A long step is followed only once the valley has shown itself.
    leap = trial.response and (local.offset(trial.point)[~straight].abs() > 1).any()
    if leap or straight.all() or not straight.any():
        return None
    matrix = torch.cat([_slopes(local, trial, straight), model.penalty_matrix[:, straight]])
    inner = Quadratic(
        matrix * scale,
        torch.cat([trial.residuals, model.penalty_residuals(trial.point[None])[0]]),
        (model.low - trial.point)[straight] / scale,
        (model.high - trial.point)[straight] / scale,
    )
    step = inner.step(math.inf).vector
    if trial.loss - inner.decrease(step) > local.here.loss - _RESTORED * promised:
        return None
    point = trial.point.index_put((straight,), step * scale, accumulate=True)
    return local.evaluate(model.snap(point))


def _slopes(local: Local, trial: Trial, straight: Tensor) -> Tensor:
    """``(K, m)``: the Jacobian's ``straight`` columns at the trial point."""
    if trial.response is not None:
        first, directions = trial.response.first, trial.response.directions
        return first[straight].T / directions.diagonal()[straight]
    assert local.narrow is not None
    widths = local.narrow.widths(local.model, trial.point, local.scale)
    stencil = Stencil.around(local.model, trial.point, widths.diag()[straight], 1)
    response = stencil.read(trial.residuals, *local.model.run(stencil.points))
    return response.first.T / response.directions[:, straight].diagonal()
