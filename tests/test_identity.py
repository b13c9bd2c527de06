"""A saved fit opens for the same numbers, however a processor rounds them, and no others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eki import solve
from torch_eki._driver.identity import difference, digests


def test_a_checkpoint_opens_with_numbers_that_another_processor_computed(tmp_path):
    t = np.linspace(0, 4, 40)

    def fit(rounded, forward):
        data = rounded(2 * np.exp(-0.7 * t) + 0.01 * np.sin(7 * t))
        data[3] = np.nan
        return solve(
            forward,
            data,
            rounded(np.log([3.0, 2.0])),
            noise_std=rounded(0.01 * np.sqrt(1 + t)),
            bounds=(rounded(np.log([1.1, 1.2])), np.inf),
            checkpoint=tmp_path / "fit.pt",
        )

    first = fit(np.array, lambda p: p[0] * np.exp(-p[1] * t))
    again = fit(lambda x: np.nextafter(x, np.inf), lambda p: pytest.fail("It ran again."))
    assert again.converged
    np.testing.assert_allclose(again.x, first.x, rtol=1e-14)


@settings(deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(3, 5000), st.integers(-30, 30))
def test_rounding_is_no_difference_but_any_change_to_one_entry_is(seed, size, exponent):
    rng = np.random.default_rng(seed)
    values = rng.choice([-1, 1], size) * 10.0 ** (exponent + rng.uniform(-3, 3, size))
    values[-1] = np.inf
    saved = digests(data=values)
    rounded = values * (1 + rng.integers(-4, 5, size) * np.finfo(float).eps)
    assert difference(saved, digests(data=rounded)) is None

    place = rng.integers(size - 1)
    entry = values[place]
    others = [np.append(values, 0), np.append(values[:-1], -np.inf), np.roll(values, 1)]
    for other in (entry * (1 + 1e-6), -entry, 0, np.nan, np.inf):
        others.append(np.where(np.arange(size) == place, other, values))
    for other in others:
        assert difference(saved, digests(data=other)) == "data"
