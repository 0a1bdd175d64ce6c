"""Learning from a fixed log: VAC beside DQN fitted on the same rows. Prints Markdown rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from defaults import OURS
from scoring import mean_return, parse_arguments, print_row, value_gap
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from sb3_vac import VAC

KEYS = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
UPDATES = 10_000


class Task(NamedTuple):
    env: Callable[[], gym.Env]
    score: Callable[[BaseAlgorithm], float]
    gamma: float = 0.99
    teacher_steps: int = 0  # a narrow log comes from VAC's deterministic policy after this many steps
    rows: int = 100_000


def narrow(env_id: str, teacher_steps: int) -> Task:
    return Task(partial(gym.make, env_id), mean_return(env_id), teacher_steps=teacher_steps, rows=10_000)


TASKS = {
    **{f"random-{name}": Task(OURS[name], value_gap(OURS[name]), 0.9) for name in ("noisy-circle", "grid")},
    "random-cartpole": Task(partial(gym.make, "CartPole-v1"), mean_return("CartPole-v1")),
    "narrow-cartpole": narrow("CartPole-v1", 20_000),
    "narrow-pendulum": narrow("Pendulum-v1", 10_000),
}


def record(env: gym.Env, teacher: BaseAlgorithm | None, rows: int, seed: int) -> dict[str, np.ndarray]:
    env.action_space.seed(seed)
    observation, _ = env.reset(seed=seed)
    steps = []
    for _ in range(rows):
        action = teacher.predict(observation, deterministic=True)[0] if teacher else env.action_space.sample()
        following, reward, terminated, truncated, _ = env.step(action)
        steps.append((observation, action, reward, following, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else following
    return {key: np.array(column) for key, column in zip(KEYS, zip(*steps, strict=True), strict=True)}


def fit_dqn(task: Task, log: dict[str, Any], seed: int) -> DQN:
    """The RL Zoo's CartPole settings, whose target network moves once in 128 updates."""
    settings: dict[str, Any] = {"learning_rate": 2.3e-3, "policy_kwargs": {"net_arch": [256, 256]}}
    model = DQN("MlpPolicy", task.env(), buffer_size=task.rows, gamma=task.gamma, seed=seed, **settings)
    model.set_logger(Logger(None, []))
    assert model.replay_buffer is not None
    for state, action, reward, following, terminated, _ in zip(*(log[key] for key in KEYS), strict=True):
        model.replay_buffer.add(state, following, np.array(action), reward, terminated, [{}])
    for _ in range(UPDATES // 128):
        model.train(gradient_steps=128, batch_size=64)
        model.q_net_target.load_state_dict(model.q_net.state_dict())
    return model


def main() -> None:
    args = parse_arguments(__doc__, TASKS)
    print("| Log | Learner | Median | Each seed |\n|---|---|---|---|")
    for name in args.only:
        task, scores = TASKS[name], {}
        for seed in args.seeds:
            env, teacher, models = task.env(), None, {}
            if task.teacher_steps:
                teacher = VAC("MlpPolicy", task.env(), seed=seed, device="cpu").learn(task.teacher_steps)
                models["the policy that made the log"] = teacher
            log = record(env, teacher, task.rows, seed)
            for conservatism in (0, 1) if teacher else (0,):
                settings = {"gamma": task.gamma, "seed": seed, "device": "cpu"} | args.set
                model = VAC.from_spaces("MlpPolicy", env.observation_space, env.action_space, **settings)
                model.learn_offline(log, UPDATES, conservatism=conservatism)
                models["VAC, `conservatism=1`" if conservatism else "VAC"] = model
            if "cartpole" in name:
                models["DQN"] = fit_dqn(task, log, seed)
            for learner, model in models.items():
                scores.setdefault(learner, []).append(task.score(model))
        for learner, values in scores.items():
            print_row([name, learner], values)


if __name__ == "__main__":
    main()
