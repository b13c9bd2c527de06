"""Calibration from bounds alone, beside SciPy: ``python -m benchmarks.calibration``.

The peer is ``least_squares`` from uniform random starts, in logarithms, until the budget ends.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

from benchmarks import calibration_problems as problems
from benchmarks.problems import NIST_NAMES, NO_DATA, Array, data_folder, nist_problem
from torch_eki import EvaluationError, profile, solve

BUDGET = 3000
# The best of four tolerances on Boehm, from the README of the data.
PEER = {"x_scale": "jac", "diff_step": 1e-4, "ftol": 1e-5, "xtol": 1e-5}
# NIST's models are exact, so SciPy's own defaults may suit them better. The better counts.
NIST_PEERS = (PEER, {})


class _Over(Exception):
    """The optimum has been run, or the budget has ended."""


@dataclass
class Race:
    """A fit in a box, which notes the first run whose Φ is within 0.1 of the least."""

    predict: Callable[[Array], Array]
    y: Array
    noise_std: Any
    low: Array
    high: Array
    least: float
    budget: int
    runs: int = field(default=0, init=False)
    found: int | None = field(default=None, init=False)

    def __call__(self, x: Array) -> Array:
        self.runs += 1
        outputs = self.predict(x)
        loss = 0.5 * (((outputs - self.y) / self.noise_std) ** 2).sum()
        if self.found is None and self.runs <= self.budget and loss < self.least + 0.1:
            self.found = self.runs
        return outputs

    def ours(self, seed: int, **options: Any) -> int | None:
        """The runs that ``solve`` took to find the optimum, if it did."""
        self.runs, self.found = 0, None
        options |= {"noise_std": self.noise_std, "max_evaluations": self.budget, "seed": seed}
        box = self.low, self.high
        with suppress(EvaluationError):
            solve(self, self.y, bounds=box, callback=lambda _: self.found, **options)
        return self.found

    def peer(self, seed: int, settings: dict[str, Any]) -> int | None:
        """The same for SciPy."""
        self.runs, self.found = 0, None
        sign, rng = np.sign(self.low), np.random.default_rng(seed)
        box = np.sort(np.log10(np.abs([self.low, self.high])), axis=0)

        def residuals(logs: Array) -> Array:
            if self.found or self.runs >= self.budget:
                raise _Over
            return ((self(sign * 10**logs) - self.y) / self.noise_std).ravel()

        with suppress(_Over):
            while True:
                with suppress(ValueError, np.linalg.LinAlgError):  # From NaN or overflow.
                    least_squares(residuals, rng.uniform(*box), bounds=box, **settings)
        return self.found


def published_race(problem: problems.Boehm | problems.Bruno) -> Race:
    """From the published bounds."""
    data = problem.y, problem.noise_std
    return Race(problem.predict, *data, problem.low, problem.high, problem.least_loss, BUDGET)


def nist_races(seeds: int) -> Iterator[tuple[int, Race]]:
    """Each range is 1 to 4 decades wide, with the certified value anywhere inside it."""
    for number, name in enumerate(NIST_NAMES):
        p = nist_problem(name)
        n = len(p.certified)
        # Lanczos1's residuals are the rounding of its data, at 1e-13.
        noise = max(p.residual_std, 1e-8 * np.abs(p.y).max())
        least = 0.5 * p.least_squares / noise**2
        for seed in range(seeds):
            rng = np.random.default_rng([number, seed])
            widths = rng.uniform(1, 4, n)
            below = rng.uniform(0, 1, n) * widths
            box = np.sort(p.certified * 10 ** np.array([-below, widths - below]), axis=0)
            yield seed, Race(p.predict, p.y, noise, *box, least, 300 * (n + 1))


def _summary(costs: list[int | None]) -> str:
    """A seed that never found it counts as slower than any that did."""
    median = statistics.median(cost or np.inf for cost in costs)
    return f"{sum(cost is not None for cost in costs)} of {len(costs)} | {median:,.0f}"


def published(seeds: int) -> None:
    """Boehm and Bruno."""
    print(f"| within {BUDGET:,} runs | found | median runs | SciPy: found | median runs |")
    print("|---|---|---|---|---|")
    for problem in (problems.boehm(), problems.bruno()):
        race = published_race(problem)
        ours = [race.ours(seed) for seed in range(seeds)]
        peer = [race.peer(seed, PEER) for seed in range(seeds)]
        print(f"| {type(problem).__name__} | {_summary(ours)} | {_summary(peer)} |")


def nist(seeds: int) -> None:
    """NIST's regressions in random boxes."""
    rows = []
    for seed, race in nist_races(seeds):
        costs = [race.ours(seed), *(race.peer(seed, settings) for settings in NIST_PEERS)]
        rows.append([(cost or np.inf) / (len(race.low) + 1) for cost in costs])
    print(f"\n| {len(rows)} NIST boxes | found | SciPy: found |\n|---|---|---|")
    for limit in (50, 300):
        ours, *peers = (np.array(rows) <= limit).sum(0)
        print(f"| within {limit} (n + 1) runs | {ours} | {max(peers)} |")


def negative_binomial(outputs: torch.Tensor) -> torch.distributions.Distribution:
    """Counts whose means are followed by the dispersion φ."""
    mean, phi = outputs[:-1], outputs[-1]
    return torch.distributions.NegativeBinomial(phi, logits=mean.log() - phi.log())


def _named(problem: problems.Calibration, count: int | None = None) -> dict[str, Any]:
    ranges = zip(problem.low, problem.high, strict=True)
    return dict(zip(problem.names[:count], ranges, strict=False))


def _row(what: str, ours: Any, reference: Any) -> None:
    cells = (", ".join(f"{v:.6g}" for v in np.ravel(values)) for values in (ours, reference))
    print(f"| {what} | {' | '.join(cells)} |")


def boehm_levels() -> None:
    """Boehm with unknown noise, and its profiles."""
    p = problems.boehm()
    data = dict(zip(p.series, p.y, strict=True))

    def model(rates: dict[str, float]) -> dict[str, Array]:
        return dict(zip(p.series, p.predict(list(rates.values())), strict=True))

    options = {"bounds": _named(p), "noise_std": "estimate", "seed": 0}
    fit = solve(model, data, max_evaluations=BUDGET, **options)
    _row("Boehm, noise estimated: NLL", fit.loss, p.least_nll)
    _row("noise levels", list(fit.noise_std.values()), p.noise_std[:, 0])
    ends = profile(model, data, fit.x, **options)
    for name, interval in zip(p.names, p.intervals, strict=True):
        _row(f"interval of {name}", [ends.low[name], ends.high[name]], interval)
    print(f"| runs for these profiles | {ends.evaluations} | |")


def influenza() -> None:
    """Both likelihoods."""
    p = problems.influenza()
    poisson = p.poisson_nll, p.poisson_best, p.poisson_std, p.poisson_intervals
    binomial = p.least_nll, p.best, p.std, p.intervals
    for label, model, likelihood, (nll, best, std, intervals) in (
        ("Poisson", p.predict, torch.distributions.Poisson, poisson),
        (
            "negative binomial",
            lambda x: np.append(p.predict(x), x[2]),
            negative_binomial,
            binomial,
        ),
    ):
        box = p.low[: len(best)], p.high[: len(best)]
        fit = solve(model, p.y, bounds=box, likelihood=likelihood, seed=0)
        ends = profile(model, p.y, fit.x, bounds=box, likelihood=likelihood, seed=0)
        _row(f"influenza, {label}: NLL", fit.loss, nll)
        _row("estimates", fit.x, best)
        _row("standard errors", fit.std, std)
        for name, low, high, interval in zip(
            p.names, ends.low, ends.high, intervals, strict=False
        ):
            _row(f"interval of {name}", [low, high], interval)


def hymod() -> None:
    """The error, and the printed result."""
    p = problems.hymod()
    fit = solve(lambda x: p.predict(list(x.values())), p.y, bounds=_named(p), seed=0)
    _row("HYMOD: RMSE", (2 * fit.loss / len(p.y)) ** 0.5, p.least_rmse)
    print(f"\n```\n{fit}\n```")


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="for Boehm and Bruno")
    parser.add_argument("--boxes", type=int, default=4, help="for each of NIST's models")
    arguments = parser.parse_args()
    if data_folder() is None:
        raise SystemExit(NO_DATA)
    warnings.simplefilter("ignore")  # Models overflow in far corners of their boxes.
    published(arguments.seeds)
    nist(arguments.boxes)
    print("\n| from the bounds alone | torch-eki | reference |\n|---|---|---|")
    boehm_levels()
    influenza()
    hymod()


if __name__ == "__main__":
    main()
