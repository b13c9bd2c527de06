"""A look beyond a plateau or a saddle, where some parameters have no slope at all."""

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.gauss_newton.local import Local

_TRIES = 24


def way_off(local: Local, flat: Tensor, origin: Tensor) -> Tensor | None:
    """A lower point that differs in the ``flat`` parameters only, if one turns up.

    They move together, since in a product at zero none has an effect alone. Half of the
    tries lie towards the ``origin``, in case the way here led onto the plateau.
    """
    model, here = local.model, local.here
    reach = torch.logspace(-1, 1, _TRIES).to(origin)[:, None] * local.scale
    moves = reach * normal(reach.shape, origin, model.task.generator)
    back = torch.linspace(0, 1, _TRIES // 2).to(origin)[:, None]
    moves[::2] += back.sqrt() * (origin - here.point)
    points = model.snap(here.point + moves * flat)
    losses = model.losses(points, *model.run(points))
    best = int(losses.argmin())
    clear = 3 * local.slack + 1e-9 * here.loss
    return points[best] if losses[best] < here.loss - clear else None
