"""Where a warning should point."""

import sys
import traceback


def user_level() -> int:
    """The ``stacklevel`` of the first caller outside this package and torch."""
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe(1)), start=1):
        if frame.f_globals.get("__name__", "").split(".")[0] not in ("torch_eki", "torch"):
            return level
    return 1
