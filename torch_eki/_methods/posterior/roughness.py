"""How much a model's outputs scatter at one point, in units of the data's noise.

Three runs lie close together on a line. Their second difference has six times the variance
of one run, and almost nothing of the model's slope or curvature (Moré and Wild, Estimating
computational noise, 2011). As the points differ, this also sees deterministic chaos, in
which a repeated run gives the same output.
"""

import math

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import quadratic
from torch_eki._methods.protocol import Task
from torch_eki._problem.problem import Problem

# From here on a model is as noisy as its data: halfway, in the logarithm, between the tenth
# that the Gauss-Newton method averages well and a chaotic model's 1.
NOISY = 0.3
# The points' distance, as a share of a member's. In float32 they are still distinct.
_NEAR = 1e-3
# A smooth model's second difference is below this share of its first. That of noise is √3.
_SMOOTH = 0.1


def has_noise_scale(problem: Problem) -> bool:
    """Whether the data's noise has a size with which to compare the model's."""
    return problem.noise_given or problem.kind == "outputs" or problem.penalty.active


def neighbours(centre: Tensor, member: Tensor) -> Tensor:
    """``(2, n)``: the points beside ``centre``, towards ``member`` and so inside the bounds."""
    return centre + _NEAR * torch.outer(centre.new_tensor([1, 2]), member - centre)


def roughness(runs: Runs, widespread: bool = False) -> float:
    """The RMS noise of an output, from the first three runs: a centre and its neighbours.

    With ``widespread``, the roughest outputs are cut down to the upper quartile's size. A
    pole or a jump shows in a few outputs, and chaos in most.
    """
    if not runs.ok[:3].all():
        return 0.0
    a, b, c = runs.values[:3]
    bend = a - 2 * b + c
    if widespread:
        limit = bend.abs().kthvalue(math.ceil(0.75 * len(bend))).values
        bend = bend.clamp(-limit, limit)
    _, squares = expansion(runs, b, torch.stack([c - a, bend]))
    first, second = squares.diagonal().sqrt().tolist()
    return float(second / (6 * len(b)) ** 0.5) if second > _SMOOTH * first / 2 else 0.0


def measured_roughness(
    centre: Tensor, member: Tensor, task: Task, widespread: bool = False
) -> float:
    """``roughness``, from a round of its own."""
    points = torch.cat([centre[None], neighbours(centre, member)])
    return roughness(task.run(points), widespread)


def expansion(runs: Runs, base: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and curvature in w of the misfit of the values ``base + w @ slopes``."""
    if runs.kind == "residuals":
        return slopes @ base, slopes @ slopes.T
    return quadratic(runs.loss, base, slopes)
