"""The default method on black boxes: hard starts, noise, bounds and honest verdicts."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares, lsq_linear

from torch_eki import TEKIOptimizer, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*fail")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)

TIMES = np.linspace(0, 5, 30)
ONES = np.ones(3)
TIGHT = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)


def decay(x):
    with np.errstate(all="ignore"):
        return x[0] * np.exp(-x[1] * TIMES) + x[2]


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


Y = decay([3, 1.3, 0.5]) + 0.05 * np.random.default_rng(0).normal(size=30)
BEST = least_squares(lambda x: decay(x) - Y, ONES, "cs", **TIGHT).x


def fit(forward=decay, y=Y, x0=ONES, **options):
    return solve(forward, y, x0, **{"seed": 0} | options)


def assert_found(result, expected=BEST, atol=1e-6):
    assert result.converged, result.message
    np.testing.assert_allclose(result.x, expected, atol=atol, rtol=0)


def triples(elements):
    return st.tuples(elements, elements, elements).map(np.array)


@seeded
@given(triples(st.floats(-8, 8)), st.floats(-20, 20))
def test_units_change_neither_the_answer_nor_the_cost(exponents, output):
    units, factor = 10**exponents, 10**output
    result = fit(lambda x: factor * decay(x / units), factor * Y, units)
    np.testing.assert_allclose(result.x / units, BEST, atol=1e-7)
    assert result.evaluations == fit().evaluations


@seeded
@given(triples(st.floats(-1e6, 1e6)), st.floats(-1e6, 1e6))
def test_the_origin_does_not_change_the_answer(shift, level):
    result = fit(lambda x: decay(x - shift) + level, Y + level, ONES + shift)
    assert_found(result, BEST + shift, 3e-5)


@seeded
@given(st.integers(0, 1000))
def test_rescaling_each_output_with_its_noise_changes_nothing(seed):
    factors = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(Y))
    assert_found(fit(lambda x: factors * decay(x), factors * Y, noise_std=factors))


@pytest.mark.parametrize("size", [0, 1e-300, 1e-12, 1e-4])
def test_a_start_at_or_near_zero(size):
    assert_found(fit(x0=size * ONES))


@pytest.mark.parametrize("units", [[1e-8, 1e8, 1], [1e8, 1e-8, 1]])
def test_a_start_at_zero_tells_nothing_of_the_units(units):
    result = fit(lambda x: decay(x / units), x0=0 * ONES)
    np.testing.assert_allclose(result.x / units, BEST, atol=1e-6)


def test_an_optimal_start_is_recognised_at_once():
    result = fit(x0=BEST)
    assert_found(result)
    assert result.rounds <= 2


def test_a_saddle_with_no_slope_at_all_is_left():
    result = fit(lambda x: x[0] * x[1] * TIMES + x[2], 2 * TIMES + 1, 0 * ONES)
    assert result.converged
    assert result.x[0] * result.x[1] == pytest.approx(2)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


# The least sums of squares are Moré, Garbow and Hillstrom's.
@pytest.mark.parametrize(
    ("model", "start", "least", "budget"),
    [
        (rosenbrock, [-1.2, 1], 0, 60),
        (powell_singular, [3, -1, 0, 1], 0, 250),
        (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0, 100),
        (brown_dennis, [25, 5, -5, -1], 85822.2, 200),
        (jennrich_sampson, [0.3, 0.4], 124.362, 150),
        (lambda x: (x - 1) ** 2, [3], 0, 100),
        (lambda x: (x - 1) ** 2 + 1, [3], 1, 100),
    ],
)
def test_zero_large_and_singular_residuals(model, start, least, budget):
    zeros = np.zeros(len(model(np.array(start))))
    result = fit(model, zeros, start, max_evaluations=budget)
    assert result.converged, result.message
    assert 2 * result.loss == pytest.approx(least, rel=1e-5, abs=1e-20)


def test_standard_errors_are_those_of_curve_fit():
    for sigma in (None, np.linspace(0.02, 0.1, 30)):
        _, expected = curve_fit(
            lambda _, *x: decay(x), TIMES, Y, ONES, sigma, absolute_sigma=sigma is not None
        )
        std = fit(noise_std=sigma).std
        np.testing.assert_allclose(std, np.diag(expected) ** 0.5, rtol=1e-3)


def test_only_the_undetermined_parameters_have_infinite_errors():
    result = fit(lambda x: decay([x[0], x[1] + x[3], x[2]]), x0=np.ones(5))
    assert result.converged
    assert result.x[1] + result.x[3] == pytest.approx(BEST[1])
    assert result.x[4] == 1
    assert np.isinf(result.std).tolist() == [False, True, False, True, True]
    np.testing.assert_allclose(result.std[[0, 2]], fit().std[[0, 2]], rtol=1e-3)


def test_a_weak_prior_decides_what_precise_data_leave_open():
    prior = torch.distributions.Normal(torch.zeros(2, dtype=torch.float64), 1.0)
    result = fit(lambda x: x[:1] + x[1:], [2], [3, 0], noise_std=1e-8, prior=prior)
    assert_found(result, [1, 1])
    np.testing.assert_allclose(result.std, 0.5**0.5, rtol=1e-4)


@pytest.mark.parametrize(("digits", "atol"), [(3, 5e-3), (4, 1e-3), (6, 1e-5)])
def test_printed_outputs(digits, atol):
    result = fit(lambda x: [float(f"{v:.{digits}g}") for v in decay(x)])
    assert_found(result, atol=atol)


def test_float32_parameters_or_outputs_declared_or_not():
    assert_found(fit(lambda x: decay(x).astype("float32")), atol=1e-4)
    assert_found(fit(lambda x: decay(x.astype("float32"))), atol=1e-4)
    result = fit(lambda x: decay(x.numpy()), x0=torch.ones(3))
    assert_found(result, atol=1e-4)
    assert result.x.dtype == torch.float32


@pytest.mark.parametrize("level", [1e-6, 1e-2, 0.1])
@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_model_is_averaged_until_its_noise_does_not_matter(level, seed):
    random = np.random.default_rng(seed)
    result = fit(lambda x: decay(x) + level * random.normal(size=30), seed=seed)
    assert result.converged
    assert np.sqrt(np.mean((decay(result.x) - decay(BEST)) ** 2)) < max(0.3 * level, 1e-5)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    "bounds", [([0, 0, 0.7], [9, 9, 9]), ([0, 0, 0.7], [2, 1, 9]), ([1, 1, 0], [9, 1, 1])]
)
def test_the_minimum_on_a_bound_is_reached_from_inside(bounds, noise):
    low, high = map(np.array, bounds)
    random = np.random.default_rng(0)

    def forward(x):
        calls.append(x.copy())
        return decay(x) + noise * random.normal(size=30)

    calls = []
    best = least_squares(lambda x: decay(x) - Y, ONES, "cs", (low, high + 1e-12), **TIGHT)
    assert_found(fit(forward, bounds=bounds), best.x, 1e-6 + 10 * noise)
    assert np.all((low <= calls) & (calls <= high))


@seeded
@given(st.integers(0, 1000), st.integers(1, 30))
def test_bounded_linear_problems_agree_with_scipy(seed, n):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(n + 5, n)) + random.normal(size=(n + 5, 1))
    y = 3 * random.normal(size=n + 5)
    best = lsq_linear(matrix, y, (0, 0.5), method="bvls", tol=1e-14).x
    assert_found(fit(lambda x: matrix @ x, y, np.zeros(n), bounds=(0, 0.5)), best)


def test_a_zero_spread_holds_a_parameter():
    result = fit(spread=[1, 0, 1])
    design = np.stack([np.exp(-TIMES), np.ones(30)], 1)
    amplitude, level = np.linalg.lstsq(design, Y, rcond=None)[0]
    assert_found(result, [amplitude, 1, level])
    assert result.std[1] == 0


@pytest.mark.parametrize("size", [2, 3, 4, 32])
def test_no_round_is_larger_than_the_ensemble(size):
    def forward(members):
        sizes.append(len(members))
        return np.array([decay(x) for x in members])

    sizes = []
    result = fit(forward, batched=True, ensemble_size=size)
    assert_found(result)
    assert result.ensemble.shape == (size, 3)
    assert max(sizes) == size


@pytest.mark.parametrize("seed", range(10))
def test_a_fifth_of_all_runs_fail_in_four_ways(seed):
    random = np.random.default_rng(seed)

    def forward(x):
        way = random.integers(20)
        if way == 3:
            raise RuntimeError("the simulator crashed")
        return decay(x) + ([np.nan, np.inf, 1e19][way] if way < 3 else 0)

    assert_found(fit(forward, seed=seed))


def test_a_region_of_failure_is_skirted():
    result = fit(lambda x: rosenbrock(x) * (1 if x[1] > -0.1 else np.nan), [0, 0], [-1.2, 1])
    assert_found(result, [1, 1])


def test_a_minimum_beyond_the_domain_is_a_stall_at_its_edge():
    result = fit(lambda x: decay(x) * (1 if x[2] > 0.7 else np.nan))
    assert not result.converged
    assert "fails just beyond" in result.message
    assert result.x[2] == pytest.approx(0.7, abs=1e-4)


def test_a_minimum_at_infinity_is_not_called_converged():
    assert not fit(np.exp, [-1], [1.0]).converged


def test_the_state_does_not_hold_a_large_jacobian():
    times = torch.linspace(0, 1, 200_000, dtype=torch.float64)
    powers = times[:, None] ** torch.arange(5)
    u = torch.ones(5, dtype=torch.float64)
    optimizer = TEKIOptimizer(
        [u], forward=lambda x: (powers @ x).sin(), observations=(0.9 * powers.sum(1)).sin()
    )

    def entries(value):
        if isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list | tuple):
            return sum(map(entries, value))
        return value.numel() if isinstance(value, torch.Tensor) else 0

    for _ in range(6):
        optimizer.step()
        assert entries(optimizer.state_dict()) < 1.1 * len(times)
    np.testing.assert_allclose(u, 0.9, atol=1e-6)


def test_a_plateau_that_noise_hides_is_not_called_a_minimum():
    t = np.arange(1, 21) / 2

    def mean(p):
        return p[2] * np.exp(-p[1] * t) + p[0] / p[1] * (1 - np.exp(-p[1] * t))

    y = mean([40, 0.4, 300.0]) + np.random.default_rng(1).normal(0, 2, 20)
    random = np.random.default_rng(7)
    result = solve(
        lambda p: mean(p) + np.sqrt(mean(p) / 500) * random.normal(size=20),
        y,
        [1, 1, 1],
        noise_std=2,
        bounds=([0, 1e-3, 0], [1e3, 10, 1e4]),
        seed=7,
    )
    assert result.converged == (result.loss < 100)
