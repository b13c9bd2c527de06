"""solve_tridiagonal against dense solves."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.testing import assert_close

from torch_eki._math.tridiagonal import _solve_block
from torch_eki._tridiagonal import solve_tridiagonal

# torch's own forward-mode rules are loaded through its deprecated compiler.
forward_mode = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def system(m, batch=(), kind="rows", seed=0):
    generator = torch.Generator().manual_seed(seed)
    lower, diagonal, upper, rhs = (
        torch.randn(*batch, size, dtype=torch.float64, generator=generator)
        for size in (m - 1, m, m - 1, m)
    )
    if kind == "hollow":
        diagonal[..., 1::2] = 0
    elif kind != "general":
        before, after = (lower, upper) if kind == "rows" else (upper, lower)
        diagonal += diagonal.sign() * (pad(before.abs(), (1, 0)) + pad(after.abs(), (0, 1)))
    return lower, diagonal, upper, rhs


def dense(lower, diagonal, upper):
    return lower.diag_embed(-1) + diagonal.diag_embed() + upper.diag_embed(1)


def solve_dense(lower, diagonal, upper, rhs):
    return torch.linalg.solve(dense(lower, diagonal, upper), rhs[..., None])[..., 0]


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(
    st.integers(1, 70),
    st.sampled_from([(), (1,), (5,), (2, 3)]),
    st.sampled_from(["rows", "columns", "general", "hollow"]),
    st.integers(0, 1000),
)
def test_the_residual_is_round_off(m, batch, kind, seed):
    *bands, rhs = system(m, batch, kind, seed)
    x = solve_tridiagonal(*bands, rhs)
    residual = (dense(*bands) @ x[..., None])[..., 0] - rhs
    assert (residual.abs().amax(-1) <= 3e-14 * x.abs().amax(-1)).all()


@pytest.mark.parametrize("kind", ["rows", "columns", "general"])
def test_the_path_for_other_devices_gives_the_same(kind):
    bands = system(13, (4,), kind)
    assert_close(_solve_block(torch, *bands), solve_dense(*bands))


def test_a_batch_of_many_blocks_equals_its_members():
    bands = system(3000, (25,))
    alone = [solve_tridiagonal(*(band[i] for band in bands)) for i in range(25)]
    assert torch.equal(solve_tridiagonal(*bands), torch.stack(alone))


def test_columns_may_have_any_units():
    lower, diagonal, upper, rhs = system(9, kind="columns")
    units = 10.0 ** torch.tensor([0, 20, -20, 5, 0, 30, 0, -9, 9]).double()
    x = solve_tridiagonal(lower * units[:-1], diagonal * units, upper * units[1:], rhs)
    assert_close(x * units, solve_dense(lower, diagonal, upper, rhs))


@pytest.mark.parametrize("pivot", [0.0, 1e-20])
def test_a_small_pivot_is_exchanged(pivot):
    x = solve_tridiagonal([1.0], [pivot, 1.0], [1.0], [1.0, 3.0])
    assert x.tolist() == [2.0, 1.0]


def test_shapes_broadcast_and_inputs_are_kept():
    lower, diagonal, upper, rhs = system(6, (2, 3))
    bands = lower[0, 0], diagonal[:, :1], upper[0], rhs[:1]
    before = [band.clone() for band in bands]
    assert_close(solve_tridiagonal(*bands), solve_dense(*bands))
    assert all(map(torch.equal, bands, before))
    assert solve_tridiagonal(*system(6, (0,))).shape == (0, 6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_dtype_is_kept(dtype):
    bands = [band.to(dtype) for band in system(20, (3,))]
    expected = solve_dense(*(band.double() for band in bands))
    assert_close(solve_tridiagonal(*bands), expected.to(dtype))


def test_integers_and_numpy_arrays_are_taken():
    x = solve_tridiagonal([-1, -1], np.full(3, 2), [-1, -1], torch.ones(3))
    assert_close(x, torch.tensor([1.5, 2, 1.5], dtype=torch.float64))


@forward_mode
@pytest.mark.parametrize(("m", "kind"), [(1, "rows"), (5, "rows"), (4, "general")])
def test_derivatives_equal_differences(m, kind):
    *bands, rhs = system(m, (2,), kind)
    inputs = [band.clone().requires_grad_() for band in (*bands, rhs[0])]
    assert torch.autograd.gradcheck(solve_tridiagonal, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve_tridiagonal, inputs)


@forward_mode
def test_it_works_under_function_transforms():
    *bands, rhs = system(7)
    inverse = dense(*bands).inverse()
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(solve_tridiagonal, 3)(*bands, rhs), inverse)
    columns = torch.vmap(solve_tridiagonal, (None, None, None, 1), 1)
    assert_close(columns(*bands, torch.eye(7).double()), inverse)


def test_the_result_may_be_changed_in_place():
    *bands, rhs = system(4)
    x = solve_tridiagonal(*bands, rhs.requires_grad_())
    assert_close(x.mul_(2), 2 * solve_dense(*bands, rhs))


def test_a_singular_system_is_named_or_left_as_nan():
    lower, diagonal, upper, rhs = bands = system(5, (4,))
    expected = solve_dense(*bands)
    lower[2], upper[2], diagonal[2] = -1, -1, torch.tensor([1.0, 2, 2, 2, 1])
    with pytest.raises(torch.linalg.LinAlgError, match=r"index \(2,\) is singular"):
        solve_tridiagonal(*bands)
    expected[2] = torch.nan
    x = solve_tridiagonal(lower, diagonal, upper, rhs, check_errors=False)
    assert_close(x, expected, equal_nan=True)


@pytest.mark.parametrize("band", range(4))
def test_nan_stays_in_its_own_system(band):
    bands = system(8, (5,))
    expected = solve_tridiagonal(*bands)
    bands[band][3, 2] = expected[3] = torch.nan
    assert_close(solve_tridiagonal(*bands), expected, equal_nan=True, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("shapes", "words"),
    [
        ([(4,), (4,), (4,), (4,)], "must have shapes"),
        ([(3,), (4,), (3,), (4, 1)], "must have shapes"),
        ([(), (), (), ()], "must have shapes"),
        ([(2, 3), (3, 4), (3,), (4,)], "must broadcast"),
    ],
)
def test_wrong_shapes_are_refused(shapes, words):
    with pytest.raises(ValueError, match=words):
        solve_tridiagonal(*map(torch.ones, shapes))


def test_complex_numbers_are_refused():
    with pytest.raises(TypeError, match="diagonal must be real"):
        solve_tridiagonal([1.0], torch.ones(2) * 1j, [1.0], [1.0, 1.0])
