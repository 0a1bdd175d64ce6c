"""What the learning benchmarks share: the score of a final policy, and how it is printed."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env

from sb3_vac.callbacks import evaluate_exact
from sb3_vac.experiments.compare.training import episode_returns


def mean_return(env: str | Callable[[], gym.Env], episodes: int = 20) -> Callable[[BaseAlgorithm], float]:
    """The deterministic policy's mean return on the same seeded episodes of the plain env."""

    def score(model: BaseAlgorithm) -> float:
        envs = make_vec_env(
            lambda: gym.make(env) if isinstance(env, str) else env(), n_envs=min(episodes, 20)
        )
        return float(np.mean(episode_returns(model, envs, 10_000, episodes, max_steps=3000)))

    return score


def value_gap(env: Callable[[], gym.Env]) -> Callable[[BaseAlgorithm], float]:
    """How far the greedy policy's exact value is below the optimum, in percent."""
    return lambda model: max(100 * evaluate_exact(model, env()).relative_value_gap, 0.0)


def show(score: float) -> str:
    return f"{score:.0f}" if abs(score) >= 20 else f"{round(score, 3):g}"
