"""Policies made of neural networks."""

from collections.abc import Callable
from itertools import pairwise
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
    get_actor_critic_arch,
)
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from stable_baselines3.common.utils import get_device
from torch import nn

from sb3_vac.inputs.checks import check_flag, check_integer, check_number
from sb3_vac.inputs.spaces import flatten_space, map_observations, nested_space, parts_of
from sb3_vac.policies.actions import ActionHead
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.composite import make_action_head
from sb3_vac.policies.encoding import LOOKUP_WIDTH, ONE_HOT, Lookup
from sb3_vac.policies.inference import Actor, NumpyMlp, OneRowMlp, only_flattens
from sb3_vac.policies.layers import BatchNorm, Combinations, LinearWithConstant, Network
from sb3_vac.policies.normalization import Normalizer

_LEAST_IMAGE_SIDE = 36  # of NatureCNN
_PLAIN_EXTRACTORS = (FlattenExtractor, CombinedExtractor)
_CRITIC_SCALES, _ACTOR_SCALES = (0.1, 0.03), (1.0, 1.0)  # of `Combinations`; saved policies rely on them


class MlpPolicy(VACPolicy):
    """Separate actor and critic MLPs. The arguments not listed are those of SB3's `SACPolicy`.

    Override `make_critic` or `make_actor` for a network of your own.

    :param net_arch: hidden sizes, or `dict(pi=[...], qf=[...])`
    :param share_features_extractor: the actor reads the critic's features and does not train them
    :param layer_norm: LayerNorm after each hidden layer of the critic
    :param scale_values: the unit of the critic's outputs follows the size of the rewards (True), or the
        spread of the "returns", which suits weights of unit length
    :param formulation: set by the algorithm
    :param normalize_observations: scale Box observations by the moments of those seen in training. Images
        and bools stay as they are. None is True, but for your own extractor, which may read flags or ids.
    :param n_critics: 1, or 2 for a second critic on the same features
    :param batch_norm: batch normalisation in the critics, in place of LayerNorm
    :param joint_actions: value and choose whole combinations of a MultiDiscrete's dimensions, which may then
        interact. Otherwise Q is a sum over the dimensions.
    :param history: set by the algorithm
    :param actor_layer_norm: LayerNorm after each hidden layer of the actor
    :param constant_input: each network has one more input, a constant. See `LinearWithConstant`.
    :param unit_weights: each hidden unit's incoming weights keep a length of 1. See `Network`.
    :param actor_init_scale: multiplies the initial weights of the actor's last layer
    :param log_std_init: with Box actions, the first log σ. See `GaussianActions`.
    :param adam_beta1: Adam's momentum, unless `optimizer_kwargs` has `betas`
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
        scale_values: bool | str = True,
        formulation: str = "q",
        normalize_observations: bool | None = None,
        n_critics: int = 1,
        batch_norm: bool = False,
        joint_actions: bool = False,
        history: int = 0,
        actor_layer_norm: bool = False,
        constant_input: bool = False,
        unit_weights: bool = False,
        actor_init_scale: float = 1.0,
        log_std_init: float | None = None,
        adam_beta1: float = 0.9,
    ) -> None:
        # Saved policies rely on these defaults. The algorithms' own are in `sb3_vac.settings.defaults`.
        self.layer_norm = check_flag("layer_norm", layer_norm)
        self.batch_norm = check_flag("batch_norm", batch_norm)
        self.joint_actions = check_flag("joint_actions", joint_actions)
        self.actor_layer_norm = check_flag("actor_layer_norm", actor_layer_norm)
        self.constant_input = check_flag("constant_input", constant_input)
        self.unit_weights = check_flag("unit_weights", unit_weights)
        self.actor_init_scale = check_number("actor_init_scale", actor_init_scale)
        self.adam_beta1 = check_number("adam_beta1", adam_beta1, maximum=1)
        self.log_std_init = log_std_init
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
        if scale_values not in (True, False, "returns"):
            raise ValueError(f"scale_values must be True, False or 'returns', not {scale_values!r}.")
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
        self.scale_values = scale_values
        self.normalize_observations = normalize_observations
        self.n_critics = int(n_critics)
        if normalize_observations:
            self._set_normalizer(self._make_normalizer())

        self.actor_arch, self.critic_arch = (
            [check_integer("A size in net_arch", size, 1) for size in arch]
            for arch in get_actor_critic_arch(self.net_arch)
        )
        self._check_image_sizes()
        extractor = self.make_features_extractor()
        self.features_dim = int(extractor.features_dim)
        self._lookup = (self._make_lookup(extractor),)  # in a tuple, since it is a submodule of the networks
        self.critic = self.make_critic(extractor)
        self.actor = self.make_actor(None if share_features_extractor else self.make_features_extractor())
        if n_critics == 2:
            self.second_critic = self.make_critic(None)
        self._make_optimizers(lr_schedule, **self._optimizer_defaults())

    def _check_image_sizes(self) -> None:
        if self.features_extractor_class in (NatureCNN, CombinedExtractor):
            for part in parts_of(self.observation_space).values():
                if is_image_space(part) and (side := sorted(part.shape or ())[1]) < _LEAST_IMAGE_SIDE:
                    raise ValueError(
                        f"SB3's CNN needs images of at least {_LEAST_IMAGE_SIDE} pixels a side, not {side}. "
                        "Enlarge them, flatten them for MlpPolicy, or pass a features_extractor_class."
                    )

    def _optimizer_defaults(self) -> dict[str, object]:
        defaults: dict[str, object] = {}
        if self.optimizer_class is th.optim.Adam and "foreach" not in self.optimizer_kwargs:
            defaults["fused"] = True
        if self.optimizer_class in (th.optim.Adam, th.optim.AdamW):
            defaults["betas"] = self.adam_beta1, 0.999
        return defaults

    def make_action_head(self, action_space: spaces.Space) -> ActionHead:
        return make_action_head(action_space, self.log_std_init, joint=self.joint_actions)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Network:
        """A network from `features_dim + actions.critic_inputs` inputs to `actions.critic_outputs` values.

        :param features_extractor: for the first critic, which trains it
        """
        norm = BatchNorm if self.batch_norm else nn.LayerNorm if self.layer_norm else None
        sizes = [self.features_dim + self.actions.critic_inputs, *self.critic_arch]
        layers = self._hidden_layers(sizes, norm)
        layers += self._output_layers(sizes[-1], self._critic_width, _CRITIC_SCALES)
        return Network(layers, features_extractor, *self._lookup, self.unit_weights)

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Network:
        """A network from `features_dim` inputs to `actions.joint.width` outputs.

        :param features_extractor: None if it reads the critic's features
        """
        sizes = [self.features_dim, *self.actor_arch]
        layers = self._hidden_layers(sizes, nn.LayerNorm if self.actor_layer_norm else None)
        last = self._output_layers(sizes[-1], self.actions.width, _ACTOR_SCALES)
        for parameter in last[0].parameters():
            parameter.data *= self.actor_init_scale
        return Network(layers + last, features_extractor, *self._lookup, self.unit_weights)

    def _hidden_layers(self, sizes: list[int], norm: Callable[[int], nn.Module] | None) -> list[nn.Module]:
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise(sizes):
            linear = LinearWithConstant if self.constant_input and not layers else nn.Linear
            layers.append(linear(inputs, outputs, bias=norm is not BatchNorm))
            if norm is not None:
                layers.append(norm(outputs))
            layers.append(self.activation_fn())
        return layers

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

    def _make_numpy_actor(self, one_row: bool) -> Actor | None:
        if type(self.actor) is not Network:
            return None
        extractor, encoder = self.actor.features_extractor or self.critic.features_extractor, self._encoder
        mlp = NumpyMlp.of(self.actor.layers)
        if mlp is None or extractor is None or not only_flattens(extractor):
            return None
        if not encoder.one_hot and self.actor.lookup is not None:
            return None
        encode: Callable[..., Any] = encoder.indices if encoder.one_hot else encoder.encode
        if one_row and not encoder.one_hot and (fused := OneRowMlp.of(self.actor.layers)):
            return lambda observations: fused(encode(observations))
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

    def _get_constructor_parameters(self) -> dict[str, object]:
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
            "actor_layer_norm": False,
            "constant_input": False,
            "unit_weights": False,
            "actor_init_scale": 1.0,
            "log_std_init": None,
            "adam_beta1": 0.9,
        }
        for name, default in defaults.items():
            if getattr(self, name) != default:
                parameters[name] = getattr(self, name)
        return parameters if self.memory is None else parameters | {"history": self.memory.length}

    @classmethod
    def load(cls, path: str, device: th.device | str = "auto") -> "MlpPolicy":
        """SB3's, for the files of every format."""
        saved = th.load(path, map_location="cpu", weights_only=False)  # some devices have no float64
        arguments, weights = saved["data"], saved["state_dict"]
        if weights._metadata[""]["version"] < 4:
            from sb3_vac.saving import legacy

            arguments |= legacy.split_batch_norm(arguments, weights)
        policy = cls(**arguments)
        policy.load_state_dict(weights)
        return policy.to(get_device(device))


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
