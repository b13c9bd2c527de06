"""Train a policy that balances a pole on a cart, from nothing but each episode's reward.

The policy pushes left or right, so the reward has no gradient, and every episode starts
from a new random state. The optimizer notices both, and takes its evolution strategy.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_eki import TEKIOptimizer

LONGEST = 200  # Steps of 0.02 s.
TRACK, TILT = 2.4, math.radians(12)


def advance(state: list[float], push: float) -> list[float]:
    """The equations of Barto, Sutton and Anderson (1983), for a push in newtons."""
    _, speed, angle, spin = state
    cos, sin = math.cos(angle), math.sin(angle)
    force = (push + 0.05 * spin**2 * sin) / 1.1
    turn = (9.8 * sin - cos * force) / (2 / 3 - cos**2 / 22)
    rates = speed, force - turn * cos / 22, spin, turn
    return [value + 0.02 * rate for value, rate in zip(state, rates, strict=True)]


@torch.no_grad()
def episode(policy: nn.Module) -> list[float]:
    """The pole's angle at each step, until it falls or the cart leaves the track."""
    # All calls in a step draw the same numbers from torch, so the members share a start.
    state, angles = (0.1 * torch.rand(4) - 0.05).tolist(), []
    while len(angles) < LONGEST and abs(state[0]) < TRACK and abs(state[2]) < TILT:
        angles.append(state[2])
        state = advance(state, 10.0 if policy(torch.tensor(state)) > 0 else -10.0)
    return angles


def train(policy: nn.Module, episodes: int, seed: int) -> Tensor:
    """A row for each step: the episodes so far, and the reward at the start of the step."""
    optimizer, curve = TEKIOptimizer(policy.parameters(), maximize=True, seed=seed), []
    while optimizer.evaluations < episodes:
        used = optimizer.evaluations
        reward = optimizer.step(lambda: float(len(episode(policy))))
        curve.append((used, float(reward)))
    print(f"Method: {optimizer.result().method}, {optimizer.evaluations:,} episodes")
    return torch.tensor(curve)


def draw(curve: Tensor, trials: dict[str, list[list[float]]]) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    learning, angles = figure.subplots(1, 2)
    learning.plot(*curve.T.numpy(), marker=".")
    learning.set(title="Learning curve", xlabel="episodes", ylabel="reward (steps)", ylim=0)
    for colour, (name, episodes) in zip(("C1", "C0"), trials.items(), strict=True):
        lines = [angles.plot(list(map(math.degrees, e)), colour)[0] for e in episodes[:5]]
        lines[0].set_label(name)
    angles.set(title="New episodes", xlabel="step", ylabel="angle of the pole (°)")
    angles.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run few episodes")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    policy = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    trials = {"before training": [episode(policy) for _ in range(20)]}
    curve = train(policy, 150 if arguments.quick else 600, arguments.seed)
    trials["after training"] = [episode(policy) for _ in range(20)]
    for name, episodes in trials.items():
        print(f"Mean reward {name}: {sum(map(len, episodes)) / len(episodes):.1f} of {LONGEST}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "cart_pole.png"
    draw(curve, trials).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
