"""Read logged transitions as people hold them, and check them against a model's spaces."""

import difflib
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.arrays import (
    Observations,
    read_actions,
    read_flags,
    read_floats,
    read_observations,
    refuse_rows,
)
from sb3_vac.offline.order import find_continues, looks_shuffled
from sb3_vac.offline.sources import Columns, read_columns

_OTHER_NAMES = {
    "observations": ("observation", "obs"),
    "next_observations": ("next_observation", "next_obs"),
    "actions": ("action",),
    "rewards": ("reward",),
    "terminations": ("terminals", "terminated"),
    "truncations": ("timeouts", "truncated"),
    "dones": ("done",),
    "behavior_probs": (),
    "action_masks": (),
    "next_action_masks": (),
}
_FIELDS = {name: field for field, others in _OTHER_NAMES.items() for name in (field, *others)}


@dataclass(frozen=True)
class Log:
    """N checked transitions. The arrays may share memory with the data that they were read from."""

    observations: Observations
    """(N, *shape) in the space's dtype, as in SB3's buffers: Discrete is (N, 1), Dict a dict of arrays."""
    next_observations: Observations
    """Like `observations`. A terminal row for which the log had none repeats its observation."""
    actions: np.ndarray
    """(N, action_dim) in the env's own units and dtype: Box is not scaled, Discrete keeps its start."""
    rewards: np.ndarray
    """(N,) float32."""
    terminations: np.ndarray
    """(N,) bool."""
    truncations: np.ndarray
    """(N,) bool. Never true together with `terminations`, which wins."""
    continues: np.ndarray
    """(N,) bool: row i + 1 is the next step of row i's episode. All False for a shuffled log."""
    behavior_probs: np.ndarray | None = None
    """(N,) float32 in (0, 1]: the probability with which the logging policy took the action."""
    action_masks: np.ndarray | None = None
    """(N, sum of action sizes) bool, as in sb3-contrib. Both masks are present, or neither."""
    next_action_masks: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rewards)


def read_log(data: Any, observation_space: spaces.Space, action_space: spaces.Space) -> Log:
    """Read and check logged transitions, leaving `data` unchanged.

    `data` is one of:

    - A mapping of arrays, lists or tensors (or a data frame), with one row for each step:

      ===================== ======================= ===================================================
      Key                   Also                    Notes
      ===================== ======================= ===================================================
      `observations`        `observation`, `obs`    Dict spaces: a dict of arrays, a list of dicts, or
                                                    keys `observations/KEY`. Images in either order.
      `actions`             `action`                In the env's own units.
      `rewards`             `reward`
      `terminations`        `terminals`,            0/1 or booleans.
                            `terminated`
      `truncations`         `timeouts`, `truncated` Optional.
      `dones`               `done`                  Only beside one of the two above, giving the other.
      `next_observations`   `next_obs`, singular    Optional if the rows are in order.
      `behavior_probs`                              Optional.
      `action_masks`                                Optional.
      `next_action_masks`                           Optional if the rows are in order.
      ===================== ======================= ===================================================

      Other keys get a warning, except D4RL's `infos/...` and `metadata/...`.
    - The path of an .npz file of these. It is read without pickle, and refused if it declares more than
      4 GiB unpacked; for a larger one, pass `dict(np.load(path))`.
    - An SB3 replay buffer, or the path of a saved one (.pkl; a pickle runs code, so open only those you
      trust). Rows are counted from the oldest step of the first env to the newest of the last.
    - A Minari dataset.

    Without `next_observations` or `next_action_masks`, each row takes the following row's. Truncated rows
    and the last row have no such row, and are dropped with a warning that counts them; terminal rows stay.
    A log counts as shuffled when `next_observations[i]` differs from `observations[i + 1]` more than half
    as often as it does between random rows. Values within 1e-5 (relative) of a Box's bound are clipped.

    :raises ValueError: naming the array and the row (from 0) for unequal lengths, NaNs, values outside
        the spaces, and actions that their mask forbids
    """
    columns, breaks = read_columns(data)
    names, columns = _name_columns(columns)
    _require_columns(names)
    rows = {
        field: _read_column(field, names[field], column, observation_space, action_space)
        for field, column in columns.items()
    }
    _check_lengths(rows, names)
    _settle_flags(rows)
    if "action_masks" in rows:
        _check_masks(rows, action_space)

    ends = rows["terminations"] | rows["truncations"]
    if breaks is not None:
        ends |= breaks
    ends[-1] = True
    if "next_observations" in rows:
        rows["continues"] = find_continues(rows["observations"], rows["next_observations"], ends)
    else:
        rows["continues"] = ~ends
        _warn_about_guessed_order(rows["observations"], ends, names)

    missing = [f"next_{field}" for field in ("observations", "action_masks") if field in rows]
    missing = [field for field in missing if field not in rows]
    return Log(**(_take_from_next_row(rows, missing) if missing else rows))


def _name_columns(columns: Columns) -> tuple[dict[str, str], Columns]:
    """For each field, the name that the user gave it (for messages) and its column."""
    names: dict[str, str] = {}
    named: Columns = {}
    unknown = []
    for key, column in columns.items():
        name, *part = re.split(r"[/.]", str(key), maxsplit=1)
        field = _FIELDS.get(name.strip().lower())
        if field is None or (part and not field.endswith("observations")):
            if name not in ("infos", "metadata"):
                close = difflib.get_close_matches(name, _FIELDS, n=1)
                unknown.append(f"`{key}`" + "".join(f" (did you mean `{match}`?)" for match in close))
        elif column is None:
            continue
        elif field in names and (names[field] != name or not part or name in columns):
            raise ValueError(f"`{names[field]}` and `{key}` both give the {field}. Keep one.")
        else:
            names[field] = name
            named[field] = {**named.get(field, {}), part[0]: column} if part else column
    if unknown:
        warnings.warn(f"These arrays of the log are not used: {', '.join(unknown)}.", stacklevel=3)
    return names, named


def _require_columns(names: dict[str, str]) -> None:
    for field in ("observations", "actions", "rewards"):
        if field not in names:
            raise ValueError(
                f"The log has no `{field}`. It needs `observations`, `actions`, `rewards` and "
                "`terminations`, and should have `next_observations` and `truncations`."
            )
    if "dones" in names and not names.keys() & {"terminations", "truncations"}:
        raise ValueError(
            f"`{names['dones']}` alone is ambiguous: it does not tell a terminal state, which has no future, "
            "from an episode that a time limit cut short. Pass `terminations` and `truncations` (or D4RL's "
            "`terminals` and `timeouts`). If no episode was cut short, rename it to `terminations`."
        )
    if not names.keys() & {"terminations", "dones"}:
        raise ValueError("The log has no `terminations`. If the task has no terminal states, pass zeros.")
    if "next_action_masks" in names and "action_masks" not in names:
        raise ValueError("The log has `next_action_masks` but no `action_masks`. Pass both.")


def _read_column(
    field: str, name: str, column: Any, observation_space: spaces.Space, action_space: spaces.Space
) -> Any:
    if field.endswith("observations"):
        return read_observations(name, column, observation_space)
    if field == "actions":
        return read_actions(name, column, action_space)
    if field == "rewards":
        return read_floats(name, column)
    if field == "behavior_probs":
        probs = read_floats(name, column)
        refuse_rows(name, (probs <= 0) | (probs > 1), probs, "is not in (0, 1]; pass probabilities, not logs")
        return probs
    if field.endswith("action_masks"):
        return read_flags(name, column, (int(_action_sizes(action_space).sum()),))
    return read_flags(name, column)


def _check_lengths(rows: Columns, names: dict[str, str]) -> None:
    lengths = {}
    for field, column in rows.items():
        if isinstance(column, dict):
            lengths.update({f"{names[field]}/{key}": len(part) for key, part in column.items()})
        else:
            lengths[names[field]] = len(column)
    usual = max(lengths, key=lambda name: list(lengths.values()).count(lengths[name]))
    for name, length in lengths.items():
        if length != lengths[usual]:
            raise ValueError(
                f"`{name}` has {length} rows but `{usual}` has {lengths[usual]}, so row "
                f"{min(length, lengths[usual])} is incomplete. Give every array the same length."
            )


def _settle_flags(rows: Columns) -> None:
    """Leave `terminations` and `truncations`, never both in one row, and no `dones`."""
    never = np.zeros(len(rows["rewards"]), dtype=bool)
    dones, truncations = rows.pop("dones", never), rows.get("truncations", never)
    rows.setdefault("terminations", dones & ~truncations)
    rows["truncations"] = (truncations | dones) & ~rows["terminations"]


def _action_sizes(space: spaces.Space) -> np.ndarray:
    if isinstance(space, spaces.Discrete):
        return np.array([space.n])
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel()
    if isinstance(space, spaces.MultiBinary):
        return np.full(np.prod(space.shape), 2)
    raise ValueError(f"The log has `action_masks`, which need discrete actions, not {space}. Remove them.")


def _check_masks(rows: Columns, space: spaces.Space) -> None:
    sizes = _action_sizes(space).astype(np.int64)
    offsets = np.cumsum(sizes) - sizes
    slots = rows["actions"].astype(np.int64) - np.ravel(getattr(space, "start", 0)) + offsets
    allowed = np.take_along_axis(rows["action_masks"], slots, axis=1)
    refuse_rows(
        "actions", ~allowed, rows["actions"], "is forbidden by `action_masks`, where true means valid"
    )
    if "next_action_masks" in rows:
        can_act = np.logical_or.reduceat(rows["next_action_masks"], offsets, axis=1).all(axis=1)
        stuck = np.flatnonzero(~can_act & ~rows["terminations"])
        if len(stuck):
            raise ValueError(
                f"`next_action_masks`, row {stuck[0]}: no action is valid, but the episode has not "
                "terminated. Allow an action, or mark the row in `terminations`."
            )


def _warn_about_guessed_order(observations: Observations, ends: np.ndarray, names: dict[str, str]) -> None:
    if looks_shuffled(observations, ends):
        warnings.warn(
            "The log has no `next_observations`, so each row takes the following row's observation, but "
            "neighbouring rows look unrelated. If they were shuffled, or interleave several envs, the "
            "transitions are wrong: pass `next_observations`.",
            stacklevel=3,
        )
    elif not names.keys() & {"truncations", "dones"}:
        warnings.warn(
            "The log has neither `next_observations` nor `truncations`, so an episode that a time limit cut "
            "short runs on into the next one. Pass `truncations` (zeros if there were none).",
            stacklevel=3,
        )


def _take(column: Observations, index: np.ndarray) -> Observations:
    return {key: part[index] for key, part in column.items()} if isinstance(column, dict) else column[index]


def _take_from_next_row(rows: Columns, missing: list[str]) -> Columns:
    """Fill the missing `next_...` columns, dropping the rows that need them and have no next row."""
    continues = rows["continues"]
    known = continues | rows["terminations"]
    kept = np.flatnonzero(known)
    wanted = " and ".join(f"`{field}`" for field in missing)
    if len(kept) < len(known):
        if not continues.any():
            raise ValueError(f"The log needs {wanted}, because no row is followed by its next step.")
        warnings.warn(
            f"Dropped {len(known) - len(kept):,} of {len(known):,} rows whose next state is unknown, such as "
            f"the last step of a truncated episode. Pass {wanted} to keep them.",
            stacklevel=3,
        )
    filled = {field: _take(column, kept) for field, column in rows.items()}
    for field in missing:
        filled[field] = _take(rows[field.removeprefix("next_")], kept + continues[kept])
    filled["continues"] = (continues & np.roll(known, -1))[kept]
    return filled
