"""Open a table of cases: observations that have no action or reward yet."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data.arrays import read_actions
from sb3_vac.offline.data.fields import NAMES
from sb3_vac.offline.data.recoding import widened
from sb3_vac.offline.data.schema import Schema, Variable, encode, show_labels, variables_of
from sb3_vac.offline.data.source import take_ids
from sb3_vac.offline.io.columns import open_table
from sb3_vac.offline.io.names import as_list, id_columns, usual_columns
from sb3_vac.offline.io.variables import read_variable
from sb3_vac.tables import Table


class Cases(NamedTuple):
    table: Table
    variables: list[Variable]
    columns: list[str]
    """The table's column for each variable."""
    ids: dict[str, np.ndarray]
    used: dict[str, list[str]]


def open_cases(data: Any, schema: Schema | None, **options: Any) -> Cases:
    """:param options: as for `read_log`: columns that differ from the schema's, and the file's layout"""
    chosen = {part: options.pop(part) for part in NAMES if part in options}
    table, variables = open_table(data, chosen, [], schema, **options), variables_of(schema, "observations")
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
    table: Table, schema: Schema | None, chosen: dict[str, Any], columns: list[str]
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
