"""Put a log's rows in order by their episode ids and times, and settle how each episode ended."""

from typing import Any

import numpy as np

from sb3_vac.inputs.labels import natural_order
from sb3_vac.offline.data.arrays import refuse_rows
from sb3_vac.offline.data.fields import Columns, Unchecked
from sb3_vac.tables.cells import to_label

LAST_ROWS = ("terminated", "truncated")


def as_column(name: str, column: Any) -> np.ndarray:
    array = np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"`{name}` must have one value for each step, but has shape {array.shape}.")
    return array.reshape(len(array))


def read_ids(name: str, column: Any) -> np.ndarray:
    """Numbers that are equal, and sort, as the ids do."""
    array = as_column(name, column)
    if array.dtype.kind in "biu":
        return array
    labels = [to_label(cell) for cell in array.tolist()]
    refuse_rows(name, np.array([label is None for label in labels]), array, "is no id")
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), natural_order(label)))  # type: ignore[arg-type]
    position = {label: i for i, label in enumerate(distinct)}
    return np.array([position[label] for label in labels])


def read_times(name: str, column: Any) -> np.ndarray:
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


def arrange(found: Unchecked, ids: np.ndarray | None, times: np.ndarray | None) -> np.ndarray | None:
    """The order of rows that puts each episode together and in time, or None if they are in it."""
    if times is None:
        if ids is None:
            return None
        heads = ids[np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))]
        if len(np.unique(heads)) == len(heads):
            return None
        found.source.notes.append(
            "Episodes were interleaved. Within each, the rows were kept in their order."
        )
        _, firsts, codes = np.unique(ids, return_index=True, return_inverse=True)
        return np.argsort(firsts[codes], kind="stable")

    # Episodes are sorted by id, so that the same rows in any order give the same log and the same split.
    ids = np.zeros(len(times), np.int8) if ids is None else ids
    in_order = ((ids[1:] > ids[:-1]) | ((ids[1:] == ids[:-1]) & (times[1:] >= times[:-1]))).all()
    order = np.arange(len(ids)) if in_order else np.lexsort((times, ids))
    sorted_ids, sorted_times = (ids, times) if in_order else (ids[order], times[order])
    within = sorted_ids[1:] == sorted_ids[:-1]
    tied = within & (sorted_times[1:] == sorted_times[:-1])
    moved = (within & (order[1:] < order[:-1])).any()
    name = found.source.used["time"][0]
    if moved:
        bad = np.zeros(len(ids), bool)
        bad[order[1:][tied]] = True
        refuse_rows(
            found.name("time"),
            bad,
            times,
            "occurs twice in one episode, so the order of the rows is unknown. Set `time` to a finer column, "
            "or to False to keep the rows' order, and check `episode_id`",
        )
        found.source.notes.append(f"The rows of each episode were sorted by `{name}`.")
    elif tied.any():
        found.source.notes.append(
            f"{tied.sum():,} rows repeat the `{name}` before them, and kept their order."
        )
    if sorted_times.dtype.kind in "iuf":
        steps = np.diff(sorted_times)[within]
        if (gaps := np.count_nonzero(steps > 1)) and np.count_nonzero(steps == 1) > 0.9 * len(steps):
            found.source.notes.append(f"`{name}` skips steps in {gaps:,} places, so rows may be missing.")
    return None if in_order else order


def last_of_each_id(ids: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """True for each id's last row, in the source's own order of rows."""
    if order is None:
        return np.append(ids[1:] != ids[:-1], True)
    last = np.zeros(len(ids), bool)
    last[order] = last_of_each_id(ids[order], None)
    return last


def end_every_row(found: Unchecked, rows: Columns, last_rows: str | None) -> None:
    """Flag each row as a whole episode."""
    if last_rows is None and "next_observations" in rows:
        raise ValueError(
            "Without ids or flags each row is a whole episode, but the log has next observations. Set "
            "`last_rows` to 'terminated' if nothing follows a row, or to 'truncated' if its episode went on."
        )
    ends = np.ones(len(rows["rewards"]), bool)
    rows["terminations"], rows["truncations"] = (~ends, ends) if last_rows == "truncated" else (ends, ~ends)


def settle_flags(found: Unchecked, rows: Columns, last: np.ndarray | None, last_rows: str | None) -> None:
    """Leave `terminations` and `truncations`, never both in one row, and no `dones`.

    :param last: each id's last row
    :param last_rows: how to read the ends of which the log does not say whether they are terminal
    """
    has_ended, has_cut = ("terminations" in rows), ("truncations" in rows)
    has_dones = "dones" in rows
    never = np.zeros(len(rows["rewards"]), dtype=bool)
    dones, truncations = rows.pop("dones", never), rows.get("truncations", never)
    terminations = rows.get("terminations", dones & ~truncations)

    def read_as(ends: np.ndarray, default: str, what: str) -> None:
        nonlocal terminations, truncations
        if not ends.any():
            return
        is_plain = ends.all() and (last_rows or default) == "terminated"  # one decision a row
        if (last_rows or default) == "terminated":
            terminations, meaning = terminations | ends, "terminated: nothing follows"
        else:
            truncations, terminations = truncations | ends, terminations & ~ends
            meaning = "truncated: the episode went on unrecorded"
        other = LAST_ROWS[default == "terminated"]
        choice = "" if last_rows else f" Set `last_rows` to {other!r} if that is wrong."
        if not is_plain:
            note = f"{ends.sum():,} episodes end {what}. Their last rows were read as {meaning}.{choice}"
            found.source.notes.append(note)
            if not (last_rows or has_ended or has_dones):
                found.source.assumptions.append(note)

    if has_dones and not (has_ended or has_cut):
        read_as(dones, "terminated", f"with `{found.source.used['dones'][0]}` alone")
    truncations = truncations | dones
    if last is not None:
        flagged = terminations | truncations
        # A log that flags terminal states would have flagged these, if they were.
        default = "truncated" if has_ended or has_dones else "terminated"
        read_as(last & ~flagged, default, "only by their id")
        if early := np.count_nonzero(flagged & ~last):
            found.source.notes.append(
                f"{early:,} rows end an episode before their id's last row; a new one follows."
            )
    rows["terminations"], rows["truncations"] = terminations, truncations & ~terminations
