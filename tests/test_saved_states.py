"""States are saved under their kind and version, and start again if those no longer fit.

``python -m tests.test_saved_states`` pins the fields of each new kind and version.
"""

import io
import json
from dataclasses import dataclass, is_dataclass
from typing import get_args

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from torch import Tensor

from tests.base_problem import MINIMUM, Recorded, curved, fit, linear, optimizer
from tests.saved_cases import FOLDER, RUNS
from torch_eki._driver.encoding import Outdated, annotations, decode_state, encode
from torch_eki._driver.saving import seal
from torch_eki._methods.protocol import State

PINS = FOLDER / "fields.json"


def field_names(cls):
    """Those of its parts too. A state inside it has its own kind and version."""
    return {name: part_names(hint) for name, hint in sorted(annotations(cls).items())}


def part_names(hint):
    if is_dataclass(hint):
        return (
            [] if getattr(hint, "kind", "") and issubclass(hint, State) else [field_names(hint)]
        )
    return [names for option in get_args(hint) for names in part_names(option)]


def present_fields():
    own = [cls for cls in State.kinds.values() if cls.__module__.startswith("torch_eki")]
    return {f"{cls.kind} {cls.version}": field_names(cls) for cls in own}


def test_a_state_with_other_fields_has_another_version():
    present = present_fields()
    if not PINS.exists():
        pytest.skip("no fields have been pinned")
    pinned = json.loads(PINS.read_text())
    for name, names in present.items():
        assert name in pinned, f"Pin {name!r} with python -m tests.test_saved_states."
        assert names == pinned[name], f"The fields of {name!r} changed: raise its version."


def test_every_state_that_can_advance_has_a_kind_of_its_own():
    classes = [State]
    for cls in classes:
        classes += [
            sub for sub in cls.__subclasses__() if sub.__module__.startswith("torch_eki")
        ]
    last = [
        cls for cls in classes if not any(o is not cls and issubclass(o, cls) for o in classes)
    ]
    advancing = [cls for cls in last if cls.advance is not State.advance]
    assert advancing
    assert [cls for cls in advancing if State.kinds.get(cls.kind) is not cls] == []


@dataclass(frozen=True)
class Leaf:
    array: np.ndarray
    number: float | None


@dataclass(frozen=True)
class Other:
    tensor: Tensor


@dataclass(frozen=True)
class Tree(State, kind="test/tree", version=3):
    leaves: tuple[Leaf, ...]
    pair: tuple[int, Leaf | Other | None]
    inner: State | None = None


leaves = st.builds(
    Leaf,
    arrays.arrays(
        st.sampled_from([np.float32, np.float64, np.int64, np.bool_]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    ).map(lambda array: array.T),
    st.none() | st.floats() | st.floats().map(np.float64),
)
pairs = st.tuples(st.integers(), st.none() | leaves | st.just(Other(torch.eye(2))))
trees = st.deferred(
    lambda: st.builds(Tree, st.lists(leaves, max_size=2).map(tuple), pairs, st.none() | trees)
)


def assert_equal(one, other):
    if is_dataclass(one):
        assert type(one) is type(other)
        one, other = tuple(vars(one).values()), tuple(vars(other).values())
    if isinstance(one, tuple):
        assert isinstance(other, tuple)
        for pair in zip(one, other, strict=True):
            assert_equal(*pair)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(other, one, strict=True)
        assert isinstance(other, np.ndarray)
        assert other.flags.f_contiguous == one.flags.f_contiguous
    else:
        np.testing.assert_equal(np.asarray(other), np.asarray(one))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(trees)
def test_a_state_comes_back_from_a_file_that_names_no_class(tree):
    file = io.BytesIO()
    torch.save(encode(tree), file)
    assert b"Leaf" not in file.getvalue() and b"Tree" not in file.getvalue()
    file.seek(0)
    assert_equal(tree, decode_state(torch.load(file, weights_only=True), torch.device("cpu")))


def test_other_fields_deep_inside_make_a_state_outdated():
    saved = encode(Tree((), (0, None), Tree((Leaf(np.ones(1), None),), (0, None))))
    del saved["inner"]["leaves"][0]["number"]
    with pytest.raises(Outdated):
        decode_state(saved, torch.device("cpu"))


@pytest.mark.parametrize("name", RUNS)
def test_every_state_of_this_release_is_rebuilt_rather_than_started_again(name):
    make, steps = RUNS[name]
    opt, _, step = make()
    for _ in range(steps + 1):
        saved, other = opt.state_dict(), make()[0]
        other.load_state_dict(saved)
        assert other.state_dict()["state"][0]["checksum"] == saved["state"][0]["checksum"]
        step()


CHANGES = [{"kind": "gone"}, {"version": 0}, {"field of the past": 1.0}]


def outdated(sealed, change):
    sealed["content"]["snapshot"]["state"] |= change
    return seal(sealed["identity"], sealed["content"])


def outdate(path, change):
    torch.save(outdated(torch.load(path), change), path)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", ["auto", "posterior", "exponential"])
def test_an_outdated_state_goes_on_from_its_estimate(method, change, tmp_path):
    path, model = tmp_path / "fit.pt", Recorded(curved)
    first = fit(method, model, checkpoint=path, callback=lambda state: state.step == 1)
    outdate(path, change)
    result = fit(method, model, checkpoint=path)
    assert result.history[0] == first.history[0]
    assert result.history[-1]["loss"] <= first.loss
    assert result.evaluations == len(model.points)
    np.testing.assert_allclose(result.x, fit(method, curved).x, atol=2e-3)


@pytest.mark.parametrize("method", ["auto", "posterior", "exponential"])
def test_an_outdated_finished_fit_is_returned_as_it_was(method, tmp_path):
    path, model = tmp_path / "fit.pt", Recorded(curved)
    first = fit(method, curved, checkpoint=path)
    outdate(path, CHANGES[0])
    result = fit(method, model, checkpoint=path)
    assert not model.points
    for name in ("x", "loss", "std", "ensemble", "message", "history", "status", "method"):
        np.testing.assert_equal(getattr(result, name), getattr(first, name))


def test_an_outdated_state_asks_for_the_same_points_and_counts_them():
    source, _ = optimizer(forward=None)
    source.tell(linear(source.ask()))
    points, saved = source.ask(), source.state_dict()
    saved["state"][0] = outdated(saved["state"][0], CHANGES[0])
    opt, u = optimizer(forward=None)
    opt.load_state_dict(saved)
    assert opt.ask().equal(points)
    paid = opt.evaluations
    while not opt.finished:
        paid += len(points := opt.ask())
        opt.tell(linear(points))
    assert opt.evaluations == paid
    np.testing.assert_allclose(u, MINIMUM, atol=1e-6)


def test_a_file_from_before_a_history_column_or_an_identity_entry_opens(tmp_path):
    path = tmp_path / "fit.pt"
    first = fit(checkpoint=path)
    saved = torch.load(path)
    del saved["content"]["history"]["spread"], saved["identity"]["bounds digest"]
    del saved["content"]["snapshot"]["tally"]["wasted"]
    torch.save(seal(saved["identity"], saved["content"]), path)
    with pytest.raises(ValueError, match="differs in bounds"):
        fit(checkpoint=path, bounds=(-9, 9))
    result = fit(checkpoint=path)
    assert np.isnan(result.history[0]["spread"])
    assert result.history[0]["loss"] == first.history[0]["loss"]


if __name__ == "__main__":
    pinned = json.loads(PINS.read_text()) if PINS.exists() else {}
    rows = sorted((present_fields() | pinned).items())
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(names)}" for name, names in rows)
    PINS.write_text(f"{{\n{lines}\n}}\n")
