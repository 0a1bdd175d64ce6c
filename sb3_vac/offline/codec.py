"""Data frames into a model that learned from a table, and its answers out in that table's words."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_vac.common.persistence import PersistentAlgorithm
from sb3_vac.common.serving import Query
from sb3_vac.inputs.text import Label
from sb3_vac.offline.data.blanks import Imputation, imputation
from sb3_vac.offline.data.recoding import number_actions
from sb3_vac.offline.data.schema import (
    Variable,
    array_labels,
    choice_names,
    encode,
    entry_names,
    label_actions,
    only_amounts,
    variables_of,
)
from sb3_vac.offline.io import cases
from sb3_vac.offline.io.columns import NO_MASKS, read_variable
from sb3_vac.tables import Table, is_frame, read_table

if TYPE_CHECKING:
    import pandas as pd

_NO_IDS = (
    "The model has history, and the table has no episode ids, so each row counts as an episode's first. "
    "Add the id column of the model's log."
)


class TableCodec:
    """A model's columns and labels. It holds no state of its own."""

    def __init__(self, model: PersistentAlgorithm) -> None:
        self._model, self._policy, self._schema = model, model.policy, model.log_schema
        self._observed, self._acted = (variables_of(self._schema, p) for p in ("observations", "actions"))
        self._observation_space, self._action_space = model.observation_space, model.flat_action_space

    # ---- in

    def read(
        self,
        observation: Any,
        masks: ArrayLike | None,
        state: tuple[np.ndarray, ...] | None,
        starts: np.ndarray | None = None,
    ) -> Query:
        """The arguments of `predict`. With `masks=False`, a frame's mask columns do not count."""
        columns, masks = (False, None) if masks is False else (None, self._read_masks(masks))
        if self._observed and (is_frame(observation) or hasattr(observation, "iloc")):
            table = _open_frame(observation)
            query = self.read_cases(table, self._observed, mask_columns=columns, masks=masks)
            if self._policy.memory is not None and state is None and starts is None:
                used = cases.order_columns(
                    table, self._schema, {}, [table.require(v.name) for v in self._observed]
                )
                state = (self._policy.memory.start(len(table)),)
                for rows, before, _ in self._follow_episodes(table, query, used):
                    state[0][rows] = before
            return query._replace(state=state, frame=observation)
        is_float = isinstance(observation, np.ndarray) and observation.dtype.kind == "f"
        if is_float and np.isnan(observation).any() and self._model.vec_normalize() is None:
            fills = imputation(self._observed, self._observation_space)
            if fills is not None and observation.shape[-1:] == fills.fills.shape:
                observation = fills.apply(observation)
        return Query(observation, masks, state)

    def read_cases(
        self,
        table: Table,
        variables: list[Variable],
        columns: list[str] | None = None,
        mask_columns: list[str] | bool | None = None,
        masks: np.ndarray | None = None,
    ) -> Query:
        """A table's rows. An action is allowed if both its mask columns and `masks` allow it."""
        observations = cases.encode_observations(table, variables, self._observation_space, columns)
        if (normalizer := self._model.vec_normalize()) is not None:
            observations = normalizer.normalize_obs(observations)
        in_table = cases.find_masks(table, self._schema, self._action_space, mask_columns)
        if in_table is not None:
            masks = (
                in_table if masks is None else in_table & self._policy.actions.check_masks(masks, len(table))
            )
        elif masks is None and mask_columns is None and self._model.learned_with_masks:
            raise ValueError(NO_MASKS)
        return Query(observations, masks)

    def _read_masks(self, masks: Any) -> np.ndarray | None:
        """A data frame of masks goes by its columns' names: those of `label_choices`, or those of a log."""
        if not (is_frame(masks) and hasattr(masks, "iloc")) or only_amounts(self._action_space):
            return masks
        columns = self._choice_columns()
        if set(masks.columns) == set(columns):
            return masks[columns].to_numpy()
        if (found := cases.find_masks(_open_frame(masks), self._schema, self._action_space)) is None:
            raise ValueError(
                f"A data frame of masks needs the columns {columns}, or the log's mask columns, not "
                f"{list(masks.columns)}."
            )
        return found

    def read_actions(self, actions: Any) -> np.ndarray:
        """Labels, or a data frame with the action columns, in the space's numbering."""
        import pandas

        if not is_frame(actions):
            if not any(variable.labels for variable in self._acted):
                return actions
            cells = np.asarray(actions, dtype=object).reshape(-1, len(self._acted))
            actions = pandas.DataFrame(cells, columns=[variable.name for variable in self._acted])
        table = read_table(actions)
        values = [read_variable(table, table.require(v.name), v) for v in self._acted]
        return encode(values, self._acted, self._action_space)  # type: ignore[return-value]

    def number_actions(self, rows: np.ndarray) -> np.ndarray:
        """Actions as a log of arrays had them, in the space's numbering."""
        return number_actions(rows, self._schema, self._action_space)

    # ---- history

    def decide_in_order(self, table: Table, query: Query, used: dict[str, list[str]]) -> np.ndarray:
        """Each row's deterministic action under `history`, with only one state an episode in memory."""
        steps = [(rows, choices) for rows, _, choices in self._follow_episodes(table, query, used)]
        rows, choices = (np.concatenate(column) for column in zip(*steps, strict=True))
        return self._policy.actions.to_env(choices[np.argsort(rows)])

    def _follow_episodes(
        self, table: Table, query: Query, used: dict[str, list[str]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For the first rows of all episodes, then the second, and so on: the rows, their states and choices.

        An earlier action is the table's if it has one, and else the deterministic policy's. See
        `cases.order_columns` for `used`.
        """
        policy, head, memory = self._policy, self._policy.actions, self._policy.memory
        assert memory is not None
        if not used["episode_id"] and len(table) > 1:
            warnings.warn(_NO_IDS, stacklevel=5)
        links = cases.link_steps(table, used)
        logged, known = cases.taken_actions(table, self._schema, head.space)
        encoded, places = memory.encode(query.observations), np.zeros(len(table), np.int64)
        masks = None if query.masks is None else head.check_masks(query.masks, len(table))
        policy.set_training_mode(False)
        rows = np.setdiff1d(np.arange(len(table)), np.concatenate([[-1], *(later for _, later in links)]))
        state = memory.start(len(rows))
        for earlier, later in [*links, (rows[:0], rows[:0])]:
            stack = memory.stack(encoded[rows], state)
            choices = policy.choose(
                policy.actor_outputs(memory.features(stack)), True, None if masks is None else masks[rows]
            )
            yield rows, state, choices
            places[rows] = np.arange(len(rows))
            stack, choices = stack[places[earlier]], choices[places[earlier]]
            if (given := known[earlier]).any():
                choices[given] = head.from_env(logged[earlier[given]])
            if len(later):
                rows, state = later, memory.advance(stack, head.to_stored(choices))

    # ---- out

    def has_labels(self, query: Query) -> bool:
        return query.frame is not None or bool(array_labels(self._schema))

    def label_actions(self, actions: np.ndarray, query: Query) -> np.ndarray:
        """The policy's flat actions in the log's labels. One row of a frame gets one action."""
        if not self.has_labels(query):
            return actions
        rows = np.reshape(actions, (-1, *(self._action_space.shape or ())))
        actions = label_actions(rows, self._schema, self._action_space).reshape(np.shape(actions))
        return actions if query.frame is None or is_frame(query.frame) else actions[0]

    def label_choices(self, values: np.ndarray, frame: object) -> object:
        """A data frame with a column for each choice, and `frame`'s index."""
        import pandas

        index = getattr(_as_frame(frame), "index", None)
        return pandas.DataFrame(values, index=index, columns=pandas.Index(self._choice_columns()))

    def _choice_columns(self) -> list[Any]:
        names = choice_names(self._acted, self._action_space)
        if len(names) == 1:
            return names[0]
        dimensions = [v.name for v in self._acted] if len(self._acted) == len(names) else range(len(names))
        return [(name, label) for name, labels in zip(dimensions, names, strict=True) for label in labels]

    def describe(self) -> dict[str, Any]:
        """What a program needs to encode a table for an exported policy, and to name its actions."""
        if not (observed := self._observed):
            return {}
        return {
            "observation_entries": entry_names(observed, self._observation_space),
            "observation_labels": {v.name: v.labels for v in observed if v.labels},
            "blank_fills": {
                v.name: v.labels[int(v.fill)] if v.labels else v.fill for v in observed if v.fill is not None
            },
            "action_entries": entry_names(self._acted, self._action_space),
            "action_labels": {v.name: v.labels for v in self._acted if v.labels},
        }

    def for_export(self) -> tuple[dict[str, Any], Imputation | None, list[list[Label]] | None]:
        """The description, what fills blanks, and the labels that a log of arrays had for actions."""
        labelled = array_labels(self._schema)
        labels = choice_names(labelled, self._action_space) if labelled else None
        return self.describe(), imputation(self._observed, self._observation_space), labels


def _as_frame(data: Any) -> "pd.DataFrame":
    return data if is_frame(data) else data.to_frame().T.infer_objects()


def _open_frame(frame: object) -> Table:
    """Every row, since each gets an answer."""
    return read_table(_as_frame(frame), keep_empty=True)
