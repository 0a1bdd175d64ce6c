"""How an agent sees the states and actions of an env's model, through the env's wrappers."""

import copy
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_vac.finite.mdp import FiniteMDP
from sb3_vac.finite.toy_text import attribute, first_env, numbering

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

    from sb3_vac.inputs.spaces import Observations

_WITH_MEMORY = (
    gym.wrappers.DelayObservation,
    gym.wrappers.StickyAction,
    gym.wrappers.TimeAwareObservation,
)


class Interface:
    """Translates between a model's numbers and the observations, actions and masks of its env.

    :param env: A Gymnasium env or an SB3 `VecEnv`. Wrappers in another process cannot be seen.
    :param mdp: Its model.
    """

    def __init__(self, env: "gym.Env | VecEnv", mdp: FiniteMDP) -> None:
        self._env = core = first_env(env)
        self._shape = mdp.rewards.shape
        self._wrappers = []  # outermost first
        while isinstance(core, gym.Wrapper):
            _check_wrapper(core)
            self._wrappers.append(core)
            core = core.env

        states, actions = _elements(core.observation_space), _elements(core.action_space)
        if states is None or actions is None or (len(states), len(actions)) != self._shape:
            advice = "" if isinstance(core, gym.Env) else " If wrappers change them, pass a copy as `env`."
            raise ValueError(
                f"P has {mdp.n_states} states and {mdp.n_actions} actions, which do not match the env's "
                f"spaces {core.observation_space} and {core.action_space}.{advice}"
            )
        self._states = states
        self._action_numbers = {tuple(action.flat): number for number, action in enumerate(actions)}

    def observations(self, states: slice) -> "Observations":
        """The batch of observations of these states."""
        batch: Any = self._states[states]
        layers = [layer for layer in self._wrappers if isinstance(layer, gym.ObservationWrapper)]
        if not layers:
            return batch
        for layer in reversed(layers):
            if isinstance(layer, gym.wrappers.NormalizeObservation):
                layer = copy.copy(layer)
                layer.update_running_mean = False
            batch = [layer.observation(item) for item in batch]
        if isinstance(batch[0], dict):
            return {key: np.array([item[key] for item in batch]) for key in batch[0]}
        return np.array(batch)

    def action_numbers(self, actions: Any) -> list[int]:
        """The model's number for each of an agent's actions."""
        for layer in self._wrappers:
            if isinstance(layer, gym.ActionWrapper):
                actions = [layer.action(action) for action in actions]
        try:
            return [self._action_numbers[tuple(np.ravel(action).tolist())] for action in actions]
        except KeyError as error:
            raise ValueError(
                f"The agent chose the action {list(error.args[0])}, which the env lacks"
            ) from None

    def action_masks(self) -> np.ndarray | None:
        """Each state's `action_masks()`, if the env has that. Its state `s` is set to each, then restored."""
        if not self._call("has_wrapper_attr", "action_masks"):
            return None
        if not self._call("has_wrapper_attr", "s"):
            raise ValueError(
                "The env has action_masks(), but no state attribute `s` through which to ask it about every "
                "state (is it reset?). Pass `action_masks`, an array with a row for each state."
            )
        current, masks = attribute(self._env, "s"), []
        try:
            for state in numbering(attribute(self._env, "P"), "P"):
                self._call("set_wrapper_attr", "s", state)
                masks.append(np.array(self._call("action_masks"), dtype=bool))
        finally:
            self._call("set_wrapper_attr", "s", current)
        return np.array(masks)

    def keeps_action_order(self) -> bool:
        """Whether the agent's actions, and so its masks, come in the model's order."""
        actions = _elements(self._env.action_space)
        return actions is not None and self.action_numbers(actions) == list(range(self._shape[1]))

    def _call(self, method: str, *args: object) -> Any:
        if not isinstance(self._env, gym.Env):
            return self._env.env_method(method, *args, indices=0)[0]
        return self._env.get_wrapper_attr(method)(*args)


def _check_wrapper(layer: gym.Wrapper) -> None:
    hides_observations = layer.observation_space != layer.env.observation_space
    hides_actions = layer.action_space != layer.env.action_space
    if (
        isinstance(layer, _WITH_MEMORY)
        or (hides_observations and not isinstance(layer, gym.ObservationWrapper))
        or (hides_actions and not isinstance(layer, gym.ActionWrapper))
    ):
        raise ValueError(
            f"Cannot evaluate exactly through {type(layer).__name__}: observations and actions may be "
            "changed only by an ObservationWrapper or ActionWrapper that does not depend on earlier steps"
        )


def _elements(space: spaces.Space) -> np.ndarray | None:
    """Every element of a finite space, in the order of its state or action numbers."""
    if isinstance(space, spaces.Discrete):
        return np.arange(space.n) + space.start
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.prod(dtype=float) < 2**31:
        grid = np.indices(space.nvec.ravel().tolist()).reshape(space.nvec.size, -1)
        return grid.T.reshape(-1, *space.shape) + space.start
    return None
