"""Today's cases in, and a file of decisions out that can be joined to them."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.arrays import RowError, read_actions, read_flags, read_observations
from sb3_vac.inputs.spaces import Observations
from sb3_vac.offline.data.blanks import count_blanks
from sb3_vac.offline.data.fields import NAMES, ReadRequest, action_sizes
from sb3_vac.offline.data.recoding import widened
from sb3_vac.offline.data.schema import (
    Schema,
    Variable,
    encode,
    entries,
    label_actions,
    only_amounts,
    show_labels,
    variables_of,
)
from sb3_vac.offline.data.transitions import take_ids
from sb3_vac.offline.io.columns import open_table, read_mask_columns, read_variable
from sb3_vac.offline.io.names import as_list, id_columns, usual_columns
from sb3_vac.tables import Table, write_csv


class Cases(NamedTuple):
    table: Table
    variables: list[Variable]
    columns: list[str]
    """The table's column for each variable."""
    ids: dict[str, np.ndarray]
    used: dict[str, list[str]]


def open_cases(data: object, schema: Schema | None, **options: object) -> Cases:
    """:param options: as for `read_log`: columns that differ from the schema's, and the file's layout"""
    chosen = {part: options.pop(part) for part in NAMES if part in options}
    table, variables = (
        open_table(data, ReadRequest(chosen, [], None, None, schema), **options),
        variables_of(schema, "observations"),
    )
    names = as_list(chosen.get("observations")) or [variable.name for variable in variables]
    columns = [table.require(name) for name in names] or usual_columns(table, "observations", set())
    if not columns:
        raise ValueError(
            f"The model knows no columns, and {table.name} has none called obs_0, obs_1, …. "
            f"Set `observations`. {table.describe_columns()}"
        )
    variables = variables or [Variable(c, nested=table.nested(c, rows=1) is not None) for c in columns]
    if len(columns) != len(variables):
        raise ValueError(
            f"The model has these observations: {show_labels([v.name for v in variables])}. Name as many."
        )

    used = order_columns(table, schema, chosen, columns)
    ids = take_ids(id_columns(table, used), np.arange(len(table)), table.positions())
    return Cases(table, variables, columns, ids, used)


def order_columns(
    table: Table, schema: Schema | None, chosen: dict[str, object], columns: list[str]
) -> dict[str, list[str]]:
    """The columns of "observations", and those of "episode_id" and "time" as far as the table has them."""
    used = {"observations": columns}
    for part in ("episode_id", "time"):
        if part in chosen:
            used[part] = [table.require(name) for name in as_list(chosen[part])]
        else:  # today's table may well lack those of the log
            remembered = as_list((schema or {}).get("reading", {}).get(part))
            used[part] = [c for c in map(table.find, remembered) if c] or usual_columns(
                table, part, set(columns)
            )
    return used


def link_steps(table: Table, used: dict[str, list[str]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the second step of all episodes, the third and so on: the rows before them, and their own."""
    if not used["episode_id"] or not len(table):
        return []
    ids = table.groups(used["episode_id"][0])
    order = np.lexsort([*(table.times(column) for column in used["time"]), ids])
    places, ids = np.arange(len(order)), ids[order]
    steps = places - np.maximum.accumulate(places * np.append(True, ids[1:] != ids[:-1]))
    by_step = np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps))[:-1])
    return [(order[later - 1], order[later]) for later in by_step[1:]]


def taken_actions(table: Table, schema: Schema | None, space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """The action in each row, and whether there is one: the columns may be blank, or absent."""
    variables = variables_of(schema, "actions") or list(map(Variable, usual_columns(table, "actions", set())))
    actions, known = np.zeros((len(table), int(np.prod(space.shape or ())))), np.zeros(len(table), bool)
    if variables and all(table.find(v.name) and not v.nested for v in variables):
        values = [read_variable(table, table.require(v.name), v, blanks=True) for v in variables]
        known = ~np.any([v.blanks(column) for v, column in zip(variables, values, strict=True)], axis=0)
        if known.any():
            rows = encode([column[known] for column in values], variables, space)
            actions[known] = read_actions("actions", rows, widened(space, rows, schema))
    return actions, known


def encode_observations(
    table: Table, variables: list[Variable], space: spaces.Space, columns: list[str] | None = None
) -> Observations:
    """A batch as `predict` takes it.

    :param columns: the table's names for the variables, if they differ
    """
    columns = [table.require(name) for name in columns or [variable.name for variable in variables]]
    values = [read_variable(table, *pair) for pair in zip(columns, variables, strict=True)]
    table.notes += count_blanks(values, variables)
    try:
        rows: Any = read_observations("observations", encode(values, variables, space), space)
    except RowError as error:
        behind = entries(variables, space)
        column = columns[variables.index(behind[min(error.entry, len(behind) - 1)][0])]
        raise table.refusal(column, error.rows, error.problem) from None
    if isinstance(space, spaces.Dict):
        return {key: part.reshape(len(table), *(space[key].shape or ())) for key, part in rows.items()}
    return rows.reshape(len(table), *(space.shape or ()))


def find_masks(
    table: Table, schema: Schema | None, space: spaces.Space, names: object = None
) -> np.ndarray | None:
    """The masks among a table's columns: `names`, or those of the model's log, or the usual ones."""
    remembered = (schema or {}).get("reading", {}).get("action_masks")
    if names is False or (names is None and (remembered is False or only_amounts(space))):
        return None
    if names is None and remembered and any(table.find(name) for name in remembered):
        names = remembered
    observed = {table.find(variable.name) or "" for variable in variables_of(schema, "observations")}
    columns = [table.require(name) for name in as_list(names)] or usual_columns(
        table, "action_masks", observed
    )
    if not columns:
        return None
    width = int(action_sizes(space).sum())
    masks = read_flags(
        "action_masks", read_mask_columns(table, columns, variables_of(schema, "actions"), space), (width,)
    )
    if (stuck := ~masks.any(axis=1)).any():
        raise table.error(columns[0], int(stuck.argmax()), "the masks allow no action. Allow at least one.")
    return masks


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
