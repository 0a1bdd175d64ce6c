"""Other projects' tasks as Gymnasium envs. Each imports its package only when it is made."""

import os
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit


class ControlSuite(gym.Env):
    """A task of the DeepMind Control Suite, as the published results have it.

    An action is held for two steps, whose rewards are summed. Observations are flattened.

    :param name: such as "cheetah-run"
    """

    def __init__(self, name: str) -> None:
        os.environ.setdefault("MUJOCO_GL", "disable")
        from dm_control import suite

        self._env = suite.load(*name.split("-"), environment_kwargs={"flat_observation": True})
        actions, (observations,) = self._env.action_spec(), self._env.observation_spec().values()
        self.action_space = Box(np.float32(actions.minimum), np.float32(actions.maximum))
        self.observation_space = Box(-np.inf, np.inf, observations.shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        if seed is not None:
            self._env.task.random.seed(seed)
        return np.float32(self._env.reset().observation["observations"]), {}

    def step(self, action: np.ndarray) -> Any:
        first, second = self._env.step(action), self._env.step(action)
        observation = np.float32(second.observation["observations"])
        return observation, first.reward + second.reward, False, second.last(), {}


def minatar(game: str) -> gym.Env:
    """One of MinAtar's games, with its minimal set of actions."""
    from minatar.gym import BaseEnv

    return TimeLimit(BaseEnv(game, use_minimal_action_set=True), 2501)  # Freeway's own length


def minigrid(env_id: str) -> gym.Env:
    """A MiniGrid task, seen through the agent's 7×7 view alone."""
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make(env_id))
