"""Training tasks whose loss has no useful gradient, and test functions of ten variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

TRAINING_ROWS = 1_400
VARIABLES = 10


class ThreeLevels(nn.Linear):
    """A layer whose weights are rounded to −¼, 0 and ¼."""

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, (4 * self.weight).round().clamp(-1, 1) / 4, self.bias)


class Spikes(nn.Module):
    """The firing rates of leaky integrate-and-fire neurons, over four time steps."""

    def forward(self, current: Tensor) -> Tensor:
        voltage = rate = torch.zeros_like(current)
        for _ in range(4):
            voltage = 0.8 * voltage + current
            fired = (voltage > 1).to(current)
            voltage, rate = voltage * (1 - fired), rate + fired / 4
        return rate


def error_rate(outputs: Tensor, labels: Tensor) -> Tensor:
    return (outputs.argmax(1) != labels).float().mean()


def f1_score(outputs: Tensor, labels: Tensor) -> Tensor:
    """For the task of telling the digits 3 and 8 from all others."""
    guessed, true = outputs[:, 0] > 0, (labels == 3) | (labels == 8)
    return 2 * (guessed & true).sum() / (guessed.sum() + true.sum()).clamp_min(1)


@cache
def _digits() -> tuple[Tensor, Tensor]:
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    return ((pixels - pixels.mean(0)) / pixels.std(0).clamp_min(1e-9)).float(), labels


class Training:
    """A network with its first weights, and a stream of closures.

    Attributes:
        calls: the budget.
        widths: the first deviations that CMA-ES tries.
    """

    calls = 10_000
    widths = (0.03, 0.1, 0.3)

    def __init__(self, seed: int, make: Callable[[], nn.Module]) -> None:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.network = make()
        self.rng = np.random.default_rng(seed)

    def closure(self) -> Callable[[], Tensor | float]:
        """For one step, or one generation."""
        raise NotImplementedError

    def score(self) -> float:
        """On data that training has not seen. Higher is better."""
        raise NotImplementedError


class Digits(Training):
    """scikit-learn's digits, standardised. ``size`` is the batch's, or None for all rows."""

    def __init__(
        self,
        seed: int,
        make: Callable[[], nn.Module],
        loss: Callable[[Tensor, Tensor], Tensor],
        size: int | None,
        shortfall: Callable[[Tensor, Tensor], Tensor] = error_rate,
    ) -> None:
        super().__init__(seed, make)
        self.loss, self.size, self.shortfall = loss, size, shortfall
        order = self.rng.permutation(len(_digits()[1]))
        self.pixels, self.labels = (part[order] for part in _digits())

    def batch(self) -> tuple[Tensor, Tensor]:
        if self.size is None:
            return self.pixels[:TRAINING_ROWS], self.labels[:TRAINING_ROWS]
        rows = self.rng.choice(TRAINING_ROWS, self.size, replace=False)
        return self.pixels[rows], self.labels[rows]

    def closure(self) -> Callable[[], Tensor]:
        x, y = self.batch()
        return lambda: self.loss(self.network(x), y)

    @torch.no_grad()
    def score(self) -> float:
        outputs = self.network(self.pixels[TRAINING_ROWS:])
        return 100 * (1 - float(self.shortfall(outputs, self.labels[TRAINING_ROWS:])))


class CartPole(Training):
    """The cart and pole of Barto, Sutton and Anderson (1983). Each call is a new episode."""

    calls = 2_000
    widths = (0.1, 0.3, 1.0)

    def __init__(self, seed: int) -> None:
        super().__init__(seed, lambda: _two_layers(nn.Linear, (4, 16, 1), nn.Tanh()))

    def episode(self) -> int:
        """The steps for which the pole stays up, of at most 200."""
        inner, shift, outer, offset = (p.detach().numpy() for p in self.network.parameters())
        x, speed, angle, spin = self.rng.uniform(-0.05, 0.05, 4).tolist()
        for step in range(1, 200):
            push = outer[0] @ np.tanh(inner @ (x, speed, angle, spin) + shift) + offset[0]
            cos, sin = math.cos(angle), math.sin(angle)
            force = (math.copysign(10, push) + 0.05 * spin**2 * sin) / 1.1
            turn = (9.8 * sin - cos * force) / (2 / 3 - cos**2 / 22)
            x, speed = x + 0.02 * speed, speed + 0.02 * (force - turn * cos / 22)
            angle, spin = angle + 0.02 * spin, spin + 0.02 * turn
            if abs(x) > 2.4 or abs(angle) > math.radians(12):
                return step
        return 200

    def closure(self) -> Callable[[], float]:
        return lambda: -float(self.episode())

    def score(self) -> float:
        return float(np.mean([self.episode() for _ in range(50)]))


def _two_layers(
    layer: type[nn.Linear], sizes: tuple[int, ...], between: nn.Module
) -> nn.Module:
    return nn.Sequential(layer(*sizes[:2]), between, layer(*sizes[1:]))


def _f1_shortfall(outputs: Tensor, labels: Tensor) -> Tensor:
    return 1 - f1_score(outputs, labels)


TASKS: dict[str, Callable[[int], Training]] = {
    "error rate": lambda seed: Digits(seed, lambda: nn.Linear(64, 10), error_rate, 256),
    "three levels": lambda seed: Digits(
        seed, lambda: _two_layers(ThreeLevels, (64, 16, 10), nn.ReLU()), F.cross_entropy, 128
    ),
    "cart-pole": CartPole,
    "spikes": lambda seed: Digits(
        seed, lambda: _two_layers(nn.Linear, (64, 16, 10), Spikes()), F.cross_entropy, 128
    ),
    "F1 score": lambda seed: Digits(
        seed, lambda: nn.Linear(64, 1), _f1_shortfall, None, _f1_shortfall
    ),
}

_GRADES = np.linspace(0, 1, VARIABLES)
# Of ``(m, 10)`` rotated offsets z. Each has its least value, 0, at z = 0.
FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ellipsoid, condition 10⁶": lambda z: z**2 @ 1e6**_GRADES,
    "different powers": lambda z: (np.abs(z) ** (2 + 4 * _GRADES)).sum(1),
    "Rosenbrock": lambda z: (
        100 * ((z[:, :-1] + 1) ** 2 - z[:, 1:] - 1) ** 2 + z[:, :-1] ** 2
    ).sum(1),
    "weighted L1 norm": lambda z: np.abs(z) @ 100**_GRADES,
    "maximum norm": lambda z: np.abs(z).max(1),
    "sharp ridge": lambda z: z[:, 0] ** 2 + 100 * np.linalg.norm(z[:, 1:], axis=1),
    "stepped ellipsoid": lambda z: np.round(z) ** 2 @ 1e3**_GRADES,
    "Rastrigin": lambda z: (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(1),
    "Ackley": lambda z: (
        -20 * np.expm1(-0.2 * np.sqrt((z**2).mean(1)))
        - np.e * np.expm1(np.cos(2 * np.pi * z).mean(1) - 1)
    ),
}


@dataclass
class Rotated:
    """A test function, turned and moved at random, which keeps every value that it gives."""

    function: Callable[[np.ndarray], np.ndarray]
    rotation: np.ndarray
    minimum: np.ndarray
    start: np.ndarray
    values: list[float]

    @classmethod
    def make(cls, name: str, seed: int) -> "Rotated":
        rng = np.random.default_rng(seed)
        rotation = np.linalg.qr(rng.normal(size=(VARIABLES, VARIABLES)))[0]
        minimum, start = rng.uniform(-3, 3, (2, VARIABLES))
        return cls(FUNCTIONS[name], rotation, minimum, start, [])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.function((points - self.minimum) @ self.rotation)
        self.values += values.tolist()
        return values
