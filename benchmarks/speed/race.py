"""Time a learner until its return is good. Needs no torch, so that RLtools' process can use it."""

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np

PENDULUM = "Pendulum-v1"
MOST_SECONDS = 300  # of CPU, after which a learner has lost

Policy = Callable[[np.ndarray], np.ndarray]


class Goal(NamedTuple):
    mean_return: float
    episodes: int
    interval: int  # steps of training between two evaluations
    steps: int  # the length of run that VAC is told of


GOALS = {
    PENDULUM: Goal(-200, 20, 250, 10_000),
    "LunarLander-v3": Goal(200, 10, 5000, 100_000),
    "Hopper-v5": Goal(1000, 5, 2000, 100_000),
}


def is_good(policy: Policy, env: gym.Env, goal: Goal) -> bool:
    """Whether the mean return of some fixed episodes reaches the goal."""
    total = 0.0
    for seed in range(10_000, 10_000 + goal.episodes):
        observation, terminated, truncated = env.reset(seed=seed)[0], False, False
        while not (terminated or truncated):
            observation, reward, terminated, truncated, _ = env.step(policy(observation))
            total += float(reward)
    return total >= goal.mean_return * goal.episodes


class Race:
    """CPU and wall seconds from its creation to the first good evaluation, less the evaluations."""

    def __init__(self, env: gym.Env, goal: Goal, label: str) -> None:
        self.seconds = [math.inf, math.inf]
        self._env, self._goal, self._label, self._start = env, goal, label, self._now()

    @staticmethod
    def _now() -> np.ndarray:
        return np.array([time.process_time(), time.perf_counter()])

    def is_over(self, steps: int, policy: Policy) -> bool:
        """Call it after each step of training."""
        if steps % self._goal.interval:
            return False
        elapsed = self._now() - self._start
        if won := is_good(policy, self._env, self._goal):
            self.seconds = elapsed.tolist()
            print(f"{self._label}: {steps:,} steps, {elapsed[0]:.2f} s of CPU", file=sys.stderr)
        self._start = self._now() - elapsed
        return won or elapsed[0] > MOST_SECONDS
