"""The diagnostics against values worked out another way."""

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal

from benchmarks.paper_reference import first_experiment
from torch_eki import Darcy1D, LaplacianPrior
from torch_eki.diagnostics import (
    gradient_error,
    least_eigenvalue,
    span_distance,
    span_minimum,
    spread,
    spread_bound,
)

# A rectangle in the plane z = 5, with variances 4 and 1.
FIRST = np.array([[2.0, 1, 5], [2, -1, 5], [-2, 1, 5], [-2, -1, 5]])
A = np.array([[1.0, 0, 1], [0, 1, 0], [1, 1, 0], [2, 0, -1]])
Y = np.array([1.0, 2, 3, 4])
STANDARD = Normal(0.0, 1.0)


@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.ndarray.tolist])
def test_values_for_a_rectangle(kind):
    first = kind(FIRST)
    assert spread(first) == pytest.approx(5)
    assert least_eigenvalue(first, first) == pytest.approx(1)
    assert least_eigenvalue(kind(FIRST * [0.1, 1, 1]), first) == pytest.approx(0.04)
    assert least_eigenvalue(kind(FIRST[:2]), first) == 0
    assert span_distance(kind(np.array([[9.0, 9, 5], [0, 7, 2]])), first) == pytest.approx(3)
    assert span_distance(kind(np.zeros(3)), first) == pytest.approx(5)


def test_the_bound_is_the_papers_formula():
    prior = Normal(torch.zeros(3), torch.tensor([1.0, 2.0, 0.5]))
    options = {"prior": prior, "prior_weight": 8.0, "inflation": 0.75}
    assert spread_bound(FIRST, 4, **options) == pytest.approx(1 / (1 + 1 / 5))
    assert spread_bound(FIRST, [0, 8], **options) == pytest.approx([5, 1 / (2 + 1 / 5)])
    assert isinstance(spread_bound(FIRST, torch.ones(2), **options), torch.Tensor)


def test_the_span_does_not_depend_on_units_or_origin():
    random = np.random.default_rng(0)
    flat = random.standard_normal((6, 2)) @ random.standard_normal((2, 5))
    for first in (flat + 1e6, torch.tensor(flat + 100, dtype=torch.float32)):
        expected = np.linalg.eigvalsh(np.cov(flat.T, bias=True))[-2]
        assert least_eigenvalue(first, first) == pytest.approx(expected, rel=1e-3)
    scaled = FIRST * [1e9, 1e-9, 1]
    assert span_distance([0, 1, 5], scaled) < 1e-12


def test_a_transformed_prior_is_measured_in_its_gaussian_coordinates():
    prior, first = LogNormal(0.0, 1.0), np.exp(FIRST)
    assert spread(first, prior=prior) == pytest.approx(5)
    assert span_distance(np.ones(3), first, prior=prior) == pytest.approx(5)
    x, loss = span_minimum(lambda u: A @ np.log(u), Y, first, prior=prior, seed=0)
    expected, least = span_minimum(A.__matmul__, Y, FIRST, prior=STANDARD, seed=0)
    np.testing.assert_allclose(np.log(x), expected, rtol=1e-5)
    assert loss == pytest.approx(least)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_span_minimum_of_a_linear_model(dtype):
    matrix = torch.tensor(A, dtype=dtype)
    x, loss = span_minimum(
        matrix.mv, Y, torch.tensor(FIRST, dtype=dtype), noise_std=0.5, seed=0
    )
    free, squares, *_ = np.linalg.lstsq(A[:, :2], Y - 5 * A[:, 2], rcond=None)
    assert x.dtype == dtype
    np.testing.assert_allclose(x, [*free, 5], rtol=1e-3)
    assert loss == pytest.approx(2 * squares[0], rel=1e-5)


def test_the_span_minimum_on_darcy_equals_scipys():
    problem = first_experiment()
    first = problem.basis_members(5)
    x, loss = span_minimum(
        Darcy1D(),
        problem.observations,
        first,
        noise_std=0.1,
        prior=LaplacianPrior(256, beta=10.0),
        prior_weight=1e-4,
        batched=True,
        seed=0,
    )
    assert isinstance(x, np.ndarray)
    assert loss == pytest.approx(problem.loss(x), rel=1e-9)
    assert loss == pytest.approx(problem.loss(problem.span_minimum(first)), rel=1e-6)


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(RuntimeWarning, match="was not reached"):
        span_minimum(lambda u: np.exp(A @ u / 3), Y, FIRST, max_evaluations=8, seed=0)


def test_the_gradient_error_equals_the_printed_one():
    members = np.random.default_rng(0).standard_normal((5, 3))
    noise = np.diag([1.0, 2, 3, 4]) + 0.5
    outputs = np.tanh(members @ A.T)
    joint = np.cov(members.T, outputs.T, bias=True)
    weighted = np.linalg.solve(noise, (outputs - Y).T).T
    errors = weighted @ joint[3:, :3] - (weighted * (1 - outputs**2)) @ A @ joint[:3, :3]
    expected = np.linalg.norm(errors, axis=1).mean()
    for batched in (False, True):
        with torch.no_grad():
            error = gradient_error(
                lambda u: (u @ torch.tensor(A.T)).tanh(),
                Y,
                members,
                noise_cov=noise,
                batched=batched,
            )
        assert error == pytest.approx(expected)
    assert gradient_error(torch.tensor(A).mv, Y, members, noise_std=0.5) < 1e-12


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: spread(FIRST[0]), ValueError, r"shape \(J, n\)"),
        (lambda: spread(FIRST * np.nan), ValueError, "must be finite"),
        (lambda: spread(FIRST, prior=LogNormal(0.0, 1.0)), ValueError, "Gaussian"),
        (lambda: spread_bound(FIRST, -1, prior=STANDARD), ValueError, "time"),
        (lambda: spread_bound(FIRST, 1, prior=None), TypeError, "prior must be"),
        (lambda: span_distance(FIRST[:, :2], FIRST), ValueError, "same number"),
        (lambda: span_distance(FIRST, np.ones((3, 3))), ValueError, "all equal"),
        (lambda: gradient_error(torch.detach, Y[:3], FIRST), TypeError, "autograd"),
    ],
)
def test_bad_input_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()
