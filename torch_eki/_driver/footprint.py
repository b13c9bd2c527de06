"""The memory that a step needs, checked before it is taken."""

from torch_eki._driver.options import Options

# Before the method has chosen J, a count that none goes below.
_FEWEST_MEMBERS = 4


def require_memory(
    options: Options, n: int, outputs: int, size: int | None = None, itemsize: int = 4
) -> None:
    """Refuse n parameters and K outputs that J members cannot hold within ``memory_limit``."""
    members = size or options.ensemble_size or min(n + 1, _FEWEST_MEMBERS)
    ensemble = members * n * itemsize
    # odeint holds about 20 copies of its state, which θ for each member is part of.
    copies = 20 if options.settings.regularization == "adaptive-members" else 3
    needed = copies * ensemble + 8 * members * (3 * outputs + 4 * min(members, n + outputs))
    if needed > options.memory_limit:
        data = f" and K = {outputs:,} outputs" if outputs > 1 else ""
        cure = (
            "Lower ensemble_size" if members > _FEWEST_MEMBERS else "Make the problem smaller"
        )
        raise ValueError(
            f"With n = {n:,} parameters{data}, a step of {members:,} members takes about "
            f"{needed / 2**30:.3g} GiB, but memory_limit is {options.memory_limit / 2**30:.3g} "
            f"GiB. {cure}, or raise memory_limit (in bytes)."
        )
