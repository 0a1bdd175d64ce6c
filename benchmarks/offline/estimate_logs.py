"""Made-up logs on which the true value of a policy is known, for the study of `estimate_value`.

Each simulated kind comes in two forms. With an effect of 0 the actions change nothing, so no policy gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import expit, softmax

from benchmarks.offline.logs import Arrays, Finite, Policy, balance, mean_return, record, swing_up, with_noise
from sb3_vac import VAC
from sb3_vac.finite import FiniteMDP, solve_exact
from sb3_vac.offline import Log, read_log

Rng = np.random.Generator


class Case(NamedTuple):
    log: Log
    policy: Any
    gamma: float
    value: float
    logged: float


def _normal_noise(rng: Rng, means: np.ndarray) -> np.ndarray:
    return rng.normal(means)


@dataclass(frozen=True)
class Simulation:
    """Each function takes a batch of states. `pay` and `move` also take the actions and their effect."""

    episodes: int
    start: Callable[[Rng, int], np.ndarray]
    behavior: Callable[[np.ndarray], np.ndarray]  # each action's probability, or a Box action's mean
    pay: Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # the mean reward
    policy: Policy  # of the observations
    noise: Callable[[Rng, np.ndarray], np.ndarray] = _normal_noise
    move: Callable[[Rng, np.ndarray, np.ndarray, float], np.ndarray] | None = None
    steps: int = 1
    gamma: float = 1.0  # below 1, episodes are cut after `steps`, and else they end there
    hidden: int = 0  # last columns of the state that the log lacks
    logs_propensities: bool = False
    spread: float = 0.0  # of Box actions around their mean
    ending: float = 0.0  # the chance that a step is the last

    def _observe(self, states: np.ndarray) -> np.ndarray:
        return states[:, : states.shape[1] - self.hidden].astype(np.float32)

    def _behave(self, rng: Rng, states: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        usual = self.behavior(states)
        if self.spread:
            return np.clip(rng.normal(usual, self.spread), -1, 1), None
        actions = (usual.cumsum(axis=1)[:, :-1] < rng.random((len(usual), 1))).sum(axis=1)
        return actions, usual[np.arange(len(usual)), actions]

    def log(self, seed: int, effect: float) -> Log:
        rng, rows = np.random.default_rng(seed), []
        states = self.start(rng, self.episodes)
        for _ in range(self.steps):
            actions, chances = self._behave(rng, states)
            rewards = self.noise(rng, self.pay(states, actions, effect))
            following = self.move(rng, states, actions, effect) if self.move else states
            row = {"observations": self._observe(states), "next_observations": self._observe(following)}
            row |= {"actions": actions, "rewards": rewards}
            rows.append(row | ({"behavior_probs": chances} if self.logs_propensities else {}))
            states = following
        log: Arrays = {key: np.concatenate(np.stack([row[key] for row in rows], axis=1)) for key in rows[0]}
        last = np.arange(self.episodes * self.steps) % self.steps == self.steps - 1
        ends = rng.random((self.episodes, self.steps)) < self.ending
        log |= {
            "terminations": ends.ravel() | last & (self.gamma == 1),
            "truncations": last & (self.gamma < 1),
        }
        log = {key: column[(ends.cumsum(axis=1) == ends).ravel()] for key, column in log.items()}
        width = self.behavior(states).shape[1]
        space = gym.spaces.Box(-1, 1, (width,)) if self.spread else gym.spaces.Discrete(width)
        return read_log(log, action_space=space, verbose=False)

    def value(self, policy: Policy | None, effect: float) -> float:
        """By simulation, with the same draws for every policy. None stands for the behaviour policy."""
        rng, choosing = np.random.default_rng(0), np.random.default_rng(1)
        discount = self.gamma * (1 - self.ending)
        steps = self.steps if discount == 1 else int(np.log(1e-4) / np.log(discount))
        states, total = self.start(rng, max(200_000 // steps, 10_000)), 0.0
        for step in range(steps):
            actions = policy(self._observe(states)) if policy else self._behave(choosing, states)[0]
            total += discount**step * self.pay(states, actions, effect).mean()
            states = self.move(rng, states, actions, effect) if self.move else states
        return float(total)


@cache
def _truths(task: Simulation, effect: float) -> tuple[float, float]:
    return task.value(task.policy, effect), task.value(None, effect)


def simulated(task: Simulation, seed: int) -> Case:
    """Actions have an effect on even seeds only."""
    effect = 1.0 - seed % 2
    return Case(task.log(seed, effect), task.policy, task.gamma, *_truths(task, effect))


def learned(task: Simulation, seed: int) -> Case:
    """The policy is VAC's, from half of the log."""
    effect = 1.0 - seed % 2
    train, test = task.log(seed, effect).split(0.5, seed=seed)
    model = VAC.from_log("MlpPolicy", train, gamma=task.gamma, seed=seed, device="cpu").learn_offline(
        train, 300, conservatism=0
    )
    value = task.value(lambda states: model.predict(states, deterministic=True)[0], effect)
    return Case(test, model, task.gamma, value, _truths(task, effect)[1])


def _gaussian(width: int, scale: float = 1.0) -> Callable[[Rng, int], np.ndarray]:
    return lambda rng, count: rng.normal(0, scale, (count, width))


def _uniform(choices: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.full((len(x), choices), 1 / choices)


def _either(chances: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - chances, chances])


def _if_positive(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] > 0).astype(int)


def _always(action: int) -> Policy:
    return lambda x: np.full(len(x), action)


SINGLE = Simulation(
    2000,
    _gaussian(5),
    lambda x: softmax(np.column_stack([0 * x[:, 0], 0.8 * x[:, 1], np.sin(2 * x[:, 2])]), axis=1),
    lambda x, a, effect: x[:, 1] + np.sin(2 * x[:, 2]) + 0.5 * effect * ((a == 1) * x[:, 0] - (a == 2)),
    _if_positive,
)
CLICKS = Simulation(
    2000,
    lambda rng, count: rng.integers(3, size=(count, 1)).astype(float),
    _uniform(20),
    lambda x, a, effect: 0.005 * (1 + effect * (a == 0)),
    _always(0),
    noise=lambda rng, means: np.sign(means) * (rng.random(len(means)) < np.abs(means)),
)
SALES = Simulation(
    4000,
    _gaussian(4),
    _uniform(2),
    lambda x, a, effect: 1 + 0.5 * effect * a * np.sign(x[:, 0]),
    _if_positive,
    noise=lambda rng, means: (
        (rng.random(len(means)) < means / 100) * rng.lognormal(-0.32, 0.8, len(means)) * 100
    ),
)
# Time moves both the choices and the rewards, and is not among the observations.
DRIFT = Simulation(
    2000,
    lambda rng, count: np.column_stack([rng.normal(size=(count, 2)), np.linspace(0, 1, count)]),
    lambda x: _either(0.1 + 0.8 * x[:, 2]),
    lambda x, a, effect: 2 * x[:, 2] + 0.5 * x[:, 0] + 0.4 * effect * a,
    _always(1),
    hidden=1,
    logs_propensities=True,
)
TRIAL = Simulation(
    80, _gaussian(8), _uniform(2), lambda x, a, effect: x[:, 1] + effect * a * np.sign(x[:, 0]), _if_positive
)
CONFIDENT = Simulation(
    3000,
    _gaussian(3),
    lambda x: _either(0.04 + 0.92 * (x[:, 0] + x[:, 1] ** 2 > 1)),
    lambda x, a, effect: 10 + x[:, 0] + 0.5 * x[:, 1] ** 2 + 0.7 * effect * a,
    _always(1),
)
HIDDEN = Simulation(
    2000,
    _gaussian(3),
    lambda x: _either(0.15 + 0.7 * (x[:, 2] > 0)),
    lambda x, a, effect: x[:, 2] + x[:, 0] + 0.4 * effect * a,
    _always(1),
    hidden=1,
    logs_propensities=True,
)
SHORT = Simulation(
    1000,
    _gaussian(2),
    lambda x: _either(expit(0.7 * x[:, 1])),
    lambda x, a, effect: x[:, 1] - np.abs(x[:, 0]),
    _if_positive,
    move=lambda rng, x, a, effect: rng.normal(0.8 * x - np.outer(effect * (a - 0.5), [1, 0]), 0.4),
    steps=3,
)
# A machine wears until it is serviced, which the crew does late.
WEAR = Simulation(
    100,
    lambda rng, count: rng.random((count, 2)) * [0.5, 1],
    lambda x: _either(0.15 + 0.7 * (x[:, 0] > 0.8)),
    lambda x, a, effect: 3 * (1 - x[:, 0] ** 2) - effect * a,
    lambda x: (x[:, 0] > 0.35).astype(int),
    move=lambda rng, x, a, effect: np.column_stack(
        [
            np.minimum(x[:, 0] + 0.3 * x[:, 1] * rng.random(len(x)) + 0.05, 1)
            * np.where(effect, 1 - a, rng.random(len(x)) > 0.2),
            rng.random(len(x)),
        ]
    ),
    steps=50,
    gamma=0.95,
)


def _next_pulse(x: np.ndarray, doses: np.ndarray, effect: float) -> np.ndarray:
    return x[:, 0] + x[:, 2] - np.where(effect, np.array([0, 6, 14])[doses], 4) * (0.5 + x[:, 1] / 80)


# As examples/make_log.py: pulse, age and the ward's drift. A fixed dose leads to pulses that the log lacks.
VISITS = Simulation(
    600,
    lambda rng, n: np.column_stack(
        [rng.normal(95, 12, n), rng.integers(20, 90, n), rng.choice([1, 4, 8], n)]
    ),
    lambda x: 1 / 9 + 2 / 3 * np.eye(3)[np.digitize(x[:, 0], [90, 110])],
    lambda x, a, effect: 1 - np.abs(_next_pulse(x, a, effect) - 75) / 20,
    lambda x: np.digitize(x[:, 0] + x[:, 2], [78, 86]),
    noise=lambda rng, means: rng.normal(means, 0.15),
    move=lambda rng, x, a, effect: np.column_stack([rng.normal(_next_pulse(x, a, effect), 3), x[:, 1:]]),
    steps=40,
    gamma=0.99,
    ending=0.25,
)
_FIXED_DOSES = [replace(VISITS, policy=_always(dose)) for dose in range(3)]
DOSE = Simulation(
    1500,
    _gaussian(3),
    lambda x: 0.3 * np.tanh(x[:, 1:2]),
    lambda x, a, effect: x[:, 1] + np.cos(x[:, 2]) - 3 * effect * (a[:, 0] - 0.4 * np.tanh(x[:, 0])) ** 2,
    lambda x: 0.4 * np.tanh(x[:, :1]),
    spread=0.4,
)
STEERING = Simulation(
    100,
    _gaussian(3, 0.5),
    lambda x: -0.1 * np.tanh(x[:, :2]),
    lambda x, a, effect: -np.sqrt((x[:, :2] ** 2).sum(axis=1) + 0.1) - 0.2 * effect * (a**2).sum(axis=1),
    lambda x: -0.5 * np.tanh(x[:, :2]),
    noise=lambda rng, means: rng.normal(means, 0.3),
    move=lambda rng, x, a, effect: rng.normal(
        0.8 * x + 0.15 * np.sin(np.roll(x, 1, axis=1)) + 0.5 * effect * np.pad(a, ((0, 0), (0, 1))), 0.25
    ),
    steps=30,
    gamma=0.9,
    spread=0.4,
)

# The noise in six actions costs more than they gain, and most observations do not matter.
MANY = Simulation(
    100,
    _gaussian(12),
    lambda x: 0.1 * np.tanh(x[:, :6]),
    lambda x, a, effect: 0.3 * np.tanh(x[:, 0] + x[:, 7]) - 0.5 * effect * (a**2).sum(axis=1),
    lambda x: 0.1 * np.tanh(x[:, 6:]) + 0.05,
    noise=lambda rng, means: rng.normal(means, 0.3),
    move=lambda rng, x, a, effect: rng.normal(0.7 * x + effect * np.pad(a, ((0, 0), (0, 6))), 0.7),
    steps=30,
    gamma=0.9,
    spread=0.3,
)


@cache
def _solved(env_id: str, gamma: float, **options: Any) -> tuple[Finite, np.ndarray]:
    best = solve_exact(FiniteMDP.from_env(gym.make(env_id, **options), gamma=gamma))
    return Finite.from_env(env_id, **options), best.policy.argmax(axis=1)


def finite(env_id: str, episodes: int, gamma: float, seed: int, **options: Any) -> Case:
    """The optimal policy, judged from random actions."""
    task, best = _solved(env_id, gamma, **options)
    log = read_log(task.log(seed, episodes), *map(gym.spaces.Discrete, task.logger.shape), verbose=False)
    policy = best.__getitem__
    return Case(log, policy, gamma, task.value(policy, gamma), task.value(None, gamma))


@cache
def _simulated_return(env_id: str, controller: Policy, gamma: float, noisy: bool = False) -> float:
    """A mean of simulated episodes, so that it has an error of its own."""
    policy = with_noise(controller, gym.make(env_id).action_space, 0) if noisy else controller
    return mean_return(env_id, policy, 400, gamma)


def control(env_id: str, controller: Policy, policy: Policy, gamma: float, seed: int) -> Case:
    """A policy, judged from a fixed controller's actions with much noise."""
    env = gym.make(env_id)
    arrays = record(env, with_noise(controller, env.action_space, seed), 6000, seed)
    log = read_log(arrays, env.observation_space, env.action_space, verbose=False)
    logged = _simulated_return(env_id, controller, gamma, noisy=True)
    return Case(log, policy, gamma, _simulated_return(env_id, policy, gamma), logged)


def _weak_swing(states: np.ndarray) -> np.ndarray:
    return 0.7 * swing_up(states)


KINDS: dict[str, Callable[[int], Case]] = {
    "single decisions": partial(simulated, SINGLE),
    "a learned policy": partial(learned, SINGLE),
    "a learned policy, three steps": partial(learned, SHORT),
    "rare clicks": partial(simulated, CLICKS),
    "rare losses": partial(
        simulated, replace(CLICKS, pay=lambda x, a, effect: -0.005 * (1 + effect * (a > 0)))
    ),
    "rare large sales": partial(simulated, SALES),
    "drift, propensities logged": partial(simulated, DRIFT),
    "drift, propensities fitted": partial(simulated, replace(DRIFT, logs_propensities=False)),
    "small trial": partial(simulated, TRIAL),
    "confident behaviour policy": partial(simulated, CONFIDENT),
    "hidden cause, propensities logged": partial(simulated, HIDDEN),
    "three steps": partial(simulated, SHORT),
    "stays": partial(simulated, VISITS),
    "stays, leaving the log's states": lambda seed: simulated(_FIXED_DOSES[seed // 2 % 3], seed),
    "long: maintenance": partial(simulated, WEAR),
    "long: noisy circle": partial(finite, "vac/Circle-v0", 200, 0.9, n=55, sigma=0.5),
    "long: FrozenLake": partial(finite, "FrozenLake-v1", 2000, 0.99),
    "long: CartPole": partial(control, "CartPole-v1", balance, balance, 0.97),
    "Box: one dose": partial(simulated, DOSE),
    "Box: steering": partial(simulated, STEERING),
    "Box: six actions": partial(simulated, MANY),
    "Box: Pendulum": lambda seed: control(
        "Pendulum-v1", swing_up, [swing_up, _weak_swing][seed % 2], 0.99, seed
    ),
}
