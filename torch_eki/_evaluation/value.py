"""A base for the frozen dataclasses that change in every round."""

from typing import Any, Self


class Value:
    """Offers ``dataclasses.replace`` at a fifth of its cost, which shows in a quick model."""

    def having(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        assert len(vars(new)) == len(vars(self)), changes
        return new
