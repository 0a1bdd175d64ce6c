"""Blank observations: what stands in for them, and what the user is told."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data.schema import BLANK, Variable, entries

# Labels that pandas.read_csv turns into blanks.
_READ_AS_BLANK = ("None", "NA", "N/A", "n/a", "NULL", "null")
_MOST_LISTED = 12


def with_fill(variable: Variable, sides: Sequence[Any], is_state: bool = False) -> Variable:
    """A number's stand-in is its median, and a label's the commonest. Blanks seen now get a flag or a label.

    :param sides: the column's values and, if the log has them, its next values
    :param is_state: the numbers name states, among which a median means nothing
    """
    if variable.nested:
        return variable
    blanks = [variable.blanks(values) for values in sides]
    has_blanks = any(each.any() for each in blanks)
    given = sides[0][~blanks[0]] if has_blanks else sides[0]
    if len(given) == 0:
        raise ValueError(f"`{variable.name}` is blank in every row. Leave it out of the observations.")
    if not variable.labels:
        if is_state:
            distinct, counts = np.unique(given, return_counts=True)
            return variable._replace(fill=float(distinct[counts.argmax()]), flagged=has_blanks)
        middle = (len(given) - 1) // 2
        return variable._replace(fill=float(np.partition(given, middle)[middle]), flagged=has_blanks)
    labels = variable.labels + [BLANK] * (has_blanks and BLANK not in variable.labels)
    meant = [labels.index(label) for label in (BLANK, *_READ_AS_BLANK) if label in labels]
    return variable._replace(labels=labels, fill=meant[0] if meant else int(np.bincount(given).argmax()))


def count_blanks(values: Sequence[object], variables: Sequence[Variable]) -> list[str]:
    """Notes on the blanks among `values`. Those that the policy cannot see are also a warning."""
    shown: list[str] = []
    hidden: list[str] = []
    for column, variable in zip(values, variables, strict=True):
        if variable.fill is not None and (count := np.count_nonzero(variable.blanks(column))):
            fill = repr(variable.labels[int(variable.fill)]) if variable.labels else f"{variable.fill:.6g}"
            (shown if variable.shows_blanks() else hidden).append(f"{count:,} in `{variable.name}` as {fill}")
    notes = [f"Blank observations were filled in, and the policy sees which: {_listed(shown)}."] * bool(shown)
    if hidden:
        notes.append(
            f"Blank observations were filled in: {_listed(hidden)}. The model's own log had none there, so "
            "the policy takes these for real values."
        )
        warnings.warn(notes[-1], stacklevel=2)
    return notes


def _listed(texts: list[str]) -> str:
    more = f", and some in {len(texts) - _MOST_LISTED:,} more columns" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more


class Imputation(NamedTuple):
    """How NaN in an encoded row is filled in, entry by entry."""

    fills: np.ndarray
    sources: np.ndarray
    """An entry gets its fill where this entry is NaN: itself, or for a flag the number before it."""

    def apply(self, rows: np.ndarray) -> np.ndarray:
        blanks = np.isnan(rows)
        kept = np.where(blanks & (self.sources != np.arange(len(self.sources))), 0, rows)
        return np.where(blanks[..., self.sources], self.fills, kept)


def imputation(variables: Sequence[Variable], space: spaces.Space) -> Imputation | None:
    """None unless the observations are a row of numbers, each with a stand-in."""
    is_row = isinstance(space, spaces.Box) and len(space.shape) == 1 and space.dtype == np.float32
    if not (is_row and variables) or any(variable.fill is None for variable in variables):
        return None
    fills, sources = [], []
    for entry, (variable, label) in enumerate(entries(variables, space)):
        assert variable.fill is not None
        if variable.labels:
            fills.append(float(label == variable.labels[int(variable.fill)]))
        else:
            fills.append(variable.fill if label is None else 1.0)
        sources.append(entry - (variable.flagged and label is not None))
    return Imputation(np.array(fills, np.float32), np.array(sources))
