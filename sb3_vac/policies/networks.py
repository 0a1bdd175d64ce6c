"""Policies made of neural networks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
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
from sb3_vac.inputs.spaces import flatten_space, map_observations, nested_space, parts_of
from sb3_vac.policies.actions import ActionHead
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.composite import make_action_head
from sb3_vac.policies.encoding import LOOKUP_WIDTH, ONE_HOT, Lookup
from sb3_vac.policies.inference import NumpyMlp, only_flattens
from sb3_vac.policies.layers import BatchNorm, Combinations, Network
from sb3_vac.policies.normalization import Normalizer

_LEAST_IMAGE_SIDE = 36  # of NatureCNN
_PLAIN_EXTRACTORS = (FlattenExtractor, CombinedExtractor)
_CRITIC_SCALES, _ACTOR_SCALES = (0.1, 0.03), (1.0, 1.0)  # of `Combinations`; saved policies rely on them
# CrossQ's. With no target network the targets move at every step, and a long momentum trails behind them.
# A short one lets more noise through, which turns a unit's weights further the more inputs it has.
_SHORT_MOMENTUM, _MOST_INPUTS = (0.5, 0.999), 128


class MlpPolicy(VACPolicy):
    """Separate actor and critic MLPs. The arguments not listed are those of SB3's `SACPolicy`.

    Override `make_critic` or `make_actor` for a network of your own.

    :param net_arch: hidden sizes, or `dict(pi=[...], qf=[...])`
    :param share_features_extractor: the actor reads the critic's features and does not train them
    :param layer_norm: LayerNorm after each hidden layer of the critic; with `batch_norm`, of the actor
    :param scale_values: the critic predicts values in a unit that follows the rewards
    :param formulation: set by the algorithm
    :param normalize_observations: scale Box observations by the moments of those seen in training. Images
        and bools stay as they are. None is True, but for your own extractor, which may read flags or ids.
    :param n_critics: 1, or 2 for a second critic on the same features
    :param batch_norm: batch normalisation in the critics, hidden weights of unit length in all networks, and
        up to 128 features a β₁ of 0.5 for Adam
    :param joint_actions: value and choose whole combinations of a MultiDiscrete's dimensions, which may then
        interact. Otherwise Q is a sum over the dimensions.
    :param history: set by the algorithm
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
        normalize_observations: bool | None = None,
        n_critics: int = 1,
        batch_norm: bool = False,
        joint_actions: bool = False,
        history: int = 0,
    ) -> None:
        # Saved policies rely on these defaults. The algorithms' own are in `sb3_vac.settings.defaults`.
        check_flag("batch_norm", batch_norm)
        check_flag("joint_actions", joint_actions)
        self.batch_norm, self.joint_actions = bool(batch_norm), bool(joint_actions)
        observation_space = flatten_space(observation_space)
        if history:
            if (features_extractor_class or self._default_extractor) not in _PLAIN_EXTRACTORS:
                raise ValueError(
                    "history needs MlpPolicy or MultiInputPolicy, with no extractor of your own."
                )
            features_extractor_class, features_extractor_kwargs = FlattenExtractor, None
        elif features_extractor_class is None and isinstance(nested_space(observation_space), spaces.Tuple):
            is_dict = isinstance(observation_space, spaces.Dict)
            features_extractor_class = CombinedExtractor if is_dict else FlattenExtractor
        super().__init__(
            observation_space,
            action_space,
            formulation,
            history,
            features_extractor_class=features_extractor_class or self._default_extractor,
            features_extractor_kwargs=features_extractor_kwargs,
            normalize_images=normalize_images,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        check_flag("layer_norm", layer_norm)
        check_flag("scale_values", scale_values)
        if normalize_observations is None:
            normalize_observations = self._has_stock_extractor()
        check_flag("normalize_observations", normalize_observations)
        if isinstance(n_critics, bool) or n_critics not in (1, 2):
            raise ValueError(f"n_critics must be 1 or 2, not {n_critics!r}.")
        if n_critics == 2 and formulation == "v":
            raise ValueError("formulation='v' has one critic. Pass n_critics=1, or use formulation='q'.")
        if batch_norm and formulation == "v":
            raise ValueError(
                "formulation='v' has no batch norm. Pass batch_norm=False, or use formulation='q'."
            )
        if joint_actions and formulation == "v":
            raise ValueError("joint_actions needs formulation='q'. Leave one of the two out.")
        if net_arch is None:
            net_arch = {"pi": [64, 64], "qf": [128, 128]}
        self.net_arch = net_arch if isinstance(net_arch, dict) else list(net_arch)
        self.activation_fn = activation_fn
        self.share_features_extractor = share_features_extractor
        self.layer_norm = layer_norm
        self.scale_values = scale_values
        self.normalize_observations = normalize_observations
        self.n_critics = int(n_critics)
        if normalize_observations:
            self._set_normalizer(self._make_normalizer())

        self.actor_arch, self.critic_arch = (
            [check_integer("A size in net_arch", size, 1) for size in arch]
            for arch in get_actor_critic_arch(self.net_arch)
        )
        extractor = self.make_features_extractor()
        self.features_dim = int(extractor.features_dim)
        self._lookup = (self._make_lookup(extractor),)  # in a tuple, since it is a submodule of the networks
        self.critic = self.make_critic(extractor)
        self.actor = self.make_actor(None if share_features_extractor else self.make_features_extractor())
        if n_critics == 2:
            self.second_critic = self.make_critic(None)
        self._make_optimizers(lr_schedule, **self._optimizer_defaults())

    def _optimizer_defaults(self) -> dict[str, Any]:
        defaults: dict[str, Any] = {}
        if self.optimizer_class is th.optim.Adam and "foreach" not in self.optimizer_kwargs:
            defaults["fused"] = True
        is_adam = self.optimizer_class in (th.optim.Adam, th.optim.AdamW)
        if is_adam and self.batch_norm and self.features_dim <= _MOST_INPUTS:
            defaults["betas"] = _SHORT_MOMENTUM
        return defaults

    def make_action_head(self, action_space: spaces.Space) -> ActionHead:
        return make_action_head(action_space, smooth_std=self.batch_norm, joint=self.joint_actions)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Network:
        """A network from `features_dim + actions.critic_inputs` inputs to `actions.critic_outputs` values.

        :param features_extractor: for the first critic, which trains it
        """
        inputs, layers = self.features_dim + self.actions.critic_inputs, list[nn.Module]()
        for size in self.critic_arch:
            layers.append(nn.Linear(inputs, size, bias=not self.batch_norm))
            if self.batch_norm or self.layer_norm:
                layers.append(BatchNorm(size) if self.batch_norm else nn.LayerNorm(size))
            layers.append(self.activation_fn())
            inputs = size
        layers += self._output_layers(inputs, self._critic_width, _CRITIC_SCALES)
        return Network(layers, features_extractor, *self._lookup, self.batch_norm)

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Network:
        """A network from `features_dim` inputs to `actions.joint.width` outputs.

        :param features_extractor: None if it reads the critic's features
        """
        norms: list[type[nn.Module]] = [nn.LayerNorm] if self.batch_norm and self.layer_norm else []
        layers = create_mlp(
            self.features_dim, 0, self.actor_arch, self.activation_fn, post_linear_modules=norms
        )
        last = self._output_layers(
            [self.features_dim, *self.actor_arch][-1], self.actions.width, _ACTOR_SCALES
        )
        if self.batch_norm:  # its hidden units start large, and its first actions should not
            for parameter in last[0].parameters():
                parameter.data *= 0.1
        return Network(layers + last, features_extractor, *self._lookup, self.batch_norm)

    def _output_layers(self, inputs: int, outputs: int, scales: tuple[float, float]) -> list[nn.Module]:
        if not self.joint_actions:
            return [nn.Linear(inputs, outputs)]
        combinations = Combinations(self.actions.members, scales)
        return [nn.Linear(inputs, combinations.in_features), combinations]

    def _has_stock_extractor(self) -> bool:
        return self.features_extractor_class in (*_PLAIN_EXTRACTORS, NatureCNN)

    def _make_normalizer(self) -> Normalizer | None:
        if self.memory is not None:
            return self.memory.normalizer()
        boxes = {key: part for key, part in parts_of(self.observation_space).items() if self._has_units(part)}
        return Normalizer(boxes) if boxes else None  # type: ignore[arg-type]

    def _has_units(self, part: spaces.Space) -> bool:
        if not isinstance(part, spaces.Box) or part.dtype == bool or 0 in part.shape:
            return False
        if is_image_space(part):  # too small for a CNN, it is a grid of codes that 1/255 would all but erase
            flattened = self.features_extractor_class is FlattenExtractor
            return flattened and self.normalize_images and sorted(part.shape)[1] < _LEAST_IMAGE_SIDE
        if self.features_extractor_class in _PLAIN_EXTRACTORS:
            return self.normalize_images or len(part.shape) != 3  # SB3's way to declare a scaled image
        # Another extractor may convolve a grid, or look whole numbers up in an embedding.
        return len(part.shape) < 3 and np.dtype(part.dtype).kind == "f"

    def _make_lookup(self, extractor: BaseFeaturesExtractor) -> Lookup | None:
        parts = parts_of(self.observation_space)
        widths = {key: spaces.flatdim(part) for key, part in parts.items()}
        one_hot = sum(widths[key] for key, part in parts.items() if isinstance(part, ONE_HOT))
        if one_hot < LOOKUP_WIDTH or type(extractor) not in _PLAIN_EXTRACTORS:
            return None
        for key, module in getattr(extractor, "extractors", {}).items():
            widths[key] = getattr(module, "features_dim", widths[key])
        return Lookup(self.observation_space, widths)

    @property
    def critics(self) -> tuple[Network, ...]:
        return (self.critic,) if self.n_critics == 1 else (self.critic, self.second_critic)

    def _make_numpy_actor(self) -> Callable[[Any], np.ndarray] | None:
        if type(self.actor) is not Network:
            return None
        extractor, encoder = self.actor.features_extractor or self.critic.features_extractor, self._encoder
        mlp = NumpyMlp.of(self.actor.layers)
        if mlp is None or extractor is None or not only_flattens(extractor):
            return None
        if not encoder.one_hot and self.actor.lookup is not None:
            return None
        encode: Any = encoder.indices if encoder.one_hot else encoder.encode
        return lambda observations: mlp(encode(observations))

    def critic_features(self, obs: PyTorchObs) -> th.Tensor:
        assert self.critic.features_extractor is not None
        return self.extract_features(obs, self.critic.features_extractor)

    def actor_features(self, obs: PyTorchObs, critic_features: th.Tensor | None = None) -> th.Tensor:
        if self.actor.features_extractor is None:
            return super().actor_features(obs, critic_features)
        return self.extract_features(obs, self.actor.features_extractor)

    def extract_features(self, obs: PyTorchObs, features_extractor: BaseFeaturesExtractor) -> th.Tensor:
        if self.normalizer is not None:
            obs = self.normalizer(obs)
            if is_image_space(self.observation_space):  # which SB3 would divide by 255 as well
                return features_extractor(obs.float())  # type: ignore[union-attr]
        if self.training and type(features_extractor) in (NatureCNN, CombinedExtractor):
            obs = map_observations(_channels_last, obs)
        lookup = self.critic.lookup
        if lookup is None:
            return super().extract_features(_prepare(obs, self.observation_space), features_extractor)
        extractors: Any = getattr(features_extractor, "extractors", {})
        dense = [
            extractors[key](preprocess_obs(_prepare(obs[key], part), part, self.normalize_images))
            for key, part in parts_of(self.observation_space).items()
            if not isinstance(part, ONE_HOT)
        ]
        return lookup.compact(obs, dense)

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
        parameters = super()._get_constructor_parameters() | {name: getattr(self, name) for name in names}
        # Only where they differ from the defaults, which a subclass need not take as arguments.
        defaults = {
            "normalize_observations": self._has_stock_extractor(),
            "n_critics": 1,
            "batch_norm": False,
            "joint_actions": False,
        }
        for name, default in defaults.items():
            if getattr(self, name) != default:
                parameters[name] = getattr(self, name)
        return parameters if self.memory is None else parameters | {"history": self.memory.length}


class CnnPolicy(MlpPolicy):
    """`MlpPolicy` on top of SB3's `NatureCNN`."""

    _default_extractor = NatureCNN


class MultiInputPolicy(MlpPolicy):
    """`MlpPolicy` on top of SB3's `CombinedExtractor`, for Dict observations."""

    _default_extractor = CombinedExtractor


def _channels_last(part: th.Tensor) -> th.Tensor:
    """The same images, in the memory order that convolutions run fastest on."""
    return part.contiguous(memory_format=th.channels_last) if part.ndim == 4 else part


def _prepare(obs: Any, space: spaces.Space) -> Any:
    """SB3's one-hot encoding ignores a space's `start`, and its flattening fails on scalars."""
    if isinstance(space, spaces.Dict):
        return {key: _prepare(part, space[key]) for key, part in obs.items()}
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)) and space.start.any():
        return obs.long() - th.tensor(space.start.tolist(), dtype=th.long, device=obs.device)
    return obs.reshape(-1, 1) if isinstance(space, spaces.Box) and space.shape == () else obs
