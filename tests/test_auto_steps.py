"""The default method step by step: learning rates, closures, and the choice of engine."""

import itertools

import numpy as np
import pytest
import torch

from torch_eki import TEKIOptimizer

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(200, 6, generator=RANDOM, dtype=torch.float64)
Y = X.sum(1) + 0.3 * torch.randn(200, generator=RANDOM, dtype=torch.float64)
BEST = torch.linalg.lstsq(X, Y[:, None]).solution[:, 0]


def black_box(u, **options):
    return TEKIOptimizer([u], forward=lambda x: X @ x, observations=Y, seed=0, **options)


def test_the_members_show_the_spread_or_the_ensemble_before_the_first_step():
    u = torch.ones(6, dtype=torch.float64)
    members = black_box(u, spread=0.3, ensemble_size=9).ensemble
    torch.testing.assert_close(members.mean(0), u)
    torch.testing.assert_close(members.std(0, correction=0), 0.3 * u)
    assert black_box(u, ensemble=X[:4]).ensemble.equal(X[:4])


def test_lr_scales_the_step():
    u = BEST + 0.1
    black_box(u, lr=0.25).step()
    torch.testing.assert_close(u, BEST + 0.075)


def test_each_group_moves_at_its_own_rate():
    a, b, c = (part.clone() for part in (BEST + 0.1).split(2))
    groups = [{"params": [a]}, {"params": [b], "lr": 0.5}]
    optimizer = TEKIOptimizer(
        groups, forward=lambda x: X[:, :4] @ x + X[:, 4:] @ BEST[4:], observations=Y
    )
    optimizer.step()
    torch.testing.assert_close(torch.cat([a, b]), torch.cat([BEST[:2], BEST[2:4] + 0.05]))
    groups = [{"params": [a, b]}, {"params": [c], "lr": 0.0}]
    optimizer = TEKIOptimizer(groups, forward=lambda x: X @ x, observations=Y)
    for _ in range(4):
        optimizer.step()
    rest = torch.linalg.lstsq(X[:, :4], (Y - X[:, 4:] @ c)[:, None]).solution[:, 0]
    assert c.equal(BEST[4:] + 0.1)
    torch.testing.assert_close(torch.cat([a, b]), rest)


def test_steps_after_convergence_never_raise_the_loss():
    u = torch.zeros(6, dtype=torch.float64)
    optimizer = black_box(u)
    losses = [float(optimizer.step()) for _ in range(12)]
    assert np.all(np.diff(losses) <= 1e-14 * losses[-1])
    torch.testing.assert_close(u, BEST)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_closure_on_fixed_data_gets_the_exact_ridge_solution(dtype):
    u, x, y = torch.zeros(6, dtype=dtype), X.to(dtype), Y.to(dtype)
    optimizer = TEKIOptimizer([u], weight_decay=20.0, seed=0)
    for _ in range(5):
        optimizer.step(lambda: x @ u - y)
    ridge = torch.linalg.solve(X.T @ X + 20 * torch.eye(6), X.T @ Y)
    atol = 10 * torch.finfo(dtype).eps ** 0.5
    torch.testing.assert_close(u, ridge.to(dtype), atol=atol / 10, rtol=0)


@pytest.mark.parametrize("clamped", [False, True])
def test_small_batches_are_never_fitted_one_by_one(clamped):
    u = BEST.clone()
    optimizer = TEKIOptimizer([u], seed=0)
    errors = []
    # With as many rows as parameters, each batch has an exact fit, and it is far off.
    for rows in itertools.islice(itertools.cycle(torch.arange(198).split(6)), 60):
        optimizer.step(lambda rows=rows: X[rows] @ u - Y[rows])
        if clamped:
            u.mul_(1 - 1e-6)
        errors.append(float((u - BEST).norm()))
    exact = [torch.linalg.solve(X[r], Y[r]) - BEST for r in torch.arange(198).split(6)]
    assert max(errors) < np.median([float(error.norm()) for error in exact])
