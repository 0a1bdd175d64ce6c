"""Encode a data frame as a model's own table was, and put answers in that table's words."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data import arrays
from sb3_vac.offline.data.blanks import count_blanks
from sb3_vac.offline.data.masks import action_sizes
from sb3_vac.offline.data.schema import (
    Schema,
    Variable,
    choice_names,
    encode,
    entries,
    entry_names,
    only_amounts,
    variables_of,
)
from sb3_vac.offline.data.schema import label_actions as label_actions
from sb3_vac.offline.io.columns import read_mask_columns
from sb3_vac.offline.io.names import as_list, usual_columns
from sb3_vac.offline.io.variables import read_variable
from sb3_vac.tables import Table, is_frame, read_table


def is_labelled(observation: Any, schema: Schema | None) -> bool:
    """Whether this is a data frame, or a row of one, for a model that knows its columns."""
    return bool(schema and schema["observations"]) and (is_frame(observation) or hasattr(observation, "iloc"))


def _as_frame(data: Any) -> Any:
    return data if is_frame(data) else data.to_frame().T.infer_objects()


def open_frame(frame: Any) -> Table:
    """Every row, since each gets an answer."""
    return read_table(_as_frame(frame), keep_empty=True)


def read_observations(
    table: Table, variables: list[Variable], space: spaces.Space, columns: list[str] | None = None
) -> Any:
    """A batch as `predict` takes it.

    :param columns: the table's names for the variables, if they differ
    """
    columns = [table.require(name) for name in columns or [variable.name for variable in variables]]
    values = [read_variable(table, *pair) for pair in zip(columns, variables, strict=True)]
    table.notes += count_blanks(values, variables)
    try:
        rows: Any = arrays.read_observations("observations", encode(values, variables, space), space)
    except arrays.RowError as error:
        behind = entries(variables, space)
        column = columns[variables.index(behind[min(error.entry, len(behind) - 1)][0])]
        raise table.refusal(column, error.rows, error.problem) from None
    if isinstance(space, spaces.Dict):
        return {key: part.reshape(len(table), *(space[key].shape or ())) for key, part in rows.items()}
    return rows.reshape(len(table), *(space.shape or ()))


def find_masks(
    table: Table, schema: Schema | None, space: spaces.Space, names: Any = None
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
    masks = arrays.read_flags(
        "action_masks", read_mask_columns(table, columns, variables_of(schema, "actions"), space), (width,)
    )
    if (stuck := ~masks.any(axis=1)).any():
        raise table.error(columns[0], int(stuck.argmax()), "the masks allow no action. Allow at least one.")
    return masks


def read_actions(actions: Any, schema: Schema | None, space: spaces.Space) -> Any:
    """Labels, or a data frame with the action columns, in the space's numbering."""
    import pandas

    variables = variables_of(schema, "actions")
    if not is_frame(actions):
        if not any(variable.labels for variable in variables):
            return actions
        cells = np.asarray(actions, dtype=object).reshape(-1, len(variables))
        actions = pandas.DataFrame(cells, columns=[variable.name for variable in variables])
    table = read_table(actions)
    return encode([read_variable(table, table.require(v.name), v) for v in variables], variables, space)


def _choice_columns(schema: Schema | None, space: spaces.Space) -> list[Any]:
    variables = variables_of(schema, "actions")
    names = choice_names(variables, space)
    if len(names) == 1:
        return names[0]
    dimensions = [v.name for v in variables] if len(variables) == len(names) else range(len(names))
    return [(name, label) for name, labels in zip(dimensions, names, strict=True) for label in labels]


def label_choices(values: np.ndarray, frame: Any, schema: Schema | None, space: spaces.Space) -> Any:
    """A data frame with a column for each choice, and `frame`'s index."""
    import pandas

    index = getattr(_as_frame(frame), "index", None)
    return pandas.DataFrame(values, index=index, columns=pandas.Index(_choice_columns(schema, space)))


def read_masks(masks: Any, schema: Schema | None, space: spaces.Space) -> Any:
    """A data frame of masks goes by its columns' names: those of `label_choices`, or those of a log."""
    if not (is_frame(masks) and hasattr(masks, "iloc") and schema) or only_amounts(space):
        return masks
    columns = _choice_columns(schema, space)
    if set(masks.columns) == set(columns):
        return masks[columns].to_numpy()
    found = find_masks(open_frame(masks), schema, space)
    if found is None:
        raise ValueError(
            f"A data frame of masks needs the columns {columns}, or the log's mask columns, not "
            f"{list(masks.columns)}."
        )
    return found


def describe(
    schema: Schema | None, observation_space: spaces.Space, action_space: spaces.Space
) -> dict[str, Any]:
    """What a program needs to encode a table for an exported policy, and to name its actions."""
    observed, acted = variables_of(schema, "observations"), variables_of(schema, "actions")
    if not observed:
        return {}
    return {
        "observation_entries": entry_names(observed, observation_space),
        "observation_labels": {v.name: v.labels for v in observed if v.labels},
        "blank_fills": {
            v.name: v.labels[int(v.fill)] if v.labels else v.fill for v in observed if v.fill is not None
        },
        "action_entries": entry_names(acted, action_space),
        "action_labels": {v.name: v.labels for v in acted if v.labels},
    }
