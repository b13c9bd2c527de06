"""What a fit returns."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch_eki._math.random import seeded
from torch_eki._problem.arrays import count as whole
from torch_eki._results.entries import entry_names, flat, of_type, shaped_like
from torch_eki._results.table import shown_rows, table
from torch_eki._results.uncertainty import Uncertainty


class Minimum(dict[str, Any]):
    """A minimum that a search found: a dict whose entries are attributes as well.

    Attributes:
        x: the best point found in it, shaped like ``result.x``.
        loss: Φ there.
        count: how many starts reached it.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A minimum has {', '.join(self)}, but no {name}.")
        return self[name]


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The end of a fit. Arrays are NumPy arrays or tensors, as ``x0`` was.

    With named parameters, ``x``, ``std`` and samples are dicts. ``print(result)`` shows a
    table, which marks the parameters on a bound and those that the data do not determine.

    Attributes:
        x: ``(n,)``, the estimate. For ``"posterior"``, the posterior mean.
        loss: Φ at ``x``.
        ensemble: ``(J, n)``, the last members.
        std: ``(n,)`` standard errors or posterior deviations, infinite for a parameter
            that the data do not determine. None where the method gives none: a
            collapsing flow's spread is no uncertainty.
        evaluations: single runs of the model.
        rounds: batches of runs that had to follow one another.
        failures: runs that raised, or gave NaN, infinity or an absurd outlier. A probe at which
            the outputs have merely grown huge is left out of the fit, but is not counted.
        converged: whether the method's own test found that it had finished.
        message: why it stopped, and a further line for each reason to doubt the fit.
        history: a dict for each step, ready for ``pandas.DataFrame``.
        time: the flow time reached, or 0 for a method without one.
        theta: the prior's precisions under adaptive regularisation, else None.
        status: ``"converged"``, ``"stalled"``, ``"budget"``, ``"time"``, ``"callback"`` or
            ``"running"``: why it stopped, for programs to read.
        method: the method that ended the run. ``"auto"`` names the one that it chose.
        runs: for a black box, a dict for each run, in order: ``x``, ``loss``, ``round``,
            ``seconds``, and ``error``, which is None or why the run failed.
        noise_std: the levels found under ``noise_std="estimate"``, else None.
        minima: after a search of a box, the distinct minima, best first. Each has ``x``,
            ``loss``, and the ``count`` of starts that reached it. Otherwise empty.
    """

    x: Any
    loss: float
    ensemble: Any
    std: Any
    evaluations: int
    rounds: int
    failures: int
    converged: bool
    message: str
    history: list[dict[str, float]]
    time: float = 0.0
    theta: Any = None
    _uncertainty: Uncertainty | None = field(default=None)
    status: str = "running"
    method: str = ""
    _runs: Callable[[], list[dict[str, Any]]] = list
    noise_std: Any = None
    minima: Sequence[Minimum] = ()
    # A name for each entry of x if x does not show them, and remarks by entry.
    _labels: Sequence[str] | None = None
    _marks: Mapping[int, str] | None = None
    # Only for profile, which reads its intervals from the last state.
    _state: Any = None

    @cached_property
    def runs(self) -> list[dict[str, Any]]:
        """A dict for each run of a black box. The list is built when it is first read."""
        return self._runs()

    def covariance(self) -> Any:
        """The ``(n, n)`` covariance that ``std`` comes from, in the order of ``x``."""
        return of_type(self.x, self._require_uncertainty().covariance())

    def sample(self, count: int, seed: int | None = None) -> Any:
        """``(count, n)`` draws from the Gaussian behind ``std``, clipped to the bounds."""
        generator = seeded(None if seed is None else whole(seed, "seed", 0))
        draws = self._require_uncertainty().sample(whole(count, "count", 0), generator)
        return shaped_like(self.x, draws)

    def __repr__(self) -> str:
        return "\n".join([self.message, *table(self._summary()), *self._parameter_table()])

    def _names(self) -> list[str]:
        return list(self._labels or entry_names(self.x))

    def _summary(self) -> list[tuple[str, str]]:
        failed = f", {self.failures} failed" if self.failures else ""
        rows = [
            ("loss", f"{self.loss:.7g}"),
            ("evaluations", f"{self.evaluations} in {self.rounds} rounds{failed}"),
        ]
        if self.time:
            rows.append(("time", f"{self.time:.4g}"))
        if self.minima:
            each = [f"{found.loss:.7g} ({found.count}x)" for found in self.minima]
            rows.append(("minima", _listed(each)))
        if self.noise_std is not None:
            rows.append(("noise_std", _listed(_levels(self.noise_std))))
        return rows

    def _parameter_table(self) -> list[str]:
        values, marks = flat(self.x), self._marks or {}
        shown = shown_rows(len(values))
        std = None if self.std is None else flat(self.std)
        names = self._labels or entry_names(self.x, shown)
        rows = [
            (
                names[i],
                f"{values[i]:.7g}",
                "" if std is None else f"+/- {std[i]:.3g}",
                f" {marks[i]}" if i in marks else "",
            )
            for i in range(shown)
        ]
        hidden = Counter(mark for i, mark in marks.items() if i >= shown)
        notes = [f"  not shown: {count} {mark}" for mark, count in hidden.items()]
        return notes + table(rows, len(values))

    def _require_uncertainty(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError(
                "This result has no uncertainty (std is None). It takes method='auto' or "
                "'posterior', run on all directions: see the page on choosing a method."
            )
        return self._uncertainty


def _levels(noise: Any, name: str = "") -> list[str]:
    """Each estimated level with its name. They nest as the observations do."""
    if hasattr(noise, "items"):
        named = [(f"{name}[{key}]" if name else str(key), item) for key, item in noise.items()]
    elif isinstance(noise, list) or getattr(noise, "ndim", 0) > 0:
        named = [(f"{name}[{i}]" if name else "", item) for i, item in enumerate(noise)]
    else:
        return [f"{name}: {noise:.4g}" if name else f"{noise:.4g}"]
    return [text for key, item in named for text in _levels(item, key)]


def _listed(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (", ..." if len(items) > most else "")
