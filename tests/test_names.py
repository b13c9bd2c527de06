"""Parameters by name, in logarithms, and from their ranges alone."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from torch import distributions as dist

from torch_eki import TEKIOptimizer, minimize, solve

T = np.linspace(0, 4, 30)
START = {"size": 1.0, "rate": 0.1}
TRUTH = {"size": 2.0, "rate": 0.7}


def decay(p):
    return float(p[0]) * np.exp(-float(p[1]) * T)


def named(p):
    return decay([p["size"], p["rate"]])


Y = decay([2, 0.7])
NOISY = Y + np.random.default_rng(0).normal(0, 0.02, len(T))


def scipy_fit():
    x, covariance = curve_fit(lambda t, *p: decay(p), T, NOISY, [1, 1])
    return x, np.sqrt(np.diag(covariance))


def test_a_dict_names_the_estimate_its_errors_and_its_samples():
    result = solve(named, NOISY, START)
    x, std = scipy_fit()
    assert result.x == pytest.approx(dict(zip(START, x, strict=True)), rel=1e-4)
    assert result.std == pytest.approx(dict(zip(START, std, strict=True)), rel=1e-2)
    assert type(result.x["rate"]) is float
    assert result.sample(5, seed=0)["rate"].shape == (5,)
    assert "rate" in repr(pickle.loads(pickle.dumps(result)))


def test_bounds_and_spread_may_name_only_some():
    result = solve(named, Y, START, bounds={"rate": (0, 0.5)}, spread={"size": 0.3})
    shape = np.exp(-0.5 * T)
    assert result.x == pytest.approx({"size": shape @ Y / (shape @ shape), "rate": 0.5})


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize("batched", [False, True])
def test_named_values_keep_their_shapes_and_their_type(convert, batched):
    truth = np.arange(6.0).reshape(2, 3)

    def model(p):
        assert isinstance(p["grid"], type(convert(truth)))
        return {"grid": p["grid"] + p["shift"][..., None, None], "shift": p["shift"]}

    def flat(p):
        out = model(p)
        grid = np.reshape(np.asarray(out["grid"]), (*np.shape(out["shift"]), 6))
        return np.concatenate([grid, np.asarray(out["shift"])[..., None]], -1)

    x0 = {"shift": 0.5, "grid": convert(np.ones((2, 3)))}
    y = np.append(truth + 2, 2)
    result = solve(flat, y, x0, batched=batched, bounds={"grid": (None, [9, 9, 9])})
    np.testing.assert_allclose(result.x["grid"], truth, atol=1e-6)
    assert float(result.x["shift"]) == pytest.approx(2)


def test_an_ensemble_by_name_can_start_another_fit():
    first = solve(named, Y, START, method="exponential", t_end=1, seed=0)
    result = solve(named, Y, ensemble=first.ensemble)
    assert result.x == pytest.approx(TRUTH)


def test_series_are_matched_by_label_and_the_model_gets_a_plain_array():
    def model(p):
        assert type(p) is np.ndarray
        return decay(p)

    x0, highs = pd.Series(START), pd.Series({"rate": 0.5, "size": 9.0})
    table = pd.DataFrame({"low": 0.0, "high": highs})
    pairs = pd.Series({"rate": (None, 0.5), "size": (0, None)})
    for bounds in ((0, highs), table, pairs, {"rate": (0, 0.5)}):
        result = solve(model, Y, x0, bounds=bounds)
        assert result.x[1] == 0.5 and result.x[0] > 1
        assert "rate" in repr(result)


REFUSED = [
    ({"bounds": {"rat": (0, 1)}}, "'size', 'rate'. Did you mean 'rate'"),
    ({"spread": {"other": 1}}, "spread names 'other'"),
    ({"prior": {"other": dist.Normal(0.0, 1.0)}}, "prior names 'other'"),
    ({"prior": {"rate": (0, 1)}}, r"prior\['rate'\] must be a torch.distributions"),
    ({"log_scale": ["other"]}, "log_scale names 'other'"),
    ({"log_scale": [1]}, "one entry for each"),
    ({"log_scale": [1, 2]}, "mask of True and False"),
    ({"bounds": {"rate": 1}}, r"bounds\['rate'\] must be a pair"),
    ({"bounds": {"rate": (1, 2)}}, "parameter 'rate' is 0.1"),
    ({"bounds": {"rate": (2, 1)}}, "parameter 'rate' has low = 2"),
    ({"bounds": {"rate": (0, [1, 2])}}, "parameter's shape"),
    ({"x0": {"size": 1, "rate": [1, np.nan]}}, r"'rate'\[1\] is nan"),
    ({"x0": {"size": 1, "rate": "fast"}}, r"x0\['rate'\] must be a number"),
    ({"x0": {}}, "empty"),
    ({"x0": [1, 1], "bounds": {"rate": (0, 1)}}, "have no names"),
    ({"x0": [1, 1], "bounds": [(0, 1)] * 3}, "one pair for each of the 2"),
    ({"x0": {"size": 1, "rate": 0}, "log_scale": True}, "'rate', which starts at 0"),
    ({"log_scale": True, "weight_decay": 1}, "weight_decay"),
    ({"x0": None, "bounds": {"size": (0, 1), "rate": (0, None)}}, "'rate' has no x0"),
    ({"x0": None, "bounds": {"rate": (0, 1)}, "log_scale": True}, "one sign"),
    ({"x0": None, "bounds": (0, 1)}, "how many parameters"),
    (
        {"prior": {"rate": dist.Normal(0, 1)}, "method": "euler", "regularization": "adaptive"},
        "prior on every parameter",
    ),
    ({"ensemble": {"size": [1, 2]}}, r"ensemble\['rate'\]"),
    ({"x0": pd.Series(START), "bounds": (0, pd.Series({"a": 1, "b": 1}))}, "names 'a'"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_errors_name_the_parameter(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(named, Y, **({"x0": START} | change))


@pytest.mark.parametrize("log_scale", [True, "rate", ["size", "rate"], [False, True]])
def test_logarithms_change_neither_the_minimum_nor_its_errors(log_scale):
    result = solve(named, NOISY, START, log_scale=log_scale)
    x, std = scipy_fit()
    np.testing.assert_allclose(list(result.x.values()), x, rtol=1e-4)
    np.testing.assert_allclose(list(result.std.values()), std, rtol=1e-2)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(-30, 30), st.sampled_from([-1, 1]))
def test_logarithms_keep_the_sign_in_any_unit(power, sign):
    unit = sign * 10.0**power

    def model(p):
        assert p[0] / unit > 0
        return decay([p[0] / unit, p[1]])

    result = solve(model, Y, [30 * unit, 0.1], log_scale=True)
    np.testing.assert_allclose(result.x, [2 * unit, 0.7], rtol=1e-5)
    assert not result.failures


def test_logarithms_end_exactly_on_a_bound_and_leave_a_fixed_zero_alone():
    bounds = [(0, None), (0.01, 0.3), (0, 0)]
    result = solve(decay, Y, [1, 0.1, 0], bounds=bounds, log_scale=True)
    assert result.x[1:].tolist() == [0.3, 0]


def test_logarithms_leave_the_loss_with_a_prior_unchanged():
    options = {"prior": dist.Normal(1.0, 0.05), "noise_std": 0.1}
    plain, logs = (solve(decay, Y, [1, 1], log_scale=s, **options) for s in (None, True))
    assert logs.loss == pytest.approx(plain.loss)
    np.testing.assert_allclose(logs.x, plain.x, rtol=1e-4)


def test_spread_is_in_natural_units_under_logarithms():
    options = {"method": "exponential", "t_end": 0, "ensemble_size": 50, "seed": 0}
    result = solve(decay, Y, [200, 0.01], spread=[2, 1e-4], log_scale=True, **options)
    np.testing.assert_allclose(result.ensemble.std(0), [2, 1e-4], rtol=0.05)


@pytest.mark.parametrize(
    ("ranges", "kind"),
    [
        ({"bounds": ([0, 0], [10, 5])}, np.ndarray),
        ({"bounds": (0.01, np.array([10, 5]))}, np.ndarray),
        ({"bounds": (0, torch.tensor([10.0, 5.0]))}, torch.Tensor),
        ({"bounds": {"size": (0, 10), "rate": (1e-3, 10)}}, dict),
        ({"prior": dist.Uniform(torch.zeros(2), torch.tensor([10.0, 5.0]))}, torch.Tensor),
        ({"prior": {"size": dist.Uniform(0.0, 9.0)}, "bounds": {"rate": (0, 5)}}, dict),
    ],
)
def test_ranges_stand_in_for_the_start(ranges, kind):
    def model(p):
        assert isinstance(p, kind)
        return named(p) if kind is dict else decay(p)

    result = solve(model, Y, seed=0, **ranges)
    values = list(result.x.values()) if kind is dict else result.x
    np.testing.assert_allclose(values, [2, 0.7], rtol=1e-4)


def test_a_range_over_decades_is_entered_in_logarithms():
    bounds = [(1e-4, 1e2), (-1e3, -1e-1), (1, 9), (0, 100)]
    options = {"bounds": bounds, "method": "exponential", "t_end": 0, "seed": 0}
    members = solve(lambda p: p, np.zeros(4), ensemble_size=99, **options).ensemble
    middle = np.median(members, 0) / [0.1, -10, 5, 50]
    assert (middle > 0.4).all() and (middle < 2.5).all()
    linear = solve(lambda p: p, np.zeros(4), log_scale=False, **options)
    assert linear.x[0] == pytest.approx(50, rel=0.2)


def test_three_pairs_are_one_for_each_parameter():
    bounds = [(0, 5), (0, None), (0, 3)]
    assert solve(lambda p: p, [7, 7, 7], [1, 1, 1], bounds=bounds).x == pytest.approx([5, 7, 3])


def test_two_pairs_are_questioned_only_if_they_can_be_read_both_ways():
    with pytest.warns(UserWarning, match="read as lows") as caught:
        result = solve(lambda p: p, [20, 20], [0.5, 6], bounds=((0, 5), (1, 10)))
    assert result.x.tolist() == [1, 10] and caught[0].filename == __file__
    for bounds in ([(0, 0), (10, 7)], ((0, 1), (1, 10)), ([0, 5], [1, 10])):
        solve(lambda p: p, [20, 20], [0.5, 6], bounds=bounds)


def test_names_and_logarithms_with_an_executor_and_a_checkpoint(tmp_path):
    options = {"log_scale": "rate", "checkpoint": tmp_path / "fit", "seed": 0}
    with ThreadPoolExecutor(2) as pool:
        solve(named, Y, START, max_evaluations=8, executor=pool, **options)
    assert solve(named, Y, START, **options).x == pytest.approx(TRUTH)
    with pytest.raises(ValueError, match="log_scale"):
        solve(named, Y, START, **(options | {"log_scale": None}))
    with pytest.raises(ValueError, match="names"):
        solve(decay, Y, list(START.values()), **options)


def test_minimize_takes_names():
    def bowl(p):
        return np.log(p["a"] / 1e-3) ** 2 + (p["b"] - 2) ** 2

    result = minimize(
        bowl, {"a": 1.0, "b": 0.0}, log_scale="a", bounds={"b": (None, 1)}, seed=0
    )
    assert result.x == pytest.approx({"a": 1e-3, "b": 1}, rel=1e-2)


def test_the_optimizer_matches_the_names_of_a_module():
    layer = torch.nn.Linear(2, 1).double()
    torch.nn.init.zeros_(layer.bias)
    x = torch.tensor([[1.0, 0], [0, 1], [-1, -1]], dtype=torch.float64)
    opt = TEKIOptimizer(layer.named_parameters(), bounds={"bias": (-1, 1)}, seed=0)
    for _ in range(10):
        opt.step(lambda: layer(x) - (3 * x[:, :1] + 5))
    assert layer.bias.item() == 1
    assert layer.weight.flatten().tolist() == pytest.approx([3, 0], abs=1e-4)
