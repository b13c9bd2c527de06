"""One round of a black box, first or repeated, on its way into the log of runs."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_eki._evaluation.journal import Batch
from torch_eki._evaluation.run_log import MOST_PARAMETERS, Array, Entries
from torch_eki._evaluation.runs import Runs

_LONGEST_ERROR = 500


@dataclass
class Attempt:
    """A round for some of the points that a method has asked for.

    Attributes:
        rows: which points.
        batch: its raw outputs.
        number: of the round.
        misfits: ``(m,)``, Φ without the penalty.
        errors: why each failed run failed, by its place in ``rows``.
    """

    rows: list[int]
    batch: Batch
    number: int
    misfits: Array
    errors: dict[int, str]

    def entries(self, points: Array | None, penalties: Array | None) -> Entries:
        """The runs that have ended. ``points`` and ``penalties`` are for all the points."""
        ended, rows, losses, seconds = (
            self.batch.done,
            self.rows,
            self.misfits,
            self.batch.seconds,
        )
        if penalties is not None:
            losses = losses + penalties[rows]
        errors = [(int(ended[:i].sum()), _brief(text)) for i, text in self.errors.items()]
        if errors:
            losses[list(self.errors)] = math.inf
        if points is not None and len(rows) < len(points):
            points = points[rows]
        if np.count_nonzero(ended) < len(rows):
            losses, seconds = losses[ended], seconds[ended]
            points = None if points is None else points[ended]
        rounds = np.array([self.number] * len(losses), dtype=np.int64)
        return Entries(rounds, points, losses, seconds, tuple(errors))


def kept_points(points: Tensor) -> Array | None:
    """A copy for the log, unless they have too many parameters."""
    return points.cpu().numpy().copy() if points.shape[1] <= MOST_PARAMETERS else None


def misfits_of(runs: Runs, sizes: list[float]) -> Array:
    """``(m,)``, from the runs' sizes where those already tell."""
    if runs.kind == "residuals":
        return np.array([0.5 * size * size for size in sizes])
    if runs.kind == "scalar":
        return np.array(runs.values[:, 0].tolist())
    return np.array([runs.misfit(row) for row in range(len(sizes))])


def _brief(cause: str) -> str:
    """A traceback without its frames."""
    lines = cause.strip().splitlines()
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    last = lines[frames[-1] :] if frames else lines
    start = next((index for index, line in enumerate(last) if not line.startswith(" ")), 0)
    return "\n".join(last[start:])[:_LONGEST_ERROR]
