"""One round of any model, with its accounts: the budget, failures and retries."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_eki._evaluation.errors import BudgetExhausted, EvaluationError
from torch_eki._evaluation.runs import Runs
from torch_eki._problem.coordinates import Coordinates

# An output is absurd if it is this many times larger than the data and the first runs.
_ABSURD = 1e6
_RETRY_ROUNDS = 5
# If this many runs fail one after another, that is not bad luck.
_CONCLUSIVE = 4


@dataclass(frozen=True)
class Tally:
    """What has been run so far.

    Attributes:
        evaluations: single runs of the model.
        rounds: batches, one after another.
        failures: runs that failed.
        recovered: retries that succeeded.
        wasted: retries that failed again.
        streak: the points since the last round in which any succeeded.
        usual: the size of an ordinary output, once there has been one.
        responsive: whether any two runs of a round have differed, once two succeeded.
        cause: what went wrong in the first failure.
    """

    evaluations: int = 0
    rounds: int = 0
    failures: int = 0
    recovered: int = 0
    wasted: int = 0
    streak: int = 0
    usual: float | None = None
    responsive: bool | None = None
    cause: str = ""

    @property
    def suspicious(self) -> bool:
        """Whether so much has failed in a row that the model itself may be out of order."""
        return self.streak >= _CONCLUSIVE

    @property
    def retries_allowed(self) -> int:
        """Retries pay if failures are random, and never if they belong to the point."""
        return 3 + 10 * self.recovered + self.failures // 10 - self.wasted


class Model(Protocol):
    """A way of running points, given in natural coordinates."""

    @property
    def steady(self) -> bool:
        """Whether the data are the same in every step. A closure's may not be."""

    def evaluate(self, points: Tensor, runner: "Runner") -> tuple[Runs, dict[int, str]]:
        """The results, which the runner may overwrite, and the tracebacks by row."""

    def repeatable(self, points: Tensor) -> bool:
        """Whether failed ones among these points are worth a second run, and intact."""

    def magnitude(self) -> float:
        """The norm of the whitened data, or 0 if they are not known."""


@dataclass
class Runner:
    """A method's ``Task.run``. ``budget`` caps the total of ``tally.evaluations``."""

    model: Model
    coordinates: Coordinates
    tally: Tally
    budget: float = math.inf
    error: BaseException | None = None
    _measured: bool = False

    def __call__(self, points: Tensor, need: int = 0) -> Runs:
        size = len(points)
        points = self.coordinates.to_natural_(points)
        runs, cause = self._attempt(points)
        hopeless = self.tally.usual is None and size >= _CONCLUSIVE
        if not hopeless and cause and self.model.repeatable(points):
            self._retry(points, runs)
        succeeded = int(runs.ok.sum())
        streak = 0 if succeeded else self.tally.streak + size
        self.tally = replace(self.tally, streak=streak)
        if hopeless or succeeded < need:
            self.give_up(
                f"{size - succeeded} of {size} model runs failed, and at least "
                f"{max(need, 1)} must succeed. If the model fails only for some "
                "parameters, keep away from them with a smaller spread, bounds or a prior.",
                cause,
            )
        return runs

    def charge(self, evaluations: int) -> None:
        """Count a round that is about to run, or refuse it."""
        tally = self.tally
        if tally.evaluations + evaluations > self.budget:
            raise BudgetExhausted
        self.tally = replace(
            tally, evaluations=tally.evaluations + evaluations, rounds=tally.rounds + 1
        )

    def give_up(self, summary: str, cause: str) -> None:
        """Raise ``EvaluationError``, chained to the first exception of the model."""
        raise EvaluationError(f"{summary}\nFirst cause: {cause}") from self.error

    def _retry(self, points: Tensor, runs: Runs) -> None:
        for _ in range(_RETRY_ROUNDS):
            rows = (~runs.ok).nonzero()[: max(self.tally.retries_allowed, 0), 0]
            if not len(rows):
                return
            again, _ = self._attempt(points[rows])
            runs.values[rows], runs.ok[rows] = again.values, again.ok
            recovered = int(again.ok.sum())
            self.tally = replace(
                self.tally,
                recovered=self.tally.recovered + recovered,
                wasted=self.tally.wasted + len(rows) - recovered,
            )

    def _attempt(self, points: Tensor) -> tuple[Runs, str]:
        self.charge(len(points))
        runs, tracebacks = self.model.evaluate(points, self)
        norms = torch.linalg.vector_norm(runs.values, dim=1)
        sizes = (norms.sqrt() if runs.kind == "scalar" else norms).tolist()
        tally = self.tally
        if tally.usual is None or not (self._measured or self.model.steady):
            usual = self._usual(sizes, runs.values.shape[1])
            tally = replace(tally, usual=usual or tally.usual)
            self._measured = usual is not None
        limit = _ABSURD * (tally.usual or 0.0)
        failed = [row for row, size in enumerate(sizes) if not size <= limit]
        cause = ""
        if failed:
            runs.ok[failed] = False
            cause = tracebacks.get(failed[0]) or _describe(runs.values[failed[0]])
            tally = replace(
                tally, failures=tally.failures + len(failed), cause=tally.cause or cause
            )
        if not tally.responsive and len(sizes) - len(failed) > 1:
            tally = replace(tally, responsive=_differ(runs))
        self.tally = tally
        return runs, cause

    def _usual(self, sizes: list[float], outputs: int) -> float | None:
        finite = sorted(size for size in sizes if math.isfinite(size))
        if not finite:
            return None
        # The lower quartile, because outliers can be most of a small round.
        return max(finite[(len(finite) - 1) // 4], self.model.magnitude(), outputs**0.5)


def all_ok(values: Tensor) -> Tensor:
    """The mask that a model starts from, before the runner has looked at its values."""
    return torch.ones(len(values), dtype=torch.bool, device=values.device)


def half_square(row: Tensor) -> Tensor:
    """The misfit of whitened residuals."""
    return 0.5 * row.square().sum()


def _differ(runs: Runs) -> bool:
    rows = runs.ok.nonzero()[:, 0].tolist()
    return any(not runs.values[row].equal(runs.values[rows[0]]) for row in rows[1:])


def _describe(values: Tensor) -> str:
    if values.isnan().any():
        return "the model returned NaN."
    if values.isinf().any():
        return "the model returned infinity."
    return (
        f"the model returned an absurd outlier, {float(values.abs().max()):.3g} in units of "
        "the noise."
    )
