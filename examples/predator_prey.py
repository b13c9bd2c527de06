"""A posterior for Lotka and Volterra's predator-prey model, from noisy yearly counts.

The model is a plain SciPy function. The counts are simulated, so the truth is known.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from torch_eki import Result, solve

NAMES = ("α", "β", "γ", "δ", "first prey", "first predators")
TRUTH = np.array([0.55, 0.028, 0.8, 0.024, 34.0, 6.0])
PRIOR = torch.distributions.LogNormal(
    torch.tensor([1, 0.05, 1, 0.05, 10, 10], dtype=torch.float64).log(),
    torch.tensor([0.5, 1, 0.5, 1, 1, 1], dtype=torch.float64),
)
NOISE_STD = 0.25  # Of the log counts.


def log_counts(parameters: np.ndarray, years: np.ndarray) -> np.ndarray:
    """``(2, years)``: log u and log v, with u' = (α − βv)u and v' = (δu − γ)v."""
    alpha, beta, gamma, delta, *start = np.asarray(parameters)

    def rates(_: float, logs: np.ndarray) -> list[float]:
        prey, predators = np.exp(logs)
        return [alpha - beta * predators, delta * prey - gamma]

    span = (0, years[-1])
    return solve_ivp(rates, span, np.log(start), "LSODA", years, rtol=1e-7, atol=1e-7).y


def draw(result: Result, years: np.ndarray, data: np.ndarray, draws: int) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplot_mosaic([["counts"] * 3, ["counts"] * 3, NAMES[:3], NAMES[3:]])
    times = np.linspace(0, years[-1] + 5, 200)
    samples = np.asarray(result.sample(4000, seed=0))
    curves = np.exp([log_counts(sample, times) for sample in samples[:draws]])
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    for i, label in enumerate(("prey", "predators")):
        axes["counts"].plot(times, median[i], label=label)
        axes["counts"].fill_between(times, low[i], high[i], alpha=0.25)
        axes["counts"].plot(years, np.exp(data[i]), ".", color=f"C{i}")
    axes["counts"].set(
        xlabel="year", ylabel="count", title="Data, and 95% bands for the true counts"
    )
    axes["counts"].legend(loc="upper center", bbox_to_anchor=(0.3, 1))
    for name, values, truth in zip(NAMES, samples.T, TRUTH, strict=True):
        axes[name].hist(values, bins=40, color="0.7")
        axes[name].axvline(truth, color="k", linestyle="--", label="truth")
        axes[name].set(xlabel=name, yticks=[])
    axes[NAMES[0]].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 8 years of data")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    years = np.arange(9.0 if arguments.quick else 21.0)
    noise = np.random.default_rng(arguments.seed).normal(0, NOISE_STD, (2, len(years)))
    data = log_counts(TRUTH, years) + noise

    # With no starting point, the search starts wide, and is not caught by the local
    # minima in which the model's period is wrong.
    result = solve(
        lambda parameters: log_counts(parameters, years),
        data,
        noise_std=NOISE_STD,
        prior=PRIOR,
        method="posterior",
        seed=arguments.seed,
    )

    print(f"{result.message} It took {result.evaluations} model runs.")
    print(f"{'':16}{'truth':>9}{'mean':>9}{'deviation':>11}")
    for row in zip(NAMES, TRUTH, result.x, result.std, strict=True):
        print("{:16}{:9.3g}{:9.3g}{:11.2g}".format(*row))
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "predator_prey.png"
    draw(result, years, data, draws=30 if arguments.quick else 300).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
