"""Files that released versions saved still open, and their runs go on to the answer.

``python -m tests.test_saved_formats`` writes those of a new format. It never overwrites.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.base_problem import METHODS, MINIMUM, Y, fit, linear, optimizer, tensor
from torch_eki import TEKIOptimizer
from torch_eki._driver.saving import FORMAT

FOLDER = Path(__file__).parent / "saved"
every_format = pytest.mark.parametrize("version", range(1, FORMAT + 1))
CLOSURE = {"forward": None, "observations": None}
FLOW = {"lr": 0.5, "inflation": 0.5}


def noisy(u):
    return linear(u) + 1e-3 * torch.randn(3)


def black_box(method, **options):
    opt, u = optimizer(method, **({"forward": linear} | options))
    return opt, u, opt.step


def training(result, **options):
    opt, u = optimizer(**CLOSURE, **options)
    return opt, u, lambda: opt.step(lambda: result(u, opt.evaluations))


def scalar_in_eight():
    u, rest = tensor([0, 0]), tensor([0] * 6)
    opt = TEKIOptimizer([u, rest], seed=0)

    def loss():
        return (linear(u) - tensor(Y)).square().sum() + (rest - 1).square().sum()

    return opt, u, lambda: opt.step(loss)


def asking():
    opt, u = optimizer("euler", forward=None, **FLOW)
    return opt, u, lambda: (opt.tell(linear(opt.ask())), opt.ask())


# Each with the steps that were taken before saving.
RUNS = {
    "auto, fresh": (lambda: black_box("auto"), 0),
    "auto": (lambda: black_box("auto"), 1),
    "auto, noisy": (lambda: black_box("auto", forward=noisy), 6),
    "auto, closure": (lambda: training(lambda u, _: linear(u) - tensor(Y)), 1),
    "auto, batches": (lambda: training(lambda u, k: linear(u) - tensor(Y) + k % 7 * 1e-4), 6),
    "auto, scalar": (
        lambda: training(
            lambda u, _: 50 * (linear(u) - tensor(Y)).square().sum(), noise_std=None
        ),
        2,
    ),
    "auto, scalar in 8": (scalar_in_eight, 2),
    "exponential": (lambda: black_box("exponential", **FLOW), 2),
    "adaptive": (lambda: black_box("exponential", regularization="adaptive", **FLOW), 2),
    "dopri5": (lambda: black_box("dopri5", rtol=0.01, **FLOW), 1),
    "stochastic": (lambda: black_box("stochastic", lr=0.5), 2),
    "posterior, searching": (lambda: black_box("posterior"), 1),
    "posterior": (lambda: black_box("posterior", ensemble=np.tri(3, 2, -1)), 2),
    "asked": (asking, 2),
}
CHECKPOINTS = {method: {"method": method} for method in METHODS} | {"wide": {"x0": None}}


@every_format
@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict(version, name):
    saved = torch.load(FOLDER / f"{version}-state-dicts.pt", weights_only=True)[name]
    torch.manual_seed(0)
    opt, u, step = RUNS[name][0]()
    u.copy_(saved["parameters"])
    opt.load_state_dict(saved["optimizer"])
    assert opt.evaluations == saved["evaluations"]
    torch.testing.assert_close(opt.ensemble, saved["ensemble"])
    for _ in range(40):
        step()
    np.testing.assert_allclose(u, MINIMUM, atol=0.05)


@every_format
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint(version, name, tmp_path):
    path = shutil.copy(FOLDER / f"{version}-{name}.checkpoint", tmp_path)
    result = fit(checkpoint=path, **CHECKPOINTS[name])
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)


def write():
    states = {}
    for name, (make, steps) in RUNS.items():
        opt, u, step = make()
        for _ in range(steps):
            step()
        states[name] = {
            "optimizer": opt.state_dict(),
            "parameters": u,
            "ensemble": opt.ensemble,
            "evaluations": opt.evaluations,
        }
    with (FOLDER / f"{FORMAT}-state-dicts.pt").open("xb") as file:
        torch.save(states, file)
    for name, options in CHECKPOINTS.items():
        budget = {"wide": 45, "auto": 12}.get(name, 30)
        if name == "wide":  # For a linear model, the wide start would be over already.
            options = options | {"forward": lambda u: linear(u**3)}
        fit(
            checkpoint=FOLDER / f"{FORMAT}-{name}.checkpoint", max_evaluations=budget, **options
        )


if __name__ == "__main__":
    write()
