"""A policy to be judged on a log: anything that can say what it would do in each of the log's rows."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_vac.inputs.arrays import RowError, read_actions
from sb3_vac.inputs.spaces import CATEGORICAL, Observations, map_observations, parts_of
from sb3_vac.inputs.spaces.actions import action_rows, is_nested
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.schema import (
    Variable,
    choice_names,
    label_actions,
    match_labels,
    only_amounts,
    show_labels,
    variables_of,
)
from sb3_vac.offline.io.reading import read_log
from sb3_vac.policies.actions import CategoricalActions

_BLOCK = 1024


class Decisions(NamedTuple):
    """A deterministic policy's actions on a log, encoded as the log's own are."""

    actions: np.ndarray
    """(N, dimensions) at each row's observation."""
    next_actions: np.ndarray
    """(N, dimensions) at its next observation; any valid action where the row terminates."""
    stateful: bool = False
    """Whether they depend on earlier steps. They then hold as long as the logged actions agree with them."""

    def decide(self, log: Log) -> "Decisions":
        return self


@runtime_checkable
class TargetPolicy(Protocol):
    def decide(self, log: Log) -> Decisions:
        """The actions in all the rows of a log whose episodes are in order."""


def is_model(policy: Any) -> bool:
    return hasattr(policy, "predict") and hasattr(policy, "action_space")


def as_policy(policy: Any, rng: np.random.Generator | None = None) -> TargetPolicy:
    """Anything that can be judged, behind one interface.

    :param policy: a `TargetPolicy`, an SB3 model or policy, a function, or one action
    :param rng: with one, each `decide` draws the actions of the stochastic policy anew
    """
    if isinstance(policy, type):
        raise TypeError(f"Pass a model, not the class {policy.__name__}.")
    if isinstance(policy, TargetPolicy):
        return policy
    if is_model(policy):
        return ModelPolicy(policy, rng)
    if callable(policy):
        return FunctionPolicy(policy, rng)
    if isinstance(policy, str | int | float | list | tuple | dict | np.generic | np.ndarray):
        return FixedAction(policy)
    raise TypeError(
        "A policy is a Stable-Baselines3 model, a function from observations to actions, or one action, "
        f"not {type(policy).__name__}."
    )


class FixedAction:
    """One action for everyone, by its label or its number."""

    def __init__(self, action: object) -> None:
        self._action = action

    def decide(self, log: Log) -> Decisions:
        action = encode_actions(
            np.asarray(_as_rows(self._action, log), object).reshape(1, -1), log, "The action"
        )
        actions = np.repeat(action, len(log), axis=0)
        return Decisions(actions, actions)


class FunctionPolicy:
    """A function from a batch of observations, as the user gave them, to an action for each."""

    def __init__(self, function: Callable[[Any], Any], rng: np.random.Generator | None = None) -> None:
        self._function, self._rng = function, rng

    def decide(self, log: Log) -> Decisions:
        actions = self._ask(log, following=False)
        next_actions = _shifted(actions, log)
        if (cut := _open_ends(log)).any():
            next_actions[cut] = self._ask(log.take(cut), following=True)
        return Decisions(actions, next_actions)

    def _ask(self, log: Log, following: bool) -> np.ndarray:
        answer = self._function(log.given_observations(following))
        if self._rng is not None and (drawn := _draw(answer, log, self._rng)) is not None:
            return drawn
        names = [variable.name for variable in variables_of(log.schema, "actions")]
        if names and set(names) <= set(getattr(answer, "columns", ())):
            answer = answer[names]
        answer = _as_rows(answer, log)
        answer = np.asarray(answer, object if isinstance(answer, list | tuple) else None)
        if answer.shape[:1] != (len(log),):
            raise ValueError(
                f"The function got {len(log):,} rows at once, and must return an action for each. It "
                f"returned shape {answer.shape}. For one action everywhere, pass the action itself."
            )
        return encode_actions(answer.reshape(len(log), -1), log, "The function's action")


class ModelPolicy:
    """An SB3 model's `predict`, under the log's masks if it takes masks."""

    def __init__(self, model: Any, rng: np.random.Generator | None = None) -> None:
        self._model, self._rng = model, rng
        # A model that knows a log's labels answers in them, and its policy in the space's own numbers.
        labelled = any(each.labels for each in variables_of(getattr(model, "log_schema", None), "actions"))
        self._ask = model.policy.predict if labelled else model.predict
        self._takes_masks = "action_masks" in inspect.signature(self._ask).parameters

    def decide(self, log: Log) -> Decisions:
        if self._rng is None:
            return self._decide(log)
        state = np.random.get_state()  # SB3's models draw from the global generators
        try:
            with th.random.fork_rng():
                np.random.seed(th.manual_seed(int(self._rng.integers(2**31))).initial_seed())
                return self._decide(log)
        finally:
            np.random.set_state(state)

    def _decide(self, log: Log) -> Decisions:
        recoded = read_log(log, like=self._model, verbose=False)
        space: Any = recoded.action_space
        stateful = self._predict(recoded, np.zeros(1, int))[1] is not None
        actions, next_actions = self._step_through(recoded) if stateful else self._all_at_once(recoded)
        if variables_of(recoded.schema, "actions") != variables_of(log.schema, "actions"):
            labels = (label_actions(rows, recoded.schema, space) for rows in (actions, next_actions))
            actions, next_actions = (encode_actions(rows, log, "The model's action") for rows in labels)
        return Decisions(actions, next_actions, stateful)

    def _all_at_once(self, log: Log) -> tuple[np.ndarray, np.ndarray]:
        def ask(rows: np.ndarray, following: bool) -> np.ndarray:
            blocks = np.split(rows, range(_BLOCK, len(rows), _BLOCK))
            return np.concatenate([self._predict(log, block, following)[0] for block in blocks])

        actions = ask(np.arange(len(log)), following=False)
        next_actions = _shifted(actions, log)
        if (cut := _open_ends(log)).any():
            next_actions[cut] = ask(np.flatnonzero(cut), following=True)
        return actions, next_actions

    def _step_through(self, log: Log) -> tuple[np.ndarray, np.ndarray]:
        """Episodes of one length go side by side, as envs would: the layout of a state is the model's own."""
        assert log.starts is not None
        firsts = np.flatnonzero(log.starts)
        lengths = np.diff(firsts, append=len(log))
        actions, next_actions = np.empty((2, *log.actions.shape), log.actions.dtype)
        for length in np.unique(lengths):
            alike = firsts[lengths == length]
            for rows in np.split(alike, range(_BLOCK, len(alike), _BLOCK)):
                chosen, state = self._predict(log, rows)
                for step in range(length):
                    actions[rows + step] = chosen
                    chosen, state = self._predict(log, rows + step, following=True, state=state)
                    next_actions[rows + step] = chosen
        return actions, next_actions

    def _predict(
        self, log: Log, rows: np.ndarray, following: bool = False, state: Any = None
    ) -> tuple[np.ndarray, object]:
        assert log.observation_space is not None
        stored, parts = (
            log.next_observations if following else log.observations,
            parts_of(log.observation_space),
        )
        shapes = {key: (len(rows), *(part.shape or ())) for key, part in parts.items()}
        batch: Observations = map_observations(
            lambda part, shape: part[rows].reshape(shape), stored, shapes.get(None, shapes)
        )
        find = getattr(self._model, "vec_normalize", None) or getattr(
            self._model, "get_vec_normalize_env", None
        )
        if find is not None and (normalizer := find()) is not None:
            batch = normalizer.normalize_obs(batch)
        options: dict[str, object] = {"state": state, "episode_start": np.full(len(rows), state is None)}
        masks = log.next_action_masks if following else log.action_masks
        if masks is not None and self._takes_masks:
            options["action_masks"] = masks[rows] | (following & log.terminations[rows, None])
        actions, state = self._ask(batch, deterministic=self._rng is None, **options)
        actions = action_rows(actions, log.action_space)
        if not np.isfinite(actions).all():
            raise ValueError("The model's actions are NaN or infinite. Train it afresh.")
        return np.reshape(actions, (len(rows), -1)), state


def _draw(answer: Any, log: Log, rng: np.random.Generator) -> np.ndarray | None:
    """An action for each row, if `answer` has a column of probabilities for each discrete choice."""
    if not isinstance(log.action_space, CATEGORICAL):
        return None
    head = CategoricalActions(log.action_space)
    if np.shape(answer) != (len(log), head.width) or head.width == len(head.sizes):
        return None
    labels = [
        label for each in choice_names(variables_of(log.schema, "actions"), head.space) for label in each
    ]
    if len(head.sizes) == 1 and set(getattr(answer, "columns", ())) == set(labels):
        answer = answer[labels]
    probs = np.asarray(answer, float)
    if not (
        (probs >= 0).all() and np.allclose(np.add.reduceat(probs, head.offsets[:-1], axis=1), 1, atol=1e-3)
    ):
        raise ValueError(
            "The function's probabilities must not be negative, and each row's must add up to 1."
        )
    scores = np.log(np.maximum(probs, 1e-300)) + rng.gumbel(size=probs.shape)
    return head.to_env(head.best_columns(scores, None)).reshape(len(log), -1).astype(log.actions.dtype)


def _as_rows(actions: Any, log: Log) -> Any:
    """Dicts or tuples as rows. A dict may go by the log's action columns, and then hold their labels."""
    names = [variable.name for variable in variables_of(log.schema, "actions")]
    if not (names and is_nested(actions)):
        return action_rows(actions, log.action_space)
    if isinstance(actions, dict) and actions.keys() == set(names):
        return np.column_stack([np.ravel(np.asarray(actions[name], object)) for name in names])
    return (
        actions if isinstance(actions, dict | tuple) else np.vstack([_as_rows(each, log) for each in actions])
    )


def _open_ends(log: Log) -> np.ndarray:
    """The rows whose next observation matters, and is not the following row's."""
    return ~log.continues & ~log.terminations


def _shifted(actions: np.ndarray, log: Log) -> np.ndarray:
    return np.where(log.continues[:, None], np.roll(actions, -1, axis=0), actions)


def encode_actions(values: np.ndarray, log: Log, who: str) -> np.ndarray:
    """(N, dimensions) labels or numbers, as the log encodes its actions."""
    if values.size and isinstance(values.flat[0], dict):
        raise TypeError(f"{who} must be labels or numbers, as the log's actions are, not dict.")
    space, width = log.action_space, log.actions.shape[1]
    assert space is not None
    if values.shape[1] != width:
        raise ValueError(
            f"{who} has {values.shape[1]} entries, and the log's actions have {width}."
            + " If they are probabilities, pass deterministic=False." * (values.shape[1] > width)
        )
    if not only_amounts(space):
        names, ranges = choice_names(variables_of(log.schema, "actions"), space), choice_names([], space)
        values = np.column_stack(
            [
                _ranks(column, Variable(who, labels), limits[0]) + limits[0] if labels else column
                for column, labels, limits in zip(values.T, names, ranges, strict=True)
            ]
        )
        if not isinstance(space, spaces.Box):
            return values.astype(log.actions.dtype)
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{who} must be numbers, since the log's actions are: {space}.") from None
    if log.schema and log.schema["fitted_bounds"] and np.isfinite(numbers).all():
        return numbers  # the bounds are only the log's range, so that to pass them is to lack support
    try:
        return read_actions(who, numbers, space)
    except RowError as error:
        raise ValueError(f"{who} {numbers[error.rows.argmax()].tolist()} {error.problem}.") from None


def _ranks(values: np.ndarray, variable: Variable, start: Any) -> np.ndarray:
    """Each value's place among the labels. Where these are all text, a whole number is the action's own."""
    labels, cells = variable.labels or [], values.tolist()
    distinct = list(dict.fromkeys(cells))
    plain = [cell.item() if isinstance(cell, np.generic) else cell for cell in distinct]
    places = match_labels([cell if isinstance(cell, str | int | float) else "\0" for cell in plain], labels)
    by_number = all(isinstance(label, str) for label in labels)
    for i in np.flatnonzero(places < 0):
        cell = plain[i]
        if not (by_number and type(cell) in (int, float) and cell - start in range(len(labels))):
            raise ValueError(
                f"{variable.name} {cell!r} is not among the log's actions: {show_labels(labels)}."
            )
        places[i] = cell - start
    lookup = dict(zip(distinct, places.tolist(), strict=True))
    return np.array([lookup[cell] for cell in cells])
