"""Infer spaces from a log's values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.arrays import as_numbers
from sb3_vac.inputs.spaces.actions import flat_actions, is_nested
from sb3_vac.inputs.text import plain
from sb3_vac.offline.data.schema import Variable

# Whole numbers that span more than this are quantities, not the numbers of states or actions.
MOST_STATES = 100_000
MOST_ACTIONS = 1000
MOST_LISTED_ACTIONS = 100  # more count as choices only if they are integers that number them from 0


def is_whole(values: np.ndarray) -> bool:
    # The first rows settle most columns of measurements.
    return values.dtype.kind in "biu" or all((part == np.rint(part)).all() for part in (values[:100], values))


def unbounded(*shape: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, shape, np.float32)


def discrete(lows: Sequence[float], highs: Sequence[float]) -> spaces.Space:
    """Discrete for one dimension, and MultiDiscrete for several."""
    starts = [int(low) for low in lows]
    sizes = [int(high) - start + 1 for start, high in zip(starts, highs, strict=True)]
    return (
        spaces.Discrete(sizes[0], start=starts[0])
        if len(sizes) == 1
        else spaces.MultiDiscrete(sizes, start=starts)
    )


def first_state(low: float, high: float) -> float:
    """Envs number from 0, though a log may lack the first few. Years and the like start where they do."""
    return 0 if 0 <= low <= max(high / 2, 100) else low


def observation_space_of(name: str, columns: list[object], steps: int) -> spaces.Space:
    """A space for the observations and, if `columns` has two, the next ones. It may be nested."""
    first = columns[0]
    if isinstance(first, list | tuple | np.ndarray) and len(first) and isinstance(first[0], Mapping):
        first = first[0] if len(first) == steps else first
    if isinstance(first, Mapping):
        parts = {key: [_part(name, column, key) for column in columns] for key in first}
        return spaces.Dict({key: observation_space_of(f"{name}/{key}", parts[key], steps) for key in parts})
    if isinstance(first, tuple) and first and all(np.iterable(p) for p in first) and len(first) != steps:
        by_part = enumerate(zip(*columns, strict=False))
        return spaces.Tuple([observation_space_of(f"{name}/{i}", list(part), steps) for i, part in by_part])
    array = as_numbers(name, first)
    if array.dtype.kind in "biu" and array[0].size == 1:
        arrays = [array, *(as_numbers(f"next_{name}", column) for column in columns[1:])]
        low, high = min(int(a.min()) for a in arrays), max(int(a.max()) for a in arrays)
        if high - low < MOST_STATES:
            return discrete([first_state(low, high)], [high])
    if array.dtype == np.uint8 and array.ndim == 4:
        return spaces.Box(0, 255, array.shape[1:], np.uint8)
    return unbounded(*(array.shape[1:] or (1,)))


def _part(name: str, column: Any, key: str) -> Any:
    try:
        return column[key] if isinstance(column, Mapping) else [row[key] for row in column]
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"Some of `{name}`, or of the next ones, lack the key {key!r}.") from None


def infer_actions(
    variables: list[Variable], values: list[np.ndarray], integral: list[bool], masked: int
) -> tuple[spaces.Space, list[Variable], list[np.ndarray]]:
    """The space of some action columns, for arrays and tables alike, and the columns as it encodes them.

    Whole numbers with gaps, such as doses of 0, 250 and 500, become labels.

    :param integral: for each column, whether it was stored as integers
    :param masked: the width of the action masks, if there are any
    """
    masked = masked if len(variables) == 1 else 0
    ranges = [_choices(*column, masked) for column in zip(variables, values, integral, strict=True)]
    if any(choices is None for choices in ranges):
        if any(variable.labels for variable in variables):
            parts = [
                (v.name, spaces.Discrete(len(v.labels)) if v.labels else range_of(column[:, None], (1,)))
                for v, column in zip(variables, values, strict=True)
            ]
            return flat_actions(spaces.Dict(parts)), variables, values  # type: ignore[arg-type]
        return range_of(np.column_stack(values), (len(values),)), variables, values
    variables, values = list(variables), list(values)
    for i, choices in enumerate(ranges):
        if isinstance(choices, list):
            variables[i], values[i] = (
                Variable(variables[i].name, choices),
                np.searchsorted(choices, values[i]),
            )
            ranges[i] = range(len(choices))
    return discrete([each[0] for each in ranges], [each[-1] for each in ranges]), variables, values


def _choices(variable: Variable, values: np.ndarray, integral: bool, masked: int) -> Any:
    """A range if the actions number the choices, a list if they name them, and None for a quantity."""
    if variable.labels:
        return range(len(variable.labels))
    if not is_whole(values):
        return None
    distinct = np.unique(values)
    low, high = int(distinct[0]), int(distinct[-1])
    if low >= 0 and high < masked:
        return range(masked)
    span = high - low + 1
    if len(distinct) == masked == span:
        return range(low, high + 1)
    is_numbering = plain(variable.name).startswith("action") and low == 0 and len(distinct) > span / 2
    if len(distinct) > MOST_LISTED_ACTIONS:
        recurs = len(values) >= 2 * len(distinct)
        return range(span) if is_numbering and integral and recurs and span <= MOST_ACTIONS else None
    if is_numbering or len(distinct) == span:
        return range(low, high + 1)
    return [int(value) for value in distinct]


def infer_array_actions(
    name: str, actions: np.ndarray, masked: int
) -> tuple[spaces.Space, list[Variable], np.ndarray]:
    """`infer_actions` for one array. There are no variables unless some numbers are labels."""
    rows = actions.reshape(len(actions), -1)
    if is_whole(rows):
        count = rows.shape[1]
        variables = [Variable(name if count == 1 else f"{name}_{i}") for i in range(count)]
        space, variables, values = infer_actions(
            variables, list(rows.T), [rows.dtype.kind != "f"] * count, masked
        )
        if not isinstance(space, spaces.Box):
            is_labelled = any(variable.labels for variable in variables)
            return space, variables if is_labelled else [], np.column_stack(values)
    return range_of(rows, actions.shape[1:] or (1,)), [], actions


def nested_action_space(name: str, actions: Any) -> spaces.Space:
    """For dicts or tuples of actions, or one that holds arrays. Floats are continuous, integers not."""
    if not is_nested(actions):
        array = as_numbers(name, actions)
        rows = array.reshape(len(array), -1)
        if array.dtype.kind == "f":
            return range_of(rows, array.shape[1:] or (1,))
        return discrete(np.minimum(rows.min(axis=0), 0), rows.max(axis=0))
    first = actions if isinstance(actions, Mapping | tuple) else actions[0]
    parts: list[Any] = [
        (
            key,
            nested_action_space(
                f"{name}/{key}", actions[key] if first is actions else [each[key] for each in actions]
            ),
        )
        for key in (first if isinstance(first, Mapping) else range(len(first)))
    ]
    return spaces.Dict(parts) if isinstance(first, Mapping) else spaces.Tuple([part for _, part in parts])


def range_of(rows: np.ndarray, shape: tuple[int, ...]) -> spaces.Box:
    """The range of the logged actions. A log seldom touches its bounds, so -1.9997 becomes -2."""
    lows, highs = rows.min(axis=0).tolist(), rows.max(axis=0).tolist()
    bounds = [
        (-_round_up(-low, high - low), _round_up(high, high - low))
        for low, high in zip(lows, highs, strict=True)
    ]
    with np.errstate(over="ignore"):
        low, high = np.array(bounds, np.float32).T.reshape(2, *shape) + np.float32(0)  # no -0
    return spaces.Box(low, high)


def _round_up(value: float, span: float) -> float:
    """The roundest number that is at most 1% of `span` above `value`."""
    if span > 0:
        unit = 10.0 ** math.floor(math.log10(span))
        for step in (unit, unit / 10):
            rounded = math.ceil(value / step - 1e-6) * step
            if rounded - value <= span / 100:
                return rounded
    return value
