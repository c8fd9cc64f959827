"""How large a table may be, and in what portions it is read."""

from polopt.runtime.errors import ModelError

# Cells are rows times the widest row. Reading this many takes under 4 GB.
_MOST_ROWS = 10_000_000
_MOST_CELLS = 25_000_000

MOST_SHARED = 100_000
"""The distinct cells that are remembered, so that their repeats can share them."""
ROWS_AT_ONCE = 500
"""Rows are parsed in batches, of fewer lists than would wake the garbage collector."""


def check_size(rows: int, width: int) -> None:
    """Refuse a table that is too large for memory, with some room for headings and comments."""
    if rows > _MOST_ROWS + ROWS_AT_ONCE or rows * width > _MOST_CELLS:
        most = f"{_MOST_ROWS:,} rows and {_MOST_CELLS:,} cells"
        raise ModelError(f"a table holds at most {most}; keep fewer rows or columns")
