"""Find a table's header under whatever stands above it, and compare column names."""

import statistics
from collections.abc import Sequence
from typing import Any

from sb3_vac.inputs.labels import plain
from sb3_vac.tables.cells import is_blank, is_number

_MOST_TITLE_ROWS = 50


def count_expected(row: Sequence[Any], expected: set[str]) -> int:
    return len({plain(cell) for cell in row if isinstance(cell, str)} & expected)


def find_header(rows: Sequence[Sequence[Any]], expected: set[str]) -> int:
    """The position of the header among the first rows, none of which is empty."""
    top = rows[:_MOST_TITLE_ROWS]
    matches = [count_expected(row, expected) for row in top]
    if max(matches) >= 2:
        return matches.index(max(matches))
    filled = [sum(not is_blank(cell) for cell in row) for row in rows[: 2 * _MOST_TITLE_ROWS]]
    usual = statistics.median_high(filled)
    # pandas leaves its index column unnamed.
    return next((i for i in range(len(top)) if filled[i] >= max(usual - 1, min(usual, 2))), 0)


def check_header(where: str, header: Sequence[Any]) -> None:
    cells = [cell for cell in header if not is_blank(cell)]
    numbers = sum(is_number(cell) for cell in cells)
    is_numbering = [str(cell) for cell in cells[:numbers]] == [str(i) for i in range(numbers)]
    if numbers > len(cells) / 2 and (numbers == len(cells) or not is_numbering):
        raise ValueError(f"{where} holds numbers where the columns' names should be. Add a header line.")
