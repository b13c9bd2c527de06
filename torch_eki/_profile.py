"""Confidence intervals that do not assume a linear model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.setup import Setup
from torch_eki._math.random import seeded
from torch_eki._methods.profiling.branch import CLOSED, FAILED, OPEN, Branch
from torch_eki._methods.profiling.state import Profiling, Request
from torch_eki._problem.arrays import number
from torch_eki._problem.coordinates import Coordinates
from torch_eki._problem.first_point import from_x0
from torch_eki._problem.form import suggestion
from torch_eki._problem.logarithms import spans_decades
from torch_eki._problem.problem import Problem
from torch_eki._problem.ranges import read_ranges
from torch_eki._results.entries import entry_names, flat, shaped_like
from torch_eki._results.intervals import Profiles, two_sided_quantile
from torch_eki._results.result import Result
from torch_eki._solve import fit, require_known

_REFUSED = ("x0", "ensemble", "t_end", "discrepancy", "maximize")
# An unbounded parameter on a log scale is followed over twelve decades to each side.
_LOG_REACH = 12 * math.log(10)
# The default budget, in runs for each parameter and each profile.
_RUNS = 1000


def profile(
    forward: Callable[[Any], Any],
    observations: Any,
    x: Any,
    *,
    level: float = 0.95,
    parameters: Any = None,
    **options: Any,
) -> Profiles:
    """Profile-likelihood confidence intervals about the fit ``x``.

    Each parameter is moved away from the fit while the others are fitted again, until Φ has
    risen by half the χ² quantile, which is 1.92 for 95%. Where nothing states the noise, it
    is estimated from the residuals and Student's t is used, which is exact for a linear model.

    Example::

        fit = solve(model, y, [1.0, 1.0], noise_std=0.1)
        intervals = profile(model, y, fit.x, noise_std=0.1)
        intervals.low, intervals.high

    Args:
        forward: the model, as for ``solve``.
        observations: the data.
        x: the fit: ``result.x``, or the result itself.
        level: the confidence level, between 0 and 1.
        parameters: the names or indices of those to profile. By default, all.
        **options: the keywords of ``solve`` that stated the problem, such as ``noise_std``,
            ``likelihood``, ``prior`` and ``bounds``, and those that say how to run it, such
            as ``workers``, ``checkpoint`` and ``max_evaluations``. A prior is part of Φ.
    """
    _check(observations, level, options)
    x = x.x if isinstance(x, Result) else x
    point, form = from_x0(x)
    names = entry_names(x) if form.keyed or not form.names else list(map(str, form.names))
    indices = _indices(parameters, names)
    if options.get("log_scale") is None:
        # The same coordinates as in a search of the box.
        _, box = read_ranges(options.get("prior"), options.get("bounds"), point, form, False)
        if box is not None and spans_decades(box).any():
            options["log_scale"] = spans_decades(box)
    if options.get("max_evaluations") is None:
        options["max_evaluations"] = _RUNS * (len(point) + 1) * (len(indices) + 1)
    job = _Job(indices, names, float(level))
    try:
        return job.gathered(fit(forward, observations, x, job.begun, **options))
    except BaseException as error:
        if isinstance(partial := getattr(error, "result", None), Result):
            error.result = job.gathered(partial)  # type: ignore[attr-defined]
        raise


def _check(observations: Any, level: Any, options: dict[str, Any]) -> None:
    for name in _REFUSED:
        if options.get(name) is not None:
            raise ValueError(f"{name} has no meaning for a profile about x. Leave it out.")
    require_known("profile", options)
    if observations is None:
        raise ValueError("profile needs observations to compare forward with, as solve does.")
    if options.get("method", "auto") not in ("auto", "gauss-newton"):
        raise ValueError(
            f"profile makes many small fits by the default method; got method="
            f"{options['method']!r}. Leave it out."
        )
    if not 0 < number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")


def _indices(parameters: Any, names: list[str]) -> tuple[int, ...]:
    """From None, or names, indices or a mask. A name stands for all of an array's entries."""
    if parameters is None:
        return tuple(range(len(names)))
    if isinstance(parameters, Mapping):
        raise TypeError("parameters must be a list of names or indices, got a dict.")
    items = parameters.tolist() if hasattr(parameters, "tolist") else parameters
    items = [items] if isinstance(items, str) or not np.iterable(items) else list(items)
    if len(items) == len(names) and all(isinstance(item, bool | np.bool_) for item in items):
        items = [i for i, item in enumerate(items) if item]
    chosen = {i for item in items for i in _entries(item, names)}
    if not chosen:
        raise ValueError("parameters must choose at least one parameter, or be None for all.")
    return tuple(sorted(chosen))


def _entries(item: Any, names: list[str]) -> list[int]:
    n = len(names)
    if isinstance(item, Integral) and not isinstance(item, bool) and -n <= int(item) < n:
        return [int(item) % n]
    found = [i for i, name in enumerate(names) if name == item or name.startswith(f"{item}[")]
    if not found:
        known = list(dict.fromkeys(name.partition("[")[0] for name in names))
        raise ValueError(
            f"parameters must hold indices below {n} or names among "
            f"{', '.join(map(repr, known))}; got {item!r}.{suggestion(item, known)}"
        )
    return found


@dataclass
class _Job:
    """Turns a fit into a profile before it runs, and its result into ``Profiles`` after."""

    indices: tuple[int, ...]
    names: list[str]
    level: float
    setup: Setup | None = None

    def begun(self, engine: Engine, problem: Problem) -> tuple[Engine, dict[str, Any]]:
        """The engine with its first state, and what a checkpoint must agree on."""
        self.setup, snapshot = engine.setup, engine.snapshot
        point, logs = snapshot.state.estimate(), engine.setup.coordinates.logarithms
        reach = torch.full_like(point, math.inf, dtype=torch.float64)
        if logs is not None:
            reach[logs.signs != 0] = _LOG_REACH
        freedom = _freedom(problem, point, snapshot.spread)
        request = Request(
            self.indices,
            two_sided_quantile(self.level, freedom),
            freedom,
            reach,
            snapshot.size,
            snapshot.spread,
            engine.setup.packing.sizes,
            int(torch.randint(2**31, (), generator=seeded(engine.setup.options.seed))),
        )
        identity = {"profile": f"level {self.level!r} of parameters {list(self.indices)}"}
        return engine.having(state=Profiling.at(point, request, problem)), identity

    def gathered(self, result: Result) -> Profiles:
        """The intervals so far. A side that has not ended counts as open."""
        state = result._state
        assert isinstance(state, Profiling) and self.setup is not None
        x, coordinates = flat(result.x), self.setup.coordinates
        ends, curves, remarks = torch.full((2, len(x)), math.nan, dtype=x.dtype), {}, {}
        for index in self.indices:
            name, sides = self.names[index], [b for b in state.branches if b.index == index]
            ends[:, index], remark = _interval(sides, index, state, coordinates)
            curves[name] = _curve(sides, state, coordinates)
            if remark:
                remarks[name] = remark
        message = result.message.splitlines()[0]
        if state.improved:
            message += (
                f"\nThe x given was not the best fit: its loss was {state.first_loss:.7g}. "
                "The intervals are about the better point shown here."
            )
        return Profiles(
            x=result.x,
            loss=result.loss,
            low=shaped_like(result.x, ends[0]),
            high=shaped_like(result.x, ends[1]),
            level=self.level,
            threshold=0.5 * state.request.level**2 * state.variance,
            curves=curves,
            remarks=remarks,
            evaluations=result.evaluations,
            rounds=result.rounds,
            converged=result.converged,
            status=result.status,
            message=message,
            _places={self.names[index]: index for index in self.indices},
        )


def _freedom(problem: Problem, point: Tensor, spread: Tensor | None) -> int:
    """The residuals' degrees of freedom if the noise must come from them, else 0."""
    if problem.kind != "residuals" or problem.noise_given or problem.penalty.active:
        return 0
    free = torch.ones_like(point, dtype=torch.bool) if spread is None else spread != 0
    if problem.bounds is not None:
        free &= problem.bounds.low < problem.bounds.high
    assert problem.outputs is not None
    if problem.outputs <= free.sum():
        raise ValueError(
            f"{problem.outputs} data leave nothing to estimate the noise from, after fitting "
            f"{int(free.sum())} parameters. Pass noise_std."
        )
    return problem.outputs - int(free.sum())


def _natural(value: float, index: int, state: Profiling, coordinates: Coordinates) -> float:
    """One working value as the user sees it. An infinite one gives the end of the range."""
    point = state.estimate().clone()
    point[index] = value
    natural, limits = float(coordinates.to_natural_(point)[index]), torch.finfo(point.dtype)
    if math.isfinite(value):
        return natural
    if math.isnan(natural) or abs(natural) >= limits.max:
        return value if math.isnan(natural) else math.copysign(math.inf, natural)
    return 0.0 if abs(natural) <= limits.tiny else natural


def _interval(
    sides: list[Branch], index: int, state: Profiling, coordinates: Coordinates
) -> tuple[Tensor, str]:
    """``(2,)``, the ends in order, and a remark on those that have not closed."""
    values = [-math.inf, math.inf]
    for i, side in enumerate(sides):
        values[i] = side.value if side.outcome == CLOSED else values[i]
    ends = [_natural(value, index, state, coordinates) for value in values]
    words = ["below", "above"] if ends[0] <= ends[1] else ["above", "below"]
    notes = []
    if not sides or not all(side.outcome for side in sides):
        notes.append("not finished")
    if loose := [w for w, side in zip(words, sides, strict=False) if side.outcome == OPEN]:
        notes.append(
            "not limited by the data" + (f" from {loose[0]}" if len(loose) == 1 else "")
        )
    for word, side in zip(words, sides, strict=False):
        if side.outcome == FAILED:
            notes.append(
                f"the model fails {word} {_natural(side.value, index, state, coordinates):.3g}"
            )
    remark = "fixed" if ends[0] == ends[1] and loose else "; ".join(notes)
    return torch.tensor(sorted(ends), dtype=torch.float64), remark


def _curve(
    sides: list[Branch], state: Profiling, coordinates: Coordinates
) -> tuple[np.ndarray, np.ndarray]:
    rises = {
        _natural(sample.value, side.index, state, coordinates): sample.root**2
        / 2
        * state.variance
        for side in sides
        for sample in side.samples
        if sample.root < 1e150
    }
    values = sorted(rises)
    return np.array(values), np.array([rises[value] for value in values])
