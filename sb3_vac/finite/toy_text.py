"""Read the model of an env that follows Gymnasium's toy-text convention.

`P[state][action]` lists `(probability, next_state, reward, terminated)`.
"""

import math
import operator
import warnings
from array import array
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def first_env(env: "gym.Env | VecEnv") -> Any:
    """The first env of a vectorised env, if it lives in this process; otherwise `env` itself."""
    members = None if isinstance(env, gym.Env) else getattr(getattr(env, "unwrapped", None), "envs", None)
    return members[0] if members else env


def attribute(env: "gym.Env | VecEnv", name: str) -> Any:
    """An attribute from any layer of an env, or of a vectorised env's first member; `None` if absent."""
    if isinstance(env, gym.Env):
        try:
            return env.get_wrapper_attr(name)
        except AttributeError:
            return None
    # Asking a worker process for an attribute that it lacks would kill it.
    if isinstance(env, gym.vector.VectorEnv):
        workers: Any = env.unwrapped
        if hasattr(workers, "call") and workers.call("has_wrapper_attr", name)[0]:
            return workers.get_attr(name)[0]
        return None
    if hasattr(env, "env_method"):
        return env.get_attr(name, 0)[0] if env.env_method("has_wrapper_attr", name, indices=0)[0] else None
    return getattr(env, name, None)


def read_model(env: "gym.Env | VecEnv") -> dict[str, Any]:
    """The arguments of `FiniteMDP`, but for gamma."""
    if isinstance(env, str):
        with gym.make(env) as made:
            return read_model(made)
    env = first_env(env)
    table = attribute(env, "P")
    if not isinstance(table, Mapping | Sequence) or not table:
        name = getattr(getattr(env, "spec", None), "id", type(getattr(env, "unwrapped", env)).__name__)
        raise ValueError(
            f"{name} has no model: it needs an attribute P, where P[state][action] lists "
            "(probability, next_state, reward, terminated), as FrozenLake, Taxi and vac/Circle-v0 have"
        )
    if attribute(env, "fickle_passenger"):
        warnings.warn("The env's P leaves out the fickle passenger, so the model is inexact", stacklevel=3)
    return {**_read_table(table), "initial_distribution": attribute(env, "initial_state_distrib")}


def numbering(table: Mapping | Sequence, what: str) -> range:
    """The keys of `table`. They need not start at 0, as `Discrete(n, start=k)` does not."""
    try:
        first = min(map(operator.index, table), default=0) if isinstance(table, Mapping) else 0
        return range(first, first + len(table))
    except TypeError:
        raise ValueError(f"{what} must be a list, or a dict with integer keys") from None


def _read_table(table: Mapping | Sequence) -> dict[str, object]:
    states = numbering(table, "P")
    actions = numbering(table[states[0]], f"P[{states[0]}]")
    rewards, termination = np.zeros((2, len(states) * len(actions)))
    # Typed arrays take a quarter of the memory of lists.
    data, indices, indptr = array("d"), array("q"), array("q", [0])
    for state in states:
        for action in actions:
            row = len(indptr) - 1
            try:
                if len(table[state]) != len(actions):
                    raise ValueError(f"it has {len(table[state])} actions, state {states[0]} {len(actions)}")
                rewards[row], termination[row] = _read_outcomes(table[state][action], states, data, indices)
            except (LookupError, TypeError, ValueError) as error:
                cause = "it is missing" if isinstance(error, LookupError) else error
                raise ValueError(
                    f"P is wrong at state {state}, action {action}: {cause}. Every state and action needs "
                    "a list of (probability, next_state, reward, terminated)."
                ) from None
            indptr.append(len(data))
    shape = (len(states), len(actions))
    parts = tuple(np.array(part) for part in (data, indices, indptr))
    return {
        "transitions": sparse.csr_array(parts, shape=(rewards.size, len(states))),
        "rewards": rewards.reshape(shape),
        "termination": termination.reshape(shape),
    }


def _read_outcomes(
    outcomes: Sequence[tuple], states: range, data: array, indices: array
) -> tuple[float, float]:
    """Append the outcomes that go on; return the expected reward and the chance of ending."""
    expected = ending = 0.0
    for probability, successor, reward, terminated in outcomes:
        if not 0 <= probability < math.inf:
            raise ValueError(f"it has the probability {probability}")
        expected += float(reward) if reward == -math.inf else float(probability) * float(reward)
        if terminated:
            ending += float(probability)
        elif operator.index(successor) not in states:
            raise ValueError(f"it leads to state {successor}, outside {states[0]} to {states[-1]}")
        elif probability:
            data.append(probability)
            indices.append(int(successor) - states[0])
    return expected, ending
