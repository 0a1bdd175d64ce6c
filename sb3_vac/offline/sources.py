"""Take the columns out of files, SB3 replay buffers and Minari datasets."""

import os
import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_vac.inputs.npz import read_npz
from sb3_vac.offline.arrays import ROUNDING, refuse_rows
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.lookahead import UNUSABLE

Columns = dict[str, Any]


def read_columns(data: Any) -> tuple[Columns, np.ndarray | None]:
    """Return unchecked columns and, if the source knows them, the rows that the next row does not follow."""
    if isinstance(data, str | os.PathLike):
        data = _read_file(Path(data).expanduser())
    if isinstance(data, ReplayBuffer):
        return _from_buffer(data)
    if hasattr(data, "iterate_episodes"):
        return _from_minari(data)
    if hasattr(data, "keys"):  # data frames too, which are no Mapping
        return {key: data[key] for key in data.keys()}, None  # noqa: SIM118
    raise TypeError(
        "Logged data must be a mapping of arrays, the path of an .npz file, an SB3 replay buffer, the path "
        f"of a saved one (.pkl), or a Minari dataset, not {type(data).__name__}."
    )


def _read_file(path: Path) -> Any:
    # Both np.savez and save_replay_buffer add their suffix to the name that they are given.
    candidates = [path] if path.is_file() else [Path(f"{path}{suffix}") for suffix in (".npz", ".pkl")]
    found = [candidate for candidate in candidates if candidate.is_file()]
    if not found:
        raise FileNotFoundError(
            f"There is no file {path}. For a Minari dataset, pass `minari.load_dataset(dataset_id)`."
        )
    if len(found) > 1:
        raise ValueError(f"Both {found[0]} and {found[1]} exist. Give the full name of one.")
    if found[0].suffix.lower() not in (".pkl", ".pickle"):
        try:
            return read_npz(found[0])
        except ValueError as error:  # our callers have no max_bytes to raise
            raise ValueError(str(error).replace("Raise max_bytes", "Pass dict(np.load(path))")) from error
    with found[0].open("rb") as file:
        try:
            return pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{found[0]} is damaged or is not a saved replay buffer: {error}") from None


def _rows_in_order(buffer: ReplayBuffer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step and env of each usable transition, env by env and oldest first, and where that order breaks."""
    steps = (np.arange(buffer.size()) + (buffer.pos if buffer.full else 0)) % buffer.buffer_size
    if buffer.optimize_memory_usage and buffer.full:
        steps = steps[1:]  # the newest next observation has overwritten the oldest observation
    envs, steps = np.repeat(np.arange(buffer.n_envs), len(steps)), np.tile(steps, buffer.n_envs)
    breaks = np.diff(envs, append=-1) != 0
    if isinstance(buffer, BFFReplayBuffer):
        # Its padding, and the rows whose next mask it never saw, are never sampled.
        usable = buffer._flags[steps, envs] & UNUSABLE == 0
        breaks |= ~buffer.continues()[steps, envs] | ~np.roll(usable, -1)
        steps, envs, breaks = steps[usable], envs[usable], breaks[usable]
    if len(steps) == 0:
        raise ValueError("The replay buffer is empty: the log needs at least one row.")
    return steps, envs, breaks


def _from_buffer(buffer: ReplayBuffer) -> tuple[Columns, np.ndarray]:
    steps, envs, breaks = _rows_in_order(buffer)

    def take(stored: Any, ahead: int = 0) -> Any:
        if isinstance(stored, Mapping):
            return {key: take(part) for key, part in stored.items()}
        return stored[(steps + ahead) % buffer.buffer_size, envs]

    shares_storage = buffer.optimize_memory_usage
    columns = {
        "observations": take(buffer.observations),
        "next_observations": take(buffer.observations, 1)
        if shares_storage
        else take(buffer.next_observations),
        "actions": _unscale(take(buffer.actions), buffer.action_space),
        "rewards": take(buffer.rewards),
        "dones": take(buffer.dones),
        "truncations": take(getattr(buffer, "timeouts", np.zeros_like(buffer.dones))),
    }
    if not getattr(buffer, "handle_timeout_termination", False) and columns["dones"].any():
        warnings.warn(
            "This replay buffer did not record time limits (handle_timeout_termination=False), "
            "so every end of an episode counts as a termination.",
            stacklevel=4,
        )
    for name in ("behavior_probs", "action_masks", "next_action_masks"):
        if getattr(buffer, name, None) is not None:
            columns[name] = take(getattr(buffer, name))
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
    return low + 0.5 * (np.clip(actions.astype(np.float64), -1, 1) + 1) * (high - low)


def _from_minari(dataset: Any) -> tuple[Columns, np.ndarray]:
    episodes = list(dataset.iterate_episodes())
    if not episodes:
        raise ValueError("The Minari dataset is empty: the log needs at least one episode.")

    def join(parts: list[Any], rows: slice = slice(None)) -> Any:
        if isinstance(parts[0], Mapping):
            return {key: join([part[key] for part in parts], rows) for key in parts[0]}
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
