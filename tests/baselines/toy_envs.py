"""Small envs whose best actions are known."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

OBSERVATIONS = {
    "TabularPolicy": spaces.Discrete(2),
    "MlpPolicy": spaces.Box(0, 1, (2,)),
    "CnnPolicy": spaces.Box(0, 255, (1, 36, 36), np.uint8),
    "MultiInputPolicy": spaces.Dict({"state": spaces.Discrete(2), "noise": spaces.Box(0, 1, (1,))}),
}


class Copy(gym.Env):
    """Shows 0 or 1, and pays `scale` for each action dimension that repeats it. Ends after 5 steps."""

    def __init__(self, policy="MlpPolicy", action_space=None, scale=1.0):
        self.observation_space = OBSERVATIONS[policy]
        self.action_space = action_space or spaces.Discrete(3)
        self.policy, self.scale = policy, scale

    def show(self, state):
        return {
            "TabularPolicy": state,
            "MlpPolicy": np.eye(2, dtype=np.float32)[state],
            "CnnPolicy": np.tile(np.uint8(255) * (np.arange(36) // 18 == state), (1, 36, 1)),
            "MultiInputPolicy": {"state": state, "noise": np.zeros(1, np.float32)},
        }[self.policy]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = int(self.np_random.integers(2)), 0
        return self.show(self.state), {}

    def step(self, action):
        reward = self.scale * float(np.sum(action == self.state))
        self.state, self.steps = int(self.np_random.integers(2)), self.steps + 1
        return self.show(self.state), reward, self.steps == 5, False, {}


class MaskedCopy(Copy):
    """Of eight actions, only 0 and 1 are valid."""

    def __init__(self, policy="MlpPolicy"):
        super().__init__(policy, spaces.Discrete(8))

    def action_masks(self):
        return np.arange(8) < 2

    def step(self, action):
        assert action < 2, "a masked action was taken"
        return super().step(action)


def small(algorithm, policy, env=None, **kwargs):
    """A model that is quick to train."""
    settings = {"gamma": 0.5, "batch_size": 32, "learning_starts": 40, "buffer_size": 1000, "seed": 0}
    settings |= {"train_freq": 4, "gradient_steps": 3, "n_steps": 1}
    if policy != "TabularPolicy":
        settings |= {"learning_rate": 1e-2, "policy_kwargs": {"net_arch": [16]}}
    if policy == "CnnPolicy":
        settings |= {"learning_rate": 2e-3, "batch_size": 8}
        settings["policy_kwargs"]["features_extractor_kwargs"] = {"features_dim": 16}
    return algorithm(policy, env or Copy(policy), **settings | kwargs)
