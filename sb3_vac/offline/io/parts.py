"""Infer a log's spaces, and read each of its parts as an array that fits them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_vac.inputs.arrays import (
    Observations,
    as_numbers,
    read_actions,
    read_flags,
    read_floats,
    read_observations,
    refuse_rows,
)
from sb3_vac.inputs.labels import natural_order
from sb3_vac.inputs.spaces import flatten_space
from sb3_vac.inputs.spaces.actions import action_rows, flat_actions, is_nested
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.fields import Columns, Unchecked
from sb3_vac.offline.data.masks import action_sizes
from sb3_vac.offline.data.recoding import number_actions, widened
from sb3_vac.offline.data.schema import Schema, make_schema
from sb3_vac.offline.data.transitions import Source
from sb3_vac.tables.cells import to_label


def with_spaces(found: Unchecked, model_schema: Schema | None) -> Unchecked:
    """`found` with both spaces, and with each action as a row of numbers."""
    columns, name = found.columns, found.name("actions")
    actions, space, schema = columns["actions"], found.action_space, found.schema
    if space is None and is_nested(actions):
        first = actions if isinstance(actions, Mapping | tuple) else actions[0]
        # A tuple of numbers is a row, as a list would be.
        if isinstance(first, Mapping) or (first is not actions and len(set(map(np.ndim, first))) > 1):
            space = flat_actions(inference.nested_action_space(name, actions))
            schema = make_schema(fitted_bounds=True)
    if space is not None:
        actions = action_rows(actions, space)
        actions = actions if found.explain else number_actions(actions, model_schema, space)
    observation_space = found.observation_space
    if observation_space is None:
        steps = len(as_numbers(found.name("rewards"), columns["rewards"]))
        sides = [columns[part] for part in ("observations", "next_observations") if part in columns]
        observation_space = flatten_space(
            inference.observation_space_of(found.name("observations"), sides, steps)
        )
    if space is None:
        masks = columns.get("action_masks")
        masked = 0 if masks is None else as_numbers(found.name("action_masks"), masks)[0].size
        space, labelled, actions = inference.infer_array_actions(name, as_numbers(name, actions), masked)
        if labelled or isinstance(space, spaces.Box):
            schema = make_schema(actions=labelled or None, fitted_bounds=not labelled)
    return replace(
        found,
        columns=columns | {"actions": actions},
        observation_space=observation_space,
        action_space=widened(space, actions, model_schema),
        schema=schema,
    )


def read_parts(found: Unchecked) -> Columns:
    """Arrays of equal length, in the source's own order."""
    rows = {part: _read_part(found, part) for part in found.columns}
    _check_lengths(found, rows)
    return rows


def source_as_given(found: Unchecked) -> Source:
    """With what a `Log` needs to give back the ids and observations of arrays. A table's has that."""
    if found.explain:
        return found.source
    parts = [part for part in ("episode_id", "time") if part in found.columns]
    ids = {found.name(part): as_column(found.name(part), found.columns[part]) for part in parts}
    observations = found.columns["observations"]
    is_array = hasattr(observations, "shape") and getattr(observations, "dtype", None) != np.dtype(object)
    has_shape = is_array and not isinstance(found.observation_space, spaces.Dict)
    shape = tuple(observations.shape[1:]) if has_shape else None
    return replace(found.source, ids=found.source.ids | ids, observation_shape=shape)


def _read_part(found: Unchecked, part: str) -> Observations:
    name, column = found.name(part), found.columns[part]
    assert found.observation_space is not None and found.action_space is not None
    if part.endswith("observations"):
        return read_observations(name, column, found.observation_space)
    if part == "actions":
        return read_actions(name, column, found.action_space)
    if part == "rewards":
        return read_floats(name, column)
    if part == "behavior_probs":
        probs = read_floats(name, column)
        most = np.inf if isinstance(found.action_space, spaces.Box) else 1  # a density has no limit
        refuse_rows(
            name, (probs <= 0) | (probs > most), probs, f"is not in (0, {most}]; pass probabilities, not logs"
        )
        return probs
    if part.endswith("action_masks"):
        return read_flags(name, column, (int(action_sizes(found.action_space).sum()),))
    readers = {"episode_id": read_ids, "cluster": read_ids, "time": read_times}
    return readers.get(part, read_flags)(name, column)


def _check_lengths(found: Unchecked, rows: Columns) -> None:
    lengths = {}
    for part, column in rows.items():
        if isinstance(column, dict):
            lengths.update({f"{found.name(part)}/{key}": len(array) for key, array in column.items()})
        else:
            lengths[found.name(part)] = len(column)
    usual = max(lengths, key=lambda name: list(lengths.values()).count(lengths[name]))
    for name, length in lengths.items():
        if length != lengths[usual]:
            raise ValueError(
                f"`{name}` has {length} rows but `{usual}` has {lengths[usual]}, so row "
                f"{min(length, lengths[usual])} is incomplete. Give every array the same length."
            )


def as_column(name: str, column: ArrayLike) -> np.ndarray:
    array = np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"`{name}` must have one value for each step, but has shape {array.shape}.")
    return array.reshape(len(array))


def read_ids(name: str, column: ArrayLike) -> np.ndarray:
    """Numbers that are equal, and sort, as the ids do."""
    array = as_column(name, column)
    if array.dtype.kind in "biu":
        return array
    labels = [to_label(cell) for cell in array.tolist()]
    refuse_rows(name, np.array([label is None for label in labels]), array, "is no id")
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), natural_order(label)))  # type: ignore[arg-type]
    position = {label: i for i, label in enumerate(distinct)}
    return np.array([position[label] for label in labels])


def read_times(name: str, column: ArrayLike) -> np.ndarray:
    array = as_column(name, column)
    if array.dtype.kind in "OUS":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError):
            try:
                array = array.astype("datetime64[us]")
            except (TypeError, ValueError):
                raise ValueError(f"`{name}` must hold numbers, or dates such as 2024-01-31.") from None
    refuse_rows(name, array != array, array, "is no time")
    return array
