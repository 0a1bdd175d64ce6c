"""A checked log."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.arrays import take
from sb3_vac.inputs.checks import check_choice, check_integer, check_number, import_extra
from sb3_vac.offline.data.recoding import as_states
from sb3_vac.offline.data.summary import summarize
from sb3_vac.offline.data.transitions import Transitions, take_ids


@dataclass(frozen=True, repr=False)
class Log(Transitions):
    """N checked transitions, from `read_log`. The arrays may share memory with the data that was read."""

    def __repr__(self) -> str:
        return f"<Log of {len(self):,} rows: {self.observation_space}, {self.action_space}>"

    def summary(self) -> str:
        """What was read: episodes, rows, columns used and ignored, returns and the actions taken."""
        return summarize(self)

    @property
    def ids(self) -> dict[str, np.ndarray]:
        """Columns that join the rows to their source: its id and time as given, and `row`, from 0."""
        source = self.source
        rows = np.arange(len(self)) if source.rows is None else source.rows
        return take_ids(source.ids, rows, source.positions)

    @property
    def episode_ids(self) -> np.ndarray | None:
        """(N,) each row's `episode_id` as given, or None if the source has none."""
        names = self.source.used.get("episode_id")
        return self.ids.get(names[0]) if names else None

    def given_observations(self, following: bool = False) -> Any:
        """The observations as they were given: a data frame for a table, and else arrays.

        :param following: the next observations instead
        """
        source, space = self.source, self.observation_space
        rows = source.next_rows if following else source.rows
        if source.cells and rows is not None:
            pandas = import_extra("pandas", "offline", "A data frame of observations")
            columns = source.cells[-1 if following else 0]
            return pandas.DataFrame({name: cells.take(rows) for name, cells in columns.items()})
        stored = self.next_observations if following else self.observations
        if isinstance(stored, dict):
            parts = space.spaces if isinstance(space, spaces.Dict) else {}
            return {
                key: _shaped(part, getattr(parts.get(key), "shape", None)) for key, part in stored.items()
            }
        shape = source.observation_shape
        return _shaped(stored, getattr(space, "shape", None) if shape is None else shape)

    def split(self, test_share: float = 0.2, seed: int = 0, by: str = "random") -> tuple["Log", "Log"]:
        """Two logs of whole episodes, the second with `test_share` of them. Both keep the spaces.

        :param by: "random" keeps clusters whole too. "time" holds out the episodes that began last.
        """
        if check_number("test_share", test_share, maximum=1) in (0, 1):
            raise ValueError(f"test_share must lie between 0 and 1, not {test_share!r}.")
        rng, _ = np.random.default_rng(check_integer("seed", seed, 0)), self._need_episodes()
        check_choice("by", by, ("random", "time"))
        if by == "time":
            if (began := self.start_times()) is None:
                raise ValueError("by='time' needs episodes that begin at different times. Set `time`.")
            cut = np.quantile(began[self.starts], 1 - test_share, method="higher")
            held_out = began >= max(cut, began[began > 0].min())
            return self.take(~held_out), self.take(held_out)
        units = self.units()
        if (count := int(units.max()) + 1) < 2:
            what, remedy = ("episode", "episode_id") if self.clusters is None else ("cluster", "cluster")
            raise ValueError(
                f"The log is one {what}, so none can be held out. Set `{remedy}` if it has more."
            )
        held_out = (rng.permutation(count) < np.clip(round(test_share * count), 1, count - 1))[units]
        return self.take(~held_out), self.take(held_out)

    def take(self, rows: np.ndarray) -> "Log":
        """The log of some rows, given as a mask or as rising positions."""
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows)
        if len(rows) == 0 or (np.diff(rows) <= 0).any():
            raise ValueError("rows must select at least one row, and keep their order.")
        columns = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "schema"}
        taken = {name: take(c, rows) for name, c in columns.items() if isinstance(c, np.ndarray | dict)}
        taken["continues"] &= np.append(np.diff(rows) == 1, False)
        if self.episodes is not None:
            firsts = np.diff(taken["episodes"], prepend=-1) != 0
            taken |= {"episodes": np.cumsum(firsts) - 1, "starts": None if self.starts is None else firsts}
        return replace(self, **taken, source=self.source.take(rows))

    def as_states(self) -> "Log":
        """The same log with whole-number and text observations as discrete states, for `TabularPolicy`."""
        return replace(self, **as_states(self))


def _shaped(rows: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """A copy, which the caller may change, with `shape` for each row."""
    if shape is None:
        return rows.copy()
    if len(shape) == 3 and rows.ndim == 4 and rows.shape[1:] != shape:  # the channels were moved
        return np.moveaxis(rows, *((1, 3) if rows.shape[2:] == shape[:2] else (3, 1))).copy()
    return rows.reshape(len(rows), *shape).copy()
