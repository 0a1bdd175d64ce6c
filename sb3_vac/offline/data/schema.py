"""A table's columns and labels, which a model keeps so that later tables are encoded as its own was.

A schema is plain data, which SB3 saves as JSON:

- `observations`, `actions`: a list of `Variable`s as dicts, or None if the log was arrays. Arrays of actions
  have them only if their numbers are labels.
- `reading`: the other columns that the user named, and `last_rows`
- `fitted_bounds`: whether the bounds of Box actions are merely the range that the log showed

Format 1 had no `fill` or `flagged`, so such a model refuses blanks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import DTypeLike

from sb3_vac.inputs.checks import check_format_version
from sb3_vac.inputs.spaces.actions import MixedSpace, own_actions
from sb3_vac.inputs.text import Label, plain, typed_label

FORMAT_VERSION = 3
BLANK = "(blank)"
"""The label of blank cells, in a column of labels that had some."""
Schema = dict[str, Any]


class Variable(NamedTuple):
    """One column. Its values are numbers, or positions in `labels`, or, if `nested`, whole arrays.

    Until it is encoded, a blank is NaN among numbers and -1 among positions.
    """

    name: str
    labels: list[Label] | None = None
    nested: bool = False
    fill: float | None = None
    """The value that stands in for a blank. With None, blanks are refused."""
    flagged: bool = False
    """Whether the number is followed by an entry that is 1 where it was blank."""
    is_date: bool = False
    """Whether the numbers are days since 1970."""

    def blanks(self, values: Any) -> np.ndarray:
        return values < 0 if self.labels else np.isnan(values)

    def shows_blanks(self) -> bool:
        """Whether a policy can tell a blank from a value."""
        return self.flagged or BLANK in (self.labels or ())


def make_schema(base: Schema | None = None, **changes: Any) -> Schema:
    empty: Schema = {"observations": None, "actions": None, "reading": {}, "fitted_bounds": False}
    for side in ("observations", "actions"):
        if changes.get(side):
            changes[side] = [variable._asdict() for variable in changes[side]]
    return {**empty, **(base or {}), **changes, "format_version": FORMAT_VERSION}


def variables_of(schema: Schema | None, side: str) -> list[Variable]:
    """The columns of "observations" or "actions"; none for arrays."""
    if schema is None:
        return []
    check_format_version("model's list of columns", schema["format_version"], FORMAT_VERSION)
    return [Variable(**variable) for variable in schema[side] or []]


def show_labels(labels: Sequence[object], most: int = 12) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(f"{label!r:.40}" for label in labels[:most]) + more


# ---- labels


def match_labels(found: Sequence[Label], known: Sequence[Label]) -> np.ndarray:
    """The position of each found label among the known ones, or -1. The text "3" matches the number 3."""
    exact = {label: i for i, label in enumerate(known)}
    loose = {typed_label(label): i for i, label in enumerate(known)}
    return np.array([exact.get(label, loose.get(typed_label(label), -1)) for label in found], dtype=np.int64)


def unknown_label(variable: Variable) -> str:
    return f"is not among the labels that the model learned from: {show_labels(variable.labels or [])}"


def translate(values: np.ndarray, source: Variable, target: Variable) -> np.ndarray:
    """One column of a log, as another log's schema encodes it."""
    if source.labels == target.labels:
        return values
    if (blanks := source.blanks(values)).any():
        translated = np.full(len(values), -1 if target.labels else np.nan)
        if not blanks.all():
            translated[~blanks] = translate(values[~blanks], source, target)
        return translated
    distinct, codes = np.unique(values, return_inverse=True)
    labels = [source.labels[int(i)] for i in distinct] if source.labels else [float(str(x)) for x in distinct]
    if target.labels is None:
        if isinstance(labels[0], str):
            raise ValueError(
                f"`{source.name}` holds text, such as {labels[0]!r}, where the model has numbers."
            )
        return np.array(labels, dtype=np.float64)[codes]
    positions = match_labels(labels, target.labels)
    if (positions < 0).any():
        raise ValueError(
            f"In the log's `{source.name}`, {labels[positions.argmin()]!r} {unknown_label(target)}."
        )
    return positions[codes]


# ---- columns and spaces


def only_amounts(space: spaces.Space | None) -> bool:
    """Whether a space has no entry that could number a label."""
    return isinstance(space, spaces.Box) and not isinstance(space, MixedSpace)


def entries(variables: Sequence[Variable], space: spaces.Space) -> list[tuple[Variable, Label | None]]:
    """The column behind each entry of an encoded row, and the label for one that is one-hot or a flag."""
    one_hot = only_amounts(space)
    found: list[tuple[Variable, Label | None]] = []
    for v in variables:
        found += [(v, label) for label in v.labels] if one_hot and v.labels else [(v, None)]
        found += [(v, BLANK)] if v.flagged else []
    return found


def entry_names(variables: Sequence[Variable], space: spaces.Space) -> list[str]:
    return [v.name if label is None else f"{v.name}={label}" for v, label in entries(variables, space)]


def _size(space: spaces.Space) -> int:
    if isinstance(space, spaces.Dict):
        return sum(map(_size, space.spaces.values()))
    return int(np.prod(space.shape or ()))


def _starts(space: spaces.Space, count: int) -> np.ndarray:
    if isinstance(space, spaces.Dict):
        return np.concatenate([_starts(part, _size(part)) for part in space.spaces.values()])
    return np.broadcast_to(np.ravel(getattr(space, "start", 0)), count)


def _by_key(variables: Sequence[Variable], space: spaces.Dict) -> dict[str, int] | None:
    """The column for each key, if they are called KEY, `obs_KEY`, `observations/KEY` or `action_KEY`."""
    found = {}
    for key in space.spaces:
        names = [plain(variable.name) for variable in variables]
        endings = tuple(f"{prefix}{mark}{plain(key)}" for prefix in ("obs", "ion", "ions") for mark in "_./")
        matches = [i for i, name in enumerate(names) if name == plain(key) or name.endswith(endings)]
        if len(matches) != 1:
            return None
        found[key] = matches[0]
    return found if len(found) == len(variables) else None


def encode(values: Sequence[np.ndarray], variables: Sequence[Variable], space: spaces.Space) -> Any:
    """Join columns into one unchecked row of `space` for each step. In a Box, labels are one-hot."""
    if isinstance(space, spaces.Dict) and (keys := _by_key(variables, space)):
        return {key: encode([values[i]], [variables[i]], space[key]) for key, i in keys.items()}
    if len(variables) == 1 and variables[0].nested:
        return values[0]
    blocks: list[np.ndarray] = []
    labelled = []
    for column, variable in zip(values, variables, strict=True):
        if not variable.nested and (blanks := variable.blanks(column)).any():
            if variable.fill is None:
                raise ValueError(
                    f"`{variable.name}` has blanks, for which the model has no value. Fill them in."
                )
            column = np.where(blanks, variable.fill, column)
        if variable.nested:
            blocks.extend(np.asarray(column, dtype=np.float64).reshape(len(column), -1).T)
        elif variable.labels and only_amounts(space):
            blocks.extend(column == code for code in range(len(variable.labels)))
        else:
            labelled += [len(blocks)] if variable.labels else []
            blocks += [column, blanks] if variable.flagged else [column]
    if len(blocks) != _size(space):
        raise ValueError(
            f"The columns {show_labels(entry_names(variables, space))} make {len(blocks)} numbers for each "
            f"step, but {space} has {_size(space)}. Name other columns, or use VAC.from_log."
        )
    is_float32 = isinstance(space, spaces.Box) and space.dtype == np.float32
    rows = _stack(blocks, np.float32 if is_float32 else np.float64)
    if labelled:
        rows[:, labelled] += _starts(space, len(blocks))[labelled]
    if not isinstance(space, spaces.Dict):
        return rows.reshape(len(rows), *(space.shape or (1,)))
    parts = np.split(rows, np.cumsum([_size(part) for part in space.spaces.values()])[:-1], axis=1)
    return {
        key: part.reshape(len(part), *(space[key].shape or ()))
        for key, part in zip(space, parts, strict=True)
    }


def _stack(columns: list[np.ndarray], dtype: DTypeLike) -> np.ndarray:
    """`np.column_stack`, in blocks that stay in the cache, which is several times as fast."""
    rows = np.empty((len(columns[0]), len(columns)), dtype)
    step = max(2**17 // len(columns), 1024)
    with np.errstate(over="ignore"):  # the check for infinities reports it
        for start in range(0, len(rows), step):
            rows[start : start + step] = np.array([c[start : start + step] for c in columns], dtype).T
    return rows


def decode(
    rows: Any, variables: Sequence[Variable], space: spaces.Space, blanks: bool = False
) -> list[np.ndarray]:
    """The inverse of `encode`, for columns that are not nested.

    :param blanks: make them blank again, where they would stay filled in
    """
    if isinstance(space, spaces.Dict):
        if keys := _by_key(variables, space):
            by_column = sorted(keys, key=keys.__getitem__)
            return [decode(rows[key], [variables[keys[key]]], space[key], blanks)[0] for key in by_column]
        rows = np.hstack([rows[key].reshape(len(rows[key]), -1) for key in space.spaces])
    rows = rows.reshape(len(rows), -1)
    starts, values, entry = _starts(space, rows.shape[1]), [], 0
    for variable in variables:
        if variable.labels and only_amounts(space):
            values.append(rows[:, entry : entry + len(variable.labels)].argmax(axis=1))
            entry += len(variable.labels)
        else:
            values.append(
                (rows[:, entry] - starts[entry]).astype(np.int64) if variable.labels else rows[:, entry]
            )
            entry += 1 + variable.flagged
        if blanks and variable.flagged:
            values[-1] = np.where(rows[:, entry - 1] != 0, np.nan, values[-1])
        elif blanks and variable.shows_blanks():
            values[-1] = np.where(values[-1] == variable.fill, -1, values[-1])
    return values


def choice_names(variables: Sequence[Variable], space: Any) -> list[list[Label]]:
    """For each dimension of an action, what the user calls each choice. A continuous entry has none."""
    sizes = (
        np.full(_size(space), 2) if isinstance(space, spaces.MultiBinary) else getattr(space, "nvec", None)
    )
    sizes = np.ravel(space.n if sizes is None else sizes)
    labels = [v.labels for v in variables] if len(variables) == len(sizes) else [None] * len(sizes)
    return [
        known or list(range(start, start + size))
        for known, start, size in zip(
            labels, _starts(space, len(sizes)).tolist(), sizes.tolist(), strict=True
        )
    ]


def in_order_of(variables: list[Variable], space: spaces.Space) -> list[Variable]:
    """Action columns as a Dict has its parts, if they are named after its keys."""
    nested = own_actions(space)
    keys = _by_key(variables, nested) if isinstance(nested, spaces.Dict) else None
    return [variables[column] for column in keys.values()] if keys else variables


def check_labels_fit(variables: list[Variable], space: spaces.Space) -> None:
    choices = [] if only_amounts(space) else choice_names([], space)
    for i, variable in enumerate(variables):
        if variable.labels and (i >= len(choices) or len(choices[i]) != len(variable.labels)):
            raise ValueError(
                f"`{variable.name}` has the labels {show_labels(variable.labels)}, which do not fit {space}. "
                "Write the actions as numbers, or let VAC.from_log set the spaces."
            )


def label_actions(actions: np.ndarray, schema: Schema | None, space: spaces.Space) -> np.ndarray:
    """Actions of `space` in the log's own words."""
    variables = variables_of(schema, "actions")
    if not any(variable.labels for variable in variables):
        return actions
    ranks = actions.reshape(len(actions), -1) - np.ravel(getattr(space, "start", 0))
    names = choice_names(variables, space)
    is_numeric = not any(isinstance(labels[0], str) for labels in names if labels)
    columns = [
        np.array(labels, None if is_numeric else object)[column.astype(np.int64)] if labels else column
        for labels, column in zip(names, ranks.T, strict=True)
    ]
    return np.column_stack(columns).reshape(actions.shape)


def array_labels(schema: Schema | None) -> list[Variable]:
    """The action columns of a log of arrays whose numbers are labels, such as 0, 250 and 500."""
    return [] if schema is None or schema["observations"] else variables_of(schema, "actions")
