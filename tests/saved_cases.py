"""The fits whose files are kept in ``tests/saved``, and the program that writes them.

It uses public names only, so any release can run it. ``python -m tests.saved_cases`` writes
the files that the present format still lacks, and never overwrites one.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.distributions import LogNormal, MultivariateNormal

from tests.base_problem import METHODS, Y, fit, linear, optimizer, tensor
from torch_eki import TEKIOptimizer, solve

FOLDER = Path(__file__).parent / "saved"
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

T = np.linspace(0, 4, 12)
TRUTH = np.array([2.0, 0.7])


def decay(p):
    return float(p[0]) * np.exp(-float(p[1]) * T)


def jittery(p):
    """With noise that is the same whenever the point is."""
    return decay(p) + 1e-3 * np.random.default_rng(np.array(p).view(np.uint32)).normal(size=12)


# decay(TRUTH) + 0.01 * np.sin(7 * T), written out: the saved files hold a checksum of these
# numbers, and the last bit of np.exp depends on the processor.
DATA = np.array(
    [
        *(2.0, 1.5561521347350218, 1.1927913387980493, 0.9417019652088069),
        *(0.7156345966832195, 0.5617356089647699, 0.438470294399233, 0.3280835661154207),
        *(0.2709887274355564, 0.19440535292325883, 0.16003756786177148, 0.12432918313351464),
    ]
)
POSITIVE = LogNormal(tensor([0, 0]), 1.0)
# The keywords of each fit, and the runs after which it was interrupted, if it was.
FITS = {
    "first-round": ({}, 3),
    "mid-round": ({}, 12),
    "noisy": ({"forward": jittery}, 45),
    "wide-start": ({"x0": None, "prior": POSITIVE}, 50),
    "posterior-search": ({"method": "posterior"}, 12),
    "flow-mid-round": ({"method": "exponential", "t_end": 1.0}, 27),
    "finished": ({}, None),
    "finished-held": ({"bounds": ([0, 0.7], [5, 0.7]), "x0": [1.0, 0.7]}, None),
    "finished-noisy": ({"forward": jittery}, None),
    "finished-posterior": ({"method": "posterior", "x0": None, "prior": POSITIVE}, None),
    "finished-flow": ({"method": "exponential", "t_end": 1.0}, None),
}


def fit_decay(name, path, limit=None):
    """The result, or the one so far after ``limit`` runs, and the points that were run."""
    options = {"forward": decay, "x0": [1.0, 1.0]} | FITS[name][0]
    model, points = options.pop("forward"), []

    def forward(p):
        if len(points) == limit:
            raise KeyboardInterrupt
        points.append(p.tolist())
        return model(p)

    try:
        return solve(forward, DATA, noise_std=0.01, seed=0, checkpoint=path, **options), points
    except KeyboardInterrupt as error:
        return error.result, points


def many_parameters(u):
    return u.reshape(5, -1).mean(1) * 10


def fit_many(path, **options):
    """So many parameters that the first release fitted them in random subspaces."""
    x0 = torch.ones(1025)
    return solve(
        many_parameters, np.arange(5.0), x0, ensemble_size=4, seed=0, checkpoint=path, **options
    )


def network(**options):
    """An optimizer, its model, a function that trains on one batch, and the loss on all."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 1))
    x = torch.randn(256, 3)
    y = x[:, :1].sin() + 0.3 * x[:, 1:2] * x[:, 2:]
    opt = TEKIOptimizer(model.parameters(), seed=0, ensemble_size=24, **options)

    def train(step):
        rows = slice(step % 8 * 32, step % 8 * 32 + 32)
        opt.step(lambda: model(x[rows]) - y[rows])

    return opt, model, train, lambda: float((model(x) - y).detach().square().mean())


def correlated_prior():
    places = torch.arange(101.0)
    return MultivariateNormal(0 * places, (-(places - places[:, None]).abs()).exp())


NETWORKS = {
    "plain": dict,
    "correlated": lambda: {"prior": correlated_prior(), "prior_weight": 1e-3},
}
NETWORK_STEPS = 20

# Each method with the rounds that were told before the ask that is pending.
ASKS = [("auto", told) for told in range(6)] + [
    (method, told) for method in ("posterior", "exponential") for told in (0, 2)
]


def asker(method):
    u = tensor([1, 1])
    return TEKIOptimizer([u], method=method, observations=DATA, noise_std=0.01, seed=0), u


def answers(points):
    return tensor([decay(point) for point in points])


def _state_dicts():
    states = {}
    for name, (make, steps) in RUNS.items():
        opt, u, step = make()
        for _ in range(steps):
            step()
        states[name] = _saved(opt) | {"parameters": u}
    return states


def _networks():
    states = {}
    for name, options in NETWORKS.items():
        opt, model, train, loss = network(**options())
        for step in range(NETWORK_STEPS):
            train(step)
        states[name] = _saved(opt) | {
            "model": {k: v.clone() for k, v in model.state_dict().items()},
            "loss": loss(),
        }
        for step in range(NETWORK_STEPS, 3 * NETWORK_STEPS):
            train(step)
        states[name]["later loss"] = loss()
    return states


def _asks():
    states = {}
    for method, told in ASKS:
        opt, _ = asker(method)
        for _ in range(told):
            opt.tell(answers(opt.ask()))
        states[f"{method} {told}"] = {"points": opt.ask()} | _saved(opt)
    return states


def _saved(opt):
    return {
        "optimizer": opt.state_dict(),
        "ensemble": opt.ensemble,
        "evaluations": opt.evaluations,
    }


def _results(version):
    """Write the checkpoints of ``FITS``, and return what each fit gave."""
    results = {}
    for name, (_, limit) in FITS.items():
        result, points = fit_decay(name, _new(f"{version}-{name}.checkpoint"), limit)
        results[name] = _plain(result) | {"points": points}
    results["subspace"] = _plain(
        fit_many(_new(f"{version}-subspace.checkpoint"), max_evaluations=20)
    )
    return results


def _plain(result):
    arrays = {name: getattr(result, name) for name in ("x", "std", "ensemble")}
    names = ("loss", "message", "converged", "history", "evaluations", "rounds")
    return {name: getattr(result, name) for name in names} | {
        name: None if value is None else torch.as_tensor(value)
        for name, value in arrays.items()
    }


def _new(name):
    if (FOLDER / name).exists():
        raise FileExistsError(f"{name} exists, and saved files are never rewritten.")
    return FOLDER / name


def write():
    """The files of the installed release's format."""
    version = optimizer()[0].state_dict()["state"][0]["torch_eki_format"]
    tables = {
        "state-dicts": _state_dicts,
        "networks": _networks,
        "asks": _asks,
        "results": lambda: _results(version),
    }
    for name, make in tables.items():
        if not (path := FOLDER / f"{version}-{name}.pt").exists():
            torch.save(make(), path)
    for name, options in CHECKPOINTS.items():
        budget = {"wide": 45, "auto": 12}.get(name, 30)
        if name == "wide":  # For a linear model, the wide start would be over already.
            options = options | {"forward": lambda u: linear(u**3)}
        if not (path := FOLDER / f"{version}-{name}.checkpoint").exists():
            fit(checkpoint=path, max_evaluations=budget, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write()
