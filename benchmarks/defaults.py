"""What VAC's defaults reach: the final deterministic policy on each seed. Prints Markdown rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformReward
from scoring import mean_return, parse_arguments, print_row, value_gap
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from sb3_vac import VAC


class Task(NamedTuple):
    env: Callable[[], gym.Env]
    steps: int
    score: Callable[[BaseAlgorithm], float]
    settings: dict[str, Any]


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


def contexts_right(model: BaseAlgorithm) -> float:
    return float((model.predict(np.arange(10), deterministic=True)[0] == Contexts.means.argmax(axis=1)).sum())


def exact_return(env_id: str) -> Callable[[BaseAlgorithm], float]:
    """The expected undiscounted return within the time limit (or 200 steps), from the env's model."""

    def score(model: BaseAlgorithm) -> float:
        env: Any = gym.make(env_id)
        model_table = env.unwrapped.P
        actions, _ = model.predict(np.arange(len(model_table)), deterministic=True)
        moves, rewards = np.zeros((len(actions), len(actions))), np.zeros(len(actions))
        for state, action in enumerate(actions):
            for probability, following, reward, terminated in model_table[state][action]:
                rewards[state] += probability * reward
                moves[state, following] += probability * (not terminated)
        values = np.zeros(len(actions))
        for _ in range(env.spec.max_episode_steps or 200):
            values = rewards + moves @ values
        return float(values @ env.unwrapped.initial_state_distrib)

    return score


def bits() -> gym.Env:
    return BitFlippingEnv(n_bits=10, continuous=False, max_steps=10)


def success_rate(model: BaseAlgorithm) -> float:
    env = Monitor(bits())
    env.unwrapped.seed(10_000)  # type: ignore[attr-defined]
    returns, _ = evaluate_policy(model, env, 100, return_episode_rewards=True)
    return float(np.mean(np.array(returns) > -10))


def plain(env_id: str, steps: int, episodes: int = 20) -> Task:
    return Task(partial(gym.make, env_id), steps, mean_return(env_id, episodes), {})


def scaled_cartpole(factor: float) -> Task:
    def make() -> gym.Env:
        return TransformReward(gym.make("CartPole-v1"), lambda reward: factor * float(reward))

    return plain("CartPole-v1", 20_000)._replace(env=make)


def finite(env: Callable[[], gym.Env], steps: int, **settings: Any) -> Task:
    return Task(env, steps, value_gap(env), {"gamma": 0.9, **settings})


def toy_text(env_id: str, steps: int) -> Task:
    return Task(partial(gym.make, env_id), steps, exact_return(env_id), {"policy": "TabularPolicy"})


OURS = {
    "circle": partial(gym.make, "vac/Circle-v0", n=55),
    "noisy-circle": partial(gym.make, "vac/Circle-v0", n=55, sigma=0.5),
    "grid": partial(gym.make, "vac/Grid-v0"),
}
SMALL_CIRCLE = partial(gym.make, "vac/Circle-v0", n=5)
HER = {"policy": "MultiInputPolicy", "replay_buffer_class": HerReplayBuffer, "buffer_size": 50_000}
TASKS = {
    "cartpole": plain("CartPole-v1", 20_000),
    "cartpole-x0.01": scaled_cartpole(0.01),
    "cartpole-x100": scaled_cartpole(100),
    "acrobot": plain("Acrobot-v1", 30_000),
    "lunarlander": plain("LunarLander-v3", 150_000),
    **{name: finite(env, 50_000) for name, env in OURS.items()},
    "contexts": Task(Contexts, 5_000, contexts_right, {}),
    **{f"table-{name}": finite(env, 200_000, policy="TabularPolicy") for name, env in OURS.items()},
    "table-taxi": toy_text("Taxi-v4", 100_000),
    "table-cliffwalking": toy_text("CliffWalking-v1", 30_000),
    "table-frozenlake": toy_text("FrozenLake-v1", 100_000),
    "v-table": finite(SMALL_CIRCLE, 20_000, policy="TabularPolicy", formulation="v"),
    "v-network": finite(SMALL_CIRCLE, 4_000, formulation="v"),
    "pendulum": plain("Pendulum-v1", 10_000, episodes=100),
    "lunarlander-continuous": plain("LunarLanderContinuous-v3", 150_000),
    "her-bits": Task(bits, 15_000, success_rate, HER),
}


def run(task: Task, seeds: list[int], overrides: dict[str, Any]) -> list[float]:
    settings = {"policy": "MlpPolicy", "device": "cpu"} | task.settings | overrides
    return [task.score(VAC(env=task.env(), seed=seed, **settings).learn(task.steps)) for seed in seeds]


def main() -> None:
    args = parse_arguments(__doc__, TASKS)
    print("| Task | Steps | Median | Each seed |\n|---|---|---|---|")
    for name in args.only:
        print_row([name, f"{TASKS[name].steps:,}"], run(TASKS[name], args.seeds, args.set))


if __name__ == "__main__":
    main()
