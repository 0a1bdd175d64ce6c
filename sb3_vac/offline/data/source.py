"""Where a log's rows came from, so that they can be shown as the user gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sb3_vac.inputs.labels import Label
from sb3_vac.offline.data.schema import BLANK


class Cells(NamedTuple):
    """One column of a table: its values, or their positions in `labels`."""

    values: np.ndarray
    labels: list[Label] | None = None

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self.labels is None:
            return self.values[rows]
        labels = [label for label in self.labels if label != BLANK]
        is_numeric = not any(isinstance(label, str) for label in labels)
        values = self.values[rows]
        named = [np.nan if label == BLANK else label for label in self.labels]
        if (values < 0).any():
            named.append(np.nan)
        return np.array(named, None if is_numeric else object)[values]


@dataclass(eq=False)
class Source:
    """How a log was read. `ids` and `cells` have the source's own rows, to which `rows` point."""

    name: str = "arrays"
    used: dict[str, list[str]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    """The notes on which an estimate depends."""
    unused_dates: dict[str, np.ndarray] = field(default_factory=dict)
    """The ignored columns that hold dates, in days."""
    ids: dict[str, Any] = field(default_factory=dict)
    """The columns that tell rows apart, by name."""
    positions: np.ndarray | None = None
    """The place of each of a table's rows under its header."""
    cells: list[dict[str, Cells]] = field(default_factory=list)
    """A table's observation columns and, if it has them, the next ones."""
    observation_shape: tuple[int, ...] | None = None
    """Of one observation, if they were given as one array."""
    rows: np.ndarray | None = None
    """The source's row behind each of the log's."""
    next_rows: np.ndarray | None = None
    """The row of `cells[-1]` that holds each next observation."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source)  # the same steps are the same log, wherever they came from

    def take(self, rows: np.ndarray) -> "Source":
        if self.rows is None or self.next_rows is None:
            return self
        return replace(self, rows=self.rows[rows], next_rows=self.next_rows[rows])


def take_ids(ids: Mapping[str, Any], rows: np.ndarray, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    """Some rows of the id columns, and `row`: their place in the source, from 0."""
    taken = {name: np.asarray(column[rows]) for name, column in ids.items()}
    for name, values in taken.items():  # one empty row makes floats of a whole column
        if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values == np.rint(values)).all():
            taken[name] = values.astype(np.int64)
    name = "row"
    while name in taken:
        name = f"source {name}"
    return taken | {name: rows if positions is None else positions[rows]}
