"""Time a learner until it swings the pendulum up. Needs no torch, so that RLtools' process can use it."""

import math
import sys
import time
from collections.abc import Callable

import gymnasium as gym
import numpy as np

ENV = "Pendulum-v1"
GOOD_RETURN = -200
EVALUATION_STEPS = 250  # of training, between two evaluations
_EPISODE_SEEDS = range(10_000, 10_020)

Policy = Callable[[np.ndarray], np.ndarray]


def is_good(policy: Policy, env: gym.Env) -> bool:
    """Whether the mean return of some fixed episodes is good."""
    total = 0.0
    for seed in _EPISODE_SEEDS:
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, reward, _, truncated, _ = env.step(policy(observation))
            total += float(reward)
        if not total >= GOOD_RETURN * len(_EPISODE_SEEDS):  # no reward is positive
            return False
    return True


class Race:
    """CPU and wall seconds from its creation to the first good evaluation, less the evaluations."""

    def __init__(self, env: gym.Env, label: str) -> None:
        self.seconds = [math.inf, math.inf]
        self._env, self._label, self._start = env, label, self._now()

    @staticmethod
    def _now() -> np.ndarray:
        return np.array([time.process_time(), time.perf_counter()])

    def is_won(self, steps: int, policy: Policy) -> bool:
        """Call it after each step of training."""
        if steps % EVALUATION_STEPS:
            return False
        elapsed = self._now() - self._start
        if won := is_good(policy, self._env):
            self.seconds = elapsed.tolist()
            print(f"{self._label}: {steps:,} steps, {elapsed[0]:.2f} s of CPU", file=sys.stderr)
        self._start = self._now() - elapsed
        return won
