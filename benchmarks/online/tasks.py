"""The tasks of the learning benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformReward
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from benchmarks.online.envs import (
    Contexts,
    Drift,
    Fined,
    Glitch,
    Inventory,
    Stepped,
    in_odd_units,
    on_ring,
    ring,
)
from benchmarks.online.suites import ControlSuite, minatar, minigrid
from benchmarks.scoring import mean_return, value_gap
from sb3_vac.finite import FiniteMDP, solve_exact


class Task(NamedTuple):
    env: Callable[[], gym.Env]
    steps: int
    score: Callable[[BaseAlgorithm], float]
    settings: dict[str, Any]
    looks: int = 4  # evaluations, the last at the end
    spread: Callable[[Any], float] | None = None  # of the critic's values over the states, over the true one
    sign: int = 1  # −1 if a lower score is better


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


def played(
    env: Callable[[], gym.Env], steps: int, episodes: int = 20, looks: int = 4, **settings: Any
) -> Task:
    return Task(env, steps, mean_return(env, episodes), settings, looks)


def plain(env_id: str, steps: int, episodes: int = 20, looks: int = 4, **settings: Any) -> Task:
    return played(partial(gym.make, env_id), steps, episodes, looks, **settings)


def noisy_ring() -> Task:
    mdp, states = FiniteMDP.from_env(ring().unwrapped, gamma=0.95), on_ring(range(55))
    best = solve_exact(mdp).values

    def share_of_optimum(model: BaseAlgorithm) -> float:
        return 100 * mdp.evaluate(model.predict(states, deterministic=True)[0]).mean() / best.mean()

    def spread(model: Any) -> float:
        return model.q_values(states).max(axis=1).std() / best.std()

    return Task(ring, 30_000, share_of_optimum, {"gamma": 0.95}, spread=spread)


def drift(**kwargs: Any) -> Task:
    env = Drift(**kwargs)

    def values(model: BaseAlgorithm) -> np.ndarray:
        return env.values(model.predict(env.grid(), deterministic=True)[0], 0.95)

    def spread(model: Any) -> float:
        actions = model.predict(env.grid(), deterministic=True)[0]
        return model.q_values(env.grid(), actions).std() / values(model).std()

    return Task(
        partial(Drift, **kwargs), 30_000, lambda model: values(model).mean(), {"gamma": 0.95}, 5, spread
    )


def scaled_cartpole(factor: float) -> Task:
    def make() -> gym.Env:
        return TransformReward(gym.make("CartPole-v1"), lambda reward: factor * float(reward))

    return plain("CartPole-v1", 10_000, looks=2)._replace(env=make)


def finite(env: Callable[[], gym.Env], steps: int, **settings: Any) -> Task:
    return Task(env, steps, value_gap(env), {"gamma": 0.9, **settings}, sign=-1)


def toy_text(env_id: str, steps: int) -> Task:
    return Task(partial(gym.make, env_id), steps, exact_return(env_id), {"policy": "TabularPolicy"})


OURS = {
    "circle": partial(gym.make, "vac/Circle-v0", n=55),
    "noisy-circle": partial(gym.make, "vac/Circle-v0", n=55, sigma=0.5),
    "grid": partial(gym.make, "vac/Grid-v0"),
}
# The published figures are for v4, from which Ant's and Humanoid's v5 differ.
ROBOTS = {
    "halfcheetah": "HalfCheetah-v5",
    "hopper": "Hopper-v5",
    "walker2d": "Walker2d-v5",
    "ant": "Ant-v4",
    "humanoid": "Humanoid-v4",
}
# The defaults were tuned on the first twelve.
CONTROL = (
    *("acrobot-swingup", "cartpole-swingup_sparse", "cheetah-run", "finger-spin", "finger-turn_hard"),
    *("fish-swim", "hopper-hop", "hopper-stand", "pendulum-swingup", "quadruped-walk", "reacher-hard"),
    "walker-run",
)
HELD_OUT = ("cartpole-balance_sparse", "finger-turn_easy", "quadruped-run", "reacher-easy", "walker-walk")
MINATAR = ("asterix", "breakout", "freeway", "seaquest", "space_invaders")
SMALL_CIRCLE = partial(gym.make, "vac/Circle-v0", n=5)
HER = {"policy": "MultiInputPolicy", "replay_buffer_class": HerReplayBuffer, "buffer_size": 50_000}
TASKS = {
    "cartpole": plain("CartPole-v1", 20_000),
    "cartpole-6k": plain("CartPole-v1", 6_000, looks=1),
    "cartpole-x0.01": scaled_cartpole(0.01),
    "cartpole-x100": scaled_cartpole(100),
    "acrobot": plain("Acrobot-v1", 30_000),
    "lunarlander": plain("LunarLander-v3", 150_000, looks=2),
    "mountaincar": plain("MountainCar-v0", 40_000),
    **{game: played(partial(minatar, game), 200_000, looks=1) for game in MINATAR},
    "doorkey": played(partial(minigrid, "MiniGrid-DoorKey-6x6-v0"), 50_000, looks=2),
    "inventory": played(Inventory, 30_000, episodes=100, looks=2),
    "stepped-pendulum": played(lambda: Stepped(gym.make("Pendulum-v1")), 15_000, episodes=100, looks=2),
    **{name: played(partial(ControlSuite, name), 50_000, 10, looks=1) for name in (*CONTROL, *HELD_OUT)},
    **{name: finite(env, 50_000) for name, env in OURS.items()},
    "contexts": Task(Contexts, 5_000, contexts_right, {}),
    **{f"table-{name}": finite(env, 200_000, policy="TabularPolicy") for name, env in OURS.items()},
    "table-taxi": toy_text("Taxi-v4", 100_000),
    "table-cliffwalking": toy_text("CliffWalking-v1", 30_000),
    "table-frozenlake": toy_text("FrozenLake-v1", 100_000),
    "v-table": finite(SMALL_CIRCLE, 20_000, policy="TabularPolicy", formulation="v"),
    "v-network": finite(SMALL_CIRCLE, 4_000, formulation="v"),
    "pendulum": plain("Pendulum-v1", 10_000, episodes=100, looks=1),
    "lunarlander-continuous": plain("LunarLanderContinuous-v3", 150_000, looks=5),
    "her-bits": Task(bits, 1_500, success_rate, HER, 3),
    "cartpole-units": played(lambda: in_odd_units(gym.make("CartPole-v1")), 10_000, looks=2),
    "pendulum-units": played(lambda: in_odd_units(gym.make("Pendulum-v1")), 10_000, episodes=100),
    "ring": noisy_ring(),
    "drift": drift(),
    "drift-8": drift(idle=6),
    **{name: plain(env_id, 100_000, episodes=5, looks=4) for name, env_id in ROBOTS.items()},
    "walker2d-50k": plain(ROBOTS["walker2d"], 50_000, episodes=5, looks=1),
    **{f"{name}-1m": plain(ROBOTS[name], 10**6, episodes=5) for name in ("hopper", "walker2d")},
    "swimmer": plain("Swimmer-v5", 40_000, episodes=5, looks=4),
    "pusher": plain("Pusher-v5", 50_000, looks=2),
    "reacher": plain("Reacher-v5", 20_000, looks=2),
    "double-pendulum": plain("InvertedDoublePendulum-v5", 20_000, episodes=5, looks=2),
    "mountaincar-continuous": plain("MountainCarContinuous-v0", 20_000, episodes=5, looks=2),
    "pendulum-3k": plain("Pendulum-v1", 3_000, episodes=20, looks=1),
    "cartpole-fined": played(lambda: Fined(gym.make("CartPole-v1")), 10_000, looks=2),
    "cartpole-glitch": plain("CartPole-v1", 10_000, looks=2)._replace(
        env=lambda: Glitch(gym.make("CartPole-v1"))
    ),
    "bipedalwalker": plain("BipedalWalker-v3", 500_000, episodes=5, looks=5),
    "bipedalwalker-200k": plain("BipedalWalker-v3", 200_000, episodes=5, looks=5),
}
