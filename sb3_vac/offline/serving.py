"""Putting a policy to use: data frames in, values and probabilities out, and export."""

import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_vac.common.persistence import PersistentAlgorithm
from sb3_vac.inputs.checks import check_flag
from sb3_vac.inputs.spaces.actions import action_rows
from sb3_vac.offline.data.arrays import read_actions
from sb3_vac.offline.data.blanks import imputation
from sb3_vac.offline.data.recoding import number_actions
from sb3_vac.offline.data.schema import Variable, array_labels, choice_names, label_actions, variables_of
from sb3_vac.offline.io import cases, frames
from sb3_vac.tables import Table, is_frame

_NO_IDS = (
    "The model has history, and the table has no episode ids, so each row counts as an episode's first. "
    "Add the id column of the model's log."
)


class Batch(NamedTuple):
    """Observations and masks as the policy takes them."""

    observations: Any
    masks: Any
    labelled: bool
    """Whether they came with a table's names."""
    state: Any = None
    """With history, what each row's episode has led to."""


def predict(
    model: PersistentAlgorithm,
    observation: Any,
    state: tuple[np.ndarray, ...] | None = None,
    episode_start: np.ndarray | None = None,
    deterministic: bool = False,
    action_masks: np.ndarray | None = None,
) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
    """See `VAC.predict`."""
    schema, space = model.log_schema, model.flat_action_space
    if schema is None:
        return model.policy.predict(observation, state, episode_start, deterministic, action_masks)
    batch = _read(model, observation, action_masks, state, episode_start)
    in_words = batch.labelled or array_labels(schema)
    ask = model.policy.predict_flat if in_words else model.policy.predict
    actions, state = ask(batch.observations, batch.state, episode_start, deterministic, batch.masks)
    if in_words:
        rows = np.reshape(actions, (-1, *(space.shape or ())))
        actions = label_actions(rows, schema, space).reshape(np.shape(actions))
    return (actions[0] if batch.labelled and not is_frame(observation) else actions), state


def q_values(
    model: PersistentAlgorithm,
    observation: Any,
    actions: Any = None,
    action_masks: Any = None,
    state: Any = None,
) -> Any:
    """See `VAC.q_values`."""
    head: Any = model.policy.actions
    obs, count, batch = _as_tensors(model, observation, action_masks, state)
    choices = None if actions is None else head.from_env(_as_actions(model, actions, count, batch.labelled))
    values = model.policy.q_values(obs, choices, batch.masks) * _reward_unit(model)
    if batch.labelled and choices is None:
        return frames.label_choices(values, observation, model.log_schema, model.flat_action_space)
    return values


def action_probs(
    model: PersistentAlgorithm, observation: Any, action_masks: Any = None, state: Any = None
) -> Any:
    """See `VAC.action_probs`."""
    policy: Any = model.policy
    if not policy.actions.mask_width:
        raise ValueError("Box actions have no list of probabilities. Sample them with predict().")
    obs, _, batch = _as_tensors(model, observation, action_masks, state)
    with th.no_grad():
        allowed = None if batch.masks is None else th.tensor(batch.masks, device=policy.device)
        log_probs = policy.actions.log_probs(policy.actor(policy.actor_features(obs)), allowed)
    probs = log_probs.exp().cpu().numpy()
    if batch.labelled:
        return frames.label_choices(probs, observation, model.log_schema, model.flat_action_space)
    return probs


def export(
    model: PersistentAlgorithm, path: str | os.PathLike[str], action_masks: bool | None = None
) -> None:
    """See `VAC.export`."""
    from sb3_vac.policies.export import export_policy

    if action_masks is not None:
        check_flag("action_masks", action_masks)
    normalizer, schema = model.vec_normalize(), model.log_schema
    masked = model.learned_with_masks if action_masks is None else action_masks
    described = frames.describe(schema, model.observation_space, model.flat_action_space)
    fills = imputation(variables_of(schema, "observations"), model.observation_space)
    labels = choice_names(array_labels(schema), model.flat_action_space) if array_labels(schema) else None
    export_policy(model.policy, path, masked, normalizer, described, fills, labels)


def read_cases(
    model: PersistentAlgorithm,
    table: Table,
    variables: list[Variable],
    columns: list[str] | None = None,
    mask_columns: Any = None,
    masks: Any = None,
) -> Batch:
    """A table's rows. An action is allowed if both its mask columns and `masks` allow it."""
    observations = frames.read_observations(table, variables, model.observation_space, columns)
    if (normalizer := model.vec_normalize()) is not None:
        observations = normalizer.normalize_obs(observations)
    own = frames.find_masks(table, model.log_schema, model.flat_action_space, mask_columns)
    if own is not None:
        masks = own if masks is None else own & model.policy.actions.check_masks(masks, len(table))
    elif masks is None and mask_columns is None and model.learned_with_masks:
        raise ValueError(
            "The model learned with action masks, and this table has no mask columns. Add them, or set "
            "`action_masks`: to their names, or to False if every action is allowed."
        )
    return Batch(observations, masks, labelled=True)


def _walk(
    model: PersistentAlgorithm, table: Table, batch: Batch, used: dict[str, list[str]]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the first rows of all episodes, then the second, and so on: the rows, their states and choices.

    An earlier action is the table's if it has one, and else the deterministic policy's. See
    `cases.order_columns` for `used`.
    """
    policy, head, memory = model.policy, model.policy.actions, model.policy.memory
    assert memory is not None
    if not used["episode_id"] and len(table) > 1:
        warnings.warn(_NO_IDS, stacklevel=6)
    links = cases.link_steps(table, used)
    logged, known = cases.taken_actions(table, model.log_schema, head.space)
    encoded, places = memory.encode(batch.observations), np.zeros(len(table), np.int64)
    masks = None if batch.masks is None else head.check_masks(batch.masks, len(table))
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


def follow_episodes(
    model: PersistentAlgorithm, table: Table, batch: Batch, used: dict[str, list[str]]
) -> tuple[np.ndarray]:
    """The state before each row."""
    assert model.policy.memory is not None
    states = model.policy.memory.start(len(table))
    for rows, state, _ in _walk(model, table, batch, used):
        states[rows] = state
    return (states,)


def decide_in_order(
    model: PersistentAlgorithm, table: Table, batch: Batch, used: dict[str, list[str]]
) -> np.ndarray:
    """Each row's deterministic action under `history`, with only one state an episode in memory."""
    steps = [(rows, choices) for rows, _, choices in _walk(model, table, batch, used)]
    rows, choices = (np.concatenate(column) for column in zip(*steps, strict=True))
    return model.policy.actions.to_env(choices[np.argsort(rows)])


def _read(model: PersistentAlgorithm, observation: Any, masks: Any, state: Any, starts: Any = None) -> Batch:
    schema = model.log_schema
    columns, masks = (False, None) if masks is False else (None, masks)
    masks = frames.read_masks(masks, schema, model.flat_action_space)
    if frames.is_labelled(observation, schema):
        table, variables = frames.open_frame(observation), variables_of(schema, "observations")
        batch = read_cases(model, table, variables, mask_columns=columns, masks=masks)
        if model.history and state is None and starts is None:
            used = cases.order_columns(table, schema, {}, [table.require(v.name) for v in variables])
            state = follow_episodes(model, table, batch, used)
        return batch._replace(state=state)
    if (
        schema
        and isinstance(observation, np.ndarray)
        and observation.dtype.kind == "f"
        and np.isnan(observation).any()
    ):
        fills = imputation(variables_of(schema, "observations"), model.observation_space)
        if (
            fills is not None
            and observation.shape[-1:] == fills.fills.shape
            and model.vec_normalize() is None
        ):
            observation = fills.apply(observation)
    return Batch(observation, masks, labelled=False, state=state)


def _as_tensors(
    model: PersistentAlgorithm, observation: Any, masks: Any, state: Any
) -> tuple[Any, int, Batch]:
    """The observations, their number, and the batch with its masks checked."""
    batch, policy = _read(model, observation, masks, state), model.policy
    policy.set_training_mode(False)
    seen = batch.observations
    if policy.memory is not None:
        seen = policy.memory.features(policy.recall(seen, batch.state, None)[0])
    elif state is not None:
        raise ValueError("This model has no history, and so no state. Leave it out.")
    obs, _ = policy.obs_to_tensor(seen)
    count = len(next(iter(obs.values())) if isinstance(obs, dict) else obs)
    if batch.masks is not None:
        batch = batch._replace(masks=model.policy.actions.check_masks(batch.masks, count))
    return obs, count, batch


def _as_actions(model: PersistentAlgorithm, actions: Any, count: int, labelled: bool) -> np.ndarray:
    schema, space = model.log_schema, model.flat_action_space
    actions = np.asarray(
        frames.read_actions(actions, schema, space) if labelled else action_rows(actions, space)
    )
    size = int(np.prod(space.shape or ()))
    if actions.size != count * size:
        raise ValueError(
            f"{count} observation(s) need as many actions of {space}, not shape {actions.shape}."
        )
    return read_actions("actions", number_actions(actions.reshape(count, size), schema, space), space)


def _reward_unit(model: PersistentAlgorithm) -> float:
    """What VecNormalize divided the rewards by when the model learned, whatever it does now."""
    if model.reward_unit is not None:
        return model.reward_unit
    # It has not learned yet, or was saved without its unit.
    normalizer = model.get_vec_normalize_env()
    if normalizer is None or not normalizer.norm_reward:
        return 1.0
    return float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
