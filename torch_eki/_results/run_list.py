"""``Result.runs``, from the log of a black box."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._evaluation.run_log import Entries, RunLog
from torch_eki._problem.form import Form

_KEYS = ("x", "loss", "round", "seconds", "error")


def run_list(log: RunLog, form: Form, like: Tensor, sign: float) -> list[dict[str, Any]]:
    """A dict for each run. Tensors are like ``like``, and losses are times ``sign``."""
    runs = []
    for entries in log.merged():
        errors = map(dict(entries.errors).get, range(len(entries.losses)))
        numbers = (sign * entries.losses, entries.rounds, entries.seconds)
        columns = (_points(entries, form, like), *(each.tolist() for each in numbers), errors)
        runs += [dict(zip(_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
    return runs


def _points(entries: Entries, form: Form, like: Tensor) -> list[Any]:
    if entries.points is None:
        return [None] * len(entries.losses)
    points = form.for_user(torch.from_numpy(entries.points).to(like.device), like.dtype)
    if not isinstance(points, dict):
        return list(points)
    columns = [
        c.tolist() if isinstance(c, np.ndarray) and c.ndim == 1 else c for c in points.values()
    ]
    return [dict(zip(points, row, strict=True)) for row in zip(*columns, strict=True)]
