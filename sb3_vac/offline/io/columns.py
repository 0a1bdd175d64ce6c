"""Read a log's parts from a table's columns, and encode them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs import limits
from sb3_vac.inputs.arrays import RowError, as_numbers
from sb3_vac.inputs.spaces import flatten_space
from sb3_vac.inputs.text import natural_order, plain
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.blanks import count_blanks, with_fill
from sb3_vac.offline.data.fields import NAMES, ReadRequest, Unchecked, usual_names
from sb3_vac.offline.data.schema import (
    Variable,
    check_labels_fit,
    choice_names,
    encode,
    entries,
    in_order_of,
    make_schema,
    match_labels,
    show_labels,
    unknown_label,
    variables_of,
)
from sb3_vac.offline.data.transitions import Cells, Source
from sb3_vac.offline.io.names import (
    SEVERAL,
    as_list,
    assign_columns,
    id_columns,
    is_id,
    masks_by_label,
    next_names,
)
from sb3_vac.tables import Table, read_table
from sb3_vac.tables.cells import is_missing, is_number
from sb3_vac.tables.margins import drop_margins

_MOST_NAMED_AMOUNTS = 20

_MOST_ONE_HOT = 1000
NO_MASKS = (
    "The model learned with action masks, and this table has no mask columns. Add them, or set "
    "`action_masks`: to their names, or to False if every action is allowed."
)
_BLANK_REWARD = (
    "the cell is empty. Write 0 if nothing was earned; if the outcome is unknown, remove the whole episode"
)


def describe(
    table: Table, column: str, is_category: bool, following: str | None = None, is_action: bool = False
) -> Variable:
    if not is_category and table.nested(column, rows=1) is not None:
        return Variable(column, nested=True)
    if not (is_category or is_action) and table.holds_dates(column):
        return Variable(column, is_date=True)
    # The policy answers in the table's words, so a few offers such as "$5" and "$10" stay as they are.
    is_offer = is_action and table.has_units(column) and table.series(column).nunique() <= _MOST_NAMED_AMOUNTS
    if not (is_category or is_offer or table.is_text(column)):
        return Variable(column)
    anywhere = np.ones(len(table), bool)
    labels = table.labels(column, None if is_action else anywhere)[1]
    if not is_category and len(labels) > 20 and sum(map(is_number, labels)) > len(labels) / 2:
        return Variable(column)  # mostly a word for "unknown", which reading it as numbers will name
    if following is not None:  # some states only ever end an episode
        later = table.labels(following, anywhere)[1]
        as_text = any(isinstance(label, str) for label in labels[:1] + later[:1])
        labels = sorted({str(label) if as_text else label for label in labels + later}, key=natural_order)
    numeric = [label for label in labels if re.fullmatch(r"[^\w\s]?\s?-?\d[\d\s.,:/T-]*\D{0,5}", str(label))]
    if not is_category and len(labels) > 20 and len(numeric) > len(labels) / 2:
        raise table.error(
            column,
            int(table.empty(column).argmin()),
            f"holds dates or numbers with units, such as {show_labels(numeric[:2])}. "
            "Make them plain numbers, or list the column in `categories` if they are names.",
        )
    spellings: dict[str, list[object]] = {}
    for label in labels:
        spellings.setdefault(plain(unicodedata.normalize("NFKC", str(label))).rstrip("."), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        table.notes.append(
            f"In `{column}`, these labels look alike, but were kept apart: {show_labels(alike)}."
        )
    return Variable(column, labels)


def read_variable(table: Table, column: str, variable: Variable, blanks: bool | None = None) -> Any:
    """The column's values as `variable` encodes them.

    :param blanks: whether to allow them. None does if the variable has a value for them.
    """
    blanks = variable.fill is not None if blanks is None else blanks
    if variable.is_date:
        days = table.days(column)
        table.refuse(column, np.isnan(days) & (not blanks), "is empty")
        return days
    if variable.labels is None:
        nested = table.nested(column) if variable.nested else None
        return nested or table.numbers(column, widen=False, blanks=blanks and not variable.nested)
    codes, labels = table.labels(column, np.full(len(table), blanks))
    positions = match_labels(labels, variable.labels)
    unknown = (positions < 0) & np.array([not (blanks and is_missing(label)) for label in labels], bool)
    table.refuse(column, np.append(unknown, False)[codes], unknown_label(variable))
    return np.append(positions, -1)[codes]


def as_given(table: Table, column: str, variable: Variable, values: Any) -> Cells:
    """Values from `read_variable` with their labels, and whole numbers as such."""
    if variable.nested:
        return Cells(np.fromiter(values, object, len(values)))
    if variable.is_date:
        return Cells(table.series(column).to_numpy())
    dtype = table.dtype(column)
    keeps_dtype = isinstance(dtype, np.dtype) and dtype.kind in "biu" and not variable.labels
    if keeps_dtype and not np.isnan(values).any() and (values == (cast := values.astype(dtype))).all():
        values = cast
    return Cells(values, variable.labels)


def open_table(data: object, request: ReadRequest, **options: Any) -> Table:
    """:param options: `read_table`'s"""
    known = variables_of(request.schema, "observations") + variables_of(request.schema, "actions")
    named, categories = request.settled, request.categories
    names = [name for part in NAMES for name in (*usual_names(part), *as_list(named.get(part)))]
    names += [f"{name}_0" for part in SEVERAL for name in usual_names(part)] + [v.name for v in known]
    labelled = [*categories, *(v.name for v in known if v.labels)]
    text = [*labelled, *(other for name in labelled for other in next_names(name))]
    text += as_list(named.get("episode_id")) or usual_names("episode_id")
    text += as_list(named.get("cluster"))
    table = read_table(data, names=names, text=text, **options)
    drop_margins(table)
    return table


def from_table(table: Table, request: ReadRequest) -> Unchecked:
    chosen, categories, schema = request.chosen, request.categories, request.schema
    used = assign_columns(table, chosen, schema)
    labelled = {table.require(name) for name in categories}
    if stray := labelled - {*used["observations"], *used["actions"]}:
        raise ValueError(
            f"`categories` names `{stray.pop()}`, which is neither an observation nor an action."
        )
    taken = {column for columns in used.values() for column in columns}
    source = Source(
        table.name, used, [column for column in table.columns if column not in taken], table.notes
    )
    # `propensity_score` often is the chance of the treatment, whichever action was taken.
    chances = [
        column for column in source.ignored if re.search(r"propensit|^pscore$|action_prob", plain(column))
    ]
    if chances and "behavior_probs" not in {*used, *chosen}:
        source.notes.append(
            f"If `{chances[0]}` is the probability of the logged action, set `behavior_probs` to it."
        )
    source.positions, source.ids = table.positions(), id_columns(table, used)
    found = Unchecked({}, source, request.observation_space, request.action_space)
    found.groupings = {
        column: table.series(column).factorize()[0]
        for column in source.ignored
        if is_id(column) and table.is_plain(column)
    }
    source.unused_dates = {c: table.days(c, strict=False) for c in source.ignored if table.holds_dates(c)}
    observed = _read_observations(table, found, labelled, variables_of(schema, "observations"))
    acted = _read_actions(table, found, labelled, variables_of(schema, "actions"))
    for part in used:
        if part not in found.columns:
            found.columns[part] = _read_other(table, found, part, acted)

    reading = {
        part: as_list(used.get(part)) or False for part in chosen if part not in ("observations", "actions")
    }
    fitted = request.action_space is None and isinstance(found.action_space, spaces.Box)
    found.schema = (
        schema
        if variables_of(schema, "observations")
        else make_schema(
            schema,
            observations=observed,
            actions=acted,
            reading=reading,
            **({"fitted_bounds": True} if fitted else {}),
        )
    )

    observation_space = found.observation_space  # so that `explain` does not keep the columns alive

    def explain(error: RowError) -> ValueError:
        part = error.name.split("/")[0]
        columns = used[part]
        if part.endswith("observations") and isinstance(observation_space, spaces.Box):
            by_name = {v.name: column for v, column in zip(observed, columns, strict=True)}
            columns = [by_name[v.name] for v, _ in entries(observed, observation_space)]
        if part == "rewards":
            return table.refusal(columns[0], error.rows, error.problem, _BLANK_REWARD)
        keyed = [
            c for c in columns if "/" in error.name and plain(c).endswith(plain(error.name.split("/", 1)[1]))
        ]
        return table.refusal((keyed or columns[error.entry :] or columns)[0], error.rows, error.problem)

    found.explain = explain
    return found


def _read_observations(
    table: Table, found: Unchecked, categories: set[str], known: list[Variable]
) -> list[Variable]:
    columns, following = found.source.used["observations"], found.source.used.get("next_observations")
    variables = known or [
        describe(table, column, column in categories, following[i] if following else None)
        for i, column in enumerate(columns)
    ]
    is_free = found.observation_space is None  # a given space has no room for flags
    sides = {
        "observations": [
            read_variable(table, *pair, is_free or None) for pair in zip(columns, variables, strict=True)
        ]
    }
    if following:
        sides["next_observations"] = _read_following(table, found, variables, sides["observations"], is_free)
    found.source.cells = [
        {v.name: as_given(table, c, v, x) for c, v, x in zip(columns, variables, values, strict=True)}
        for values in sides.values()
    ]
    if is_free:
        is_state = len(variables) == 1 and plain(variables[0].name) in usual_names("observations")
        variables = [
            with_fill(v, each, is_state) for v, *each in zip(variables, *sides.values(), strict=True)
        ]
        found.observation_space = flatten_space(_observation_space(table, variables, list(sides.values())))
    assert found.observation_space is not None
    found.source.notes += count_blanks(sides["observations"], variables)
    found.columns |= {
        part: encode(values, variables, found.observation_space) for part, values in sides.items()
    }
    return variables


def _read_following(
    table: Table, found: Unchecked, variables: list[Variable], present: list[Any], is_free: bool
) -> list[Any]:
    """The next observations. A row that has none at all gets its own, and had better end an episode."""
    columns = found.source.used["next_observations"]
    values = [read_variable(table, c, v, True) for c, v in zip(columns, variables, strict=True)]

    def wholly_blank(side: list[object]) -> np.ndarray:
        blank = np.ones(len(table), bool)
        for variable, column in zip(variables, side, strict=True):
            blank &= blank.any() and not variable.nested and variable.blanks(column)
        return blank

    lacking = wholly_blank(values)
    if lacking.any() and not wholly_blank(present).any():
        found.lacks_next = lacking
        values = [np.where(lacking, *pair) for pair in zip(present, values, strict=True)]
    for column, variable, each in zip(columns, variables, values, strict=True):
        if not (is_free or variable.nested) and variable.fill is None:
            table.refuse(column, variable.blanks(each), "stands for no value")
    return values


def _observation_space(table: Table, variables: list[Variable], sides: list[list[Any]]) -> spaces.Space:
    if all(variable.labels for variable in variables):
        return inference.discrete([0] * len(variables), [len(v.labels or ()) - 1 for v in variables])
    if len(variables) == 1:
        columns, name = [values[0] for values in sides], variables[0].name
        if variables[0].nested:
            return inference.observation_space_of(name, columns, len(table))
        if plain(name) in usual_names("observations") and all(map(inference.is_whole, columns)):
            return inference.observation_space_of(name, [c.astype(np.int64) for c in columns], len(table))
    for variable, cells in zip(variables, sides[0], strict=True):
        if variable.nested and isinstance(cells[0], Mapping):
            raise ValueError(f"`{variable.name}` holds dicts, beside other columns. Give each key a column.")
        if len(variable.labels or ()) > _MOST_ONE_HOT:
            raise ValueError(
                f"`{variable.name}` has {len(variable.labels or ()):,} different labels, past the limit of "
                f"{_MOST_ONE_HOT:,} beside numbers. Merge them, or leave out an id or free text."
            )
    widths = [
        np.size(c[0]) if v.nested else len(v.labels or [0]) + v.flagged
        for c, v in zip(sides[0], variables, strict=True)
    ]
    if any(variable.labels for variable in variables):
        size = len(table) * sum(widths) * 8  # two float32 arrays
        limits.check_size(table.name, size, table.max_bytes, "would, with a column for each label, need")
    return inference.unbounded(sum(widths))


def _read_actions(
    table: Table, found: Unchecked, categories: set[str], known: list[Variable]
) -> list[Variable]:
    columns = found.source.used["actions"]
    variables = known or [describe(table, column, column in categories, is_action=True) for column in columns]
    if not known and found.action_space is not None:
        variables = in_order_of(variables, found.action_space)
        columns[:] = [variable.name for variable in variables]
    values = [read_variable(table, *pair) for pair in zip(columns, variables, strict=True)]
    if found.action_space is None:
        masks = found.source.used.get("action_masks", [])
        cells = table.nested(masks[0], rows=1) if masks else None
        masked = len(cells[0] if cells else masks)
        if any(variable.nested for variable in variables):
            arrays = [as_numbers(v.name, c) for c, v in zip(values, variables, strict=True)]
            found.action_space = _nested_action_space(arrays, masked)
        else:
            integral = [table.is_integral(column) for column in columns]
            found.action_space, variables, values = inference.infer_actions(
                variables, values, integral, masked
            )
    check_labels_fit(variables, found.action_space)
    found.columns["actions"] = encode(values, variables, found.action_space)
    return variables


def _nested_action_space(arrays: list[np.ndarray], masked: int) -> spaces.Space:
    """Lists in cells have no labels, so whole numbers with gaps span a range."""
    rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
    actions = arrays[0] if len(arrays) == 1 else rows
    space, labelled, _ = inference.infer_array_actions("action", actions, masked)
    if not labelled:
        return space
    lows, highs = rows.min(axis=0), rows.max(axis=0)
    if (highs - lows >= inference.MOST_ACTIONS).any():
        return inference.range_of(rows, actions.shape[1:])
    return inference.discrete(lows, highs)


def _read_other(table: Table, found: Unchecked, part: str, actions: list[Variable]) -> Any:
    columns = found.source.used[part]
    if part == "episode_id":
        _note_totals(table, columns[0])
        return table.groups(columns[0])
    if part == "cluster":
        return table.groups(columns[0])
    if part == "time":
        return table.times(columns[0])
    if part.endswith("masks"):
        return read_mask_columns(table, columns, actions, found.action_space)
    if (cells := table.nested(columns[0])) is not None:
        return cells
    if part == "rewards":
        rewards = table.numbers(columns[0], widen=False, blanks=True)
        if (blank := np.isnan(rewards)).any():
            found.lacks_reward, rewards = blank, np.where(blank, 0, rewards)
        return rewards
    return table.numbers(columns[0], widen=False) if part == "behavior_probs" else table.flags(columns[0])


def _note_totals(table: Table, column: str) -> None:
    """Of rows of totals, only those above and below the table are left out."""
    ids, words = table.series(column), ("Total", "Subtotal", "Grand total")
    if ids.dtype.kind == "O":
        found = ids.isin(
            [case(word) for word in words for case in (str.lower, str.upper, str.title, str)]
        ).to_numpy()
        if found.any():
            table.notes.append(
                f"{ids.iloc[found.argmax()]!r} ({table.where(found.argmax())}) was read as an episode's id. "
                "If it heads totals, remove them."
            )


def read_mask_columns(table: Table, columns: list[str], actions: list[Variable], space: Any) -> Any:
    """Also sorts `columns` as the choices are."""
    if (cells := table.nested(columns[0])) is not None:
        return cells
    if any(variable.labels for variable in actions):
        columns[:] = masks_by_label(columns, choice_names(actions, space))
    return np.column_stack([table.flags(column) for column in columns])
