"""Map the permeability of an aquifer, and its uncertainty, from five pumping tests.

There are 1,600 unknowns and 320 noisy heads, and the model is run only 500 times.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_eki import Darcy2D, MaternPrior, Result, solve
from torch_eki.plots import plot_field


def draw(result: Result, truth: Tensor, model: Darcy2D) -> Figure:
    figure = Figure(figsize=(8, 6.6), layout="constrained")
    (true, estimate), (error, deviation) = figure.subplots(2, 2, sharex=True, sharey=True)
    limit = float(truth.abs().max())
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    plot_field(truth, ax=true, **colours).set_title("True log permeability")
    plot_field(result.x, ax=estimate, **colours).set_title("Estimate")
    plot_field(result.x - truth, ax=error, **colours).set_title("Error")
    plot_field(result.std, ax=deviation).set_title("Deviation, with wells and sources")
    deviation.plot(*model.wells.T.numpy(), "w.", markersize=3)
    deviation.plot(*model.sources.T.numpy(), "w*")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a coarse grid and few runs")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    model = Darcy2D(16 if arguments.quick else 40)
    prior = MaternPrior(model.shape, length=0.15, dtype=torch.float64)
    truth = prior.sample()
    uniform = model(prior.mean)
    noise_std = 0.02 * uniform + 0.002 * uniform.max()
    heads = model(truth) + noise_std * torch.randn_like(uniform)

    result = solve(
        model,
        heads,
        prior=prior,
        noise_std=noise_std,
        batched=True,
        max_evaluations=150 if arguments.quick else 500,
        seed=arguments.seed,
    )

    misfit = ((model(result.x) - heads) / noise_std).square().mean().sqrt()
    covered = ((result.x - truth).abs() < 2 * result.std).double().mean()
    print(f"Model runs: {result.evaluations}, in {result.rounds} batches")
    print(f"Misfit to the data: {misfit:.2f} deviations of the noise")
    print(f"Error of the estimate: {(result.x - truth).norm() / truth.norm():.0%}")
    print(f"Cells whose truth is within two deviations: {covered:.0%}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "field.png"
    draw(result, truth, model).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
