"""pandas labels. Everything is matched by position, so a different order is refused."""

from typing import Any

Labels = tuple[tuple[Any, ...], ...]


def labels_of(value: Any) -> Labels:
    """Those along each axis of a Series or DataFrame, and none for anything else."""
    return tuple(map(tuple, value.axes)) if hasattr(value, "iloc") else ()


def require_order(value: Any, labels: Labels, name: str) -> None:
    """Refuse ``value`` if it has the ``labels`` of the observations in another order."""
    for own in labels_of(value):
        for expected in labels:
            if own not in labels and len(own) == len(expected) and set(own) == set(expected):
                raise ValueError(
                    f"{name} is matched to observations by position, but has their labels "
                    f"in another order: {list(own[:5])} for {list(expected[:5])}. Reindex it."
                )


def names_of(value: Any, name: str, axis: int = 0) -> tuple[Any, ...]:
    """The labels along one axis, as names of parameters. Empty if there are none."""
    axes = labels_of(value)
    if len(axes) <= axis or axes[axis] == tuple(range(len(axes[axis]))):
        return ()
    return axes[axis] if len(set(axes[axis])) == len(axes[axis]) else ()
