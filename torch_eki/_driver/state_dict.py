"""An engine inside an optimizer's ``state_dict``."""

from typing import Any

from torch_eki._driver.engine import Engine
from torch_eki._driver.groups import check_group
from torch_eki._driver.identity import Identity, problem_identity
from torch_eki._driver.saving import content, require_identity, seal, unseal
from torch_eki._driver.setup import Setup
from torch_eki._problem.packing import Groups

_NAME = "The state_dict"


def to_state_dict(engine: Engine, groups: Groups) -> dict[str, Any]:
    """The entry for the first parameter, which holds the state of all."""
    return seal(_shapes(groups) | problem_identity(engine.setup), snapshot=engine.snapshot)


def from_state_dict(saved: dict[str, Any], engine: Engine, groups: Groups) -> Engine:
    """The engine that a whole ``state_dict`` holds, or a ``ValueError``."""
    setup, state = engine.setup, saved.get("state")
    body = unseal(state.get(0) if isinstance(state, dict) else None, _NAME)
    require_identity(body, _shapes(groups), _NAME)
    snapshot = content(body, setup.packing.device)["snapshot"]
    if not setup.packing.describes(groups) or setup.packing.flags != snapshot.flags:
        setup = Setup.of(setup.options, groups, snapshot.flags)
    if snapshot.written.dtype != setup.packing.dtype:
        raise ValueError(
            f"{_NAME} is for parameters in {snapshot.written.dtype}, but these are in "
            f"{setup.packing.dtype}. Load it first, and cast the model afterwards."
        )
    require_identity(body, problem_identity(setup), _NAME)
    if setup.options.ensemble_size not in (None, snapshot.size):
        raise ValueError(
            f"{_NAME} has {snapshot.size} members, but ensemble_size is "
            f"{setup.options.ensemble_size}. Build the optimizer as it was when saved."
        )
    for group in saved.get("param_groups") or [{}]:
        if missing := {"params", "lr", "spread", "weight_decay"} - set(group):
            raise ValueError(f"{_NAME} has a parameter group without {sorted(missing)}.")
        check_group(dict(group))
    return Engine(setup, snapshot)


def _shapes(groups: Groups) -> Identity:
    shapes = [[list(tensor.shape) for tensor in group["params"]] for group in groups]
    return {"the shapes of the parameters": shapes}
