"""From a table of measurements to a named fit, its profiles and a band.

A drug is absorbed from the gut and cleared from the blood. The measurements are made up.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from torch_eki import plots, profile, solve

# Hours after a dose of 100 mg, mg/l in the blood, and mg passed in the urine so far.
HOURS, BLOOD, URINE = np.array(
    [
        [1, 2, 3, 4, 6, 8, 12, 16, 24],
        [4.41, 3.72, 3.46, 2.71, 2.16, 1.42, 0.88, 0.37, 0.18],
        [4.9, 14.8, 18.2, np.nan, 35.9, 40.1, 51.3, 52.9, 59.4],
    ]
)
DATA = {"blood": BLOOD, "urine": URINE}
UNITS = {"blood": "mg/l", "urine": "mg"}
BOUNDS = {"uptake": (0.5, 100), "removal": (0.01, 0.4), "volume": (1, 100), "renal": (0, 1)}


def model(p: dict[str, float]) -> dict[str, np.ndarray]:
    """The one-compartment model, with a share ``renal`` of the drug leaving by the kidneys."""
    gut = 100 * np.exp(-p["uptake"] * HOURS)
    body = (100 * np.exp(-p["removal"] * HOURS) - gut) / (1 - p["removal"] / p["uptake"])
    return {"blood": body / p["volume"], "urine": p["renal"] * (100 - gut - body)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw fewer samples")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()

    # There is no start, so the box is searched. Each series gets its own noise level.
    problem = {"bounds": BOUNDS, "noise_std": "estimate", "seed": 0}
    fit = solve(model, DATA, **problem)
    intervals = profile(model, DATA, fit.x, **problem)
    print(fit, intervals, sep="\n\n")

    figure, axes = pyplot.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
    draws = fit.sample(50 if arguments.quick else 1000, seed=0)
    shown = {"noise_std": fit.noise_std, "locations": HOURS, "draws": draws, "model": model}
    for name, ax in zip(DATA, axes[:, 0], strict=True):
        plots.plot_fit(DATA, model(fit.x), series=name, ax=ax, **shown)
        ax.set(xlabel="hours", ylabel=f"{name} ({UNITS[name]})")
    plots.plot_profiles(intervals, axes=axes[:, 1:])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := arguments.output / "calibration.png")
    print(f"\nFigure: {path}")
