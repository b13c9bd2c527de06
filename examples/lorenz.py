"""Calibrate Lorenz's chaotic system of 1963 from averages over time.

Two trajectories of a chaotic model soon differ completely, so they cannot be compared point
by point. Their averages can. These still scatter from run to run, and that scatter is the
noise of the data: its covariance comes from repeated runs at a first estimate.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_eki import Result, solve

TRUTH = np.array([28.0, 8 / 3])
PRIOR = torch.distributions.LogNormal(
    torch.tensor([3.3, 1.2], dtype=torch.float64),
    torch.tensor([0.5, 0.15], dtype=torch.float64),
)
STEP = 0.02


def trajectories(
    parameters: np.ndarray, random: np.random.Generator, time: float
) -> np.ndarray:
    """``(steps, 3, m)`` for ``(m, 2)`` values of (ρ, β), each from a new random state."""
    rho, beta = np.asarray(parameters).T

    def rates(state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - beta * z])

    path = [random.normal([[0], [0], [25]], 1, (3, len(rho)))]
    for _ in range(round(time / STEP)):
        a = rates(path[-1])
        b = rates(path[-1] + STEP / 2 * a)
        c = rates(path[-1] + STEP / 2 * b)
        path.append(path[-1] + STEP / 6 * (a + 2 * b + 2 * c + rates(path[-1] + STEP * c)))
    return np.array(path)


def statistics(path: np.ndarray) -> np.ndarray:
    """``(m, 9)``: the means, variances and covariances over the last 10 units of time."""
    late = path[-round(10 / STEP) :]
    centred = late - late.mean(0)
    moments = (centred[:, [0, 1, 2, 0, 0, 1]] * centred[:, [0, 1, 2, 1, 2, 2]]).mean(0)
    return np.concatenate([late.mean(0), moments]).T


def draw(result: Result, observed: np.ndarray, fitted: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    paths, posterior = figure.subplots(1, 2, width_ratios=(3, 2))
    count = round(10 / STEP)
    for path, label in ((observed, "observed"), (fitted, "a run at the estimate")):
        paths.plot(STEP * np.arange(count), path[-count:, 0, 0], label=label)
    paths.set(xlabel="time", ylabel="x", title="Only the statistics can agree")
    samples = np.asarray(result.sample(500, seed=0))
    posterior.plot(*samples.T, ".", color="0.7", label="posterior draws")
    posterior.plot(*np.asarray(result.x), "o", color="C1", label="estimate")
    posterior.plot(*TRUTH, "k*", markersize=12, label="truth")
    posterior.set(xlabel="ρ", ylabel="β", title=f"The second fit, in {result.evaluations} runs")
    figure.legend(ncols=5, loc="outside lower center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="shorter runs, and fewer")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    time, budget = (15, 120) if arguments.quick else (40, 400)

    def model(parameters: np.ndarray) -> np.ndarray:
        return statistics(trajectories(parameters, random, time))

    observed = trajectories(TRUTH[None], random, time)
    data = statistics(observed)[0]

    # The noise depends on the parameters, which are unknown. So it is measured twice: at a
    # guess, for a first fit, and then at that fit. A covariance needs many more runs than
    # there are statistics.
    estimate = np.array([35.0, 3.0])
    for runs in (budget // 2, budget):
        repeats = model(np.tile(estimate, (200, 1)))
        result = solve(
            model,
            data,
            noise_cov=np.cov(repeats.T),
            prior=PRIOR,
            batched=True,
            max_evaluations=runs,
            seed=arguments.seed,
        )
        estimate = np.asarray(result.x)

    print(f"Method: {result.method}. {result.message}")
    print(f"{'':4}{'truth':>9}{'estimate':>10}{'deviation':>11}")
    for row in zip("ρβ", TRUTH, result.x, result.std, strict=True):
        print("{:4}{:9.4g}{:10.4g}{:11.2g}".format(*row))
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "lorenz.png"
    draw(result, observed, trajectories(estimate[None], random, time)).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
