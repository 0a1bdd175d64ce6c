"""VAC's defaults, and variants of them. Each takes a maker of envs and a task's settings."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import torch as th
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from sb3_vac import VAC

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


class _Endless(VAC):
    """Is told of no end, and is stopped by a callback."""

    def learn(self, total_timesteps: int, callback: Any = None, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        return super().learn(
            10**9, [callback, ConvertCallback(lambda *_: self.num_timesteps < total_timesteps)]
        )


endless = vac(_Endless)


class Convolution(BaseFeaturesExtractor):
    """The first layer of Young and Tian's (2019) network: 16 filters of 3×3."""

    def __init__(self, space: spaces.Box) -> None:
        super().__init__(space, features_dim=16 * 8 * 8)
        self.layers = nn.Sequential(nn.Conv2d(space.shape[-1], 16, 3), nn.ReLU(), nn.Flatten())

    def forward(self, observations: th.Tensor) -> th.Tensor:
        return self.layers(observations.permute(0, 3, 1, 2))


def minatar_dqn(env: Maker, settings: dict[str, Any]) -> DQN:
    """Dopamine's settings for MinAtar, with ε falling over the first half of the run."""
    networks = {
        "features_extractor_class": Convolution,
        "net_arch": [128],
        "optimizer_kwargs": {"eps": 3.125e-4},
    }
    return DQN(
        env=env(),
        learning_rate=2.5e-4,
        buffer_size=100_000,
        learning_starts=1000,
        target_update_interval=1000,
        exploration_fraction=0.5,
        exploration_final_eps=0.01,
        policy_kwargs=networks,
        **settings,
    )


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
    "no-constant-input": vac(policy_kwargs={"constant_input": False}),
    "free-weights": vac(policy_kwargs={"unit_weights": False}),
    "long-momentum": vac(policy_kwargs={"adam_beta1": 0.9}),
    "untempered": vac(with_constants(tempered=False)),
    "no-delay": vac(policy_delay=1),
    "no-novelty": vac(novelty_coef=0),
    "white-noise": vac(with_constants(slow_noise=0.0)),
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
    "fixed-entropy": vac(with_constants(entropy_per_dimension=None)),
    "no-recency": vac(recency=0),
    "linear-recency": vac(recency=1),
    "goals-go-on": vac(with_constants(goals_end=False)),
    "paper": vac(VAC.paper),
    "large": vac(replay_ratio=4, policy_kwargs={"net_arch": {"pi": [128, 128], "qf": [192, 192]}}),
    "endless": endless,
    "dqn": minatar_dqn,
}
