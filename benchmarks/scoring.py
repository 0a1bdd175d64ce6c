"""What the learning benchmarks share: their flags, the score of a final policy, and the table row."""

import argparse
import ast
import statistics
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env

from sb3_vac.callbacks import evaluate_exact
from sb3_vac.experiments.compare.evaluation import episode_returns


def parse_arguments(description: str | None, tasks: Iterable[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(tasks), default=list(tasks))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(100, 105)))
    parser.add_argument("--set", type=ast.literal_eval, default={}, help="VAC's arguments, as a Python dict")
    th.set_num_threads(1)
    return parser.parse_args()


def mean_return(env: str | Callable[[], gym.Env], episodes: int = 20) -> Callable[[BaseAlgorithm], float]:
    """The deterministic policy's mean return on the same seeded episodes of the plain env."""

    def score(model: BaseAlgorithm) -> float:
        envs = make_vec_env(
            lambda: gym.make(env) if isinstance(env, str) else env(), n_envs=min(episodes, 20)
        )
        return float(np.mean(episode_returns(model, envs, 10_000, episodes, max_steps=2000)))

    return score


def value_gap(env: Callable[[], gym.Env]) -> Callable[[BaseAlgorithm], float]:
    """How far the greedy policy's exact value is below the optimum, in percent."""
    return lambda model: max(100 * evaluate_exact(model, env()).relative_value_gap, 0.0)


def show(score: float) -> str:
    return f"{score:.0f}" if abs(score) >= 20 else f"{round(score, 3):g}"


def print_row(cells: Iterable[Any], scores: list[float]) -> None:
    summary = [show(statistics.median(scores)), ", ".join(map(show, scores))]
    print("| " + " | ".join([*map(str, cells), *summary]) + " |", flush=True)
