"""The parts of a log, the names that they usually go by, and what a source hands to `read_log`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.arrays import RowError, refuse_rows
from sb3_vac.inputs.spaces import CATEGORICAL, Categories, Observations
from sb3_vac.offline.data.schema import Schema
from sb3_vac.offline.data.transitions import Source

Columns = dict[str, Any]

NAMES = {
    "observations": ("observations", "observation", "obs"),
    "next_observations": ("next_observations", "next_observation", "next_obs"),
    "actions": ("actions", "action"),
    "rewards": ("rewards", "reward"),
    "terminations": ("terminations", "terminals", "terminated"),
    "truncations": ("truncations", "timeouts", "truncated"),
    "dones": ("dones", "done"),
    "behavior_probs": ("behavior_probs",),
    "action_masks": ("action_masks",),
    "next_action_masks": ("next_action_masks",),
    "episode_id": ("episode_id",),
    "time": (),
    "cluster": (),
}
# Names that may also mean something else. They count only where none of the above is there, the first first.
FALLBACKS = {
    "observations": ("state", "states"),
    "next_observations": ("next_state", "next_states"),
    "terminations": ("terminal", "termination"),
    "truncations": ("timeout", "truncation"),
    "behavior_probs": ("behavior_prob", "behaviour_prob", "behaviour_probs", "propensity"),
    "action_masks": ("action_mask",),
    "next_action_masks": ("next_action_mask",),
    "episode_id": (
        "episode_ids",
        "episodeid",
        "episode",
        "episode_index",
        "trajectory_id",
        "trajectory",
        "traj_id",
    ),
    "time": ("step", "step_id", "timestep", "time_step", "t", "timestamp", "datetime", "date", "time"),
}


def action_sizes(space: spaces.Space) -> np.ndarray:
    space = getattr(space, "choices", space)
    if not isinstance(space, CATEGORICAL):
        raise ValueError(
            f"The log has `action_masks`, which need discrete actions, not {space}. Remove them."
        )
    return Categories(space).sizes


def check_masks(rows: Columns, space: spaces.Space) -> None:
    choices = Categories(getattr(space, "choices", space))
    chosen = rows["actions"][:, getattr(space, "is_choice", slice(None))]
    allowed = np.take_along_axis(rows["action_masks"], choices.columns(chosen), axis=1)
    refuse_rows("actions", ~allowed, chosen, "is forbidden by `action_masks`, where true means valid")
    if "next_action_masks" in rows:
        can_act = np.logical_or.reduceat(rows["next_action_masks"], choices.offsets[:-1], axis=1).all(axis=1)
        stuck = ~can_act & ~rows["terminations"]
        if stuck.any():
            problem = "no action is valid, but the episode has not terminated. Allow one, or mark the end"
            message = f"`next_action_masks`, row {stuck.argmax()}: {problem}."
            raise RowError(message, "next_action_masks", stuck, 0, f"is in a mask by which {problem}")


def usual_names(part: str) -> tuple[str, ...]:
    return NAMES[part] + FALLBACKS.get(part, ())


@dataclass(frozen=True)
class ReadRequest:
    """What the user, or the model that a log is read for, says about it."""

    chosen: dict[str, Any]
    """The columns of each part that the user named, or False for a part to do without."""
    categories: list[str]
    observation_space: spaces.Space | None
    action_space: spaces.Space | None
    schema: Schema | None
    """The model's, whose columns and labels then hold."""

    @property
    def settled(self) -> dict[str, Any]:
        """What was chosen now, over what was for the model's own log."""
        return {**(self.schema or {}).get("reading", {}), **self.chosen}


@dataclass
class Unchecked:
    """What a source holds, by the parts' own names and in its own order of rows."""

    columns: Columns
    source: Source
    observation_space: spaces.Space | None = None
    action_space: spaces.Space | None = None
    schema: Schema | None = None
    breaks: np.ndarray | None = None
    """The rows that the next row does not follow, if the source knows them."""
    lacks_next: np.ndarray | None = None
    """The rows whose next observation was left empty."""
    lacks_reward: np.ndarray | None = None
    """The rows whose reward was left empty."""
    groupings: dict[str, np.ndarray] | None = None
    """Unused columns of ids, whose rows may hang together. None if the user does without clusters."""
    single_steps: bool = False
    """Whether each row is a whole episode, since the user does without ids and nothing flags an end."""
    last_rows: str | None = None
    """How to read the ends of which the log does not say whether they are terminal."""
    explain: Callable[[RowError], ValueError] | None = None
    """Restates an error in terms of a table's columns and lines."""

    def name(self, part: str) -> str:
        """What messages call a part."""
        return part if self.explain else self.source.used[part][0]


@dataclass(frozen=True)
class Draft:
    """A log's rows between two stages of checking."""

    rows: Columns
    order: np.ndarray | None = None
    """The rows to keep, in the log's order. None for all, as they stand."""
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "Draft":
        return replace(self, notes=(*self.notes, *notes))

    def with_parts(self, **parts: Observations | None) -> "Draft":
        """A copy with these parts set, or removed if they are None."""
        return replace(self, rows={name: p for name, p in (self.rows | parts).items() if p is not None})
