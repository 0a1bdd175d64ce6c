"""Check a source's columns against the spaces and each other, stage by stage, and make a `Log` of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_vac.inputs.arrays import (
    Observations,
    RowError,
    as_numbers,
    read_actions,
    read_flags,
    read_floats,
    read_observations,
    refuse_rows,
)
from sb3_vac.inputs.spaces import flatten_space
from sb3_vac.inputs.spaces.actions import action_rows, flat_actions, is_nested
from sb3_vac.inputs.text import natural_order
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.fields import Columns, Draft, Unchecked, action_sizes
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.recoding import number_actions, widened
from sb3_vac.offline.data.schema import Schema, make_schema
from sb3_vac.offline.data.transitions import Source
from sb3_vac.offline.io import episodes, linking, spurious
from sb3_vac.offline.io.episodes import find_clusters
from sb3_vac.tables.cells import to_label

# Each takes a `Draft` and what the source said, and returns a new one. All that can name a row in an
# error comes before the rows are moved.
_STAGES = (
    episodes.find_order,
    spurious.drop_spurious_rows,
    episodes.settle_flags,
    episodes.mark_ends,
    episodes.move_rows,
    linking.link_rows,
    find_clusters,
    spurious.drop_reset_successors,
    episodes.note_hidden_clock,
    spurious.note_jumps,
    linking.fill_next_states,
)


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


def check_log(found: Unchecked, model_schema: Schema | None) -> Log:
    """:param model_schema: of the model that the log is read for"""
    _require_parts(found)
    try:
        found = with_spaces(found, model_schema)
        draft = Draft(read_parts(found), notes=(*found.source.notes,))
        found = replace(found, columns={}, source=source_as_given(found))  # frees a large log's copies
        for stage in _STAGES:
            draft = stage(draft, found)
    except RowError as error:
        raise (found.explain(error) if found.explain else ValueError(*error.args)) from None
    if model_schema is None:
        draft = _note_whole_quantities(draft, found)
    source = replace(
        found.source,
        rows=draft.rows["source"],
        next_rows=draft.rows["next_source"],
        notes=[*draft.notes],
        assumptions=[*found.source.assumptions, *draft.assumptions],
    )
    return Log(
        **draft.with_parts(source=None, next_source=None, last=None).rows,
        observation_space=found.observation_space,
        action_space=found.action_space,
        schema=found.schema,
        source=source,
    )


def _require_parts(found: Unchecked) -> None:
    parts = found.columns.keys()
    for part in ("observations", "actions", "rewards"):
        if part not in parts:
            raise ValueError(
                f"The log has no `{part}`. It needs `observations`, `actions`, `rewards` and "
                "`terminations`, and should have `next_observations` and `truncations`."
            )
    if "dones" in parts and not parts & {"terminations", "truncations", "episode_id"} and not found.last_rows:
        raise ValueError(
            f"`{found.source.used['dones'][0]}` alone is ambiguous: it does not tell a terminal state, "
            "which has no future, from an episode that a time limit cut short. Pass `terminations` and "
            "`truncations`, or set `last_rows` to 'terminated' or 'truncated'."
        )
    if not parts & {"terminations", "dones", "episode_id"} and not found.single_steps:
        unused = f" Not used so far: {', '.join(found.source.ignored[:20])}." if found.source.ignored else ""
        raise ValueError(
            "The log has no `terminations` and no `episode_id`, so nothing marks where episodes end. "
            "Set `episode_id` to the column of ids, or to False if each row is a whole episode. Or add "
            f"`terminations`: zeros if the task has no terminal states.{unused}"
        )
    if "next_action_masks" in parts and "action_masks" not in parts:
        raise ValueError("The log has `next_action_masks` but no `action_masks`. Pass both.")


def _note_whole_quantities(draft: Draft, found: Unchecked) -> Draft:
    if not (found.schema and found.schema["fitted_bounds"] and inference.is_whole(draft.rows["actions"])):
        return draft
    return draft.noting(
        f"The actions are more than {inference.MOST_LISTED_ACTIONS} different whole numbers, and were read "
        "as quantities. If they name choices, "
        + ("list them in `categories`." if found.explain else "pass `action_space`.")
    )
