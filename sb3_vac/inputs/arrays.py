"""Turn one logged column into an array that fits its space, or name the row that does not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import DTypeLike

from sb3_vac.inputs.spaces import Observations, flatten_observations, nested_space
from sb3_vac.inputs.spaces.actions import MixedSpace, bounds

# Values this close to a bound, relative to its size, only suffer from rounding and are clipped.
ROUNDING = 1e-5


class RowError(ValueError):
    """A bad value, with what a table needs to name its own column and line."""

    def __init__(self, message: str, name: str, rows: np.ndarray, entry: int, problem: str) -> None:
        """:param rows: true for each row that is affected"""
        super().__init__(message)
        self.name, self.rows, self.entry, self.problem = name, rows, entry, problem


def refuse_rows(name: str, bad: np.ndarray, values: np.ndarray, problem: str) -> None:
    """Raise a ValueError for the first row in which `bad`, shaped like `values`, is true anywhere."""
    if not bad.any():
        return
    where = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
    entry = f", entry {list(where[1:])}" if values[0].size > 1 else ""
    rows: Any = bad.reshape(len(bad), -1).any(axis=1)
    others = f" {rows.sum():,} rows are affected." if rows.sum() > 1 else ""
    message = f"`{name}`, row {where[0]}{entry}: {values[where]!s} {problem}.{others}"
    raise RowError(message, name, rows, int(bad[where[0]].argmax()), problem)


def take(column: Any, index: np.ndarray) -> Any:
    """Rows of an array, or of each array in a dict."""
    if isinstance(column, dict):
        return {key: take(part, index) for key, part in column.items()}
    return column.take(index, axis=0)


def as_numbers(name: str, column: Any) -> np.ndarray:
    """A finite, numeric array with at least one row."""
    if hasattr(column, "detach"):  # a torch tensor
        column = column.detach().cpu()
    try:
        array = np.asarray(column)
        if array.dtype.kind in "OUS":
            array = np.array(array.tolist(), dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(_why_not_numbers(name, column)) from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}.")
    if array.ndim == 0:
        raise ValueError(f"`{name}` must have one row for each step, but is the single value {column!r}.")
    if array.size == 0:
        raise ValueError(f"`{name}` is empty: the log needs at least one row.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        refuse_rows(name, ~np.isfinite(array), array, "is not finite; remove or repair rows with NaN or inf")
    return array


def _why_not_numbers(name: str, column: Any) -> str:
    if hasattr(column, "__len__") and not isinstance(column, str | Mapping):
        shapes = []
        for row, value in enumerate(column):
            try:
                shapes.append(np.asarray(value, dtype=np.float64).shape)
            except (TypeError, ValueError):
                return f"`{name}`, row {row}: {value!r:.80} is not a number or an array of numbers."
            if shapes[-1] != shapes[0]:
                return f"`{name}`, row {row}: has shape {shapes[-1]}, but row 0 has shape {shapes[0]}."
    return f"`{name}` must be an array or a list with one row for each step, not {type(column).__name__}."


def _with_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reshape to (N, *shape), adding or removing axes of length 1 only."""
    if [size for size in array.shape[1:] if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must have one row for each step, "
            f"with shape {('N', *shape)}.".replace("'", "")
        )
    return array.reshape(len(array), *shape)


def read_flags(name: str, column: object, shape: tuple[int, ...] = ()) -> np.ndarray:
    array = _with_shape(name, as_numbers(name, column), shape)
    refuse_rows(name, (array != 0) & (array != 1), array, "is not a flag; use 0 and 1, or booleans")
    return array.astype(bool)


def read_floats(name: str, column: object) -> np.ndarray:
    return _cast(name, _with_shape(name, as_numbers(name, column), ()), np.float32)


def _cast(name: str, array: np.ndarray, dtype: DTypeLike | None) -> np.ndarray:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    if cast.dtype.kind == "f" and cast is not array:
        refuse_rows(name, np.isinf(cast), array, f"is too large for {cast.dtype}; rescale it")
    return cast


def _within(name: str, array: np.ndarray, space: spaces.Space) -> np.ndarray:
    low, high = bounds(space)
    is_whole = np.dtype(space.dtype).kind != "f"
    if (is_whole or isinstance(space, MixedSpace)) and array.dtype.kind == "f":
        broken = (array != np.rint(array)) & getattr(space, "is_choice", True)
        refuse_rows(name, broken, array, f"is not a whole number, which {space} needs")
    bounded = np.isfinite(low).any() or np.isfinite(high).any()
    if bounded and ((array.min(axis=0) < low).any() or (array.max(axis=0) > high).any()):
        below, above = (0, 0) if is_whole else (ROUNDING * np.maximum(1, np.abs(b)) for b in (low, high))
        with np.errstate(over="ignore"):  # bounds at the largest float stand for infinity
            outside = (array < low - below) | (array > high + above)
        refuse_rows(name, outside, array, f"is outside {space}; correct the log or use a space that holds it")
        array = np.clip(array, low, high)
    return _cast(name, array, space.dtype)


def read_actions(name: str, column: object, space: spaces.Space) -> np.ndarray:
    """Shape (N, action_dim), in the space's units and dtype."""
    array, shape = as_numbers(name, column), bounds(space)[0].shape
    is_flattened = len(shape) == 1 and array[0].size == shape[0]
    if is_flattened or array.shape[1:] in (space.shape, (int(np.prod(shape)),)):
        array = array.reshape(len(array), *shape)
    return _within(name, _with_shape(name, array, shape), space).reshape(len(array), -1)


def read_observations(name: str, column: object, space: spaces.Space) -> Observations:
    """Laid out as in SB3's replay buffers, in the space's dtype."""
    nested = nested_space(space)
    is_flat = isinstance(column, Mapping) and set(column) == set(getattr(space, "spaces", ()))
    if nested is not None and not is_flat:
        column = flatten_observations(_unzip(name, column, nested), space)
    if not isinstance(space, spaces.Dict):
        return _read_observation_array(name, column, space)
    parts = _by_key(name, column, set(space.spaces))
    return {key: _read_observation_array(f"{name}/{key}", parts[key], space[key]) for key in space.spaces}


def _unzip(name: str, column: Any, space: spaces.Space) -> Any:
    """Arrays nested as `space` is, from such arrays or from a list of nested observations."""
    if isinstance(space, spaces.Dict):
        parts = _by_key(name, column, set(space.spaces))
        return {key: _unzip(f"{name}/{key}", parts[key], part) for key, part in space.spaces.items()}
    if not isinstance(space, spaces.Tuple):
        array = _read_observation_array(name, column, space)
        return array[:, 0] if isinstance(space, spaces.Discrete) else array
    size = len(space)
    if isinstance(column, Mapping):
        by_position = _by_key(name, column, set(map(str, range(size))))
        column = tuple(by_position[str(i)] for i in range(size))
    elif isinstance(column, np.ndarray) and column.shape[1:2] == (size,):
        column = tuple(column.swapaxes(0, 1))
    elif not (isinstance(column, tuple) and len(column) == size):
        rows = list(column) if np.iterable(column) else [column]
        for row, value in enumerate(rows):
            if not np.iterable(value) or len(value) != size:  # type: ignore[arg-type]
                raise ValueError(
                    f"`{name}`, row {row}: does not have the {size} parts of {space}. "
                    "Pass a list of tuples or a tuple of arrays."
                )
        column = tuple([value[i] for value in rows] for i in range(size))
    arrays = tuple(_unzip(f"{name}/{i}", column[i], part) for i, part in enumerate(space.spaces))
    if len({len(array) for array in arrays if isinstance(array, np.ndarray)}) > 1:
        raise ValueError(f"The parts of `{name}` differ in length. Give each one row for each step.")
    return arrays


def _by_key(name: str, column: Any, keys: set[str]) -> Mapping[str, object]:
    if isinstance(column, Mapping):
        if not keys <= set(column):  # the space selects, as among Minari's text parts
            raise ValueError(f"`{name}` has the keys {list(column)}, but the space has {sorted(keys)}.")
        return column
    rows = list(column) if np.iterable(column) else [column]
    for row, value in enumerate(rows):
        if not isinstance(value, Mapping) or set(value) != keys:
            raise ValueError(
                f"`{name}`, row {row}: is not a dict with the space's keys {sorted(keys)}. Pass a list of "
                f"dicts or a dict of arrays; in an .npz, name the arrays `{name}/KEY`."
            )
    return {key: [value[key] for value in rows] for key in keys}


def _read_observation_array(name: str, column: object, space: spaces.Space) -> np.ndarray:
    shape = bounds(space)[0].shape
    array = as_numbers(name, column)
    if len(shape) == 3 and array.ndim == 4 and array.shape[1:] != shape:
        # SB3 makes image spaces channel-first, so logs and spaces come in both orders.
        moved = (np.moveaxis(array, 3, 1), np.moveaxis(array, 1, 3))
        array = next((images for images in moved if images.shape[1:] == shape), array)
    array = _with_shape(name, array, shape)
    # Many envs overshoot the bounds that they declare, and `learn()` takes those observations too.
    return (
        _cast(name, array, space.dtype) if np.dtype(space.dtype).kind == "f" else _within(name, array, space)
    )
