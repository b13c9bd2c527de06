"""The printed table of parameters."""

from collections.abc import Sequence

# A table of up to this many rows is printed whole, and a longer one is cut to the other.
MOST_ROWS = 60
FIRST_ROWS = 10
_NAME_WIDTH = 12


def shown_rows(count: int) -> int:
    """How many of ``count`` parameters are printed."""
    return count if count <= MOST_ROWS else FIRST_ROWS


def table(rows: Sequence[Sequence[str]], count: int = 0) -> list[str]:
    """Indented lines with the cells aligned, and a last one if ``count`` rows were due."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[0] = max(widths[0], _NAME_WIDTH)
    lines = [
        "  " + " ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True) if w)
        for row in rows
    ]
    rest = [f"  and {count - len(rows)} more"] if count > len(rows) else []
    return [line.rstrip() for line in lines] + rest
