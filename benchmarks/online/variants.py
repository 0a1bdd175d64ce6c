"""VAC's defaults, and variants of them. Each takes a maker of envs and a task's settings."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import torch as th

from sb3_vac import VAC
from sb3_vac.zoo.configs import load_hyperparams, to_model_kwargs

Maker = Callable[[], gym.Env]
Builder = Callable[[Maker, dict[str, Any]], Any]


def vac(algo: Any = VAC, **changes: Any) -> Builder:
    """The defaults with some changes."""
    return lambda env, settings: algo(env=env(), **settings | changes)


def with_constants(**constants: Any) -> type[VAC]:
    """VAC with other constants behind "auto"."""

    class Changed(VAC):
        def choose_defaults(self, situation: Any) -> dict[str, Any]:
            return super().choose_defaults(situation) | constants

    return Changed


def zoo_entry(env: Maker, settings: dict[str, Any]) -> VAC:
    return vac(**to_model_kwargs(load_hyperparams("vac", env().spec.id)))(env, settings)


LONG_MOMENTUM: dict[str, Any] = {"policy_kwargs": {"optimizer_kwargs": {"betas": (0.9, 0.999)}}}
UNTEMPERED = with_constants(tempered=False, ent_coef_factor=0.25)
VARIANTS: dict[str, Builder] = {
    "defaults": vac(),
    # The objective's own parts
    "phi-0": vac(bootstrap_grad_weight=0),
    "unweighted": vac(residual_mode="unweighted"),
    "vanilla": vac(residual_mode="vanilla"),
    "clip": vac(residual_mode="clip"),
    # Each departure from the paper, switched off
    "phi-1": vac(bootstrap_grad_weight=1),
    "gradient-actor": vac(actor_update="gradient"),
    "single-steps": vac(n_steps=1),
    "no-start-states": vac(train_start_states=False),
    "fixed-scale": vac(beta=30, ent_coef=0, policy_kwargs={"scale_values": False}),
    "no-layer-norm": vac(policy_kwargs={"layer_norm": False}),
    "batch-norm": vac(policy_kwargs={"batch_norm": True}),
    "no-batch-norm": vac(policy_kwargs={"batch_norm": False}),
    "long-momentum": vac(**LONG_MOMENTUM),
    "short-momentum": vac(policy_kwargs={"optimizer_kwargs": {"betas": (0.5, 0.999)}}),
    "untempered": vac(UNTEMPERED, **LONG_MOMENTUM),
    "untempered-64": vac(UNTEMPERED, **LONG_MOMENTUM, batch_size=64),
    "uncut": vac(with_constants(cut_at_random=False)),
    "sgd": vac(learning_rate=1e-6, policy_kwargs={"optimizer_class": th.optim.SGD}),
    "in-sequence": vac(replay_buffer_kwargs={"sequential": True}),
    "uniform-behavior": vac(behavior="uniform"),
    "no-random-actions": vac(exploration_eps=0),
    "bff": vac(second_sample="bff"),
    "same": vac(second_sample="same"),
    # The paper's steps of 30 / beta, at about the beta that "auto" takes on Taxi.
    "no-per-visit": vac(beta=3000, learning_rate=0.01, policy_kwargs={"per_visit": False}),
    "no-v-baseline": vac(v_baseline=False),
    "raw-observations": vac(policy_kwargs={"normalize_observations": False}),
    "constant-step": vac(learning_rate=1e-3),
    "one-critic": vac(policy_kwargs={"n_critics": 1}),
    "fixed-entropy": vac(with_constants(entropy_target=None, ent_coef_factor=0.05)),
    "no-recency": vac(recency=False),
    "goals-go-on": vac(with_constants(goals_end=False)),
    "paper": vac(VAC.paper),
    # The task's entry in zoo_configs/vac.yml
    "zoo": zoo_entry,
}
