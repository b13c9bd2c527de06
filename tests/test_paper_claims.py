"""The paper's lemmas and theorems, on its own Darcy problem."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from benchmarks.paper_reference import first_experiment
from torch_eki import Darcy1D, LaplacianPrior, diagnostics, solve

PRIOR = LaplacianPrior(256, beta=10.0, dtype=torch.float64)
# The paper's κ = 1e-4 delays the asymptotic rates beyond its end time. κ = 1 does not.
PROBLEM = replace(first_experiment(), weight=1.0)
FIRST = PROBLEM.random_members(10, np.random.default_rng(0))
METHODS = ["dopri5", "exponential", "euler"]


@dataclass(frozen=True)
class Path:
    times: np.ndarray
    ensembles: list[np.ndarray]

    def measure(self, diagnostic):
        return np.array([diagnostic(members) for members in self.ensembles])

    def late_slope(self, values, over=None):
        """The power of t, or of ``over``, that ``values`` follow from t = 1e3 on."""
        late = self.times >= 1e3
        over = self.times if over is None else over
        return np.polyfit(np.log(over[late]), np.log(values[late]), 1)[0]


@functools.cache
def follow(method, inflation, weight=1.0):
    seen = []
    solve(
        Darcy1D(),
        PROBLEM.observations,
        ensemble=FIRST,
        batched=True,
        noise_std=0.1,
        prior=PRIOR,
        prior_weight=weight,
        method=method,
        inflation=inflation,
        t_end=1e6,
        callback=lambda progress: seen.append((progress.time, progress.ensemble)),
    )
    times, ensembles = zip(*seen, strict=True)
    return Path(np.array(times), list(ensembles))


@functools.cache
def least_loss():
    return PROBLEM.loss(PROBLEM.span_minimum(FIRST))


def loss_gaps(path):
    return path.measure(lambda members: PROBLEM.loss(members.mean(0))) - least_loss()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("inflation", [0.0, 0.8])
def test_members_stay_in_the_first_affine_span(method, inflation):
    path = follow(method, inflation)
    assert np.linalg.norm(path.ensembles[-1].mean(0) - FIRST.mean(0)) > 0.5
    assert path.measure(lambda u: diagnostics.span_distance(u, FIRST)).max() < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("inflation", "weight"), [(0.0, 1.0), (0.8, 1.0), (0.5, 1e-4)])
def test_the_spread_obeys_its_upper_bound(method, inflation, weight):
    path = follow(method, inflation, weight)
    bound = diagnostics.spread_bound(
        FIRST, path.times, prior=PRIOR, prior_weight=weight, inflation=inflation
    )
    assert bound[-1] < bound[0] / 5
    assert (path.measure(diagnostics.spread) <= bound * (1 + 1e-12)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("inflation", [0.0, 0.8])
def test_the_spread_falls_like_one_over_t(method, inflation):
    path = follow(method, inflation)
    spreads = path.measure(diagnostics.spread)
    assert path.late_slope(spreads) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("inflation", [0.0, 0.8])
def test_the_least_eigenvalue_falls_no_faster_than_one_over_t(inflation):
    path = follow("dopri5", inflation)
    least = path.measure(lambda u: diagnostics.least_eigenvalue(u, FIRST))
    assert path.late_slope(least) == pytest.approx(-1, abs=0.01)
    # The lemma's bound, with the largest slope of G that the members meet as c_lip.
    jacobians = torch.vmap(torch.func.jacrev(Darcy1D()))(
        torch.tensor(np.concatenate([FIRST, *path.ensembles[::4]]))
    )
    lipschitz = float(torch.linalg.matrix_norm(jacobians, 2).max())
    m = 2 * (lipschitz**2 * 100 * diagnostics.spread(FIRST) + 1 / PROBLEM.eigenvalues[-1])
    start = diagnostics.least_eigenvalue(FIRST, FIRST)
    assert (least >= (1 - 1e-12) / ((1 - inflation) * m * path.times + 1 / start)).all()


def test_the_gradient_error_falls_like_the_spread_to_the_power_three_halves():
    path = follow("dopri5", 0.0)
    errors = path.measure(
        lambda u: diagnostics.gradient_error(
            Darcy1D(), PROBLEM.observations, u, noise_std=0.1, batched=True
        )
    )
    slope = path.late_slope(errors, over=path.measure(diagnostics.spread))
    assert slope == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_the_loss_tends_to_the_minimum_over_the_span(method):
    path = follow(method, 0.0)
    gaps = loss_gaps(path)
    assert (gaps > 0).all()
    assert gaps[-1] < 1e-5 * gaps[0]
    assert path.late_slope(gaps) < -0.5


def test_inflation_slows_the_collapse_by_a_constant():
    spreads = np.array(
        [diagnostics.spread(follow("dopri5", rho).ensembles[-1]) for rho in (0.0, 0.25, 0.5)]
    )
    assert spreads / spreads[0] == pytest.approx([1, 1 / 0.75, 1 / 0.5], rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_inflation_speeds_convergence(method):
    gaps = [loss_gaps(follow(method, rho))[-1] for rho in (0.0, 0.25, 0.5)]
    assert gaps[0] > 1.5 * gaps[1] > 1.5**2 * gaps[2]


@pytest.mark.parametrize("inflation", [0.5, 0.8])
def test_the_gradient_error_holds_the_rate_at_one_over_t(inflation):
    # For a linear model the powers would be −1/(1 − ρ), here −2 and −5.
    path = follow("dopri5", inflation)
    assert path.late_slope(loss_gaps(path)) == pytest.approx(-1, abs=0.05)
