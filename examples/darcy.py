"""Recover the permeability of a porous medium from noisy pressures.

This is the inverse problem of the paper, solved by its flow with inflation. The noise
is lower than the paper's and the prior has its full weight, so that the truth shows.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_eki import Darcy1D, LaplacianPrior, Result, basis_ensemble, solve
from torch_eki.plots import plot_convergence, plot_fit, plot_parameters

MODEL = Darcy1D(cells=256, sensors=31)
PRIOR = LaplacianPrior(MODEL.cells, beta=10.0, dtype=torch.float64)


def draw(result: Result, truth: Tensor, data: Tensor, noise_std: float) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    (field, fit), (loss, spread) = figure.subplots(2, 2)
    cells = (torch.arange(MODEL.cells) + 0.5) / MODEL.cells
    sensors = torch.arange(1, MODEL.sensors + 1) / (MODEL.sensors + 1)
    plot_parameters(result, truth=truth, locations=cells, ax=field)
    plot_fit(data, MODEL(result.x), noise_std=noise_std, locations=sensors, ax=fit)
    plot_convergence(result, "loss", against="time", ax=loss)
    plot_convergence(result, "spread", against="time", ax=spread)
    field.set(title="Log permeability", xlabel="s", ylabel="u")
    fit.set(title="Pressure", xlabel="s", ylabel="p")
    loss.set_title("The loss falls")
    spread.set_title("The ensemble collapses")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a small ensemble")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--noise", type=float, default=0.001, help="the paper's is 0.1")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    truth = PRIOR.sample()
    data = MODEL(truth) + arguments.noise * torch.randn(MODEL.sensors)

    result = solve(
        MODEL,
        data,
        ensemble=basis_ensemble(PRIOR, 10 if arguments.quick else 50),
        batched=True,
        noise_std=arguments.noise,
        prior=PRIOR,
        method="exponential",
        inflation=0.5,
        t_end=1e7,
        progress=True,
    )

    misfit = ((MODEL(result.x) - data) / arguments.noise).square().mean().sqrt()
    print(f"Loss: {result.history[0]['loss']:.4g} at the start, {result.loss:.4g} now")
    print(f"Model runs: {result.evaluations}, in {result.rounds} batches")
    print(f"Misfit to the data: {misfit:.2f} deviations of the noise")
    print(f"Error of the estimate: {(result.x - truth).norm() / truth.norm():.0%}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "darcy.png"
    draw(result, truth, data, arguments.noise).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
