"""Fields from a few hundred runs: ``python -m benchmarks.fields``.

The default method runs beside the exact minimiser of Φ and beside ES-MDA (Emerick and
Reynolds, 2013) with Gaspari-Cohn localisation, whose settings are tuned against the truth.
"""

import argparse
import itertools
import math
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks import fields_sizes
from benchmarks.fields_problems import Field, blur, darcy, rays
from torch_eki import MaternPrior, solve

ITERATIONS, RADII = (4, 8), (0.15, 0.3, 0.6, 1.2)
Forward = Callable[[np.ndarray], np.ndarray]
Answer = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Case:
    """A row of the table. ``noise`` is the model's own, as a share of the data's."""

    name: str
    make: Callable[[], Field]
    runs: int = 500
    noise: float = 0.0


CASES = (
    Case("Darcy, 40×40", darcy),
    Case("Blur, 48×48", blur),
    Case("Darcy with model noise", darcy, 800, 0.1),
    Case("Darcy, 28×28, length 0.4", lambda: darcy(28, 0.4)),
    Case("Blur, 40×40, length 0.2, ν = 1.5", lambda: blur(40, 0.2, 1.5)),
    Case("Blur, 40×40, length 0.04", lambda: blur(40, 0.04)),
    Case("Straight rays, 40×40", rays),
)


def noisy(field: Field, share: float, seed: int) -> Forward:
    """The model, with fresh noise in every run."""
    random, size = np.random.default_rng([seed, 1]), share * field.noise_std
    return lambda u: field.forward(u) + size * random.standard_normal(len(size))


def torch_eki(field: Field, case: Case, y: np.ndarray, seed: int) -> Answer:
    """With default settings."""
    prior = MaternPrior((field.side,) * 2, field.length, nu=field.nu, dtype=torch.float64)
    forward = noisy(field, case.noise, seed)
    result = solve(
        lambda u: forward(u.numpy()),
        y,
        prior=prior,
        noise_std=field.noise_std,
        max_evaluations=case.runs,
        seed=seed,
    )
    return result.x.numpy(), result.std.numpy()


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """The taper of Gaspari and Cohn (1999), equation 4.10, which ends at r = 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, far * (r < 2))


def es_mda(
    field: Field, case: Case, y: np.ndarray, seed: int, iterations: int, radius: float
) -> Answer:
    """The mean and deviation of the last ensemble. The Kalman gain is what is tapered."""
    random, forward = np.random.default_rng([seed, 2]), noisy(field, case.noise, seed)
    size, taper = case.runs // iterations, gaspari_cohn(field.distances / radius)
    members = random.standard_normal((size, field.side**2)) @ field.root.T
    for _ in range(iterations):
        residuals = (y - np.array([forward(u) for u in members])) / field.noise_std
        outputs = residuals.mean(0) - residuals
        gram = outputs @ outputs.T + (size - 1) * iterations * np.eye(size)
        gain = outputs.T @ np.linalg.solve(gram, members - members.mean(0))
        residuals += math.sqrt(iterations) * random.standard_normal(residuals.shape)
        members = members + residuals @ (taper * gain)
    return members.mean(0), members.std(0, ddof=1)


def compare(case: Case, seeds: int) -> None:
    """Print a row for each method: the mean over the seeds, and the worst in brackets."""
    field, setting = case.make(), (0, 0.0)
    scores: dict[str, list[tuple[float, ...]]] = {"torch-eki": [], "ES-MDA": []}
    exact = []
    for seed in range(seeds):
        truth, y = field.draw(seed)
        if not seed:
            errors = {
                each: np.linalg.norm(es_mda(field, case, y, seed, *each)[0] - truth)
                for each in itertools.product(ITERATIONS, RADII)
            }
            setting = min(errors, key=errors.__getitem__)
        best, std = field.exact(y)
        error, loss = np.linalg.norm(best - truth), field.loss(best, y)
        exact.append((error / np.linalg.norm(truth), loss))
        answers = torch_eki(field, case, y, seed), es_mda(field, case, y, seed, *setting)
        for rows, (x, deviation) in zip(scores.values(), answers, strict=True):
            off = np.sqrt(np.mean((deviation / std - 1) ** 2))
            rows.append((np.linalg.norm(x - truth) / error, field.loss(x, y) / loss, off))
    error, loss = np.mean(exact, 0)
    print(f"| {case.name}, {case.runs} runs | exact | {error:.3f} | {loss:.0f} | |")
    for name, rows in scores.items():
        mean, worst = np.mean(rows, 0), np.max(rows, 0)
        print(
            f"| | {name} | ×{mean[0]:.3f} ({worst[0]:.3f}) | ×{mean[1]:.2f} ({worst[1]:.2f}) "
            f"| {mean[2]:.0%} ({worst[2]:.0%}) |",
            flush=True,
        )


def block_averages(members: torch.Tensor) -> torch.Tensor:
    """10×10 averages of fields of 256×256 cells."""
    return torch.nn.functional.adaptive_avg_pool2d(members.view(-1, 256, 256), 10).flatten(1)


def large(seeds: int) -> None:
    """Print how a field of 65,536 cells is fitted in 500 runs."""
    print("| seed | RMS residual / noise | truth within 2 std | CPU seconds | peak GiB |")
    print("|---|---|---|---|---|")
    for seed in range(seeds):
        began = time.process_time()
        torch.manual_seed(seed)
        prior = MaternPrior((256, 256), 0.1, dtype=torch.float64)
        truth = prior.sample()
        y = block_averages(truth)[0] + 0.02 * torch.randn(100)
        options = {"noise_std": 0.02, "batched": True, "max_evaluations": 500, "seed": seed}
        result = solve(block_averages, y, prior=prior, **options)
        residual = (block_averages(result.x) - y).square().mean().sqrt() / 0.02
        covered = ((result.x - truth).abs() < 2 * result.std).double().mean()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 2**30 if sys.platform == "darwin" else 2**20
        seconds = time.process_time() - began
        print(f"| {seed} | {residual:.2f} | {covered:.1%} | {seconds:.0f} | {peak:.2f} |")


def accuracy(seeds: int) -> None:
    """Print every case."""
    print("| problem | method | error to the truth | Φ | RMS error of std |")
    print("|---|---|---|---|---|")
    for case in CASES:
        compare(case, seeds)


PARTS = {
    "large": large,
    "accuracy": accuracy,
    "parameters": fields_sizes.parameters,
    "memory": fields_sizes.memory,
    "outputs": fields_sizes.outputs,
}


def main() -> None:
    """Print the tables that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.seeds)
        print(flush=True)


if __name__ == "__main__":
    main()
