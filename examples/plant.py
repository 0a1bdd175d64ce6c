"""An example plant: two coupled heaters with set points to follow, and the loop that runs them today."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

NAMES = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
# Each zone loses heat to the room, and passes some to the other.
DRIFT = np.array([[0.95, 0.03], [0.03, 0.95]])


class Heaters(gym.Env):
    """Observations are two temperatures and their set points in °C, and actions two powers from 0 to 1.

    The reward is minus the mean error in °C. Above 90 °C a fuse ends the episode, at a cost of 500.
    """

    observation_space = spaces.Box(0, 150, (4,), np.float32)
    action_space = spaces.Box(0, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._steps, self._targets = 0, self.np_random.uniform(45, 75, 2)
        self._temperatures = self._targets + self.np_random.uniform(-8, 8, 2)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> Any:
        self._steps += 1
        heat = 4 * np.asarray(action) + self.np_random.normal(0, 0.1, 2)
        self._temperatures = 20 + DRIFT @ (self._temperatures - 20) + heat
        blown = bool(self._temperatures.max() > 90)
        reward = -500.0 if blown else -float(np.abs(self._temperatures - self._targets).mean())
        if self._steps % 50 == 0:
            self._targets = np.clip(self._targets + self.np_random.uniform(-8, 8, 2), 45, 75)
        return self._observe(), reward, blown, self._steps >= 200, {}

    def _observe(self) -> np.ndarray:
        return np.concatenate([self._temperatures, self._targets], dtype=np.float32)


def controller(observations: np.ndarray, gain: float = 0.03) -> np.ndarray:
    """A proportional loop. Its gain is low, so it is slow and leaves an error."""
    return np.clip(0.2 + gain * (observations[..., 2:] - observations[..., :2]), 0, 1).astype(np.float32)


def play(policy: Callable[[np.ndarray], np.ndarray], episodes: int, seed: int) -> dict[str, np.ndarray]:
    """A log of `policy` on the plant."""
    plant, rows = Heaters(), []
    for episode in range(episodes):
        observation, done = plant.reset(seed=seed + episode)[0], False
        while not done:
            action = policy(observation)
            following, reward, terminated, truncated, _ = plant.step(action)
            rows.append((observation, action, reward, following, terminated, truncated))
            observation, done = following, terminated or truncated
    return {name: np.array(column) for name, column in zip(NAMES, zip(*rows, strict=True), strict=True)}
