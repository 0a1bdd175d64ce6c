"""Read logged transitions as people hold them, and check them."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.checks import check_choice, import_extra
from sb3_vac.inputs.limits import DEFAULT_MAX_BYTES
from sb3_vac.inputs.spaces import flatten_space
from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.offline.data.fields import NAMES, ReadRequest, Unchecked, usual_names
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.recoding import recode
from sb3_vac.offline.data.schema import Schema, variables_of
from sb3_vac.offline.data.summary import print_summary
from sb3_vac.offline.io.checking import check_log
from sb3_vac.offline.io.columns import NO_MASKS, from_table, open_table
from sb3_vac.offline.io.episodes import LAST_ROWS
from sb3_vac.offline.io.names import as_list
from sb3_vac.offline.io.sources import array_format, find_file, from_arrays, load_arrays
from sb3_vac.tables import is_frame, plain
from sb3_vac.tables.cells import is_number

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Log", "read_log"]

_ENDS = {"episode_id", "terminations", "truncations", "dones"}


def read_log(
    data: Any,
    observation_space: spaces.Space | None = None,
    action_space: spaces.Space | None = None,
    *,
    observations: str | Sequence[str] | None = None,
    actions: str | Sequence[str] | None = None,
    rewards: str | None = None,
    episode_id: str | bool | None = None,
    time: str | bool | None = None,
    cluster: str | bool | None = None,
    terminations: str | None = None,
    truncations: str | None = None,
    next_observations: str | Sequence[str] | None = None,
    behavior_probs: str | None = None,
    action_masks: str | Sequence[str] | None = None,
    categories: str | Sequence[str] | None = None,
    last_rows: str | None = None,
    like: Any = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    allow_pickle: bool = False,
    verbose: bool | None = None,
) -> Log:
    """Read and check logged transitions, one row for each step, leaving `data` unchanged.

    The arguments from `observations` to `action_masks` name the columns that hold each part. One left at
    None is looked for under its usual names, in any letter case: `obs_0`, `obs_1`, …, `action`, `reward`,
    `episode_id`, `step`, `terminated`, `truncated`, `next_obs_0`, …. False does without an optional part.
    A table's blank observations are filled in, with a flag that the policy sees.

    :param data: the path of a CSV or TSV file (gzipped too), Parquet, Excel, D4RL's HDF5 or an .npz; a data
        frame; a mapping of arrays; a Minari dataset; a `Log`; an SB3 replay buffer
    :param observation_space: inferred if None
    :param action_space: inferred if None
    :param episode_id: numbers or text. Rows of different episodes may be interleaved. With False, and no
        flags, each row is a whole episode.
    :param time: steps or dates, by which the rows of each episode are sorted. Estimates allow for changes in
        it.
    :param cluster: what episodes that are not independent share, such as a customer. None takes an
        `episode_id` that episodes share, or else an unused id or the time, if its outcomes hang together.
    :param next_observations: without them each row takes the following row's observation, and the last row
        of an episode that was cut short takes the next observation of the most similar row
    :param categories: observation or action columns whose numbers are names, not quantities
    :param last_rows: "terminated" or "truncated": how an episode ended if no flag says so. The default is
        "truncated" if the log has a flag for terminations, and "terminated" if it has none.
    :param like: a model, whose spaces, columns and labels then hold
    :param encoding: of a text file, if not UTF-8, UTF-16 or Windows-1252
    :param separator: of a text file; detected if None
    :param decimal: "." or ","; detected if None
    :param sheet: of an Excel file; the one with the log's columns if None
    :param max_bytes: limit on the unpacked file, and on its cells at 8 bytes each
    :param allow_pickle: also open a saved replay buffer (.pkl). That runs any code in the file.
    :param verbose: print `Log.summary()`. None prints it if anything had to be inferred.
    :raises ValueError: naming the column and the file's line, or the array and its row (from 0)
    """
    named = {
        "observations": observations,
        "actions": actions,
        "rewards": rewards,
        "episode_id": episode_id,
        "time": time,
        "cluster": cluster,
        "terminations": terminations,
        "truncations": truncations,
        "next_observations": next_observations,
        "behavior_probs": behavior_probs,
        "action_masks": action_masks,
    }
    chosen = {part: names for part, names in named.items() if names is not None}
    for part, names in chosen.items():
        if names is True or not (isinstance(names, str | int) or np.iterable(names)):
            raise ValueError(f"`{part}` must name a column, not be {names!r}.")
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    layout = {option: value for option, value in options.items() if value is not None}
    if last_rows is not None:
        check_choice("last_rows", last_rows, LAST_ROWS)
    observation_space, action_space, schema = _spaces_and_schema(observation_space, action_space, like)
    if categories is not None and variables_of(schema, "observations"):
        raise ValueError("The model's own columns and labels hold. Leave `categories` out.")

    if isinstance(data, Log):
        if chosen or layout or categories is not None or last_rows is not None:
            raise ValueError("This log has been read already. Name its columns when reading the file.")
        if data.observation_space is not None and data.action_space is not None:
            log = _for_spaces(data, observation_space, action_space, schema)
            if verbose:
                print_summary(log)
            return log

    path = find_file(data, allow_pickle) if isinstance(data, str | os.PathLike) else None
    if path is not None:
        data = load_arrays(path, max_bytes) if array_format(path) else path
    elif isinstance(data, Mapping) and _is_table(data, chosen, as_list(categories), schema):
        data = _as_frame(data)
    is_table = isinstance(data, os.PathLike) or is_frame(data)
    request = ReadRequest(chosen, as_list(categories), observation_space, action_space, schema)
    log = check_log(_with_choices(_open(data, request, layout, max_bytes), request, last_rows), schema)
    log.source.name = log.source.name if path is None else str(path)
    lacks_masks = log.action_masks is None and chosen.get("action_masks") is not False
    if is_table and lacks_masks and getattr(like, "learned_with_masks", False):
        raise ValueError(NO_MASKS)
    inferred = is_table or observation_space is None or action_space is None
    if verbose or (verbose is None and (inferred or log.source.notes)):
        print_summary(log)
    return log


def _spaces_and_schema(
    observation_space: spaces.Space | None, action_space: spaces.Space | None, like: Any
) -> tuple[spaces.Space | None, spaces.Space | None, Schema | None]:
    if like is not None:
        if observation_space is not None or action_space is not None:
            raise ValueError("`like` brings its own spaces. Pass either it or them.")
        if not hasattr(like, "action_space"):
            raise ValueError(f"`like` must be a model, not {type(like).__name__}.")
        observation_space = getattr(like, "stored_space", like.observation_space)
        action_space = like.action_space
    for name, space in (("observation_space", observation_space), ("action_space", action_space)):
        if space is not None and not isinstance(space, spaces.Space):
            raise ValueError(f"{name} must be a Gymnasium space, not {space!r}. Name columns by keyword.")
    flat = None if observation_space is None else flatten_space(observation_space)
    return flat, flat_actions(action_space), getattr(like, "log_schema", None)


def _with_choices(found: Unchecked, request: ReadRequest, last_rows: str | None) -> Unchecked:
    """`found` with what the user chose, now or for the model's own log. A new schema records `last_rows`."""
    settled, schema, flagged = request.settled, found.schema, found.columns.keys() & _ENDS
    single_steps = settled.get("episode_id") is False and not flagged
    if last_rows and not (single_steps or flagged & {"episode_id", "dones"}):
        remedy = (
            "or leave it out, since the flags tell" if flagged else "to False if each row is a whole episode"
        )
        raise ValueError(
            f"`last_rows` applies to ends that an id or `done` marks. Set `episode_id` too, {remedy}."
        )
    if last_rows and schema is not None and schema is not request.schema:
        schema = schema | {"reading": schema["reading"] | {"last_rows": last_rows}}
    return replace(
        found,
        schema=schema,
        single_steps=single_steps,
        last_rows=last_rows or settled.get("last_rows"),
        groupings=None if settled.get("cluster") is False else found.groupings or {},
    )


def _for_spaces(
    log: Log, observation_space: spaces.Space | None, action_space: spaces.Space | None, schema: Schema | None
) -> Log:
    if observation_space is None and action_space is None:
        return log
    observation_space = log.observation_space if observation_space is None else observation_space
    action_space = log.action_space if action_space is None else action_space
    assert observation_space is not None and action_space is not None
    return replace(log, **recode(log, observation_space, action_space, schema))


def _open(data: object, request: ReadRequest, layout: dict[str, str], max_bytes: int) -> Unchecked:
    if isinstance(data, os.PathLike) or is_frame(data):
        return from_table(open_table(data, request, max_bytes=max_bytes, **layout), request)
    for option in [*layout, *(["categories"] if request.categories else [])]:
        raise ValueError(f"`{option}` applies to tables, and this log is arrays. Leave it out.")
    if isinstance(data, Log):  # made by hand
        parts = {part: getattr(data, part, None) for part in NAMES} | {"cluster": data.clusters}
        found = replace(from_arrays(parts, {}), breaks=~data.continues)
    else:
        found = from_arrays(data, request.chosen)
    if request.observation_space is not None:
        found = replace(found, observation_space=request.observation_space)
    if request.action_space is not None:
        found = replace(found, action_space=request.action_space)
    return replace(found, schema=request.schema)


def _is_table(
    data: Mapping[object, object], chosen: dict[str, Any], categories: list[str], schema: Schema | None
) -> bool:
    """Whether a mapping holds a table's columns, some of them text perhaps, rather than whole arrays."""
    if categories or any(not isinstance(names, str | bool) for names in chosen.values()):
        return True
    keys = {re.split(r"[/.]", plain(key))[0]: column for key, column in data.items()}
    for part in ("observations", "actions"):
        names = [plain(chosen[part])] if part in chosen else usual_names(part)
        whole = [keys[name] for name in names if name in keys]
        if not whole:
            known = {plain(variable.name) for variable in variables_of(schema, part)}
            if any(key in known or re.fullmatch(rf"({'|'.join(names)})_?\d+", key) for key in keys):
                return True
        elif np.iterable(whole[0]) and not isinstance(whole[0], Mapping | str):
            first = next(iter(whole[0]), None)
            if isinstance(first, str) and not is_number(first):
                return True
    return False


def _as_frame(data: Mapping[object, Any]) -> "pd.DataFrame":
    pandas = import_extra("pandas", "offline", "Reading named columns or text")
    columns = {key: column for key, column in data.items() if column is not None}
    lengths = {key: len(column) if hasattr(column, "__len__") else 1 for key, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Give every column of the log the same length. They have {lengths}.")
    return pandas.DataFrame({key: list(c) if getattr(c, "ndim", 1) > 1 else c for key, c in columns.items()})
