"""An engine inside an optimizer's ``state_dict``."""

from typing import Any

from torch_eki._driver.engine import Engine
from torch_eki._driver.groups import check_group
from torch_eki._driver.identity import Identity
from torch_eki._driver.saving import (
    decode_engine,
    encode_engine,
    require_identity,
    require_intact,
    seal,
    unseal,
)
from torch_eki._driver.setup import Setup
from torch_eki._problem.packing import Groups

_NAME = "The state_dict"
# Members are saved for show up to this many numbers. A network's would dwarf its state.
_LARGEST_ENSEMBLE = 2**16


def to_state_dict(engine: Engine, groups: Groups) -> dict[str, Any]:
    """The entry for the first parameter, which holds the state of all."""
    identity = _shapes(groups) | engine.setup.identity
    return seal(identity, encode_engine(engine, _LARGEST_ENSEMBLE))


def from_state_dict(saved: dict[str, Any], engine: Engine, groups: Groups) -> Engine:
    """The engine that a whole ``state_dict`` holds, or a ``ValueError``."""
    setup, state = engine.setup, saved.get("state")
    sealed: Any = state.get(0) if isinstance(state, dict) else None
    require_intact(sealed, _NAME)
    require_identity(sealed, _shapes(groups), _NAME)
    flags, written = (sealed["content"]["snapshot"][name] for name in ("flags", "written"))
    if not setup.packing.describes(groups) or setup.packing.flags != tuple(flags):
        setup = Setup.of(setup.options, groups, tuple(flags))
    if written.dtype != setup.packing.dtype:
        raise ValueError(
            f"{_NAME} is for parameters in {written.dtype}, but these are in "
            f"{setup.packing.dtype}. Load it first, and cast the model afterwards."
        )
    require_identity(sealed, setup.identity, _NAME)
    loaded = decode_engine(unseal(sealed, setup), setup)
    snapshot = loaded.snapshot
    if setup.options.ensemble_size not in (None, snapshot.size):
        raise ValueError(
            f"{_NAME} has {snapshot.size} members, but ensemble_size is "
            f"{setup.options.ensemble_size}. Build the optimizer as it was when saved."
        )
    for group in saved.get("param_groups") or [{}]:
        if missing := {"params", "lr", "spread", "weight_decay"} - set(group):
            raise ValueError(f"{_NAME} has a parameter group without {sorted(missing)}.")
        check_group(dict(group))
    return loaded


def _shapes(groups: Groups) -> Identity:
    shapes = [[list(tensor.shape) for tensor in group["params"]] for group in groups]
    return {"the shapes of the parameters": shapes}
