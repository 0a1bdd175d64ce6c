"""Building a model for a log, and training it on one. `VAC`'s methods of the same names document these."""

import warnings
from typing import Any

from gymnasium import spaces
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.inputs.checks import check_integer, check_number
from sb3_vac.offline.data.provenance import remember
from sb3_vac.offline.io.reading import read_log
from sb3_vac.offline.learn.plans import Trainer, TrainingPlan, is_published
from sb3_vac.offline.learn.selection import choose_plan, n_step_options
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.buffer import BFFReplayBuffer


def from_spaces(
    algorithm: Any,
    policy: str | type[VACPolicy],
    observation_space: spaces.Space,
    action_space: spaces.Space,
    **kwargs: Any,
) -> Any:
    model = algorithm(policy, SpacesOnlyEnv(observation_space, action_space), **kwargs)
    model.env = None
    return model


def from_log(algorithm: Any, policy: str | type[VACPolicy], log: Any, **kwargs: Any) -> Any:
    log = read_log(log)
    policy_class = algorithm.policy_aliases.get(policy) if isinstance(policy, str) else policy
    if isinstance(policy_class, type) and issubclass(policy_class, TabularPolicy):
        log = log.as_states()
    model = algorithm.from_spaces(policy, log.observation_space, log.action_space, **kwargs)
    model.log_schema = log.schema
    return model


def learn_offline(
    model: ActorCriticAlgorithm,
    data: Any,
    gradient_steps: int,
    callback: MaybeCallback = None,
    log_interval: int | None = 1000,
    tb_log_name: str = "VAC",
    reset_num_timesteps: bool = True,
    progress_bar: bool = False,
    *,
    conservatism: float | str = "auto",
) -> None:
    gradient_steps = check_integer("gradient_steps", gradient_steps, 0)
    if log_interval is not None:
        check_integer("log_interval", log_interval, 1)
    weight = _check_conservatism(model, conservatism)
    log = read_log(data, like=model)
    trainer = Trainer(model, log)
    if gradient_steps and model.policy.batch_norm:
        warnings.warn(
            "A batch-normalised critic learns poorly from a log. Leave batch_norm out.",
            stacklevel=3,
        )
    # The model's records are set before training, so that checkpoints have them.
    if model.log_schema is None:
        model.log_schema = log.schema
    if weight is None and gradient_steps:
        plan = choose_plan(trainer, gradient_steps)
    else:
        plan = TrainingPlan(gradient_steps, n_step_options(model, log)[0], weight or 0.0)
    if gradient_steps:
        model.episodes_seen = remember(model.episodes_seen, log)
    if log.action_masks is not None:
        model.learned_with_masks = True
    # Callbacks count on the number of steps, so they get them all, each that much smaller.
    steps = gradient_steps if callback and not model.settings.is_given("learning_rate") else plan.steps
    trainer.train(plan, steps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)
    _keep_buffer(model, trainer.buffer)


def _keep_buffer(model: ActorCriticAlgorithm, buffer: BFFReplayBuffer) -> None:
    """Make `buffer` the replay buffer of a later `learn()`, if the model's own is empty."""
    own, recipe = getattr(model, "replay_buffer", None), model.buffer_recipe()
    if recipe.is_bff and own is not None and own.size() == 0:
        if buffer.buffer_size > own.buffer_size:
            warnings.warn(
                f"The log is larger than buffer_size={model.buffer_size:,}, so the buffer grew to fit it.",
                stacklevel=4,
            )
        recipe.configure(buffer)
        model.replay_buffer = buffer


def _check_conservatism(model: ActorCriticAlgorithm, conservatism: Any) -> float | None:
    """The penalty's weight, or None to choose from the log."""
    if isinstance(conservatism, str):
        if conservatism != "auto":
            raise ValueError(f"conservatism must be 'auto' or a number from 0 up, not {conservatism!r}.")
        return 0.0 if is_published(model) or model.formulation == "v" else None
    weight = check_number("conservatism", conservatism)
    if weight and model.formulation == "v":
        raise ValueError("conservatism needs formulation='q'. Leave it out.")
    return weight
