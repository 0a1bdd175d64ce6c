"""Putting a model to use: actions, values, probabilities and export."""

import math
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import PyTorchObs

from sb3_vac.common.online import OnlineAlgorithm
from sb3_vac.inputs.arrays import read_actions
from sb3_vac.inputs.checks import check_flag
from sb3_vac.inputs.spaces import Observations
from sb3_vac.inputs.spaces.actions import action_rows

if TYPE_CHECKING:
    import pandas as pd

    from sb3_vac.offline.codec import TableCodec


class Query(NamedTuple):
    """What a model is asked about, as its policy takes it."""

    observations: Observations
    masks: np.ndarray | None
    state: tuple[np.ndarray, ...] | None = None
    """With history, what each row's episode has led to."""
    frame: object = None
    """The data frame, or the row of one, that it came from."""


class ServingAlgorithm(OnlineAlgorithm):
    """Internal: the methods that ask a model about observations."""

    @property
    def codec(self) -> "TableCodec | None":
        """Reads and writes the columns and labels of the log that the model learned from, if it has any."""
        return None

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """SB3's `predict`, with sb3-contrib's `action_masks` (True for a valid action).

        With `history`, pass back the state that the last call returned, as with RecurrentPPO. A batch of Dict
        or Tuple actions is an object array, with one action for each observation.

        A model that learned from a table also takes a data frame with its observation columns, or one row
        of it, and then answers with the table's labels. With `history` and no state, it follows the frame's
        episode ids.
        """
        if (codec := self.codec) is None:
            return super().predict(observation, state, episode_start, deterministic, action_masks)
        query = codec.read(observation, action_masks, state, episode_start)
        ask = self.policy.predict_flat if codec.has_labels(query) else self.policy.predict
        actions, state = ask(query.observations, query.state, episode_start, deterministic, query.masks)
        return codec.label_actions(actions, query), state

    def q_values(
        self,
        observation: Any,
        actions: Any = None,
        action_masks: ArrayLike | None = None,
        state: tuple[np.ndarray, ...] | None = None,
    ) -> "np.ndarray | pd.DataFrame":
        """The critic's values in the env's reward units, entropy bonus included. Two critics are averaged.

        :param observation: whatever `predict` takes. A single one counts as a batch of one.
        :param actions: one for each observation, in the env's units or the table's labels; needed for a Box
        :param action_masks: a masked action gets -inf
        :param state: with `history`, what `predict` would be given
        :return: (batch, choices), or (batch,) with `actions`. With several action dimensions their choices
            stand side by side, and an action's value is the sum of its parts; with `joint_actions`, only the
            best action's is. A data frame gets a data frame.
        """
        obs, count, query = self._read(observation, action_masks, state)
        if actions is None:
            return self._by_choice(self.policy.q_values(obs, None, query.masks) * self._reward_unit(), query)
        codec, space = self.codec, self.flat_action_space
        rows = np.asarray(
            codec.read_actions(actions) if codec and query.frame is not None else action_rows(actions, space)
        )
        if rows.size != count * math.prod(space.shape or ()):
            raise ValueError(
                f"{count} observation(s) need as many actions of {space}, not shape {rows.shape}."
            )
        rows = rows.reshape(count, math.prod(space.shape or ()))
        rows = read_actions("actions", codec.number_actions(rows) if codec else rows, space)
        return (
            self.policy.q_values(obs, self.policy.actions.from_env(rows), query.masks) * self._reward_unit()
        )

    def action_probs(
        self,
        observation: Any,
        action_masks: ArrayLike | None = None,
        state: tuple[np.ndarray, ...] | None = None,
    ) -> "np.ndarray | pd.DataFrame":
        """The probabilities with which `predict(deterministic=False)` takes each discrete action.

        :param observation: whatever `predict` takes. A single one counts as a batch of one.
        :param action_masks: a masked action gets exactly 0
        :param state: with `history`, what `predict` would be given
        :return: (batch, choices); with several action dimensions, their choices side by side. A data frame
            gets a data frame.
        """
        policy: Any = self.policy
        if not policy.actions.mask_width:
            raise ValueError("Box actions have no list of probabilities. Sample them with predict().")
        obs, _, query = self._read(observation, action_masks, state)
        with th.no_grad():
            allowed = None if query.masks is None else th.tensor(query.masks, device=policy.device)
            log_probs = policy.actions.log_probs(policy.actor(policy.actor_features(obs)), allowed)
        return self._by_choice(log_probs.exp().cpu().numpy(), query)

    def export(self, path: str | os.PathLike[str], action_masks: bool | None = None) -> None:
        """Write the deterministic policy as ONNX (`.onnx`), a torch program (`.pt2`) or a C header (`.h`).

        It maps a batch of any size from `observation_space` to `predict`'s actions. If the model has a
        `VecNormalize` env, its statistics are inside too, so the observations are the env's own.
        With `history` it also takes a state, zeros at an episode's start, and returns the next one.

        :param action_masks: take masks as the last input. None does if the model learned with masks.
        """
        from sb3_vac.policies.export import export_policy

        if action_masks is not None:
            check_flag("action_masks", action_masks)
        masked = self.learned_with_masks if action_masks is None else action_masks
        described, fills, labels = ({}, None, None) if self.codec is None else self.codec.for_export()
        export_policy(self.policy, path, masked, self.vec_normalize(), described, fills, labels)

    def _read(
        self, observation: Any, masks: Any, state: tuple[np.ndarray, ...] | None
    ) -> tuple[PyTorchObs, int, Query]:
        """The observations as tensors, their number, and the query with its masks checked."""
        policy, codec = self.policy, self.codec
        if codec is None:
            query = Query(observation, None if masks is False else masks, state)
        else:
            query = codec.read(observation, masks, state)
        policy.set_training_mode(False)
        seen = query.observations
        if policy.memory is not None:
            seen = policy.memory.features(policy.recall(seen, query.state, None)[0])
        elif state is not None:
            raise ValueError("This model has no history, and so no state. Leave it out.")
        obs, _ = policy.obs_to_tensor(seen)
        count = len(next(iter(obs.values())) if isinstance(obs, dict) else obs)
        if query.masks is not None:
            query = query._replace(masks=policy.actions.check_masks(query.masks, count))
        return obs, count, query

    def _by_choice(self, values: np.ndarray, query: Query) -> "np.ndarray | pd.DataFrame":
        codec = self.codec
        return values if codec is None or query.frame is None else codec.label_choices(values, query.frame)

    def _reward_unit(self) -> float:
        """What VecNormalize divided the rewards by when the model learned, whatever it does now."""
        if self.reward_unit is not None:
            return self.reward_unit
        # It has not learned yet, or was saved without its unit.
        normalizer = self.get_vec_normalize_env()
        if normalizer is None or not normalizer.norm_reward:
            return 1.0
        return float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
