"""A log's arrays, and where they came from. `Log` adds the methods that need the rest of this package."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.checks import check_number
from sb3_vac.inputs.spaces import Observations
from sb3_vac.inputs.text import Label
from sb3_vac.offline.data.schema import BLANK


class Cells(NamedTuple):
    """One column of a table: its values, or their positions in `labels`."""

    values: np.ndarray
    labels: list[Label] | None = None

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self.labels is None:
            return self.values[rows]
        labels = [label for label in self.labels if label != BLANK]
        is_numeric = not any(isinstance(label, str) for label in labels)
        values = self.values[rows]
        named = [np.nan if label == BLANK else label for label in self.labels]
        if (values < 0).any():
            named.append(np.nan)
        return np.array(named, None if is_numeric else object)[values]


@dataclass(eq=False)
class Source:
    """How a log was read. `ids` and `cells` have the source's own rows, to which `rows` point."""

    name: str = "arrays"
    used: dict[str, list[str]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    """The notes on which an estimate depends."""
    unused_dates: dict[str, np.ndarray] = field(default_factory=dict)
    """The ignored columns that hold dates, in days."""
    ids: dict[str, Any] = field(default_factory=dict)
    """The columns that tell rows apart, by name."""
    positions: np.ndarray | None = None
    """The place of each of a table's rows under its header."""
    cells: list[dict[str, Cells]] = field(default_factory=list)
    """A table's observation columns and, if it has them, the next ones."""
    observation_shape: tuple[int, ...] | None = None
    """Of one observation, if they were given as one array."""
    rows: np.ndarray | None = None
    """The source's row behind each of the log's."""
    next_rows: np.ndarray | None = None
    """The row of `cells[-1]` that holds each next observation."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source)  # the same steps are the same log, wherever they came from

    def take(self, rows: np.ndarray) -> "Source":
        if self.rows is None or self.next_rows is None:
            return self
        return replace(self, rows=self.rows[rows], next_rows=self.next_rows[rows])


def take_ids(ids: Mapping[str, Any], rows: np.ndarray, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    """Some rows of the id columns, and `row`: their place in the source, from 0."""
    taken = {name: np.asarray(column[rows]) for name, column in ids.items()}
    for name, values in taken.items():  # one empty row makes floats of a whole column
        if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values == np.rint(values)).all():
            taken[name] = values.astype(np.int64)
    name = "row"
    while name in taken:
        name = f"source {name}"
    return taken | {name: rows if positions is None else positions[rows]}


@dataclass(frozen=True, repr=False)
class Transitions:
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
    episodes: np.ndarray | None = None
    """(N,) each row's episode, counted from 0. None for shuffled rows without ids."""
    starts: np.ndarray | None = None
    """(N,) bool: the first row of each episode. None for shuffled rows."""
    clusters: np.ndarray | None = None
    """(N,) a number for each row's cluster, such as its customer. None if episodes are independent."""
    times: np.ndarray | None = None
    """(N,) numbers that sort as the `time` column does."""
    observation_space: spaces.Space | None = None
    action_space: spaces.Space | None = None
    schema: dict[str, Any] | None = None
    """The columns and labels, as plain data for a model to keep."""
    source: Source = field(default_factory=Source)

    def __len__(self) -> int:
        return len(self.rewards)

    def returns(self, gamma: float = 1.0) -> np.ndarray:
        """The discounted sum of each episode's rewards."""
        gamma = check_number("gamma", gamma, maximum=1)
        episodes, rewards = self._need_episodes(), self.rewards
        if gamma != 1:
            if self.starts is None:
                raise ValueError("The rows of each episode are shuffled. Set `time` when reading the log.")
            rewards = rewards * gamma ** (np.arange(len(self)) - np.flatnonzero(self.starts)[episodes])
        return np.bincount(episodes, rewards)

    def units(self) -> np.ndarray:
        """(N,) the independent unit of each row, from 0: its cluster, or else its episode or itself."""
        if self.clusters is not None:
            return np.unique(self.clusters, return_inverse=True)[1]
        return np.arange(len(self)) if self.episodes is None else self.episodes

    def start_times(self) -> np.ndarray | None:
        """(N,) when each row's episode began, as the share of rows that began before. None if at once."""
        if self.times is None or self.starts is None:
            return None
        began = self.times[self.starts][self.episodes]
        ordered = np.sort(began)
        return None if ordered[0] == ordered[-1] else np.searchsorted(ordered, began) / len(began)

    def _need_episodes(self) -> np.ndarray:
        if self.episodes is None:
            raise ValueError(
                "The rows are shuffled, so the episodes are unknown. Set `episode_id` and `time`."
            )
        return self.episodes
