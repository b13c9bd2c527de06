"""Darcy2D against SciPy's sparse solve and the Green's function of the square."""

import numpy as np
import pytest
import torch
from scipy.sparse import lil_array
from scipy.sparse.linalg import spsolve

from torch_eki._darcy2d import Darcy2D


def sparse_heads(u, source):
    rows, columns = u.shape
    k, matrix = np.exp(u), lil_array((u.size, u.size))
    for i, j in np.ndindex(u.shape):
        here = i * columns + j
        for a, b in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            aspect = rows / columns if b == j else columns / rows
            if 0 <= a < rows and 0 <= b < columns:
                flow = aspect * 2 * k[i, j] * k[a, b] / (k[i, j] + k[a, b])
                matrix[here, a * columns + b] = -flow
            else:
                flow = aspect * 2 * k[i, j]
            matrix[here, here] += flow
    return spsolve(matrix.tocsr(), np.eye(u.size)[source])


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (6, 9)])
def test_heads_equal_a_sparse_solve(shape):
    u = 2 * np.random.default_rng(0).standard_normal(shape)
    cells = [((j + 0.5) / shape[1], (i + 0.5) / shape[0]) for i, j in np.ndindex(shape)]
    sources = [0, u.size // 3]
    model = Darcy2D(shape, [cells[source] for source in sources], cells)
    expected = np.concatenate([sparse_heads(u, source) for source in sources])
    np.testing.assert_allclose(model(u.ravel()), expected, rtol=1e-9)


def test_a_uniform_medium_gives_the_greens_function():
    wells = np.array([(0.7, 0.8), (0.1, 0.6), (0.996, 0.7)])
    k = np.pi * np.arange(1, 100)[:, None]
    series = np.sin(k * 0.4) * np.sin(k * wells[:, 0]) * 2 / k
    series *= np.sinh(k * 0.3) * np.sinh(k * (1 - wells[:, 1])) / np.sinh(k)
    heads = Darcy2D(64, [(0.4, 0.3)], wells)(torch.full((64 * 64,), np.log(2)))
    np.testing.assert_allclose(heads, series.sum(0) / 2, rtol=2e-3)


def test_batches_keep_their_shape_and_dtype_and_an_overflow_stays_in_its_member():
    u = torch.randn(2, 3, 1600, generator=torch.Generator().manual_seed(0))
    u[0, 1, 7], u[1, 2, 0] = 1e4, torch.nan
    heads = Darcy2D()(u)
    assert (heads.shape, heads.dtype) == ((2, 3, 320), torch.float32)
    assert heads.isnan().any(-1).tolist() == [[False, True, False], [False, False, True]]
    torch.testing.assert_close(heads[1, 0], Darcy2D()(u[1, 0]))
    assert Darcy2D(4)(torch.zeros(0, 16)).shape == (0, 320)


def test_it_is_differentiable():
    u = torch.linspace(-1, 1, 12, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Darcy2D((3, 4), wells=2), u)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Darcy2D()(torch.zeros(40, 40)), "flattened by rows"),
        (lambda: Darcy2D((4, 4, 4)), "rows, columns"),
        (lambda: Darcy2D(sources=[0.5, 0.5]), "pairs"),
        (lambda: Darcy2D(wells=[(0.5, 1.0)]), "inside the unit square"),
        (lambda: Darcy2D(wells=0), "wells must be at least 1"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
