"""The small linear problem that most tests share, and its answers in closed form."""

import numpy as np
import torch

from torch_eki import TEKIOptimizer, solve

A = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
Y = A @ [1.0, 2.0]
NOISE = 0.1

FLOWS = ["exponential", "euler", "dopri5"]
METHODS = ["auto", *FLOWS, "stochastic", "posterior"]
# Those that the first release lacked, and so its saved files.
LATER = ["gauss-newton", "subspace", "evolution"]
UNTIMED = ["auto", "posterior", *LATER]
ASKABLE = [method for method in METHODS if method != "dopri5"]


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def linear(u):
    """For one point or a batch, as a tensor or an array."""
    return u @ (torch.as_tensor(A.T).to(u) if isinstance(u, torch.Tensor) else A.T)


def curved(u):
    outputs = linear(u)
    return outputs + 0.05 * outputs**2


def standard_prior(n=2):
    return torch.distributions.Normal(torch.zeros(n, dtype=torch.float64), 1.0)


def posterior(a=A, y=Y, noise_cov=None, mean=None, covariance=None):
    """The mean and covariance of a linear-Gaussian problem."""
    k, n = a.shape
    weight = np.linalg.inv(NOISE**2 * np.eye(k) if noise_cov is None else noise_cov)
    precision = np.linalg.inv(np.eye(n) if covariance is None else covariance)
    result = np.linalg.inv(a.T @ weight @ a + precision)
    pull = precision @ (np.zeros(n) if mean is None else mean)
    return result @ (a.T @ weight @ y + pull), result


MINIMUM = posterior()[0]


def until_done(method):
    """Options with which each method ends within 1e-3 of a minimum, and soon."""
    if method in UNTIMED:
        return {"method": method}
    return {"method": method, "t_end": 1e6} | ({"rtol": 1e-2} if method == "dopri5" else {})


def fit(method="auto", forward=linear, observations=Y, x0=(0.0, 0.0), **options):
    defaults = {"noise_std": NOISE, "prior": standard_prior(), "seed": 0}
    return solve(forward, observations, x0, **(until_done(method) | defaults | options))


def optimizer(method="auto", start=(0.0, 0.0), **options):
    """An optimizer with its parameter, for a black box unless told otherwise."""
    u = tensor(start)
    defaults = {"forward": curved, "observations": Y, "noise_std": NOISE, "seed": 0}
    defaults |= {"prior": standard_prior()} | ({} if method in UNTIMED else {"lr": 0.02})
    return TEKIOptimizer([u], method=method, **(defaults | options)), u


class Recorded:
    """A model that keeps the points that it was given."""

    def __init__(self, function=linear):
        self.function = function
        self.points = []

    def __call__(self, u):
        self.points.append(np.array(u.tolist()))
        return self.function(u)


def fingerprint(opt):
    """Equal for two optimizers if and only if their states are."""
    return opt.state_dict()["state"][0]["checksum"]
