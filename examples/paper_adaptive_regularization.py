"""The paper's second experiment: adaptive against fixed regularisation.

The truth is smoother and smaller than the prior expects. Each scheme runs on the same
data from the same ensemble, at the paper's noise and at one low enough to inform.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from torch_eki import Darcy1D, LaplacianPrior, solve

MODEL = Darcy1D(cells=256, sensors=31)
PRIOR = LaplacianPrior(MODEL.cells, dtype=torch.float64)
TRUE_PRIOR = LaplacianPrior(MODEL.cells, alpha=2.0, dtype=torch.float64)
NOISES = (0.1, 0.001)
SCHEMES: dict[str, dict[str, Any]] = {
    "adaptive": {"regularization": "adaptive"},
    "κ = 0.001": {"prior_weight": 0.001},
    "κ = 1": {"prior_weight": 1.0},
}
# The paper does not state its end time.
END_TIME = 1e4


@dataclass(frozen=True)
class Run:
    """The last estimate, and the error ‖ū − truth‖²/‖truth‖² on the way to it."""

    truth: Tensor
    estimate: Tensor
    times: list[float]
    errors: list[float]


def run_scheme(scheme: str, noise_std: float, seed: int, size: int) -> Run:
    torch.manual_seed(seed)
    truth = TRUE_PRIOR.sample()
    data = MODEL(truth) + noise_std * torch.randn(MODEL.sensors)
    times, errors = [], []

    def record(progress: Any) -> None:
        times.append(progress.time)
        errors.append(float((progress.x - truth).norm() / truth.norm()) ** 2)

    result = solve(
        MODEL,
        data,
        ensemble=PRIOR.sample((size,)),
        batched=True,
        noise_std=noise_std,
        prior=PRIOR,
        method="exponential",
        t_end=END_TIME,
        callback=record,
        **SCHEMES[scheme],
    )
    return Run(truth, result.x, times, errors)


def print_table(noise_std: float, runs: dict[str, list[Run]]) -> None:
    errors = {name: np.array([run.errors[-1] for run in runs[name]]) for name in runs}
    errors["zero"] = np.ones_like(errors["adaptive"])
    print(f"\nNoise {noise_std}: ‖estimate − truth‖²/‖truth‖² at t = {END_TIME:g}")
    print(f"{'':10}{'median':>9}{'least':>9}{'most':>9}   adaptive is better in")
    for name, error in errors.items():
        wins = f"{(errors['adaptive'] < error).sum()} of {len(error)} seeds"
        row = "".join(f"{value:9.3g}" for value in np.quantile(error, [0.5, 0, 1]))
        print(f"{name:10}{row}   {'' if name == 'adaptive' else wins}")


def draw_row(field: Axes, error: Axes, runs: dict[str, list[Run]]) -> None:
    cells = (np.arange(MODEL.cells) + 0.5) / MODEL.cells
    times = np.geomspace(END_TIME / 1e6, END_TIME, 100)
    for name, seeds in runs.items():
        field.plot(cells, seeds[0].estimate, label=name)
        curves = [np.interp(times, run.times, run.errors) for run in seeds]
        low, median, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
        error.loglog(times, median)
        error.fill_between(times, low, high, alpha=0.2)
    field.plot(cells, runs["adaptive"][0].truth, "k--", label="truth")
    error.axhline(1, color="k", linestyle=":", label="the estimate 0")
    field.set(xlabel="s", ylabel="u")
    error.set(xlabel="time", ylabel="relative squared error")


def draw(results: dict[float, dict[str, list[Run]]]) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots(len(results), 2)
    for (field, error), (noise_std, runs) in zip(axes, results.items(), strict=True):
        draw_row(field, error, runs)
        field.set_title(f"Noise {noise_std}: the first seed")
        error.set_title("Median and quartiles over the seeds")
    lines = [line for ax in axes[0] for line in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=lines, ncols=len(lines), loc="outside lower center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1 seed, 20 members")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()

    seeds, size = (1, 20) if arguments.quick else (10, 100)
    results = {noise: {name: [] for name in SCHEMES} for noise in NOISES}
    for seed in tqdm(range(seeds), unit="seed", disable=None):
        for noise_std, runs in results.items():
            for name in SCHEMES:
                runs[name].append(run_scheme(name, noise_std, seed, size))

    for noise_std, runs in results.items():
        print_table(noise_std, runs)
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "adaptive.png"
    draw(results).savefig(path)
    print(f"\nFigure: {path}")


if __name__ == "__main__":
    main()
