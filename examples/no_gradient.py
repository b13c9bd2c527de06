"""Train a network of hard thresholds, through which backpropagation carries nothing.

Adam gets a gradient for the last layer alone, and cannot move the thresholds. The default
method moves them, but often stalls on a network this small, so this asks for evolution.
"""

import argparse
import copy
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import make_circles
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_eki import TEKIOptimizer

UNITS = 8
ADAM_RATES = (0.003, 0.03, 0.3)


class Threshold(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sign()


def rings(count: int, seed: int) -> tuple[Tensor, Tensor]:
    points, labels = make_circles(count, noise=0.08, factor=0.4, random_state=seed)
    return torch.tensor(points, dtype=torch.float32), torch.tensor(labels)


def by_ensemble(model: nn.Module, x: Tensor, y: Tensor, steps: int, seed: int) -> list[float]:
    optimizer = TEKIOptimizer(
        model.parameters(), loss_fn=cross_entropy, method="evolution", seed=seed
    )
    return [float(optimizer.step(lambda: (model(x), y))) for _ in range(steps)]


def by_adam(model: nn.Module, x: Tensor, y: Tensor, steps: int, rate: float) -> list[float]:
    optimizer, losses = torch.optim.Adam(model.parameters(), rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = cross_entropy(model(x), y)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


@torch.no_grad()
def draw(runs: dict[str, tuple[nn.Module, list[float]]], x: Tensor, y: Tensor) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    line = torch.linspace(-1.4, 1.4, 300)
    grid = torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)
    for ax, (name, (model, losses)) in zip(maps, runs.items(), strict=True):
        inner = model(grid).softmax(-1)[..., 1]
        ax.pcolormesh(
            line.numpy(),
            line.numpy(),
            inner.numpy(),
            cmap="coolwarm",
            vmin=0,
            vmax=1,
            alpha=0.5,
        )
        ax.scatter(*x.T, c=y, cmap="coolwarm", s=8)
        ax.set(title=name, aspect="equal", xticks=(), yticks=())
        curves.plot(losses, label=name)
    steps = "steps (Adam runs the network once in each,\nand TEKIOptimizer about 20 times)"
    curves.set(title="Training loss", xlabel=steps, ylabel="cross-entropy", ylim=0)
    curves.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take few steps")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    (x, y), (new_x, new_y) = (rings(400, arguments.seed), rings(2_000, arguments.seed + 1))
    model = nn.Sequential(nn.Linear(2, UNITS), Threshold(), nn.Linear(UNITS, 2))
    steps = 20 if arguments.quick else 200

    copies = {rate: copy.deepcopy(model) for rate in ADAM_RATES}
    adam = [(own, by_adam(own, x, y, steps, rate)) for rate, own in copies.items()]
    runs = {
        "Adam, at its best rate": min(adam, key=lambda run: run[1][-1]),
        "TEKIOptimizer": (model, by_ensemble(model, x, y, steps, arguments.seed)),
    }
    for name, (trained, losses) in runs.items():
        accuracy = (trained(new_x).argmax(1) == new_y).float().mean()
        print(f"{name}: loss {losses[-1]:.3f}, {accuracy:.1%} of new points right")
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "no_gradient.png"
    draw(runs, x, y).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
