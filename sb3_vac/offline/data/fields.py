"""The parts of a log, the names that they usually go by, and what a source hands to `read_log`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data.arrays import RowError
from sb3_vac.offline.data.source import Source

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


def usual_names(part: str) -> tuple[str, ...]:
    return NAMES[part] + FALLBACKS.get(part, ())


@dataclass
class Unchecked:
    """What a source holds, by the parts' own names and in its own order of rows."""

    columns: Columns
    source: Source
    observation_space: spaces.Space | None = None
    action_space: spaces.Space | None = None
    schema: dict[str, Any] | None = None
    breaks: Any = None
    """The rows that the next row does not follow, if the source knows them."""
    lacks_next: Any = None
    """The rows whose next observation was left empty."""
    lacks_reward: Any = None
    """The rows whose reward was left empty."""
    groupings: dict[str, np.ndarray] | None = None
    """Unused columns of ids, whose rows may hang together. None if the user does without clusters."""
    single_steps: bool = False
    """Whether each row is a whole episode, since the user does without ids and nothing flags an end."""
    explain: Callable[[RowError], ValueError] | None = None
    """Restates an error in terms of a table's columns and lines."""

    def name(self, part: str) -> str:
        """What messages call a part."""
        return part if self.explain else self.source.used[part][0]
