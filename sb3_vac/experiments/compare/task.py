"""Find the env that the user means, and what a comparison needs to know about it."""

import ast
import hashlib
import json
import sys
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sb3_vac.experiments.compare.records import CompareError, describe
from sb3_vac.experiments.compare.user_code import import_user_module, source_file
from sb3_vac.finite import FiniteMDP
from sb3_vac.inputs.assignments import AssignmentError, parse_argument, parse_value, refuse_repeats


@dataclass(frozen=True)
class Task:
    env: str
    env_kwargs: dict[str, Any]
    fingerprint: str | None
    observation_space: gym.Space
    action_space: gym.Space
    time_limit: int | None
    threshold: float | None
    has_model: bool
    masked: bool
    module: str  # that defines the env


def parse_env_kwargs(arguments: list[str]) -> dict[str, object]:
    try:
        pairs = [pair for argument in arguments for pair in parse_argument(argument)]
        refuse_repeats([key for key, _ in pairs])
        env_kwargs = {key: parse_value(text) for key, text in pairs}
        json.dumps(env_kwargs)  # a result file must be able to record them
        return env_kwargs
    except AssignmentError as error:
        raise CompareError(f"--env-kwargs: {error}") from None
    except TypeError:
        raise CompareError("--env-kwargs takes numbers, text, true, false, none, lists and dicts.") from None


def resolve_task(name: str, env_kwargs: dict[str, Any]) -> Task:
    """`name` is a registered id, or `MODULE:ID` or `MODULE:CLASS`, where the module may be a .py file."""
    module_name, _, env_id = name.rpartition(":")
    if module_name:
        module = import_user_module(module_name)
        if env_id not in gym.registry and callable(getattr(module, env_id, None)):
            gym.register(env_id, entry_point=f"{module.__name__}:{env_id}")
    try:
        env = gym.make(env_id, **env_kwargs)
    except gym.error.UnregisteredEnv as error:
        raise CompareError(
            f"{error} For an env of your own, give --env my_env.py:MyEnv, or my_module:MyEnv-v0."
        ) from None
    except Exception as error:
        raise CompareError(f"cannot make {name}: {describe(error)}") from None
    with closing(env):
        assert env.unwrapped.spec is not None and env.spec is not None
        registered = gym.spec(env.unwrapped.spec.id)
        return Task(
            env=registered.id,
            env_kwargs=env_kwargs,
            fingerprint=_fingerprint(env, registered),
            observation_space=env.observation_space,
            action_space=env.action_space,
            time_limit=env.spec.max_episode_steps,
            threshold=registered.reward_threshold,
            has_model=_has_model(env),
            masked=env.has_wrapper_attr("action_masks"),
            module=type(env.unwrapped).__module__,
        )


def _fingerprint(env: gym.Env, spec: gym.envs.registration.EnvSpec) -> str | None:
    file = source_file(sys.modules.get(type(env.unwrapped).__module__))
    if file is None and not spec.kwargs:
        return None
    # Through the syntax tree, so that comments and layout do not count.
    code = ast.unparse(ast.parse(file.read_bytes())) if file else ""
    text = json.dumps([code, spec.kwargs], skipkeys=True, default=_stable_form)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _stable_form(value: object) -> object:
    """Unlike `repr`, free of memory addresses."""
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", type(value).__name__)


def _has_model(env: gym.Env) -> bool:
    try:
        FiniteMDP.from_env(env, gamma=0.0)
    except ValueError:
        return False
    return True
