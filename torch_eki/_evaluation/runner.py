"""One round of any model, with its accounts: the budget and the failures."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from torch_eki._evaluation import outliers
from torch_eki._evaluation.errors import (
    WRONG_SHAPE,
    BudgetExhausted,
    EvaluationError,
    WrongShapeError,
)
from torch_eki._evaluation.outliers import FirstRuns
from torch_eki._evaluation.run_log import RunLog
from torch_eki._evaluation.runs import Runs
from torch_eki._evaluation.value import Value
from torch_eki._problem.coordinates import Coordinates
from torch_eki._problem.problem import Problem

# If this many runs fail one after another, that is not bad luck.
CONCLUSIVE = 4


@dataclass(frozen=True)
class Tally(Value):
    """What has been run so far.

    Attributes:
        evaluations: single runs of the model.
        rounds: batches, one after another.
        failures: runs that failed.
        recovered: retries that succeeded, or that filled gaps.
        wasted: retries that failed again.
        streak: the points since the last round in which any succeeded.
        usual: the size of an ordinary output, once there has been one.
        first_runs: set if nothing but these runs tells what size is ordinary.
        shape: that of a black box's output, once one has had the right shape.
        responsive: whether any two runs of a round have differed, once two succeeded.
        cause: what went wrong in the first failure.
        log: every run of a black box.
    """

    evaluations: int = 0
    rounds: int = 0
    failures: int = 0
    recovered: int = 0
    wasted: int = 0
    streak: int = 0
    usual: float | None = None
    first_runs: FirstRuns | None = None
    shape: tuple[int, ...] | None = None
    responsive: bool | None = None
    cause: str = ""
    log: RunLog = field(default_factory=RunLog)

    @property
    def suspicious(self) -> bool:
        """Whether so much has failed in a row that the model itself may be out of order."""
        return self.streak >= CONCLUSIVE


class Model(Protocol):
    """A way of running points, given in natural coordinates."""

    @property
    def steady(self) -> bool:
        """Whether the data are the same in every step. A closure's may not be."""

    def evaluate(self, points: Tensor, runner: "Runner") -> tuple[Runs, dict[int, str]]:
        """The results, which the runner may overwrite, and the tracebacks by row."""

    def magnitude(self) -> float:
        """The norm of the whitened data, or 0 if they are not known."""


@dataclass
class Runner:
    """A method's ``Task.run``. ``budget`` caps the total of ``tally.evaluations``."""

    model: Model
    coordinates: Coordinates
    problem: Problem
    tally: Tally
    budget: float = math.inf
    error: BaseException | None = None
    _measured: bool = False

    def __call__(self, points: Tensor, need: int = 0) -> Runs:
        size = len(points)
        runs, errors = self.run(points)
        succeeded = size - len(errors)
        streak = 0 if succeeded else self.tally.streak + size
        if streak != self.tally.streak:
            self.tally = self.tally.having(streak=streak)
        if self.tally.usual is None and (need or size >= CONCLUSIVE):
            self.give_up(
                f"{self.tally.failures} of {self.tally.evaluations} model runs failed, so the "
                "fit cannot begin. Check the model by itself. If it fails only for some "
                "parameters, keep away from them with another start, a smaller spread, bounds "
                "or a prior.",
                next(iter(errors.values()), ""),
            )
        if succeeded < need:
            self.give_up(
                f"{size - succeeded} of {size} model runs failed, and at least "
                f"{need} must succeed. If the model fails only for some "
                "parameters, keep away from them with a smaller spread, bounds or a prior.",
                next(iter(errors.values()), ""),
            )
        return runs

    def run(self, points: Tensor) -> tuple[Runs, dict[int, str]]:
        """The results for points in working coordinates, and why each failed row failed."""
        self.charge(len(points))
        points = self.coordinates.to_natural_(points)
        runs, tracebacks = self.model.evaluate(points, self)
        return runs, self.judge(points, runs, sizes_of(runs), tracebacks)

    def require(self, evaluations: int) -> None:
        """Refuse a round that would exceed the budget."""
        if self.tally.evaluations + evaluations > self.budget:
            raise BudgetExhausted

    def charge(self, evaluations: int) -> None:
        """Count a round that is about to run, or refuse it."""
        self.require(evaluations)
        self.count(evaluations)

    def count(self, evaluations: int) -> None:
        """Count a round."""
        tally = self.tally
        self.tally = tally.having(
            evaluations=tally.evaluations + evaluations, rounds=tally.rounds + 1
        )

    def give_up(self, summary: str, cause: str) -> None:
        """Raise ``EvaluationError``, chained to the first exception of the model."""
        kind = WrongShapeError if cause.startswith(WRONG_SHAPE) else EvaluationError
        raise kind(f"{summary}\nFirst cause: {cause}") from self.error

    def judge(
        self, points: Tensor, runs: Runs, sizes: list[float], tracebacks: dict[int, str]
    ) -> dict[int, str]:
        """Mark and count the failed runs, and say why each failed."""
        self._measure(points, runs, sizes)
        errors = self.errors(points, runs, sizes, tracebacks)
        tally = self.tally
        if errors:
            runs.ok[list(errors)] = False
            cause = tally.cause or next(iter(errors.values()))
            tally = tally.having(failures=tally.failures + len(errors), cause=cause)
        if not tally.responsive and len(sizes) - len(errors) > 1:
            tally = tally.having(responsive=_differ(runs))
        self.tally = tally
        return errors

    def errors(
        self, points: Tensor | None, runs: Runs, sizes: list[float], tracebacks: dict[int, str]
    ) -> dict[int, str]:
        """Why each run failed that did, by row."""
        first, usual = self.tally.first_runs, self.tally.usual
        limit = math.inf if usual is None else outliers.limit(usual)

        def explained(row: int) -> bool:
            if runs.kind == "scalar" and runs.values[row, 0] < 0:
                return True  # However low a loss is, it is what the user has asked for.
            if first is None or points is None:
                return False
            return sizes[row] <= limit * first.growth(points[row])

        return {
            row: tracebacks.get(row) or _describe(runs.values[row])
            for row, size in enumerate(sizes)
            if not math.isfinite(size) or (size > limit and not explained(row))
        }

    def _measure(self, points: Tensor, runs: Runs, sizes: list[float]) -> None:
        """Bring the usual size up to date with a round, before that round is judged."""
        usual, first = self.tally.usual, self.tally.first_runs
        learning = (
            first is not None and not first.complete and first.low.shape == points[0].shape
        )
        new_data = not (self.model.steady or self._measured)
        if usual is not None and runs.kind == "residuals" and not (learning or new_data):
            return
        finite = sorted(size for size in sizes if math.isfinite(size))
        if not finite:
            return
        if usual is None:
            usual = self._known_size(points, runs)
            first, learning = (
                (None, False) if usual else (FirstRuns(points[0], points[0]), True)
            )
            new_data = True
        size = outliers.usual_size(finite, at_zero=learning)
        # Losses, and outputs that no data are subtracted from, may grow as the fit improves.
        lower = runs.kind == "scalar" and bool((runs.values < 0).all())
        if learning or new_data or lower or size <= outliers.limit(usual):
            usual = max(usual, size)
        if first is not None and learning:
            first = first.extended(points, [s for s in finite if s <= outliers.limit(usual)])
        self.tally, self._measured = self.tally.having(usual=usual, first_runs=first), True

    def _known_size(self, points: Tensor, runs: Runs) -> float:
        """What is known of the outputs' size without a run, or 0.

        One unit for each output has a meaning if the noise was stated, or if a loss function
        reads them. It also has to do where a parameter starts at 0, and so has no unit yet.
        """
        has_unit = self.problem.noise_given or runs.kind == "outputs" or not points[0].all()
        return max(self.model.magnitude(), runs.values.shape[1] ** 0.5 if has_unit else 0.0)


def sizes_of(runs: Runs) -> list[float]:
    """The norm of each run's values, or the root of a scalar loss, which is like a square."""
    if runs.kind == "scalar":
        return [abs(value) ** 0.5 for (value,) in runs.values.tolist()]
    return torch.linalg.vector_norm(runs.values, dim=1).tolist()


def all_ok(values: Tensor) -> Tensor:
    """The mask that a model starts from, before the runner has looked at its values."""
    return torch.ones(len(values), dtype=torch.bool, device=values.device)


def half_square(row: Tensor) -> Tensor:
    """The misfit of whitened residuals."""
    return 0.5 * row.square().sum()


def _differ(runs: Runs) -> bool:
    rows = [row for row, ok in enumerate(runs.ok.tolist()) if ok]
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
