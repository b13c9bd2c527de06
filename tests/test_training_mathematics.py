"""The expansion of a loss and the trust-region step, against autograd and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.nn import functional as F

from torch_eki._math.losses import CrossEntropy, kink_curvature, quadratic
from torch_eki._math.subproblem import trust_step

LABELS = torch.tensor([0, 2, 1, 2])
quick = settings(derandomize=True, deadline=None, database=None, max_examples=25)


def random(seed, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator).double() for shape in shapes]


@pytest.mark.parametrize(
    "loss",
    [
        CrossEntropy(LABELS, 0.25, torch.float64),
        lambda row: F.cross_entropy(row.view(4, 3), LABELS, label_smoothing=0.1),
        lambda row: F.huber_loss(row, torch.zeros_like(row)),
        lambda row: row.abs().sum(),
        torch.sum,
    ],
)
def test_the_expansion_is_that_of_autograd(loss):
    base, slopes = random(0, 12, (5, 12))
    zero = torch.zeros(5).double()

    def along(w):
        return loss(base + w @ slopes)

    with torch.no_grad():
        gradient, curvature = quadratic(loss, base, slopes)
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(along, zero))
    torch.testing.assert_close(curvature, torch.autograd.functional.hessian(along, zero))


def test_the_gradient_is_right_where_autograd_gives_nan():
    base, slopes, targets = random(0, 12, (5, 12), 12)
    targets[::3] = torch.nan
    gradient, _ = quadratic(lambda row: (row - targets).square().nansum() / 2, base, slopes)
    torch.testing.assert_close(gradient, slopes @ (base - targets).nan_to_num())


def test_a_loss_that_is_not_convex_gets_a_semidefinite_curvature():
    base, slopes = random(0, 12, (5, 12))
    _, curvature = quadratic(lambda row: row.square().log1p().sum(), 5 * base, slopes)
    assert torch.linalg.eigvalsh(curvature).min() > 0


def test_a_loss_without_a_gradient_is_refused():
    with pytest.raises(ValueError, match="differentiable"):
        quadratic(lambda row: (row > 0).double().mean(), *random(0, 12, (5, 12)))


def test_l1_is_weighted_by_about_the_inverse_residual():
    base = torch.tensor([3.0, -0.5, 0.02]).double()
    weights = kink_curvature(lambda row: row.abs().sum(), base, torch.eye(3).double())
    products = weights.diagonal() * base.abs()
    assert products.min() >= 0.25 and products.max() <= 1


@quick
@given(st.integers(0, 10_000), st.integers(0, 6), st.sampled_from([0.01, 1.0, 100.0]))
def test_the_trust_step_is_as_good_as_scipys(seed, rank, radius):
    gradient, root = random(seed, 5, (5, rank))
    g, h = gradient.numpy(), (root @ root.T).numpy()
    x = trust_step(gradient, root @ root.T, radius).numpy()

    def value(x):
        return g @ x + x @ h @ x / 2

    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x / radius**2}
    peer = minimize(value, np.zeros(5), constraints=ball).x
    peer *= min(1, radius / np.linalg.norm(peer))
    assert np.linalg.norm(x) <= 1.05 * radius
    assert value(x) <= value(peer) + 1e-6 * abs(value(peer))


@quick
@given(st.integers(0, 10_000))
def test_a_step_within_limits_stays_there_and_descends(seed):
    gradient, root, sides = random(seed, 5, (5, 5), (2, 5))
    limits = sides.clamp_min(0) * torch.tensor([[-1.0], [1.0]])
    x = trust_step(gradient, root @ root.T, 10.0, limits)
    assert torch.equal(x, x.clamp(*limits))
    descends = torch.where(gradient > 0, limits[0] < 0, limits[1] > 0).any()
    assert (gradient @ x + (x @ root).square().sum() / 2 < 0) == descends
