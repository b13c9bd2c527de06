"""A 64-32-10 tanh network on scikit-learn's digits: ``python -m benchmarks.digits``.

The default method runs beside separable CMA-ES, which is tuned here, and Adam. Each seed
has its own split, first weights and order of batches, which all three share.
"""

import argparse
import itertools
import statistics
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_eki import TEKIOptimizer

TRAINING_ROWS, BATCH = 1_400, 128
BUDGET, CMA_BUDGET = 20_000, 19_200
CMA_GRID = tuple(itertools.product((32, 64, 128), (0.03, 0.05, 0.08, 0.13)))
ADAM_RATE, ADAM_STEPS = 0.01, 1_100


@dataclass(frozen=True)
class Digits:
    """One split of the data, and a network to train on it."""

    network: nn.Module
    pixels: Tensor
    labels: Tensor
    seed: int

    @classmethod
    def make(cls, seed: int, dtype: torch.dtype = torch.float32) -> "Digits":
        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            order = torch.randperm(len(labels))
            network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
        return cls(network.to(dtype), pixels[order].to(dtype) / 16, labels[order], seed)

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed)
        while True:
            for rows in torch.randperm(TRAINING_ROWS, generator=generator).split(BATCH):
                yield self.pixels[rows], self.labels[rows]

    @torch.no_grad()
    def training_loss(self) -> float:
        outputs = self.network(self.pixels[:TRAINING_ROWS])
        return float(cross_entropy(outputs, self.labels[:TRAINING_ROWS]))

    @torch.no_grad()
    def accuracy(self) -> float:
        guesses = self.network(self.pixels[TRAINING_ROWS:]).argmax(1)
        return float((guesses == self.labels[TRAINING_ROWS:]).double().mean())


def train_default(task: Digits) -> list[tuple[int, float]]:
    """The closure calls so far and the training loss, after each step within the budget."""
    network, curve = task.network, []
    optimizer = TEKIOptimizer(network.parameters(), loss_fn=cross_entropy, seed=task.seed)
    for x, y in task.batches():
        optimizer.step(lambda x=x, y=y: (network(x), y))
        curve.append((optimizer.evaluations, task.training_loss()))
        if optimizer.evaluations + 2 * curve[0][0] > BUDGET:
            break
    return curve


@torch.no_grad()
def train_cma(task: Digits, population: int, sigma: float) -> Digits:
    """All members of a generation see the same batch, as ours do."""
    import cma

    def load(weights: np.ndarray) -> nn.Module:
        flat = torch.tensor(weights, dtype=task.pixels.dtype)
        nn.utils.vector_to_parameters(flat, task.network.parameters())
        return task.network

    first = nn.utils.parameters_to_vector(task.network.parameters()).double().numpy()
    options = {"CMA_diagonal": True, "popsize": population, "seed": task.seed + 1}
    strategy = cma.CMAEvolutionStrategy(first, sigma, options | {"verbose": -9})
    for x, y in itertools.islice(task.batches(), CMA_BUDGET // population):
        members = strategy.ask()
        strategy.tell(members, [float(cross_entropy(load(u)(x), y)) for u in members])
    load(strategy.mean)
    return task


def train_adam(task: Digits) -> Digits:
    optimizer = torch.optim.Adam(task.network.parameters(), ADAM_RATE)
    for x, y in itertools.islice(task.batches(), ADAM_STEPS):
        optimizer.zero_grad()
        cross_entropy(task.network(x), y).backward()
        optimizer.step()
    return task


def report(name: str, tasks: list[Digits]) -> None:
    loss = statistics.mean(task.training_loss() for task in tasks)
    right = [100 * task.accuracy() for task in tasks]
    print(
        f"| {name} | {loss:.3f} | {statistics.mean(right):.2f} "
        f"| {min(right):.1f} to {max(right):.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--alone", action="store_true", help="leave out Adam and CMA-ES")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)

    print("| optimizer | training loss | other rows right, % | range |\n|---|---|---|---|")
    ours = [Digits.make(seed) for seed in seeds]
    curves = [train_default(task) for task in ours]
    report(f"TEKIOptimizer, at most {max(c[-1][0] for c in curves):,} calls", ours)
    if arguments.alone:
        return
    report(f"Adam, {ADAM_STEPS:,} gradients", [train_adam(Digits.make(s)) for s in seeds])
    best = min(CMA_GRID, key=lambda pair: train_cma(Digits.make(0), *pair).training_loss())
    peers = [train_cma(Digits.make(seed), *best) for seed in seeds]
    name = f"separable CMA-ES, {CMA_BUDGET:,} calls, population {best[0]}, σ = {best[1]}"
    report(name, peers)

    goals = [peer.training_loss() for peer in peers]
    calls = [
        next((count for count, loss in curve if loss <= goal), np.inf)
        for curve, goal in zip(curves, goals, strict=True)
    ]
    median = statistics.median(calls)
    print(
        f"\nCalls to reach the training loss of CMA-ES: median {median:,.0f} "
        f"({median / CMA_BUDGET:.0%} of its own), from {min(calls):,} to {max(calls):,}"
    )


if __name__ == "__main__":
    main()
