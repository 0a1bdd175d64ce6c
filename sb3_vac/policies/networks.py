"""Policies made of neural networks."""

from typing import Any

import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import (
    BaseFeaturesExtractor,
    CombinedExtractor,
    FlattenExtractor,
    NatureCNN,
    create_mlp,
    get_actor_critic_arch,
)
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_vac.inputs.checks import check_flag, check_integer
from sb3_vac.policies.base import Head, VACPolicy
from sb3_vac.policies.distributions import GaussianActions


class Network(Head):
    """An MLP, and the features extractor that its optimizer trains, if any."""

    def __init__(self, layers: list[nn.Module], features_extractor: BaseFeaturesExtractor | None) -> None:
        super().__init__()
        self.features_extractor = features_extractor
        self.layers = nn.Sequential(*layers)

    def forward(self, features: th.Tensor, actions: th.Tensor | None = None) -> th.Tensor:
        return self.layers(features if actions is None else th.cat([features, actions], dim=1))


class MlpPolicy(VACPolicy):
    """Separate actor and critic MLPs. The arguments not listed are those of SB3's `SACPolicy`.

    :param net_arch: hidden sizes, or `dict(pi=[...], qf=[...])`
    :param share_features_extractor: the actor reads the critic's features and does not train them
    :param layer_norm: LayerNorm after each hidden layer of the critic
    :param scale_values: the critic predicts values in units of the reward scale
    :param formulation: set by the algorithm
    """

    actor: Network
    critic: Network
    _default_extractor: type[BaseFeaturesExtractor] = FlattenExtractor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        net_arch: list[int] | dict[str, list[int]] | None = None,
        activation_fn: type[nn.Module] = nn.ReLU,
        features_extractor_class: type[BaseFeaturesExtractor] | None = None,
        features_extractor_kwargs: dict[str, Any] | None = None,
        share_features_extractor: bool = True,
        normalize_images: bool = True,
        optimizer_class: type[th.optim.Optimizer] = th.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        layer_norm: bool = True,
        scale_values: bool = True,
        formulation: str = "q",
    ) -> None:
        super().__init__(
            observation_space,
            action_space,
            formulation,
            features_extractor_class=features_extractor_class or self._default_extractor,
            features_extractor_kwargs=features_extractor_kwargs,
            normalize_images=normalize_images,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        check_flag("layer_norm", layer_norm)
        check_flag("scale_values", scale_values)
        if net_arch is None:
            net_arch = {"pi": [64, 64], "qf": [128, 128]}
        self.net_arch = net_arch if isinstance(net_arch, dict) else list(net_arch)
        self.activation_fn = activation_fn
        self.share_features_extractor = share_features_extractor
        self.layer_norm = layer_norm
        self.scale_values = scale_values

        actor_arch, critic_arch = (
            [check_integer("A size in net_arch", size, 1) for size in arch]
            for arch in get_actor_critic_arch(self.net_arch)
        )
        extractor = self.make_features_extractor()
        features = int(extractor.features_dim)
        inputs = features + (self.actions.dimensions if isinstance(self.actions, GaussianActions) else 0)
        norms: list[type[nn.Module]] = [nn.LayerNorm] if layer_norm else []
        critic = create_mlp(inputs, self._critic_width, critic_arch, activation_fn, post_linear_modules=norms)
        self.critic = Network(critic, extractor)
        self.actor = Network(
            create_mlp(features, self.actions.width, actor_arch, activation_fn),
            None if share_features_extractor else self.make_features_extractor(),
        )
        fuse = optimizer_class is th.optim.Adam and "foreach" not in self.optimizer_kwargs
        self._make_optimizers(lr_schedule, **({"fused": True} if fuse else {}))

    def critic_features(self, obs: PyTorchObs) -> th.Tensor:
        assert self.critic.features_extractor is not None
        return self.extract_features(obs, self.critic.features_extractor)

    def actor_features(self, obs: PyTorchObs, critic_features: th.Tensor | None = None) -> th.Tensor:
        if self.actor.features_extractor is None:
            return super().actor_features(obs, critic_features)
        return self.extract_features(obs, self.actor.features_extractor)

    def extract_features(self, obs: PyTorchObs, features_extractor: BaseFeaturesExtractor) -> th.Tensor:
        return super().extract_features(_prepare(obs, self.observation_space), features_extractor)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = (
            "net_arch",
            "activation_fn",
            "features_extractor_class",
            "features_extractor_kwargs",
            "share_features_extractor",
            "normalize_images",
            "layer_norm",
            "scale_values",
        )
        return super()._get_constructor_parameters() | {name: getattr(self, name) for name in names}


class CnnPolicy(MlpPolicy):
    """`MlpPolicy` on top of SB3's `NatureCNN`."""

    _default_extractor = NatureCNN


class MultiInputPolicy(MlpPolicy):
    """`MlpPolicy` on top of SB3's `CombinedExtractor`, for Dict observations."""

    _default_extractor = CombinedExtractor


def _prepare(obs: Any, space: spaces.Space) -> Any:
    """SB3's one-hot encoding ignores a space's `start`, and its flattening fails on scalars."""
    if isinstance(space, spaces.Dict):
        return {key: _prepare(part, space[key]) for key, part in obs.items()}
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)) and space.start.any():
        return obs.long() - th.tensor(space.start, dtype=th.long, device=obs.device)
    return obs.reshape(-1, 1) if isinstance(space, spaces.Box) and space.shape == () else obs
