"""Write a file of decisions that can be joined to the rows that they are for."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data.schema import Schema, label_actions, variables_of
from sb3_vac.tables import write_csv


def action_columns(
    actions: np.ndarray, schema: Schema | None, space: spaces.Space, prefix: str = ""
) -> dict[str, np.ndarray]:
    """A column for each dimension of `actions`, under the log's names and in its labels."""
    rows = label_actions(actions, schema, space).reshape(len(actions), -1)
    names, count = [variable.name for variable in variables_of(schema, "actions")], rows.shape[1]
    if len(names) != count:
        names = ["action"] if count == 1 else [f"action {i}" for i in range(count)]
    return {f"{prefix}{name}": column for name, column in zip(names, rows.T, strict=True)}


def write_decisions(
    path: str | os.PathLike[str] | TextIO, ids: Mapping[str, Any], columns: Mapping[str, Any]
) -> None:
    """Write CSV in the source's order of rows. A column that is also an id is written once.

    :param ids: `Log.ids`, whose last column is the place in the source
    """
    if clash := [name for name in columns if name in ids and not np.array_equal(ids[name], columns[name])]:
        columns = {f"{name} (2)" if name in clash else name: values for name, values in columns.items()}
    table = {**ids, **{name: values for name, values in columns.items() if name not in ids}}
    order = np.argsort(list(ids.values())[-1], kind="stable")
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().parent.mkdir(parents=True, exist_ok=True)
    write_csv(
        path, table, zip(*(_cells(np.asarray(values)[order]) for values in table.values()), strict=True)
    )


def _cells(values: np.ndarray) -> Iterable[object]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto")
    if values.dtype.kind in "fO":
        return (
            "" if isinstance(value, float | np.floating) and np.isnan(value) else value for value in values
        )
    return values
