"""Check a source's columns against the spaces and against each other, and make a `Log` of them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import arrays, flatten_space
from sb3_vac.inputs.spaces.actions import action_rows, flat_actions, is_nested
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.arrays import (
    as_numbers,
    read_actions,
    read_flags,
    read_floats,
    read_observations,
    refuse_rows,
    take,
)
from sb3_vac.offline.data.fields import Columns, Unchecked
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.masks import action_sizes, check_masks
from sb3_vac.offline.data.recoding import number_actions, widened
from sb3_vac.offline.data.schema import Schema, make_schema
from sb3_vac.offline.io import episodes
from sb3_vac.offline.io.censoring import find_donors
from sb3_vac.offline.io.clusters import strongest_grouping
from sb3_vac.offline.io.order import find_continues, looks_shuffled
from sb3_vac.offline.io.spurious import describe_jumps, drop_spurious_rows, next_is_a_reset

_LEAST_IDS = 5  # fewer are more likely envs that ran side by side


def check_log(found: Unchecked, last_rows: str | None, model_schema: Schema | None) -> Log:
    _require_parts(found, last_rows)
    _flatten_actions(found)
    if found.explain is None and found.action_space is not None:
        found.columns["actions"] = number_actions(found.columns["actions"], model_schema, found.action_space)
    _infer_spaces(found)
    found.action_space = widened(found.action_space, found.columns["actions"], model_schema)  # type: ignore[arg-type]
    rows = {part: _read_part(found, part) for part in found.columns}
    if found.explain is None:
        _keep_given(found)
    found.columns.clear()  # frees the copies of a large log
    _check_lengths(found, rows)

    # All that names a row comes before the rows are moved.
    ids = rows.pop("episode_id", None)
    times = rows.pop("time", None)
    order = None if found.single_steps else episodes.arrange(found, ids, times)
    if times is not None:
        rows["times"] = times.view(np.int64) if times.dtype.kind in "mM" else times
    if found.breaks is None and not found.single_steps:  # buffers and datasets hold decisions alone
        order = drop_spurious_rows(found, rows, ids, order)
    last = None if ids is None else episodes.last_of_each_id(ids, order)
    if found.single_steps:
        episodes.end_every_row(found, rows, last_rows)
    episodes.settle_flags(found, rows, last, last_rows)
    if "action_masks" in rows:
        check_masks(rows, found.action_space)  # type: ignore[arg-type]
    rows["ends"] = rows["terminations"] | rows["truncations"]
    if found.breaks is not None:
        rows["ends"] |= found.breaks
    rows["ends"][-1 if order is None else order[-1]] = True
    rows["has_next"] = np.full(len(rows["ends"]), "next_observations" in rows)
    if found.lacks_reward is not None:
        _check_blank_rewards(found, rows["ends"], order)
    if found.lacks_next is not None:
        refuse_rows("next_observations", found.lacks_next & ~rows["ends"], found.lacks_next, "is empty")
        rows["has_next"] = ~found.lacks_next | rows["terminations"]
    if last is not None:
        rows["last"] = last
    rows["source"] = np.arange(len(rows["ends"]))
    if order is not None:
        rows = {part: take(column, order) for part, column in rows.items()}

    _link_rows(found, rows)
    _find_clusters(found, rows, ids)
    if found.breaks is None and (resets := next_is_a_reset(rows)).any():
        rows["has_next"] &= ~resets
        found.source.notes.append(
            f"In {resets.sum():,} truncated rows the next observation is the next episode's first, as a "
            "vector env's autoreset gives it. It is not used."
        )
    if last is not None:
        _note_hidden_clock(found, rows)
    if found.breaks is None and (doubt := describe_jumps(rows)):
        found.source.notes.append(doubt)
    _note_whole_quantities(found, rows["actions"], model_schema)
    return _complete(found, rows)


def _require_parts(found: Unchecked, last_rows: str | None) -> None:
    parts = found.columns.keys()
    for part in ("observations", "actions", "rewards"):
        if part not in parts:
            raise ValueError(
                f"The log has no `{part}`. It needs `observations`, `actions`, `rewards` and "
                "`terminations`, and should have `next_observations` and `truncations`."
            )
    if "dones" in parts and not parts & {"terminations", "truncations", "episode_id"} and not last_rows:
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


def _flatten_actions(found: Unchecked) -> None:
    actions = found.columns["actions"]
    if found.action_space is None and is_nested(actions):
        first = actions if isinstance(actions, Mapping | tuple) else actions[0]
        # A tuple of numbers is a row, as a list would be.
        if isinstance(first, Mapping) or (first is not actions and len(set(map(np.ndim, first))) > 1):
            found.action_space = flat_actions(inference.nested_action_space(found.name("actions"), actions))
            found.schema = make_schema(fitted_bounds=True)
    if found.action_space is not None:
        found.columns["actions"] = action_rows(actions, found.action_space)


def _infer_spaces(found: Unchecked) -> None:
    columns = found.columns
    if found.observation_space is None:
        steps = len(as_numbers(found.name("rewards"), columns["rewards"]))
        sides = [columns[part] for part in ("observations", "next_observations") if part in columns]
        space = inference.observation_space_of(found.name("observations"), sides, steps)
        found.observation_space = flatten_space(space)
    if found.action_space is None:
        masks = (
            as_numbers(found.name("action_masks"), columns["action_masks"])
            if "action_masks" in columns
            else None
        )
        actions = as_numbers(found.name("actions"), columns["actions"])
        masked = 0 if masks is None else masks[0].size
        found.action_space, labelled, columns["actions"] = inference.infer_array_actions(
            found.name("actions"), actions, masked
        )
        if labelled or isinstance(found.action_space, spaces.Box):
            found.schema = make_schema(actions=labelled or None, fitted_bounds=not labelled)


def _read_part(found: Unchecked, part: str) -> Any:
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
    readers: dict[str, Any] = {
        "episode_id": episodes.read_ids,
        "cluster": episodes.read_ids,
        "time": episodes.read_times,
    }
    return readers.get(part, read_flags)(name, column)


def _keep_given(found: Unchecked) -> None:
    """Record what a `Log` needs to give back the ids and observations of arrays."""
    for part in filter(found.columns.__contains__, ("episode_id", "time")):
        found.source.ids[found.name(part)] = episodes.as_column(found.name(part), found.columns[part])
    observations = found.columns["observations"]
    is_array = hasattr(observations, "shape") and getattr(observations, "dtype", None) != np.dtype(object)
    if is_array and not isinstance(found.observation_space, spaces.Dict):
        found.source.observation_shape = tuple(observations.shape[1:])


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


def _check_blank_rewards(found: Unchecked, ends: np.ndarray, order: np.ndarray | None) -> None:
    """Blanks are zeros only if each episode's last row has a reward, and no other row has."""
    used = np.ones(len(ends), bool) if order is None else np.isin(np.arange(len(ends)), order)
    blank = found.lacks_reward & used
    if blank.any() and (blank != (used & ~ends)).any():
        unknown = blank & ends if (blank & ends).any() else blank
        refuse_rows("rewards", unknown, unknown, "is not a number")
    if blank.any():
        found.source.notes.append(
            f"Only each episode's last row has a reward. {blank.sum():,} blanks were read as 0."
        )


def _note_whole_quantities(found: Unchecked, actions: np.ndarray, model_schema: Schema | None) -> None:
    is_inferred = model_schema is None and found.schema is not None and found.schema["fitted_bounds"]
    if is_inferred and inference.is_whole(actions):
        found.source.notes.append(
            f"The actions are more than {inference.MOST_LISTED_ACTIONS} different whole numbers, and were "
            "read as "
            "quantities. If they name choices, "
            + ("list them in `categories`." if found.explain else "pass `action_space`.")
        )


def _link_rows(found: Unchecked, rows: Columns) -> None:
    """Replace `ends` and `last` with `continues` and, as far as they are known, `episodes` and `starts`."""
    ends, last = rows.pop("ends"), rows.pop("last", None)
    if "next_observations" in rows:
        rows["continues"] = find_continues(rows["observations"], rows["next_observations"], ends)
    else:
        rows["continues"] = ~ends
        _warn_about_guessed_order(found, rows["observations"], ends)
    # An id and a time settle the order, even if no next observation is exactly the following row's.
    timed = found.source.used.keys() >= {"episode_id", "time"}
    if timed or ends.all() or rows["continues"].any():
        rows["starts"] = np.append(True, (~rows["continues"] if last is None else ends)[:-1])
        rows["episodes"] = np.cumsum(rows["starts"]) - 1
        if last is not None and (gaps := np.count_nonzero(~ends & ~rows["continues"])):
            found.source.notes.append(f"In {gaps:,} rows the next observation is not the following row's.")
    elif last is not None:
        if rows["terminations"][last].all():  # they were taken for the ends, and are any rows at all
            raise ValueError(
                "The next observations show that the rows of each episode are out of order, so the last rows "
                "are unknown. Set `time`, or flag the ends in `terminations`."
            )
        rows["episodes"] = np.cumsum(last) - last
        found.source.notes.append("The rows of each episode are shuffled. Set `time` to put them in order.")


def _find_clusters(found: Unchecked, rows: Columns, ids: np.ndarray | None) -> None:
    """Set `clusters`: by the user's column, by an id that episodes share, or by a test of the others."""
    given, notes, used = rows.pop("cluster", None), found.source.notes, found.source.used
    if "starts" not in rows or (given is None and found.groupings is None):
        return
    starts, firsts = rows["starts"], rows["source"][rows["starts"]]
    if given is not None:
        clusters = given[starts]
        moved = np.zeros(rows["source"].max() + 1, bool)
        moved[rows["source"]] = given != clusters[rows["episodes"]]
        refuse_rows(found.name("cluster"), moved, moved, "differs from that of its episode's first row")
    elif ids is not None and _LEAST_IDS <= len(np.unique(ids[firsts])) < len(firsts):
        clusters = ids[firsts]
        notes.append(f"The episodes that share a `{used['episode_id'][0]}` count as one cluster.")
    else:
        groupings = {name: column[firsts] for name, column in (found.groupings or {}).items()}
        if "times" in rows:
            groupings[used["time"][0]] = rows["times"][starts]
        if (name := strongest_grouping(np.bincount(rows["episodes"], rows["rewards"]), groupings)) is None:
            return
        clusters = groupings[name]
        notes.append(
            f"Outcomes with the same `{name}` are alike, so they count as one cluster. Set `cluster` to "
            "another column, or to False, if that is wrong."
        )
    rows["clusters"] = np.unique(clusters, return_inverse=True)[1][rows["episodes"]]


def _note_hidden_clock(found: Unchecked, rows: Columns) -> None:
    """An ending that no observation foretells gets blamed on whatever tends to be observed late."""
    ends = np.flatnonzero(rows["terminations"])
    lengths = np.diff(ends, prepend=-1)
    if (
        len(ends) < 20
        or lengths[0] == 1
        or (lengths != lengths[0]).any()
        or ends[-1] != len(rows["rewards"]) - 1
    ):
        return
    for part in arrays(rows["observations"]):
        final, earlier = (part[ends[:200] - back].reshape(len(ends[:200]), -1) for back in (0, 1))
        if ((final == final[0]).all(axis=0) & (earlier != final).all(axis=0)).any():
            return
    found.source.notes.append(
        f"Every episode terminates after {lengths[0]:,} steps, which no observation shows. Add the step to "
        "the observations, or, if only the recording stopped there, read the ends as truncated."
    )


def _warn_about_guessed_order(found: Unchecked, observations: Any, ends: np.ndarray) -> None:
    parts = found.source.used.keys()
    if "time" not in parts and looks_shuffled(observations, ends):
        warnings.warn(
            "The log has no `next_observations`, so each row takes the following row's observation, but "
            "neighbouring rows look unrelated. If they were shuffled, or interleave several envs, the "
            "transitions are wrong: pass `next_observations`, or `episode_id` and `time`.",
            stacklevel=5,
        )
    elif not parts & {"truncations", "dones", "episode_id"} and not ends.all():
        warnings.warn(
            "The log has neither `next_observations` nor `truncations`, so an episode that a time limit cut "
            "short runs on into the next one. Pass `truncations` (zeros if there were none) or `episode_id`.",
            stacklevel=5,
        )


def _complete(found: Unchecked, rows: Columns) -> Log:
    """Take what is missing from the following row or, where an episode was cut off, from a similar row."""
    continues, has_next, own = rows["continues"], rows.pop("has_next"), rows.pop("source")
    following, ended = np.arange(len(own)) + continues, rows["terminations"]
    found.source.rows = found.source.next_rows = own
    lacks = {"observations": "next_observations" not in rows}
    if "action_masks" in rows:
        lacks["action_masks"] = "next_action_masks" not in rows
    for part in filter(lacks.__getitem__, lacks):
        rows[f"next_{part}"] = take(rows[part], following)
    if lacks["observations"]:
        found.source.next_rows, has_next = own[following], continues | ended
    known = has_next & (continues | ended if lacks.get("action_masks") else True)
    if not known.all():
        wanted = " and ".join(f"`next_{part}`" for part in lacks if lacks[part]) or "`next_observations`"
        cut, donors = np.flatnonzero(~known), np.flatnonzero(known & ~ended)
        if len(donors) == 0:
            raise ValueError(f"The log needs {wanted}, because no row is followed by its next step.")
        following = np.arange(len(own))
        following[cut] = find_donors(rows["observations"], rows["actions"], cut, donors)
        rows |= {f"next_{part}": take(rows[f"next_{part}"], following) for part in lacks}
        found.source.next_rows = found.source.next_rows[following]
        found.source.notes.append(
            f"{len(cut):,} of {len(own):,} rows have no next state, as their episodes were cut off. Each "
            f"takes that of the most similar row that went on. Pass {wanted} if you have them."
        )
    return Log(
        **rows,
        observation_space=found.observation_space,
        action_space=found.action_space,
        schema=found.schema,
        source=found.source,
    )
