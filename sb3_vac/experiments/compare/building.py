"""Build a run's envs and model as the RL Zoo would."""

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from sb3_vac.experiments.compare.records import CompareError, MaskError, Run
from sb3_vac.inputs.checks import import_extra
from sb3_vac.zoo import configs

# SB3 is imported late: a report on finished runs needs no torch.
if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv

ALGORITHMS = {
    "vac": "sb3_vac:VAC",
    "vac_paper": "sb3_vac:VAC.paper",
    "discrete_sac": "sb3_vac:DiscreteSAC",
    "npg": "sb3_vac:NPG",
    **{name.lower(): f"stable_baselines3:{name}" for name in ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")},
    **{name.lower(): f"sb3_contrib:{name}" for name in ("CrossQ", "QRDQN", "TQC", "TRPO")},
    "ppo_lstm": "sb3_contrib:RecurrentPPO",
    "ppo_mask": "sb3_contrib:MaskablePPO",
}


def _from_zoo_extra(name: str, needed_by: str) -> Any:
    try:
        import_extra(name.partition(":")[0], "zoo", needed_by)
    except ImportError as error:
        raise CompareError(str(error)) from None
    return resolve_name(name)


def _constructor(algo: str) -> Callable[..., "BaseAlgorithm"]:
    name = ALGORITHMS.get(algo, algo)
    return _from_zoo_extra(name, algo) if name.startswith("sb3_contrib:") else resolve_name(name)


def _wrapper(run: Run, key: str) -> Callable | None:
    if not run.hyperparams.get(key):
        return None
    return _from_zoo_extra("rl_zoo3.utils:get_wrapper_class", key)(run.hyperparams, key)


def _options(run: Run, key: str) -> dict[str, Any]:
    value = run.hyperparams.get(key)
    if isinstance(value, str):
        value = configs.evaluate(key, value)
    return dict(value) if isinstance(value, dict) else {}


def make_venv(run: Run, evaluation: bool = False) -> "VecEnv":
    """The training envs, or one env for each episode of a point on the curve."""
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from sb3_vac.zoo.normalization import normalize_and_stack

    hyperparams = run.hyperparams
    env = make_vec_env(
        lambda: gym.make(run.env, **run.env_kwargs),
        run.eval_episodes if evaluation else hyperparams.get("n_envs", 1),
        seed=run.seed,
        wrapper_class=_wrapper(run, "env_wrapper"),
        monitor_kwargs=_options(run, "monitor_kwargs"),
    )
    if wrapper := _wrapper(run, "vec_env_wrapper"):
        env = wrapper(env)
    options = _options(run, "normalize")
    if "gamma" in hyperparams:
        options["gamma"] = hyperparams["gamma"]
    if evaluation:
        options.update(training=False, norm_reward=False)
    normalize = partial(VecNormalize, **options) if hyperparams.get("normalize") else None
    builder = _constructor(run.algo)  # a class, or a class method such as `VAC.paper`
    return normalize_and_stack(
        env, getattr(builder, "__self__", builder), normalize, hyperparams.get("frame_stack")
    )


def make_model(run: Run, env: "VecEnv") -> "BaseAlgorithm":
    kwargs = {"device": "cpu", **configs.to_model_kwargs(run.hyperparams, env.action_space)}
    return _constructor(run.algo)(kwargs.pop("policy"), env, seed=run.seed, **kwargs)


def check_masks(model: "BaseAlgorithm", env: "VecEnv") -> None:
    """An algorithm that took masked actions would be playing another game."""
    from sb3_vac.common.masks import MaskReader, takes_masks

    if MaskReader(env).has_method and not takes_masks(model):
        raise MaskError(
            "cannot mask actions, and the env has action_masks(). "
            "vac, discrete_sac, npg and ppo_mask (sb3-contrib's MaskablePPO) can."
        )
    if not MaskReader(env).has_method and any(cls.__name__ == "MaskablePPO" for cls in type(model).__mro__):
        raise MaskError("needs an env with action_masks(). Without masks it is ppo.")


def make_callbacks(run: Run) -> list["BaseCallback"]:
    if not run.hyperparams.get("callback"):
        return []
    return _from_zoo_extra("rl_zoo3.utils:get_callback_list", "callback")(run.hyperparams)
