"""Where `VecNormalize` goes among an env's wrappers, and which saved statistics belong to a model."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

BEST_STATISTICS = "best_model_vecnormalize.pkl"


def normalize_and_stack(
    env: VecEnv, algorithm: Any, normalize: Callable[[VecEnv], VecEnv] | None, frames: int | None
) -> VecEnv:
    """Wrap `env` for a class of models. The Zoo's order is to normalise, and then to stack frames.

    A replay buffer stores what `VecNormalize` received, so for off-policy algorithms that must be the stack.
    """
    stack = (lambda env: VecFrameStack(env, frames)) if frames else None
    is_off_policy = isinstance(algorithm, type) and issubclass(algorithm, OffPolicyAlgorithm)
    for wrap in (stack, normalize) if is_off_policy else (normalize, stack):
        env = wrap(env) if wrap else env
    return env


def statistics_of(model_file: str, env_name: str) -> Path | None:
    """The statistics that were saved with a model of a run, or else the run's latest, if it has any."""
    model = Path(model_file)
    candidates = [model.parent / env_name / "vecnormalize.pkl"]
    if model.name == "best_model.zip":
        candidates.insert(0, model.with_name(BEST_STATISTICS))
    # As `CheckpointCallback` names them.
    elif checkpoint := re.fullmatch(r"(.+)_(\d+_steps)\.zip", model.name):
        candidates.insert(0, model.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl"))
    return next(filter(Path.is_file, candidates), None)


def load_statistics(path: Path, env: VecEnv, training: bool) -> VecNormalize:
    normalized = VecNormalize.load(str(path), env)
    normalized.training = training
    normalized.norm_reward &= training
    return normalized
