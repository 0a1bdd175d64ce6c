"""Envs and wrappers that only the learning benchmarks need."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformObservation
from scipy.special import ndtr


class Contexts(gym.Env):
    """One step: 10 contexts, 4 actions, and mean rewards a third apart under noise of 0.1."""

    observation_space, action_space = gym.spaces.Discrete(10), gym.spaces.Discrete(4)
    means = np.random.default_rng(0).permuted(np.tile(np.linspace(0, 1, 4), (10, 1)), axis=1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.context = int(self.np_random.integers(10))
        return self.context, {}

    def step(self, action: Any) -> Any:
        return self.context, self.np_random.normal(self.means[self.context, action], 0.1), True, False, {}


def in_odd_units(env: gym.Env) -> gym.Env:
    """Each component times a factor from 1e-3 to 1e4, and shifted by up to 100 times that."""
    (size,) = env.observation_space.shape
    factors = np.geomspace(1e-3, 1e4, size)[::-1]
    shifts = np.resize([100, -30, 7], size) * factors
    return TransformObservation(
        env, lambda x: np.float32(x * factors + shifts), Box(-np.inf, np.inf, (size,))
    )


def on_ring(states: Any, n: int = 55) -> np.ndarray:
    angles = 2 * np.pi * np.asarray(states) / n
    return np.stack([np.sin(angles), np.cos(angles)], axis=-1).astype(np.float32)


def ring(sigma: float = 4.0) -> gym.Env:
    """The paper's circle, seen as (sin, cos)."""
    return TransformObservation(gym.make("vac/Circle-v0", n=55, sigma=sigma), on_ring, Box(-1, 1, (2,)))


class Drift(gym.Env):
    """A point in a square, pushed by 0.1 at most along each axis and by noise. It is paid near one spot.

    :param idle: further components of the observation, which are noise and nothing else
    """

    action_space = Box(-1, 1, (2,))

    def __init__(self, sigma: float = 0.2, idle: int = 0) -> None:
        self.sigma, self.idle, self.observation_space = sigma, idle, Box(-1, 1, (2 + idle,))

    @staticmethod
    def reward(points: np.ndarray) -> Any:
        return np.exp(-2 * ((points - [0.4, -0.3]) ** 2).sum(axis=-1))

    def observe(self) -> np.ndarray:
        return np.float32([*self.point, *self.np_random.uniform(-1, 1, self.idle)])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.point, self.steps = self.np_random.uniform(-1, 1, 2), 0
        return self.observe(), {}

    def step(self, action: Any) -> Any:
        reward, self.steps = self.reward(self.point), self.steps + 1
        self.point = np.clip(self.point + 0.1 * action + self.sigma * self.np_random.normal(size=2), -1, 1)
        return self.observe(), reward, False, self.steps == 100, {}

    def grid(self, size: int = 25) -> np.ndarray:
        """Observations at evenly spaced points."""
        axis = np.linspace(-1, 1, size)
        points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        return np.float32(np.pad(points, ((0, 0), (0, self.idle))))

    def values(self, actions: np.ndarray, gamma: float) -> np.ndarray:
        """Of taking `actions` at the points of `grid`, with each next state rounded to one of them."""
        size = round(len(actions) ** 0.5)
        points, edges = self.grid(size)[:, :2], np.linspace(-1, 1, 2 * size - 1)[1::2]
        below = ndtr((edges - (points + 0.1 * actions)[..., None]) / self.sigma)
        shares = np.diff(below, prepend=0, append=1)
        moves = np.einsum("si,sj->sij", shares[:, 0], shares[:, 1]).reshape(len(points), -1)
        return np.linalg.solve(np.eye(len(points)) - gamma * moves, self.reward(points))


class Fined(gym.Wrapper):
    """Adds a discrete action that does what the first does, for a fine of 100."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.fined = int(env.action_space.n)
        self.action_space = gym.spaces.Discrete(self.fined + 1)

    def step(self, action: int) -> tuple:
        observation, reward, *rest = self.env.step(int(action) % self.fined)
        return observation, reward - 100.0 * (action == self.fined), *rest


class Glitch(gym.ObservationWrapper):
    """Every component of the 50th observation is 9999."""

    count = 0

    def observation(self, observation: np.ndarray) -> np.ndarray:
        self.count += 1
        return np.full_like(observation, 9999) if self.count == 50 else observation


class Stepped(gym.ActionWrapper):
    """A `Box` action of one number as a choice among five evenly spaced values."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._values = np.linspace(env.action_space.low, env.action_space.high, 5, dtype=np.float32)
        self.action_space = gym.spaces.Discrete(5)

    def action(self, action: int) -> np.ndarray:
        return self._values[action]


class Inventory(gym.Env):
    """A shop's stock over 100 days. An order of 0 to 9 units takes two days, and demand has a weekly cycle.

    A sale earns 3. A unit costs 1, and 0.1 for each night on the shelf. Any order costs 2 besides.
    """

    observation_space, action_space = Box(-1, 60, (5,)), gym.spaces.Discrete(10)

    def observe(self) -> np.ndarray:
        angle = 2 * np.pi * self.day / 7
        return np.float32([self.stock, *self.orders, np.sin(angle), np.cos(angle)])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.stock, self.orders, self.day = 5, [0, 0], 0
        return self.observe(), {}

    def step(self, action: int) -> Any:
        self.stock = min(self.stock + self.orders.pop(0), 60)
        self.orders.append(int(action))
        sold = min(self.stock, self.np_random.poisson(3 + 2 * np.sin(2 * np.pi * self.day / 7)))
        self.stock, self.day = self.stock - sold, self.day + 1
        reward = 3 * sold - action - 2 * (action > 0) - 0.1 * self.stock
        return self.observe(), float(reward), False, self.day == 100, {}
