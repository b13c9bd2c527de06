"""Input in every form is either read right, or refused with what to change."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds
from torch import distributions as dist

from tests.base_problem import (
    METHODS,
    MINIMUM,
    NOISE,
    A,
    Recorded,
    Y,
    fit,
    linear,
    optimizer,
    tensor,
)
from torch_eki import TEKIOptimizer, solve

every_method = pytest.mark.parametrize("method", METHODS)


def read_only(values):
    values = np.array(values, dtype=float)
    values.flags.writeable = False
    return values


FORMS = {
    "list": list,
    "integers": lambda v: np.array(v, dtype=int),
    "series": pd.Series,
    "nullable": lambda v: pd.Series(v, dtype="Float64"),
    "frame": lambda v: pd.DataFrame({"value": v}),
    "reversed": lambda v: np.array(v[::-1], dtype=float)[::-1],
    "read-only": read_only,
    "float32": np.float32,
    "big-endian": lambda v: np.array(v, dtype=">f8"),
    "column": lambda v: np.asfortranarray(np.array(v, dtype=float)[:, None]),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_in_any_form_are_read_as_clean_floats_and_not_changed(form):
    values = {"x0": [3, 4], "observations": [1, 2, 3], "noise_std": [1, 2, 1], "spread": [1, 2]}
    given = {name: FORMS[form](value) for name, value in values.items()}
    result = fit(**given)
    clean = fit(**{name: np.array(value, dtype=float) for name, value in values.items()})
    assert result.x.dtype == np.float64
    np.testing.assert_array_equal(result.x, clean.x)
    for name, value in values.items():
        assert np.ravel(given[name]).tolist() == value


@every_method
def test_the_users_ensemble_is_neither_changed_nor_kept(method):
    members = tensor(np.random.default_rng(0).normal(size=(6, 2)))
    kept = members.clone()
    first, second = (optimizer(method, ensemble=m, bounds=(-9, 9))[0] for m in (members, kept))
    first.step()
    assert members.equal(kept)
    kept.zero_()
    second.step()
    assert first.ensemble.equal(second.ensemble)


@pytest.mark.parametrize(
    ("start", "kind", "dtype"),
    [
        ({"x0": [0, 0]}, np.ndarray, np.float64),
        ({"x0": None, "ensemble": [[0, 0], [1, 0], [0, 1]]}, np.ndarray, np.float64),
        ({"x0": torch.zeros(2, requires_grad=True)}, torch.Tensor, torch.float32),
        ({"x0": torch.zeros(2, dtype=torch.int64)}, torch.Tensor, torch.float64),
        ({"x0": None}, torch.Tensor, torch.float64),
    ],
)
def test_the_start_decides_what_the_model_and_the_user_get(start, kind, dtype):
    def model(u):
        assert isinstance(u, kind) and u.dtype == dtype and u.shape == (2,)
        return linear(u)

    result = fit(forward=model, **start)
    assert result.failures == 0
    for array in (result.x, result.ensemble, result.std, result.covariance(), result.sample(2)):
        assert isinstance(array, kind) and array.dtype == dtype
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)


@every_method
@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_one_parameter_and_one_output(method, shape):
    result = fit(method, lambda u: np.reshape(2 * u, shape), 3.0, x0=1.0, prior=None)
    assert result.x == pytest.approx([1.5], abs=1e-3)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "stochastic"])
def test_square_shapes_never_broadcast(method):
    a = np.eye(3) + np.tri(3)
    options = {"x0": [1, 1, 1], "prior": None, "batched": True, "ensemble_size": 4}
    result = fit(method, lambda u: (u @ a.T)[..., None], a @ [1, 2, 3], **options)
    np.testing.assert_allclose(result.x, [1, 2, 3], atol=0.01)


def test_observations_with_two_axes_and_noise_for_each_column():
    y = np.stack([Y, Y + 1], axis=1)
    result = solve(lambda u: np.stack([A @ u] * 2, axis=1), y, [0, 0], noise_std=[1e-4, 10])
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "exponential"])
def test_a_million_outputs(method):
    basis = torch.linspace(0, 1, 1_000_000, dtype=torch.float64) ** torch.arange(5)[:, None]
    truth = tensor([1, -2, 3, 0.5, 1])
    opt, u = optimizer(
        method,
        np.ones(5),
        forward=lambda u: u @ basis,
        observations=truth @ basis,
        prior=None,
        batched=True,
        ensemble_size=6,
        lr=1.0 if method == "auto" else 1e6,
    )
    for _ in range(5 if method == "auto" else 1):
        opt.step()
    assert ((u - truth) @ basis).abs().max() < 1e-3


LOPSIDED = np.eye(3) + np.tri(3, k=-1) / 2
REFUSED = [
    ({"noise_std": [0.1, 0.0, 0.1]}, "noise_std must be positive.*index 1"),
    ({"noise_std": -1}, "noise_std must be positive"),
    ({"noise_std": [1, 1]}, r"noise_std.*\(3,\).*\(2,\)"),
    ({"noise_cov": np.eye(3), "noise_std": 1}, "not both"),
    ({"noise_cov": LOPSIDED}, "symmetric"),
    ({"noise_cov": np.ones((3, 3))}, "positive definite"),
    ({"noise_cov": np.eye(2)}, r"\(3, 3\)"),
    ({"noise_cov": np.ones(3)}, "square"),
    ({"observations": [1, np.inf, 3]}, r"observations must be finite.*\[1\]"),
    ({"observations": [np.nan] * 3}, "at least one"),
    ({"observations": ["a", "b", "c"]}, "observations must be a number"),
    ({"x0": [0, 1j]}, "real"),
    ({"observations": None}, "needs observations"),
    ({"x0": [0, np.nan]}, r"x0.*finite.*\[1\]"),
    ({"x0": np.zeros((2, 2))}, "flat vector"),
    ({"x0": []}, "flat vector"),
    ({"x0": None}, "somewhere to start"),
    ({"bounds": (1, 2)}, "inside the bounds"),
    ({"bounds": ([0, 1], [1, 0])}, "low <= high"),
    ({"bounds": [0, 1, 2]}, "pair"),
    ({"bounds": (np.nan, 1)}, "bounds"),
    ({"prior": (0, 1)}, "use bounds"),
    (
        {"prior": dist.TransformedDistribution(dist.Normal(0, 1), dist.AbsTransform())},
        "invertible",
    ),
    ({"prior": dist.Normal(torch.zeros(3), 1.0)}, "cover the 2 parameters"),
    ({"prior": dist.LogNormal(0.0, 1.0)}, "support"),
    ({"prior_weight": 2}, "none was given"),
    ({"ensemble": [[1, 2]]}, "at least 2"),
    ({"ensemble": [[1, 2], [1, 2]]}, "must differ"),
    ({"ensemble": [[1, 2], [3, 4]], "spread": 1}, "already fixes"),
    ({"ensemble_size": 1}, "at least 2"),
    ({"ensemble_size": 2.5}, "whole number"),
    ({"ensemble_size": 10**9}, "GiB.*memory_limit"),
    ({"memory_limit": 100}, "memory_limit"),
    ({"spread": 0}, "spread"),
    ({"spread": [1, -1]}, "spread"),
    ({"spread": [1, 1, 1]}, "spread must be one number or 2"),
    ({"method": "dopri"}, "Did you mean"),
    ({"method": "euler", "inflation": 1}, r"\[0, 1\)"),
    ({"inflation": 0.5}, "does not apply to method='auto'"),
    ({"method": "rk4", "rtol": 0.1}, "rtol does not apply"),
    ({"method": "euler", "regularization": "adaptive"}, "adapts a prior"),
    ({"t_end": 1}, "flow time"),
    ({"discrepancy": 1}, "noise was not given"),
    ({"max_evaluations": 0}, "at least 1"),
    ({"lr": -1}, "lr must be"),
    ({"executor": 4}, "executor must be"),
    ({"noise_sd": 1}, "Did you mean 'noise_std'"),
    ({"p0": [1, 1]}, "as x0"),
    ({"sigma": 1}, "as noise_std"),
    ({"args": (1,)}, "functools.partial"),
    ({"max_nfev": 9}, "as max_evaluations"),
    ({"loss": "huber"}, "likelihood="),
    ({"callback": True}, "callable"),
    ({"checkpoint": True}, "path"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_bad_input_is_refused_before_the_model_runs(change, message):
    model = Recorded()
    with pytest.raises((ValueError, TypeError), match=message):
        solve(model, **({"observations": Y, "x0": [0, 0]} | change))
    assert not model.points


@pytest.mark.parametrize(
    ("model", "batched"),
    [
        (lambda u: linear(u)[:2], False),
        (lambda u: linear(u).sum(), False),
        (lambda u: np.ones(3 if u[0] == 0 else 4), False),
        (lambda u: linear(u)[0], True),
        (lambda u: linear(u)[:, :1], True),
    ],
)
def test_an_output_of_the_wrong_size_is_an_error_and_no_failure(model, batched):
    with pytest.raises(ValueError, match=r"shape.*got"):
        solve(model, Y, [0, 0], noise_std=NOISE, batched=batched, method="exponential")


@pytest.mark.parametrize(
    ("options", "result", "message"),
    [
        ({}, lambda u: None, "must return residuals"),
        ({}, lambda u: (u, u), "loss_fn"),
        ({}, lambda u: u[:0], "empty"),
        ({}, lambda u: u[: 1 + bool(u.any())], "one batch"),
        ({"loss_fn": torch.dot}, lambda u: u, "loss_fn"),
        ({"loss_fn": torch.sub}, lambda u: (u, u), "0-d"),
        ({"noise_std": 1.0}, lambda u: u.sum(), "scalar loss"),
        ({"noise_std": [1, 2, 3]}, lambda u: u, "noise_std"),
        ({"observations": Y}, lambda u: u, "got a closure"),
    ],
)
def test_a_closure_that_does_not_fit_the_options_is_refused(options, result, message):
    u = torch.zeros(2)
    with pytest.raises((ValueError, TypeError), match=message):
        TEKIOptimizer([u], **options).step(lambda: result(u))
    assert not u.any()


def test_ask_and_tell_out_of_turn_or_shape():
    opt, _ = optimizer("exponential", forward=None)
    with pytest.raises(ValueError, match="needs a model"):
        opt.step()
    with pytest.raises(RuntimeError, match="Call ask first"):
        opt.tell([Y])
    outputs = linear(opt.ask())
    with pytest.raises(ValueError, match="one row for each"):
        opt.tell(outputs[1:])
    with pytest.raises(RuntimeError, match="cannot interrupt"):
        opt.step()
    assert opt.tell([None, np.nan, *outputs[2:]]) is None
    assert opt.ask().shape == (2, 2)
    assert opt.tell(outputs[:2]) == pytest.approx(700)
    assert (opt.evaluations, opt.failures) == (len(outputs) + 2, 2)


def test_pandas_gaps_are_missing_data():
    y = pd.DataFrame({"a": Y, "b": [1.5, None, 3.5]}).convert_dtypes()

    def model(u):
        return pd.DataFrame({"a": A @ u, "b": A @ u + 0.5})

    np.testing.assert_allclose(solve(model, y, [0, 0]).x, [1, 2])


@pytest.mark.parametrize("bounds", [(None, [None, 1.5]), Bounds(-9, [np.inf, 1.5])])
def test_other_forms_of_bounds(bounds):
    np.testing.assert_allclose(solve(linear, Y, [0, 0], bounds=bounds).x, [1.25, 1.5])


def test_two_pairs_of_bounds_for_two_parameters_are_questioned():
    with pytest.warns(UserWarning, match="read as lows"):
        solve(linear, Y, [0.5, 1], bounds=[(0, 0.5), (1, 5)])


HUGE = np.broadcast_to(1.0, 10**9)


@pytest.mark.parametrize(
    "change",
    [
        {"x0": HUGE},
        {"x0": {"field": HUGE}},
        {"x0": None, "bounds": (0 * HUGE[0], HUGE)},
        {"x0": None, "prior": dist.Normal(0.0, 1.0).expand([10**9])},
        {"x0": None, "ensemble": np.broadcast_to(1.0, (2, 10**9))},
        {"observations": HUGE},
        {"observations": [HUGE, HUGE]},
    ],
)
def test_a_billion_numbers_are_refused_before_any_copy(change, monkeypatch):
    monkeypatch.setattr(torch, "from_numpy", None)
    with pytest.raises(ValueError, match=r"000,000,00.*memory_limit"):
        solve(linear, **({"observations": Y, "x0": [0, 0]} | change))


def test_the_optimizer_refuses_a_billion_parameters_before_it_reads_them():
    with pytest.raises(ValueError, match=r"1,000,000,000 parameters.*memory_limit"):
        TEKIOptimizer([torch.zeros(1).expand(10**9)])


def test_a_device_without_float64_is_refused():
    class OnApple(torch.Tensor):
        device = torch.device("mps")

    x0 = torch.zeros(2).as_subclass(OnApple)
    for begin in (lambda: solve(linear, Y, x0), lambda: TEKIOptimizer([x0])):
        with pytest.raises(ValueError, match=r"MPS.*Keep them on the CPU"):
            begin()
