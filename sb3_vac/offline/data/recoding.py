"""Encode a checked log for other spaces, or with another log's labels."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_vac.inputs.arrays import as_numbers, read_actions, read_observations
from sb3_vac.inputs.spaces import is_categorical
from sb3_vac.inputs.spaces.actions import MixedSpace
from sb3_vac.inputs.text import plain
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.blanks import count_blanks, with_fill
from sb3_vac.offline.data.fields import action_sizes
from sb3_vac.offline.data.schema import (
    Schema,
    Variable,
    array_labels,
    check_labels_fit,
    decode,
    encode,
    in_order_of,
    label_actions,
    make_schema,
    show_labels,
    translate,
    variables_of,
)
from sb3_vac.offline.data.transitions import Transitions

_SIDES = ("observations", "next_observations")


def recode(
    log: Transitions, observation_space: spaces.Space, action_space: spaces.Space, schema: Schema | None
) -> dict[str, Any]:
    """The fields of `log` that change. `schema` is a model's, whose labels then hold."""
    changes: dict[str, Any] = {"observation_space": observation_space, "action_space": action_space}
    final = {}
    if (array_labels(log.schema) or array_labels(schema)) and not variables_of(log.schema, "observations"):
        log = _with_array_labels(log, action_space, schema)
        changes["actions"] = log.actions
    for side, parts, space, present_space in (
        ("observations", _SIDES, observation_space, log.observation_space),
        ("actions", ("actions",), action_space, log.action_space),
    ):
        present, wanted = variables_of(log.schema, side), variables_of(schema, side)
        if not wanted and space != present_space:  # to a space that the user made, numbers are themselves
            wanted = [
                v._replace(labels=None, fill=None) if v.labels and not isinstance(v.labels[0], str) else v
                for v in present
            ]
        if side == "actions" and not variables_of(schema, side):
            wanted = in_order_of(wanted or present, space)
        final[side] = wanted = wanted or present
        if space == present_space and (_encode_alike(present, wanted) or not present):
            continue
        if side == "actions":
            check_labels_fit(wanted, space)
            if log.action_masks is not None and (
                [v.labels for v in present] != [v.labels for v in wanted[: len(present)]]
                or action_sizes(space).sum() != log.action_masks.shape[1]
            ):
                raise ValueError("The log's action masks are for other actions than the model's.")
        for part in parts:
            rows = _recode_rows(part, getattr(log, part), present, present_space, wanted, space)
            if side == "actions":
                changes["action_space"] = widened(space, rows, schema)
                changes[part] = read_actions(part, rows, changes["action_space"])
            else:
                changes[part] = read_observations(part, rows, space)
    if variables_of(schema, "observations") or log.schema is None:
        return changes | {"schema": schema}
    fitted = log.schema["fitted_bounds"] and action_space == log.action_space
    changed = {side: variables or None for side, variables in final.items()}
    return changes | {"schema": make_schema(log.schema, **changed, fitted_bounds=fitted)}


def _layout(variables: list[Variable]) -> list[Variable]:
    return [variable._replace(fill=None) for variable in variables]


def _encode_alike(present: list[Variable], wanted: list[Variable]) -> bool:
    return _layout(present) == _layout(wanted) and all(
        a.fill == b.fill for a, b in zip(present, wanted, strict=True) if a.flagged
    )


def _with_array_labels(log: Transitions, space: spaces.Space, schema: Schema | None) -> Transitions:
    """A log of arrays with its actions in `space`, where it or the model takes their numbers for labels."""
    wanted = array_labels(schema)
    if space == log.action_space and (
        wanted == array_labels(log.schema) or not variables_of(schema, "actions")
    ):
        return log
    assert log.action_space is not None
    given = label_actions(log.actions, log.schema, log.action_space)
    numbers = number_actions(given, schema, space)
    actions = read_actions("actions", numbers, widened(space, numbers, schema))
    if log.action_masks is not None and not np.array_equal(actions, log.actions):
        raise ValueError("The log's action masks are for other actions than the model's.")
    return replace(
        log, actions=actions, action_space=space, schema=make_schema(log.schema, actions=wanted or None)
    )


def number_actions(actions: ArrayLike, schema: Schema | None, space: spaces.Space) -> Any:
    """An array of actions in the space's numbering, if the model's own arrays had labels."""
    variables = array_labels(schema)
    if not variables:
        return actions
    rows = as_numbers("actions", actions)
    if rows[0].size != len(variables):
        return actions
    columns = rows.reshape(len(rows), -1).T.astype(np.float64)
    values = [translate(c, Variable(v.name), v) for c, v in zip(columns, variables, strict=True)]
    return encode(values, variables, space)


def _recode_rows(
    part: str,
    rows: Any,
    present: list[Variable],
    present_space: Any,
    wanted: list[Variable],
    space: spaces.Space,
) -> Any:
    if not present:
        return rows
    position = {plain(variable.name): i for i, variable in enumerate(present)}
    nested = any(variable.nested for variable in present + wanted)
    if position.keys() != {plain(v.name) for v in wanted} or (nested and _layout(present) != _layout(wanted)):
        raise ValueError(
            f"The log's {part} are {show_labels([v.name for v in present])}, but the model's are "
            f"{show_labels([v.name for v in wanted])}. Read the file with `read_log(path, like=model)`."
        )
    if nested:
        return rows
    values, order = (
        decode(rows, present, present_space, blanks=True),
        [position[plain(v.name)] for v in wanted],
    )
    values = [translate(values[i], present[i], v) for i, v in zip(order, wanted, strict=True)]
    if part == "observations":
        count_blanks(values, wanted)
    return encode(values, wanted, space)


def widened(space: spaces.Space, actions: ArrayLike, schema: Schema | None) -> spaces.Space:
    """`space` with room for `actions`, if its bounds are only the range of an earlier log."""
    if not (schema and schema["fitted_bounds"] and isinstance(space, spaces.Box)):
        return space
    rows = as_numbers("actions", actions)
    if rows[0].size != space.low.size:
        return space
    rows, is_choice = (
        rows.reshape(len(rows), *space.shape).astype(space.dtype),
        getattr(space, "is_choice", False),
    )
    low = np.where(is_choice, space.low, np.minimum(space.low, rows.min(axis=0)))
    high = np.where(is_choice, space.high, np.maximum(space.high, rows.max(axis=0)))
    if (low == space.low).all() and (high == space.high).all():
        return space
    if isinstance(space, MixedSpace):
        return MixedSpace(low, high, space.is_choice, space.dtype)
    return spaces.Box(low, high, dtype=space.dtype)  # type: ignore[arg-type]


def as_states(log: Transitions) -> dict[str, Any]:
    """The fields of `log` that change when its observations are read as states."""
    space = log.observation_space
    if space is None or is_categorical(space):
        return {}
    if isinstance(space, spaces.Dict):
        raise ValueError(f"TabularPolicy needs discrete observations, not {space}. Use MultiInputPolicy.")
    variables = variables_of(log.schema, "observations")
    named = bool(variables) and not any(variable.nested for variable in variables)
    if not named:
        variables = [Variable(f"observations[{i}]") for i in range(spaces.flatdim(space))]
    sides = [decode(getattr(log, part), variables, space, blanks=True) for part in _SIDES]
    lows, highs = [], []
    for i, variable in enumerate(variables):
        values = np.concatenate([side[i] for side in sides])
        values = values[~variable.blanks(values)]
        low, high = float(values.min()), float(values.max())
        if not inference.is_whole(values):
            raise ValueError(
                f"TabularPolicy needs whole numbers or text, and `{variable.name}` holds "
                f"{values[values != np.rint(values)][0]!s}. Use MlpPolicy, or group the values into bands."
            )
        if values.dtype == np.float32 and max(-low, high) >= 2**24:
            raise ValueError(
                f"The numbers in `{variable.name}` are too long for states. List it in `categories`."
            )
        if named and not variable.labels:
            distinct = np.unique(values)
            if variable.flagged or high - low > max(1000, 10 * len(distinct)):  # postcodes, say
                for side in sides:
                    side[i] = np.where(np.isnan(side[i]), -1, np.searchsorted(distinct, side[i]))
                variable = Variable(variable.name, [int(value) for value in distinct])
            variable = variables[i] = with_fill(variable, [side[i] for side in sides], is_state=True)
        if variable.shows_blanks():
            for side in sides:
                side[i] = np.where(side[i] < 0, variable.fill or 0, side[i])
        lows.append(0 if variable.labels else inference.first_state(low, high))
        highs.append(len(variable.labels) - 1 if variable.labels else high)
    states = inference.discrete(lows, highs)
    changes = {part: np.column_stack(side).astype(np.int64) for part, side in zip(_SIDES, sides, strict=True)}
    schema = make_schema(log.schema, observations=variables) if named else log.schema
    return changes | {"observation_space": states, "schema": schema}
