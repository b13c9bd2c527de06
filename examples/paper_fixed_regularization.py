"""The paper's first experiment: ensemble size, inflation and the first ensemble.

Each run of the flow is set beside the minimum of the loss over the span of its first
ensemble, which SciPy finds independently.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from scipy.optimize import least_squares
from torch import Tensor
from tqdm import tqdm

from torch_eki import Darcy1D, LaplacianPrior, Result, basis_ensemble, solve
from torch_eki.plots import plot_convergence, plot_parameters

MODEL = Darcy1D(cells=256, sensors=31)
PRIOR = LaplacianPrior(MODEL.cells, beta=10.0, dtype=torch.float64)
NOISE_STD, PRIOR_WEIGHT, END_TIME = 0.1, 1e-4, 1e7
SIZES, INFLATIONS, STARTS = (5, 20, 50), (0.0, 0.25, 0.5, 0.8), ("basis", "random")


@dataclass(frozen=True)
class Case:
    """One first ensemble, its runs by inflation, and the least loss over its span."""

    start: str
    first: Tensor
    runs: dict[float, Result]
    minimum: float

    @property
    def title(self) -> str:
        return f"{self.start}, J = {len(self.first)}"


def run_flow(data: Tensor, first: Tensor, inflation: float) -> Result:
    return solve(
        MODEL,
        data,
        ensemble=first,
        batched=True,
        noise_std=NOISE_STD,
        prior=PRIOR,
        prior_weight=PRIOR_WEIGHT,
        method="dopri5",
        rtol=1e-3,  # As in MATLAB's ode45, which the paper uses.
        inflation=inflation,
        t_end=END_TIME,
    )


def least_loss(data: Tensor, first: Tensor, starts: list[Tensor]) -> float:
    """SciPy's minimum over the span. The loss is not convex, so it takes several starts."""
    whiten = torch.linalg.cholesky(PRIOR.covariance_matrix).inverse()
    directions = first[1:] - first[0]

    def residuals(weights: np.ndarray, start: Tensor) -> Tensor:
        u = start + torch.from_numpy(weights) @ directions
        return torch.cat([(MODEL(u) - data) / NOISE_STD, PRIOR_WEIGHT**0.5 * whiten @ u])

    origin = np.zeros(len(directions))
    return min(least_squares(residuals, origin, args=(u,)).cost for u in starts)


def run_case(data: Tensor, start: str, size: int) -> Case:
    first = basis_ensemble(PRIOR, size) if start == "basis" else PRIOR.sample((size,))
    runs = {rho: run_flow(data, first, rho) for rho in INFLATIONS}
    starts = [first.mean(0), runs[INFLATIONS[-1]].x]
    return Case(start, first, runs, least_loss(data, first, starts))


def with_legend(figure: Figure) -> Figure:
    """One legend below all panels, since they share their lines' styles."""
    lines, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, ncols=len(lines), loc="outside lower center")
    return figure


def draw_losses(cases: list[Case]) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for ax, case in zip(figure.subplots(2, len(cases) // 2).flat, cases, strict=True):
        for rho, run in case.runs.items():
            plot_convergence(run, against="time", ax=ax, label=f"ρ = {rho}")
        ax.axhline(case.minimum, color="k", linestyle=":", label="minimum over the span")
        ax.set(title=case.title)
        ax.yaxis.set_major_formatter(LogFormatter())
        ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    return with_legend(figure)


def draw_rates(cases: list[Case]) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for (spread, gap), case in zip(figure.subplots(2, 2).T, cases, strict=True):
        for rho, run in case.runs.items():
            plot_convergence(run, "spread", against="time", ax=spread, label=f"ρ = {rho}")
            plot_convergence(run, against="time", minimum=case.minimum, ax=gap)
        late = np.array([END_TIME / 100, END_TIME])
        last = case.runs[0.0].history[-1]["spread"]
        spread.plot(late, last / 10 * END_TIME / late, "k--", label="slope of 1/t")
        spread.set_title(case.title)
    return with_legend(figure)


def draw_estimates(cases: list[Case], truth: Tensor) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    cells = (torch.arange(MODEL.cells) + 0.5) / MODEL.cells
    axes = dict(zip(STARTS, figure.subplots(1, 2), strict=True))
    for case in cases:
        ax, label = axes[case.start], f"J = {len(case.first)}"
        plot_parameters(case.runs[0.0], locations=cells, ax=ax, label=label)
    for start, ax in axes.items():
        ax.plot(cells, truth, "k--", linewidth=1, label="truth")
        ax.set(title=f"{start}, ρ = 0", xlabel="s", ylabel="u")
        ax.legend().remove()
    return with_legend(figure)


def late_slope(run: Result) -> float:
    """The power of t that the spread follows over the last factor of ten."""
    logs = np.log10([(row["time"], row["spread"]) for row in run.history if row["time"]])
    return logs[-1, 1] - np.interp(logs[-1, 0] - 1, *logs.T)


def print_table(cases: list[Case]) -> None:
    header = "".join(f"{f'ρ = {rho}':>10}" for rho in INFLATIONS)
    print(f"Loss at t = {END_TIME:g}\n{'':16}{header}{'minimum':>10}   spread's slope")
    for case in cases:
        losses = "".join(f"{run.loss:10.4f}" for run in case.runs.values())
        slopes = [late_slope(run) for run in case.runs.values()]
        reach = f"{min(slopes):.2f} to {max(slopes):.2f}"
        print(f"{case.title:16}{losses}{case.minimum:10.4f}   {reach}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run only J = 5")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    truth = PRIOR.sample()
    data = MODEL(truth) + NOISE_STD * torch.randn(MODEL.sensors)
    sizes = SIZES[:1] if arguments.quick else SIZES
    plan = [(start, size) for start in STARTS for size in sizes]
    cases = [run_case(data, *entry) for entry in tqdm(plan, disable=None)]

    print_table(cases)
    largest = [case for case in cases if len(case.first) == sizes[-1]]
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw_losses(cases).savefig(arguments.output / "fixed_losses.png")
    draw_rates(largest).savefig(arguments.output / "fixed_rates.png")
    draw_estimates(cases, truth).savefig(arguments.output / "fixed_estimates.png")
    print(f"Figures: {arguments.output}/fixed_*.png")


if __name__ == "__main__":
    main()
