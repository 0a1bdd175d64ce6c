"""Fine-tuning with no setting: how far the policy falls below its start, and where it ends."""

import argparse
import io
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th
from gymnasium.envs.box2d.lunar_lander import heuristic
from gymnasium.wrappers import TransformAction

from benchmarks.offline.logs import balance, record, swing_up
from benchmarks.online.study import read
from benchmarks.scoring import mean_return
from examples.plant import Heaters, controller
from sb3_vac import VAC

Maker = Callable[[], gym.Env]
Policy = Callable[[np.ndarray], np.ndarray]


class Task(NamedTuple):
    env: Maker
    start: Callable[["Task", int], VAC]
    steps: int
    episodes: int = 5
    gamma: float = 0.99


def cloned(policy: Policy, rows: int, noise: float = 0.0) -> Callable[[Task, int], VAC]:
    """:param noise: the share of the logged actions that are random"""

    def start(task: Task, seed: int) -> VAC:
        env, rng = task.env(), np.random.default_rng(seed)
        env.action_space.seed(seed)

        def behave(states: np.ndarray) -> np.ndarray:
            return np.array([env.action_space.sample()]) if rng.random() < noise else policy(states)

        model = VAC("MlpPolicy", task.env(), gamma=task.gamma, seed=seed, device="cpu")
        return model.learn_offline(record(env, behave, rows, seed), 5000)

    return start


def loaded(steps: int, earlier_env: Maker | None = None) -> Callable[[Task, int], VAC]:
    """A model that was saved without its buffer."""

    def start(task: Task, seed: int) -> VAC:
        file = io.BytesIO()
        VAC("MlpPolicy", (earlier_env or task.env)(), seed=seed, device="cpu").learn(steps).save(file)
        return VAC.load(file, task.env(), "cpu")

    return start


def pilot(states: np.ndarray) -> np.ndarray:
    return np.array([heuristic(LANDER, state) for state in states], np.float32)


def reversed_pendulum() -> gym.Env:
    env = gym.make("Pendulum-v1")
    return TransformAction(env, np.negative, env.action_space)


def reversed_cartpole() -> gym.Env:
    env = gym.make("CartPole-v1")
    return TransformAction(env, lambda action: 1 - action, env.action_space)


LANDER = gym.make("LunarLanderContinuous-v3")
PENDULUM, CARTPOLE = partial(gym.make, "Pendulum-v1"), partial(gym.make, "CartPole-v1")
TASKS = {
    "heaters-good": Task(Heaters, cloned(partial(controller, gain=0.25), 5000), 10_000, gamma=0.9),
    "heaters-slow": Task(Heaters, cloned(controller, 5000), 10_000, gamma=0.9),
    "pendulum-weak": Task(PENDULUM, cloned(lambda states: 0.4 * swing_up(states), 5000), 10_000, 10),
    "cartpole-rule": Task(CARTPOLE, cloned(balance, 10_000, noise=0.3), 10_000),
    "lander-pilot": Task(partial(gym.make, LANDER.spec.id), cloned(pilot, 10_000), 20_000, 10),
    "halfcheetah-loaded": Task(partial(gym.make, "HalfCheetah-v5"), loaded(15_000), 40_000, 2),
    # These two have guided no choice.
    "acrobot-loaded": Task(partial(gym.make, "Acrobot-v1"), loaded(5000), 10_000, 10),
    "reacher-loaded": Task(partial(gym.make, "Reacher-v5"), loaded(5000), 10_000, 10),
    "pendulum-reversed": Task(reversed_pendulum, loaded(6000, PENDULUM), 10_000, 10),
    "cartpole-reversed": Task(reversed_cartpole, loaded(6000, CARTPOLE), 10_000),
}


class _Random:
    def __init__(self, space: gym.Space) -> None:
        self._space = space
        space.seed(0)

    def get_vec_normalize_env(self) -> None:
        return None

    def predict(self, observations: np.ndarray, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        return np.array([self._space.sample() for _ in observations]), None


def curve(model: Any, task: Task) -> dict[int, float]:
    """Evaluations every 100 steps up to 1,000, and then at each twentieth of the run."""
    score, scores = mean_return(task.env, task.episodes), {}
    looks = {*range(100, 1000, 100), *range(1000, task.steps, task.steps // 20)}

    def look(*_: object) -> bool:
        if model.num_timesteps in looks:
            scores[model.num_timesteps] = round(score(model), 2)
        return True

    scores[0] = round(score(model), 2)
    model.learn(task.steps, look)
    return scores | {task.steps: round(score(model), 2)}


def run(name: str, seed: int, scratch: bool = True) -> dict[str, Any]:
    task = TASKS[name]
    random = mean_return(task.env, task.episodes)(_Random(task.env().action_space))
    result = {
        "task": name,
        "seed": seed,
        "random": round(random, 2),
        "curve": curve(task.start(task, seed), task),
    }
    if scratch:
        result["scratch"] = curve(
            VAC("MlpPolicy", task.env(), gamma=task.gamma, seed=seed, device="cpu"), task
        )
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(600, 605)))
    parser.add_argument(
        "--record", type=Path, required=True, help="a file of runs; those in it are not run again"
    )
    args = parser.parse_args()
    th.set_num_threads(1)
    done = {(each["task"], each["seed"]) for each in read(args.record)}
    for name in args.only:
        for seed in args.seeds:
            if (name, seed) not in done:
                line = json.dumps(run(name, seed))
                with args.record.open("a", encoding="utf-8") as file:
                    print(line, file=file)


if __name__ == "__main__":
    main()
