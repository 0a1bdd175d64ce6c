"""The logs of the offline benchmarks, and how a policy learned from each is scored.

Run alone, it writes the logs to the cache folder, where `peers.py` reads them.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sb3_vac import VAC
from sb3_vac.finite import FiniteMDP, solve_exact

KEYS = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
CACHE = Path.home() / ".cache" / "sb3-vac" / "logs"

Arrays = dict[str, Any]
Policy = Callable[[np.ndarray], np.ndarray]  # a batch of observations to a batch of actions


class Task(NamedTuple):
    make: Callable[[int], Arrays]  # the log of a seed, with the logging policy's score under "logger"
    score: Callable[[Policy], float]
    spaces: Callable[[], tuple[gym.Space, gym.Space]]
    policy: str = "MlpPolicy"
    gamma: float = 0.99
    shared: bool = False  # one log serves each hundred seeds, because it takes a training run to make
    best: Callable[[], Policy] | None = None  # builds the optimal policy, where that is known


def record(env: gym.Env, policy: Policy, rows: int, seed: int) -> Arrays:
    observation, _ = env.reset(seed=seed)
    steps = []
    for _ in range(rows):
        action = policy(np.asarray(observation)[None])[0]
        following, reward, terminated, truncated, _ = env.step(action)
        steps.append((observation, action, reward, following, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else following
    log = {key: np.array(column) for key, column in zip(KEYS, zip(*steps, strict=True), strict=True)}
    log["truncations"][-1] = True
    log["truncations"] &= ~log["terminations"]
    return log


def mean_return(env_id: str, policy: Policy, episodes: int = 20, gamma: float = 1.0) -> float:
    """On the same seeded episodes for every policy."""
    envs = [gym.make(env_id) for _ in range(episodes)]
    live = {env: env.reset(seed=10_000 + index)[0] for index, env in enumerate(envs)}
    total, discount = 0.0, 1.0
    while live:
        for env, action in zip(list(live), policy(np.array(list(live.values()))), strict=True):
            live[env], reward, terminated, truncated, _ = env.step(action)
            total += discount * float(reward)
            if terminated or truncated:
                del live[env]
        discount *= gamma
    return total / episodes


def spaces_of(env_id: str, **options: Any) -> tuple[gym.Space, gym.Space]:
    env = gym.make(env_id, **options)
    return env.observation_space, env.action_space


def at_random(space: gym.Space, seed: int) -> Policy:
    rng = np.random.default_rng(seed)
    if isinstance(space, gym.spaces.Discrete):
        return lambda states: rng.integers(space.n, size=len(states))
    return lambda states: rng.uniform(space.low, space.high, (len(states), *space.shape)).astype(np.float32)


# ---- CartPole and Pendulum, logged by fixed controllers


def balance(states: np.ndarray) -> np.ndarray:
    return (states @ [0.1, 0.3, 3.0, 1.0] > 0).astype(np.int64)


def swing_up(states: np.ndarray) -> np.ndarray:
    """Pump energy until the pendulum is near the top, then hold it there."""
    cos, sin, speed = states.T
    missing_energy = 15 * (1 - cos) - speed**2 / 2
    torque = np.where(cos > 0.85, -10 * np.arctan2(sin, cos) - 2 * speed, missing_energy * speed)
    return np.clip(torque, -2, 2).astype(np.float32)[:, None]


def with_noise(policy: Policy, space: gym.Space, seed: int) -> Policy:
    """Half of the discrete actions are random; Box actions get noise of a quarter of their range."""
    rng, random = np.random.default_rng([seed, 1]), at_random(space, seed)
    if isinstance(space, gym.spaces.Discrete):
        return lambda states: np.where(rng.random(len(states)) < 0.5, random(states), policy(states))

    def noisy(states: np.ndarray) -> np.ndarray:
        actions = rng.normal(policy(states), (space.high - space.low) / 4)
        return np.clip(actions, space.low, space.high).astype(np.float32)

    return noisy


def control_log(env_id: str, controller: Policy, kind: str, seed: int) -> Arrays:
    env = gym.make(env_id)
    random = at_random(env.action_space, seed)
    parts = {
        "random": [(random, 100_000)],
        "narrow": [(controller, 10_000)],
        "noisy": [(with_noise(controller, env.action_space, seed), 10_000)],
        "mixed": [(controller, 10_000), (random, 10_000)],
    }[kind]
    logs = [record(env, policy, rows, seed + 1000 * index) for index, (policy, rows) in enumerate(parts)]
    logger = np.mean([mean_return(env_id, policy) for policy, _ in parts])
    return {key: np.concatenate([log[key] for log in logs]) for key in KEYS} | {"logger": logger}


# ---- Hopper, logged by a half-trained VAC


class _UntilReturn(BaseCallback):
    def _on_step(self) -> bool:
        if not self.locals["dones"].any():
            return True
        returns = [episode["r"] for episode in self.model.ep_info_buffer or ()][-10:]
        return len(returns) < 10 or np.mean(returns) < 1000


@cache
def _half_trained_hopper(seed: int) -> VAC:
    model = VAC("MlpPolicy", "Hopper-v5", seed=seed, device="cpu")
    return model.learn(200_000, _UntilReturn())


def pilot_log(seed: int) -> Arrays:
    """About 400 flights of Gymnasium's heuristic pilot, with 30% random actions."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env, rng = gym.make("LunarLander-v3"), np.random.default_rng(seed)

    def pilot(states: np.ndarray) -> np.ndarray:
        return np.array([rng.integers(4) if rng.random() < 0.3 else heuristic(env, each) for each in states])

    return record(env, pilot, 80_000, seed) | {"logger": mean_return("LunarLander-v3", pilot)}


def hopper_log(kind: str, seed: int) -> Arrays:
    """For both logs, "logger" is the score of the final policy, sampling its actions as it did to log."""
    model = _half_trained_hopper(seed)

    def policy(states: np.ndarray) -> np.ndarray:
        return model.predict(states)[0]

    logger = {"logger": mean_return("Hopper-v5", policy)}
    if kind == "medium":
        return record(gym.make("Hopper-v5"), policy, 100_000, seed) | logger
    buffer = model.replay_buffer
    names = ("observations", "actions", "rewards", "next_observations", "dones", "timeouts")
    log = {key: getattr(buffer, name)[: buffer.size(), 0] for key, name in zip(KEYS, names, strict=True)}
    log["truncations"] = log["truncations"] > 0
    log["terminations"] = (log["terminations"] > 0) & ~log["truncations"]
    return log | logger


# ---- tasks whose exact values are known


@dataclass
class Finite:
    """A task given by its tables, and a logging policy. It simulates all of a log's episodes at once."""

    moves: np.ndarray  # (S, A, S) probabilities
    payoffs: np.ndarray  # (S, A, S) rewards
    starts: np.ndarray  # (S,) probabilities
    ends: np.ndarray  # (S,) terminal
    logger: np.ndarray  # (S, A) probabilities
    observations: np.ndarray  # of each state
    limit: int = 500  # steps of an episode

    @classmethod
    def from_env(cls, env_id: str, **options: Any) -> "Finite":
        """With a uniformly random logger."""
        env = gym.make(env_id, **options)
        table, space = env.unwrapped.P, env.observation_space
        count, actions = len(table), env.action_space.n
        (moves, payoffs), ends = np.zeros((2, count, actions, count)), np.zeros(count, bool)
        for state, action in np.ndindex(count, actions):
            for chance, following, reward, ended in table[state][action]:
                moves[state, action, following] += chance
                payoffs[state, action, following], ends[following] = reward, ended
        labels = np.array(list(np.ndindex(*space.nvec))) if space.shape else np.arange(count)
        starts, uniform = env.unwrapped.initial_state_distrib, np.full((count, actions), 1 / actions)
        return cls(moves, payoffs, starts, ends, uniform, labels, env.spec.max_episode_steps)

    def value(self, policy: Policy | None, gamma: float) -> float:
        """The exact expected return from a start, with no time limit. None stands for the logger."""
        probs = self.logger if policy is None else np.eye(self.logger.shape[1])[policy(self.observations)]
        probs = probs * ~self.ends[:, None]
        moves = np.einsum("sa,san->sn", probs, self.moves)
        rewards = (probs * np.einsum("san,san->sa", self.moves, self.payoffs)).sum(axis=1)
        return float(self.starts @ np.linalg.solve(np.eye(len(moves)) - gamma * moves, rewards))

    def log(self, seed: int, episodes: int) -> Arrays:
        rng, steps = np.random.default_rng(seed), []

        def draw(chances: np.ndarray) -> np.ndarray:
            cumulative = chances.cumsum(axis=1)
            return (cumulative > rng.random((len(chances), 1)) * cumulative[:, -1:]).argmax(axis=1)

        ids, states = np.arange(episodes), rng.choice(len(self.starts), episodes, p=self.starts)
        while len(ids) and len(steps) < self.limit:
            actions = draw(self.logger[states])
            following = draw(self.moves[states, actions])
            steps.append((ids, states, actions, following, np.full(len(ids), len(steps) + 1 == self.limit)))
            ids, states = ids[~self.ends[following]], following[~self.ends[following]]
        ids, *columns = map(np.concatenate, zip(*steps, strict=True))
        states, actions, following, late = (column[np.argsort(ids, kind="stable")] for column in columns)
        ended, rewards = self.ends[following], self.payoffs[states, actions, following]
        columns = [
            self.observations[states],
            actions,
            rewards,
            self.observations[following],
            ended,
            late & ~ended,
        ]
        return dict(zip(KEYS, columns, strict=True))


@cache
def sepsis(features: bool = False) -> Finite:
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), logged by its model of the clinicians."""
    import icu_sepsis  # noqa: F401

    env = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped
    tables, states = (env.dynamics[key] for key in ("tx_mat", "r_mat", "d_0")), np.arange(env.num_states)
    observations = env.state_cluster_centers.astype(np.float32) if features else states
    return Finite(*tables, states >= env.num_states - 3, env.expert_policy, observations)


def sepsis_task(features: bool) -> Task:
    """Scored by the chance of survival."""
    states = gym.spaces.Box(-np.inf, np.inf, (47,)) if features else gym.spaces.Discrete(716)
    return Task(
        lambda seed: sepsis(features).log(seed, 20_000) | {"logger": sepsis(features).value(None, 1)},
        lambda policy: sepsis(features).value(policy, 1),
        lambda: (states, gym.spaces.Discrete(25)),
        "MlpPolicy" if features else "TabularPolicy",
    )


def torus_task(env_id: str, **options: Any) -> Task:
    """Scored by how far the exact value is below the optimum, in percent."""
    task = cache(partial(Finite.from_env, env_id, **options))

    def gap(policy: Policy | None) -> float:
        best = task().starts @ solve_exact(FiniteMDP.from_env(gym.make(env_id, **options), gamma=0.9)).values
        return max(100 * (1 - task().value(policy, 0.9) / best), 0.0)

    def make(seed: int) -> Arrays:
        return task().log(seed, 2000) | {"logger": gap(None)}

    return Task(make, gap, partial(spaces_of, env_id, **options), gamma=0.9)


# ---- maintenance: 2,000 machines over 15 weeks

WEEKS, SERVICE, BREAKDOWN = 15, 40.0, 150.0
WEAR_STEPS = np.linspace(0.02, 0.18, 17)  # a week adds one of these


def _week(wear: np.ndarray, service: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wear that a machine runs with, its earnings if it holds, and its chance of breaking down."""
    wear = wear * (1 - service)
    return wear, 80 * (1 - wear / 2) - SERVICE * service, 0.5 * wear**3


def run_machines(policy: Policy, machines: int, seed: int) -> Arrays:
    """A policy sees the wear, the week and a temperature that does not matter. Action 1 is a service."""
    rng, steps = np.random.default_rng(seed), []
    now = np.column_stack([rng.uniform(0, 0.5, machines), np.zeros(machines), rng.normal(60, 5, machines)])
    for week in range(1, WEEKS + 1):
        actions = policy(now.astype(np.float32))
        wear, earnings, risk = _week(now[:, 0], actions)
        broke = rng.random(machines) < risk
        wear = np.minimum(wear + rng.choice(WEAR_STEPS, machines), 1) * ~broke
        following = np.column_stack([wear, np.full(machines, week), rng.normal(60, 5, machines)])
        rewards, ended = earnings - BREAKDOWN * broke + rng.normal(0, 10, machines), week == WEEKS
        flags = np.full(machines, ended), np.zeros(machines, bool)
        steps.append((now.astype(np.float32), actions, rewards, following.astype(np.float32), *flags))
        now = following
    columns = (np.concatenate(np.stack(column, axis=1)) for column in zip(*steps, strict=True))
    return dict(zip(KEYS, columns, strict=True))


def earnings(policy: Policy, machines: int = 10_000) -> float:
    return float(run_machines(policy, machines, 10_000)["rewards"].sum() / machines)


def crew(seed: int) -> Policy:
    """It services too late, and a tenth of its actions are random."""
    rng = np.random.default_rng([seed, 1])
    return lambda states: np.where(
        rng.random(len(states)) < 0.1, rng.integers(2, size=len(states)), states[:, 0] > 0.8
    )


def best_maintenance() -> Policy:
    """By backward induction on 1,001 levels of wear."""
    levels, values, services = np.linspace(0, 1, 1001), np.zeros(1001), []
    for _ in range(WEEKS):
        wear, earned, risk = _week(levels, np.array([[0], [1]]))
        ahead = np.interp(wear[..., None] + WEAR_STEPS, levels, values).mean(axis=-1)
        q = earned + risk * (values[0] - BREAKDOWN) + (1 - risk) * ahead
        values, services = q.max(axis=0), [q.argmax(axis=0), *services]
    return lambda states: np.array(services)[
        states[:, 1].astype(int), np.rint(states[:, 0] * 1000).astype(int)
    ]


# ---- single decisions


def single_decisions(
    means: Callable[[np.ndarray], np.ndarray], chances: list[float], rows: int, features: int = 8
) -> Task:
    """Normal features, and rewards with a noise of 1. Scored by the mean reward of 20,000 other cases.

    :param means: each action's mean reward, (cases, actions), for a batch of features
    :param chances: with which the behaviour policy takes each action
    """
    cases = np.random.default_rng(10_000).standard_normal((20_000, features), np.float32)

    def make(seed: int) -> Arrays:
        rng, ones = np.random.default_rng(seed), np.ones(rows, bool)
        states, actions = (
            rng.standard_normal((rows, features), np.float32),
            rng.choice(len(chances), rows, p=chances),
        )
        rewards = means(states)[np.arange(rows), actions] + rng.normal(size=rows)
        log = dict(zip(KEYS, (states, actions, rewards, states, ones, ~ones), strict=True))
        return log | {"logger": (means(cases) @ chances).mean(), "cases": cases}

    return Task(
        make,
        lambda policy: float(means(cases)[np.arange(len(cases)), policy(cases)].mean()),
        lambda: (gym.spaces.Box(-np.inf, np.inf, (features,)), gym.spaces.Discrete(len(chances))),
        best=lambda: lambda states: means(states).argmax(axis=1),
    )


def one_best(gain: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda states: np.tile([0, gain], (len(states), 1))


def by_segment(states: np.ndarray) -> np.ndarray:
    """Each treatment helps one segment and harms the rest."""
    first, second = states[:, 0] > 0.3, (states[:, 1] > 0) & (states[:, 0] <= 0.3)
    return states[:, 2:3] / 2 + np.column_stack([0 * first, 0.8 * first - 0.3, 0.8 * second - 0.3])


def by_score(states: np.ndarray) -> np.ndarray:
    """The treatment's effect is linear in four features."""
    return np.sin(2 * states[:, 4:5]) / 2 + np.outer(states[:, :4].sum(axis=1) / 4, [0, 1])


def gym_task(env_id: str, make: Callable[[int], Arrays], shared: bool = False) -> Task:
    return Task(make, partial(mean_return, env_id), partial(spaces_of, env_id), shared=shared)


TASKS = {
    **{
        f"{name}-{kind}": gym_task(env_id, partial(control_log, env_id, controller, kind))
        for name, env_id, controller in [
            ("cartpole", "CartPole-v1", balance),
            ("pendulum", "Pendulum-v1", swing_up),
        ]
        for kind in ("narrow", "noisy", "mixed", "random")
    },
    **{
        f"hopper-{kind}": gym_task("Hopper-v5", partial(hopper_log, kind), True)
        for kind in ("medium", "replay")
    },
    "lander-pilot": gym_task("LunarLander-v3", pilot_log),
    "sepsis-table": sepsis_task(features=False),
    "sepsis-features": sepsis_task(features=True),
    "circle-random": torus_task("vac/Circle-v0", n=55, sigma=0.5),
    "grid-random": torus_task("vac/Grid-v0"),
    "maintenance": Task(
        lambda seed: run_machines(crew(seed), 2000, seed) | {"logger": earnings(crew(seed))},
        earnings,
        lambda: (gym.spaces.Box(-np.inf, np.inf, (3,)), gym.spaces.Discrete(2)),
        best=best_maintenance,
    ),
    "one-best": single_decisions(one_best(0.3), [0.5, 0.5], 4000),
    "confident": single_decisions(one_best(0.5), [0.95, 0.05], 20_000),
    "segments": single_decisions(by_segment, [1 / 3] * 3, 6000),
    "score": single_decisions(by_score, [0.5, 0.5], 2000),
}


def published_seeds(name: str) -> list[int]:
    """None of them has guided a default."""
    first = 300 if isinstance(TASKS[name].spaces()[1], gym.spaces.Box) else 200
    return list(range(first, first + 3))


def load(name: str, seed: int, folder: Path = CACHE) -> tuple[Arrays, float]:
    """A log and its logger's score, made on first use."""
    seed -= seed % 100 if TASKS[name].shared else 0
    path = folder / f"{name}-{seed}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, **TASKS[name].make(seed))
    log = dict(np.load(path))
    log.pop("cases", None)  # for peers that cannot save a policy
    return log, float(log.pop("logger"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    args = parser.parse_args()
    for name in args.only:
        for seed in args.seeds or published_seeds(name):
            log, logger = load(name, seed)
            print(f"{name}, seed {seed}: {len(log['rewards']):,} rows, logger {logger:.4g}", flush=True)
