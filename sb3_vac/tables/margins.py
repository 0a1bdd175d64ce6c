"""What people put around a table: titles above its header, and rows of units and totals."""

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sb3_vac.inputs.text import plain
from sb3_vac.tables import cells
from sb3_vac.tables.cells import is_blank, is_number
from sb3_vac.tables.columns import Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_TITLE_ROWS = 50

_MOST_TOTALS = 3  # a sum, a mean and a count, say
_SAMPLE = 200


def count_expected(row: Sequence[object], expected: set[str]) -> int:
    return len({plain(cell) for cell in row if isinstance(cell, str)} & expected)


def find_header(rows: Sequence[Sequence[object]], expected: set[str]) -> int:
    """The position of the header among the first rows, none of which is empty."""
    top = rows[:_MOST_TITLE_ROWS]
    matches = [count_expected(row, expected) for row in top]
    if max(matches) >= 2:
        return matches.index(max(matches))
    filled = [sum(not is_blank(cell) for cell in row) for row in rows[: 2 * _MOST_TITLE_ROWS]]
    usual = statistics.median_high(filled)
    # pandas leaves its index column unnamed.
    return next((i for i in range(len(top)) if filled[i] >= max(usual - 1, min(usual, 2))), 0)


def check_header(where: str, header: Sequence[object]) -> None:
    cells = [cell for cell in header if not is_blank(cell)]
    numbers = sum(is_number(cell) for cell in cells)
    is_numbering = [str(cell) for cell in cells[:numbers]] == [str(i) for i in range(numbers)]
    if numbers > len(cells) / 2 and (numbers == len(cells) or not is_numbering):
        raise ValueError(f"{where} holds numbers where the columns' names should be. Add a header line.")


def drop_margins(table: Table) -> None:
    """Each row that is left out, or only looks as if it should be, gets a note."""

    def drop(row: int, kind: str) -> None:
        table.notes.append(f"The row of {kind} ({table.where(row)}) was left out.")
        table.keep(np.delete(np.arange(len(table)), row))

    if len(table) > 2 and _holds_units(table):
        drop(0, "units")
    for _ in range(_MOST_TOTALS):
        row = next((row for row in (len(table) - 1, 0) if len(table) > 2 and _holds_totals(table, row)), None)
        if row is None:
            break
        drop(row, "totals")


def _cell(series: "pd.Series", row: int) -> object:
    return None if series.iloc[row : row + 1].isna().all() else series.iloc[row]


def _holds_units(table: Table) -> bool:
    """Whether the first row has no number in any column of numbers, but a word or nothing but dashes."""
    if any(series.dtype.kind in "biuf" and _cell(series, 0) is not None for series in table.unchecked()):
        return False
    tops = []
    for series in table.unchecked():
        below = [cell for cell in series.iloc[1:_SAMPLE].dropna().tolist() if not cells.is_missing(cell)]
        if below and all(map(cells.is_number, below)):
            tops.append(_cell(series, 0))
    if len(tops) < 2 or any(map(cells.is_number, tops)):
        return False
    only_dashes = "-" in tops and all(cells.is_missing(_cell(series, 0)) for series in table.unchecked())
    return only_dashes or not all(map(cells.is_missing, tops))


def _holds_totals(table: Table, row: int) -> bool:
    """A word such as "Total" needs one more sign. Without it, each number must be its column's sum."""
    heading, sums, blanks = None, 0, 0
    for position, series in enumerate(table.unchecked()):
        cell = _cell(series, row)
        if cells.is_blank(cell):
            blanks += 1
        elif position == blanks and cells.is_total(cell) and (series == cell).sum() == 1:
            heading = cell
        elif series.dtype.kind in "iuf" or (heading and cells.is_number(cell)):
            value, others = _numbers(table, series, row)
            margin = max(1e-6 * abs(value), 0.0 if value == round(value) else 0.006)  # totals are rounded
            totals = [others.sum(), others.mean()] if heading and len(others) else [others.sum()]
            telling = value != 0 and np.count_nonzero(others) >= (2 if heading else 5)
            if telling and any(abs(total - value) <= margin for total in totals):
                sums += 1
            elif not heading and (value or others.any()):
                return False
        elif not heading:
            return False
    if heading and not (sums or blanks):
        table.notes.append(
            f"{heading!r} ({table.where(row)}) was read as data. If it heads totals, remove them."
        )
    return bool(sums or blanks) if heading else sums > 1 or bool(sums and blanks)


def _numbers(table: Table, series: "pd.Series", row: int) -> tuple[float, np.ndarray]:
    """One row's number, and those of the other rows."""
    if series.dtype.kind in "iuf":
        values = series.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.array([cells.to_number(cell, table.decimal or ".") for cell in series.tolist()])
    others = np.delete(values, row)
    return float(values[row]) if np.isfinite(values[row]) else 0.0, others[np.isfinite(others)]
