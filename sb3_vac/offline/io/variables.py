"""What one column of observations or actions holds, and its values as a schema encodes them."""

import re
import unicodedata
from typing import Any

import numpy as np

from sb3_vac.inputs.labels import natural_order, plain
from sb3_vac.offline.data.schema import Variable, match_labels, show_labels, unknown_label
from sb3_vac.offline.data.transitions import Cells
from sb3_vac.tables import Table
from sb3_vac.tables.cells import is_missing, is_number

_MOST_NAMED_AMOUNTS = 20


def describe(
    table: Table, column: str, is_category: bool, following: str | None = None, is_action: bool = False
) -> Variable:
    if not is_category and table.nested(column, rows=1) is not None:
        return Variable(column, nested=True)
    if not (is_category or is_action) and table.holds_dates(column):
        return Variable(column, is_date=True)
    # The policy answers in the table's words, so a few offers such as "$5" and "$10" stay as they are.
    is_offer = is_action and table.has_units(column) and table.series(column).nunique() <= _MOST_NAMED_AMOUNTS
    if not (is_category or is_offer or table.is_text(column)):
        return Variable(column)
    anywhere = np.ones(len(table), bool)
    labels = table.labels(column, None if is_action else anywhere)[1]
    if not is_category and len(labels) > 20 and sum(map(is_number, labels)) > len(labels) / 2:
        return Variable(column)  # mostly a word for "unknown", which reading it as numbers will name
    if following is not None:  # some states only ever end an episode
        later = table.labels(following, anywhere)[1]
        as_text = any(isinstance(label, str) for label in labels[:1] + later[:1])
        labels = sorted({str(label) if as_text else label for label in labels + later}, key=natural_order)
    numeric = [label for label in labels if re.fullmatch(r"[^\w\s]?\s?-?\d[\d\s.,:/T-]*\D{0,5}", str(label))]
    if not is_category and len(labels) > 20 and len(numeric) > len(labels) / 2:
        raise table.error(
            column,
            int(table.empty(column).argmin()),
            f"holds dates or numbers with units, such as {show_labels(numeric[:2])}. "
            "Make them plain numbers, or list the column in `categories` if they are names.",
        )
    spellings: dict[str, list[Any]] = {}
    for label in labels:
        spellings.setdefault(plain(unicodedata.normalize("NFKC", str(label))).rstrip("."), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        table.notes.append(
            f"In `{column}`, these labels look alike, but were kept apart: {show_labels(alike)}."
        )
    return Variable(column, labels)


def read_variable(table: Table, column: str, variable: Variable, blanks: bool | None = None) -> Any:
    """The column's values as `variable` encodes them.

    :param blanks: whether to allow them. None does if the variable has a value for them.
    """
    blanks = variable.fill is not None if blanks is None else blanks
    if variable.is_date:
        days = table.days(column)
        table.refuse(column, np.isnan(days) & (not blanks), "is empty")
        return days
    if variable.labels is None:
        nested = table.nested(column) if variable.nested else None
        return nested or table.numbers(column, widen=False, blanks=blanks and not variable.nested)
    codes, labels = table.labels(column, np.full(len(table), blanks))
    positions = match_labels(labels, variable.labels)
    unknown = (positions < 0) & np.array([not (blanks and is_missing(label)) for label in labels], bool)
    table.refuse(column, np.append(unknown, False)[codes], unknown_label(variable))
    return np.append(positions, -1)[codes]


def as_given(table: Table, column: str, variable: Variable, values: Any) -> Cells:
    """Values from `read_variable` with their labels, and whole numbers as such."""
    if variable.nested:
        return Cells(np.fromiter(values, object, len(values)))
    if variable.is_date:
        return Cells(table.series(column).to_numpy())
    dtype = table.dtype(column)
    keeps_dtype = isinstance(dtype, np.dtype) and dtype.kind in "biu" and not variable.labels
    if keeps_dtype and not np.isnan(values).any() and (values == (cast := values.astype(dtype))).all():
        values = cast
    return Cells(values, variable.labels)
