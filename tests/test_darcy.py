"""Darcy1D against its closed form."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_eki._darcy import Darcy1D
from torch_eki._problem.laplacian import LaplacianPrior


def closed_form(u, sensors):
    """p(s) = ∫₀ˢ (c − t) e^(−u(t)) dt with p(1) = 0, in exact fractions."""
    resistances = [Fraction(math.exp(-value)) for value in u.tolist()]

    def moment(s, power):
        edges = [min(Fraction(i, len(u)), s) ** power for i in range(len(u) + 1)]
        cells = zip(resistances, edges[:-1], edges[1:], strict=True)
        return sum(r * (right - left) for r, left, right in cells) / power

    c = moment(1, 2) / moment(1, 1)
    places = [Fraction(i + 1, sensors + 1) for i in range(sensors)]
    return np.array([float(c * moment(s, 1) - moment(s, 2)) for s in places])


@pytest.mark.parametrize(
    ("cells", "sensors"), [(256, 31), (100, 7), (5, 12), (2, 1), (1, 1), (1, 4)]
)
def test_it_matches_the_closed_form(cells, sensors):
    torch.manual_seed(0)
    members = LaplacianPrior(cells, 10.0, dtype=torch.float64).sample((2,))
    expected = [closed_form(u, sensors) for u in members]
    np.testing.assert_allclose(Darcy1D(cells, sensors)(members), expected, rtol=1e-13)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_no_contrast_costs_digits(dtype, rtol):
    # The paper's first experiment, with its weak prior, takes u beyond 40.
    torch.manual_seed(0)
    hill = 45 * torch.linspace(0, math.pi, 64).sin()
    members = torch.stack([hill, -hill, 12 * torch.randn(64)]).to(dtype)
    pressures = Darcy1D(64, 9)(members)
    assert pressures.dtype == dtype
    expected = [closed_form(u, 9) for u in members]
    np.testing.assert_allclose(pressures, expected, rtol=rtol)


@pytest.mark.parametrize("sensors", [3, 4])
def test_derivatives_equal_differences(sensors):
    torch.manual_seed(0)
    u = torch.randn(2, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Darcy1D(8, sensors), u)
    assert torch.autograd.gradgradcheck(Darcy1D(8, sensors), u)


def test_batches_loops_vmap_and_numpy_agree():
    torch.manual_seed(0)
    model, members = Darcy1D(20, 6), torch.randn(6, 20, dtype=torch.float64)
    expected = torch.stack([model(u) for u in members])
    assert torch.equal(model(members.view(2, 3, 20)), expected.view(2, 3, 6))
    assert torch.equal(torch.vmap(model)(members), expected)
    assert torch.equal(model(members.numpy()), expected)


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e4, -1e4])
def test_a_bad_member_leaves_the_others_alone(value):
    torch.manual_seed(0)
    model, members = Darcy1D(16, 3), torch.randn(5, 16, dtype=torch.float64)
    expected = model(members)
    members[1, 4:9], expected[1] = value, math.nan
    assert_close(model(members), expected, equal_nan=True, rtol=0, atol=0)


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 256\)"):
        Darcy1D()(torch.zeros(255))
    with pytest.raises(ValueError, match="sensors must be at least 1"):
        Darcy1D(sensors=0)
