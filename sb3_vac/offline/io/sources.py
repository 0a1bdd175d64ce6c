"""Take a log's arrays out of mappings, array files, SB3 replay buffers and Minari datasets."""

import contextlib
import difflib
import math
import os
import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_vac.inputs import limits
from sb3_vac.inputs.arrays import ROUNDING, refuse_rows
from sb3_vac.inputs.checks import import_extra
from sb3_vac.inputs.limits import read_npz
from sb3_vac.inputs.spaces import flatten_space
from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.offline.data.fields import FALLBACKS, NAMES, Columns, Unchecked
from sb3_vac.offline.data.transitions import Source
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.lookahead import UNUSABLE
from sb3_vac.replay.storage import endings_at, next_observations_at, slots_in_order, take
from sb3_vac.tables import plain

if TYPE_CHECKING:
    from minari import MinariDataset

_PARTS = {name: part for part, names in NAMES.items() for name in names}
_D4RL_EXTRAS = ("infos", "metadata")


def read_columns(data: Any) -> tuple[Columns, np.ndarray | None]:
    """Return unchecked columns and, if the source knows them, the rows that the next row does not follow."""
    if isinstance(data, ReplayBuffer):
        return _from_buffer(data)
    if hasattr(data, "iterate_episodes"):
        return _from_minari(data)
    if hasattr(data, "keys"):
        return {key: data[key] for key in data.keys()}, None  # noqa: SIM118
    raise TypeError(
        "Logged data must be the path of a file, a data frame, a mapping of arrays, an SB3 replay buffer "
        f"or a Minari dataset, not {type(data).__name__}."
    )


def from_arrays(data: Any, chosen: dict[str, Any]) -> Unchecked:
    """:param chosen: the keys that the user named for parts; False for a part to do without"""
    columns, breaks = read_columns(data)
    columns = {key: column for key, column in columns.items() if column is not None}
    parts = _assign_keys(columns, chosen)
    found = Unchecked({}, Source(), breaks=breaks)
    for key, column in columns.items():
        name, *inner = [key] if key in parts else re.split(r"[/.]", str(key), maxsplit=1)
        part = parts.get(name)
        if part is None or (inner and not part.endswith(("observations", "actions"))):
            found.source.ignored.append(str(key))
        elif part in found.columns and (found.name(part) != name or not inner or name in columns):
            raise ValueError(f"`{found.name(part)}` and `{key}` both give the {part}. Keep one.")
        else:
            found.source.used[part] = [name]
            found.columns[part] = {**found.columns.get(part, {}), inner[0]: column} if inner else column
    _warn_of_unused([key for key in found.source.ignored if re.split(r"[/.]", key)[0] not in _D4RL_EXTRAS])
    if breaks is not None:  # these sources have spaces of their own
        space = data.observation_space
        if isinstance(space, spaces.Dict):  # no network takes text
            texts = [key for key, part in space.items() if isinstance(part, spaces.Text)]
            space = (
                spaces.Dict([(key, part) for key, part in space.items() if key not in texts])
                if texts
                else space
            )
            found.source.ignored += [f"observations/{key}" for key in texts]
        found.observation_space, found.action_space = flatten_space(space), flat_actions(data.action_space)
        found.source.name = "a replay buffer" if isinstance(data, ReplayBuffer) else "a Minari dataset"
    return found


def _assign_keys(columns: Columns, chosen: dict[str, object]) -> dict[str, str]:
    """The part that each key gives. `observations/KEY` counts as `observations`."""
    keys = {re.split(r"[/.]", str(key))[0]: column for key, column in columns.items()}
    parts = {key: _PARTS[plain(key)] for key in keys if plain(key) in _PARTS}
    parts = {key: part for key, part in parts.items() if part not in chosen}
    for part, key in chosen.items():
        if key is not False:
            if key not in keys and key not in columns:
                raise ValueError(f"The log has no `{key}`. Its arrays are {', '.join(map(repr, columns))}.")
            parts[key] = part
    steps = [
        len(keys[key]) for key, part in parts.items() if part == "rewards" and hasattr(keys[key], "__len__")
    ]
    for part, names in FALLBACKS.items():
        if part in chosen or part in parts.values():
            continue
        if part == "time" and "episode_id" not in parts.values():
            continue
        if part == "next_observations" and any(_PARTS.get(plain(key)) == "observations" for key in parts):
            continue  # beside `observations`, `next_state` is some other state
        fitting = [key for name in names for key in keys if plain(key) == name and key not in parts]
        if part != "observations":
            fitting = [key for key in fitting if hasattr(keys[key], "__len__") and len(keys[key]) in steps]
        if fitting:
            parts[fitting[0]] = part
    return parts


def _warn_of_unused(keys: list[str]) -> None:
    def describe(key: str) -> str:
        close = difflib.get_close_matches(key, _PARTS, n=1)
        return f"`{key}`" + "".join(f" (did you mean `{match}`?)" for match in close if match != key)

    if keys:
        warnings.warn(
            f"These arrays of the log are not used: {', '.join(map(describe, keys))}.", stacklevel=5
        )


# ---- files


def find_file(name: str | os.PathLike[str], allow_pickle: bool) -> Path:
    # Both np.savez and save_replay_buffer add their suffix to the name that they are given.
    path = Path(name).expanduser()
    candidates = [path] if path.is_file() else [Path(f"{path}{suffix}") for suffix in (".npz", ".pkl")]
    found = [candidate for candidate in candidates if candidate.is_file()]
    if not found and path.is_dir():
        raise FileNotFoundError(
            f"{path} is a folder. Join its files into one table, as pandas.read_parquet(folder) does, or for "
            "Minari pass `minari.load_dataset(dataset_id)`."
        )
    if not found:
        raise FileNotFoundError(
            f"There is no file {path}. For a Minari dataset, pass `minari.load_dataset(dataset_id)`."
        )
    if len(found) > 1:
        raise ValueError(f"Both {found[0]} and {found[1]} exist. Give the full name of one.")
    if array_format(found[0]) == "pickle" and not allow_pickle:
        raise ValueError(
            f"{found[0]} is a pickle, and to open it runs any code in it. If you trust it, set "
            "`allow_pickle`."
        )
    return found[0]


def array_format(path: Path) -> str | None:
    """The kind of file, or None for what may be a table."""
    suffixes = {".pkl": "pickle", ".pickle": "pickle", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5"}
    if path.suffix.lower() in suffixes:
        return suffixes[path.suffix.lower()]
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PK\x03\x04":
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "npz" if any(name.endswith(".npy") for name in archive.namelist()) else None
    return "hdf5" if start == b"\x89HDF" else None


def load_arrays(path: Path, max_bytes: int) -> Any:
    if array_format(path) == "hdf5":
        return _read_hdf5(path, max_bytes)
    if array_format(path) != "pickle":
        return read_npz(path, max_bytes)
    with path.open("rb") as file:
        try:
            return pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{path} is damaged or is not a saved replay buffer: {error}") from None


def _read_hdf5(path: Path, max_bytes: int) -> Columns:
    h5py = import_extra("h5py", "offline", "Reading HDF5")
    datasets: dict[str, Any] = {}

    def collect(name: str, link: object) -> None:  # by link, since an array may have several names
        if name.split("/")[0] in _D4RL_EXTRAS or isinstance(link, h5py.ExternalLink):
            return
        if isinstance(item := file.get(name), h5py.Dataset) and item.shape:
            if item.is_virtual or item.external or item.file != file:
                raise ValueError(f"{path} keeps `{name}` in another file. Save the arrays in one file.")
            datasets[name] = item

    try:
        with h5py.File(path, "r") as file:
            if "episode_0" in file:
                raise ValueError(f"{path} is Minari's. Pass `minari.load_dataset(dataset_id)` in Python.")
            file.visititems_links(collect)
            size = sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets.values())
            limits.check_size(path, size, max_bytes)
            return {
                name: item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
                for name, item in datasets.items()
            }
    except (OSError, RuntimeError, KeyError) as error:
        raise limits.damaged(path, error) from None


# ---- replay buffers and Minari


def _from_buffer(buffer: ReplayBuffer) -> tuple[Columns, np.ndarray]:
    """Its usable transitions in order, and where that order breaks."""
    slots = slots_in_order(buffer)
    breaks = np.diff(slots % buffer.n_envs, append=-1) != 0
    if isinstance(buffer, BFFReplayBuffer):
        # Its padding, and the rows whose next mask it never saw, are never sampled.
        usable = take(buffer._flags, slots) & UNUSABLE == 0
        breaks |= ~take(buffer.continues(), slots) | ~np.roll(usable, -1)
        slots, breaks = slots[usable], breaks[usable]
        if len(slots) == 0:
            raise ValueError("The replay buffer is empty: the log needs at least one row.")
    dones, truncations = endings_at(buffer, slots, stacklevel=6)
    columns = {
        "observations": take(buffer.observations, slots),
        "next_observations": next_observations_at(buffer, slots),
        "actions": _unscale(take(buffer.actions, slots), buffer.action_space),
        "rewards": take(buffer.rewards, slots),
        "dones": dones,
        "truncations": truncations,
    }
    for name in ("behavior_probs", "action_masks", "next_action_masks"):
        if getattr(buffer, name, None) is not None:
            columns[name] = take(getattr(buffer, name), slots)
    if np.isnan(columns.get("behavior_probs", 0)).any():  # only part of the buffer was collected with them
        del columns["behavior_probs"]
    return columns, breaks


def _unscale(actions: np.ndarray, space: spaces.Space) -> np.ndarray:
    if not isinstance(space, spaces.Box):
        return actions
    refuse_rows(
        "actions",
        np.abs(actions) > 1 + ROUNDING,
        actions,
        "is outside [-1, 1], to which SB3's replay buffers scale Box actions; "
        "pass actions in the env's own units in a mapping of arrays",
    )
    low, high = space.low.ravel().astype(np.float64), space.high.ravel().astype(np.float64)
    actions = low + 0.5 * (np.clip(actions.astype(np.float64), -1, 1) + 1) * (high - low)
    return np.rint(actions, out=actions, where=getattr(space, "is_choice", False))


def _lengths(column: Any) -> set[int]:
    if isinstance(column, Mapping | tuple):
        return set().union(*map(_lengths, column.values() if isinstance(column, Mapping) else column))
    return {len(column)}


def _from_minari(dataset: "MinariDataset") -> tuple[Columns, np.ndarray]:
    episodes = list(dataset.iterate_episodes())
    if not episodes:
        raise ValueError("The Minari dataset is empty: the log needs at least one episode.")

    for episode in episodes:
        steps = len(episode.rewards)
        for name in ("observations", "actions", "terminations", "truncations"):
            needed = steps + (name == "observations")
            if wrong := _lengths(getattr(episode, name)) - {needed}:
                raise ValueError(
                    f"Episode {episode.id} of the Minari dataset has {steps} rewards, so it needs {needed} "
                    f"{name}, but has {wrong.pop()}. Repair it, or leave it out with `filter_episodes`."
                )

    def join(parts: list[Any], rows: slice = slice(None)) -> Any:
        if isinstance(parts[0], Mapping):
            return {key: join([part[key] for part in parts], rows) for key in parts[0]}
        if isinstance(parts[0], tuple):
            return tuple(join(list(each), rows) for each in zip(*parts, strict=True))
        return np.concatenate([part[rows] for part in parts])

    columns = {
        name: join([getattr(episode, name) for episode in episodes])
        for name in ("actions", "rewards", "terminations", "truncations")
    }
    # An episode holds one more observation than it has steps.
    observations = [episode.observations for episode in episodes]
    columns["observations"] = join(observations, slice(-1))
    columns["next_observations"] = join(observations, slice(1, None))
    breaks = np.zeros(len(columns["rewards"]), dtype=bool)
    breaks[np.cumsum([len(episode.rewards) for episode in episodes]) - 1] = True
    return columns, breaks
