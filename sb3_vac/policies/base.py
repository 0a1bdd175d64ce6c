"""What the network and table policies have in common."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule

from sb3_vac.inputs.checks import check_choice, check_format_version, check_integer
from sb3_vac.inputs.spaces import (
    Observations,
    flatten_observations,
    flatten_space,
    map_observations,
    nested_space,
)
from sb3_vac.inputs.spaces.actions import flat_mask, nest_actions
from sb3_vac.policies.actions import ActionHead
from sb3_vac.policies.composite import make_action_head
from sb3_vac.policies.encoding import Encoder
from sb3_vac.policies.inference import Actor, Snapshot
from sb3_vac.policies.layers import Head
from sb3_vac.policies.memory import Memory
from sb3_vac.policies.normalization import Normalizer, RewardScales

# A subclass that overrides one of these has a say in the actions, so it is asked through torch.
_ACTING = ("_predict", "obs_to_tensor", "actor_features", "critic_features", "extract_features")
_HOMES = ("sb3_vac.policies.", "stable_baselines3.")


class _Vector(np.ndarray):
    """Weights, with the rest of the state dict that they belong to."""

    statistics: dict[str, th.Tensor] | None = None

    def __array_finalize__(self, source: object) -> None:
        self.statistics = getattr(source, "statistics", None)


class VACPolicy(BasePolicy):
    """A critic and an actor.

    With discrete actions both have one output for each choice of each action dimension, and Q(s, a) is
    the sum over dimensions. With Box actions the critic takes the scaled action and has one output.
    With `formulation="v"` it has one output, V(s).

    With a `memory`, `observation_space` is that of its features, and all but `predict` take those.
    """

    _version = 4  # the format version; torch writes it into every state dict
    actor: Head
    critic: Head
    actions: Any  # an ActionHead
    rng: np.random.Generator  # of the updates' noise; the algorithm seeds it
    normalizer: Normalizer | None
    memory: Memory | None = None
    normalize_observations = False
    scale_values: bool | str = False
    batch_norm = False
    per_visit = False
    _gave_vector = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        formulation: str,
        history: int = 0,
        **kwargs: object,
    ) -> None:
        check_choice("formulation", formulation, ("q", "v"))
        actions = self.make_action_head(action_space)
        space = flatten_space(observation_space)
        self._env_space, self._nested = space, nested_space(space) is not None
        if check_integer("history", history, 0):
            self.memory = Memory(space, actions, int(history))
            space = self.memory.space
        super().__init__(space, action_space, squash_output=not actions.discrete, **kwargs)
        self.formulation, self.actions = formulation, actions
        self.rng = np.random.default_rng(th.initial_seed())
        self._critic_width = 1 if formulation == "v" else actions.critic_outputs
        self._rewards = RewardScales()
        self._set_normalizer(None)

    def make_action_head(self, action_space: spaces.Space) -> ActionHead:
        return make_action_head(action_space)

    @property
    def critics(self) -> tuple[Head, ...]:
        """Each critic that is trained. `critic` is the first."""
        return (self.critic,)

    def trained_heads(self) -> dict[str, Head]:
        """The heads that have an optimizer, by attribute name. The actor is the last."""
        heads: Any = self._modules
        return {name: heads[name] for name in ("critic", "second_critic", "twin", "actor") if name in heads}

    def _make_optimizers(self, lr_schedule: Schedule, **defaults: object) -> None:
        if "lr" in self.optimizer_kwargs:
            raise ValueError("Pass learning_rate to the algorithm, not lr in optimizer_kwargs.")
        for head in (*self.critics, self.actor):
            settings = {**defaults, "lr": lr_schedule(1), **self.optimizer_kwargs}
            head.optimizer = self.optimizer_class(head.parameters(), **settings)

    # ---- observations

    def _set_normalizer(self, normalizer: Normalizer | None) -> None:
        self.normalizer = normalizer
        self._encoder = Encoder(self.observation_space, self.normalize_images, normalizer)
        self._shortcut: tuple[Snapshot, dict[bool, Actor | None]] | None = None

    def observe(self, observations: Observations, rows: int, skip: Collection[str | None] = ()) -> None:
        """Let collected observations move the normalisation, if there is any. See `Normalizer.observe`."""
        if (normalizer := self._modules.get("normalizer")) is not None:  # quicker than the attribute
            normalizer.observe(observations, rows, skip)  # type: ignore[operator]

    def set_origin(self, observations: Observations) -> None:
        """See `Memory.set_origin`. Only a policy that has not seen any observation yet takes one."""
        if self.memory is not None and self.normalizer is not None and self.normalizer.is_new:
            self.memory.set_origin(observations)

    def encode(self, observations: Observations) -> np.ndarray:
        """A batch as C-contiguous float32 (N, features): one-hot or normalised, flattened and joined.

        Under a features extractor that only flattens, this is what the first layer takes. It may share
        memory with `observations`.
        """
        return self._encoder.encode(observations)

    def encode_indices(self, observations: Observations) -> np.ndarray | None:
        """The int64 (N, dimensions) positions of the ones in `encode`; None unless all of it is one-hot."""
        return self._encoder.indices(observations)

    def obs_to_tensor(self, observation: Any) -> tuple[PyTorchObs, bool]:
        return super().obs_to_tensor(observation if self.memory else self._flat(observation))

    def _flat(self, observation: object) -> Any:
        return flatten_observations(observation, self._env_space) if self._nested else observation

    @abstractmethod
    def critic_features(self, obs: PyTorchObs) -> th.Tensor:
        """What `self.critic` takes."""

    def actor_features(self, obs: PyTorchObs, critic_features: th.Tensor | None = None) -> th.Tensor:
        """What `self.actor` takes. Pass the critic's features of `obs`, if at hand, to save work."""
        return (self.critic_features(obs) if critic_features is None else critic_features).detach()

    def q_values(
        self, obs: PyTorchObs, choices: np.ndarray | None = None, masks: np.ndarray | None = None
    ) -> np.ndarray:
        """The critics' mean in the rewards' units. See `ActionHead.q_values`."""
        if self.formulation == "v":
            raise ValueError("formulation='v' learns no Q values. Train with formulation='q'.")
        taken = None if choices is None else th.as_tensor(choices, device=self.device)
        with th.no_grad():
            features = self.critic_features(obs)

            def mean(*inputs: th.Tensor) -> th.Tensor:
                return th.stack([critic(*inputs) for critic in self.critics]).mean(dim=0)

            allowed = None if masks is None else th.tensor(masks, device=self.device)
            values = self.actions.q_values(mean, features, taken, allowed).cpu().numpy() * self.value_unit
        values += self.value_offset / (1 if choices is not None else self.actions.value_parts)
        if masks is not None:
            values[~(masks if choices is None else self.actions.allowed(choices, masks))] = -np.inf
        return values

    # ---- the reward scale

    @property
    def reward_scale(self) -> float:
        """Running mean of |reward| in the training batches. Tiny until a reward has been seen."""
        return max(self._rewards.size, 1e-12)

    @property
    def return_scale(self) -> float:
        """About the spread of discounted returns. The reward scale until a reward has been seen."""
        return self._rewards.return_spread or self.reward_scale

    @property
    def value_unit(self) -> float:
        """The critic's outputs are values divided by this."""
        if not self.scale_values:
            return 1.0
        if self._rewards.unit:
            return self._rewards.unit
        scale = self.return_scale if self.scale_values == "returns" else self.reward_scale
        return max(scale, self._rewards.least_unit)

    @property
    def value_offset(self) -> float:
        """The value that a critic's output of 0 stands for."""
        return self._rewards.offset

    def settle_values(self, unit: float, offset: float) -> None:
        """Set `value_unit` and `value_offset` for good."""
        self._rewards.unit, self._rewards.offset = unit, offset

    def fix_reward_scale(self, scale: float | None) -> None:
        """Make `scale` the reward scale, until None lets it follow the rewards again."""
        self._rewards.fix(scale)

    def track_rewards(self, mean_size: float, count: int) -> None:
        """Take in the mean |r| of the first steps of `count` samples."""
        self._rewards.add_rewards(mean_size, count)

    def track_returns(self, count: int, mean: float, variance: float, largest: float, divisor: float) -> None:
        """Take in the returns of `count` stored steps, whose sampled rewards are over `divisor`."""
        self._rewards.add_returns(count, mean, variance, largest)
        self._rewards.divisor = divisor

    def set_least_value_unit(self, size: float) -> None:
        """`size` is what the objective adds to each reward. Until the env pays, values consist of that."""
        self._rewards.least_unit = size

    # ---- saving and loading

    def get_extra_state(self) -> th.Tensor:
        return th.tensor(self._rewards.state(), dtype=th.float64)

    def set_extra_state(self, state: th.Tensor) -> None:
        if len(state) == 6:
            from sb3_vac.saving import legacy

            state = legacy.reward_scales(state)
        self._rewards.load(state.tolist())

    def _make_normalizer(self) -> Normalizer | None:
        return None

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: dict[str, Any], *args: object) -> None:  # type: ignore[override]
        check_format_version("policy", metadata.get("version", 1), self._version)
        # Weights need observations as they were trained on them: raw in all of format 1. A hand-made
        # selection of weights has no metadata, and says nothing about that.
        whole = "version" in metadata and f"{prefix}_extra_state" in state
        normalized = f"{prefix}normalizer._extra_state" in state
        if whole and normalized != (self.normalizer is not None):
            normalizer = self._make_normalizer() if normalized else None
            self._set_normalizer(normalizer and normalizer.to(self.device))
            self.normalize_observations = normalized
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def parameters_to_vector(self) -> np.ndarray:
        """SB3's. The vector, and any array computed from it, carries the policy's statistics along."""
        vector, weights = (
            super().parameters_to_vector().view(_Vector),
            dict(self.named_parameters(remove_duplicate=False)),
        )
        vector.statistics = {
            name: value.clone() for name, value in self.state_dict().items() if name not in weights
        }
        self._gave_vector = True
        return vector

    def load_from_vector(self, vector: np.ndarray) -> None:
        """SB3's. A plain array is taken to be a variation of this policy's own vector."""
        statistics = getattr(vector, "statistics", None)
        if statistics is None and not self._gave_vector and (self.normalizer is not None or self.batch_norm):
            raise ValueError(
                "These weights come without the statistics that normalise their inputs. Copy a policy with "
                "load_state_dict(other.state_dict()), or build both with normalize_observations=False."
            )
        super().load_from_vector(np.asarray(vector))
        self.load_state_dict(statistics or {}, strict=False)

    def _get_constructor_parameters(self) -> dict[str, object]:
        return {
            "observation_space": self.observation_space if self.memory is None else self._env_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "formulation": self.formulation,
            "optimizer_class": self.optimizer_class,
            "optimizer_kwargs": self.optimizer_kwargs,
        }

    # ---- acting

    def set_training_mode(self, mode: bool) -> None:
        if mode != self.training:  # walking the modules costs more than choosing an action
            self.train(mode)

    def forward(self, obs: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self._predict(obs, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self.actions.choose(self.actor(self.actor_features(observation)), deterministic)

    def _make_numpy_actor(self, one_row: bool) -> Actor | None:
        """The actor without torch, if its layers allow that."""
        return None

    def _numpy_actor(self, one_row: bool = False) -> Actor | None:
        if self._shortcut is None or self._shortcut[0].changed():
            self._shortcut = Snapshot(self._acting_modules(), [self, self.critic]), {}
        made = self._shortcut[1]
        if one_row not in made:
            made[one_row] = self._make_numpy_actor(one_row) if self.acts_by_its_actor() else None
        return made[one_row]

    def _acting_modules(self) -> list[th.nn.Module]:
        extractor = getattr(self.critic, "features_extractor", None)
        return [*self.actor.modules(), *(() if extractor is None else extractor.modules())]

    def acts_by_its_actor(self) -> bool:
        """Whether no override or hook of the user's has a say in the actions."""
        modules = self._acting_modules()
        is_stock = all(getattr(getattr(self, name), "__module__", "").startswith(_HOMES) for name in _ACTING)
        hooked = Snapshot(modules, [self, self.critic]).hooked
        return is_stock and not hooked and not any("forward" in vars(module) for module in modules)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_shortcut": None}  # a copy's views would show the original's weights

    def fastest_actor(self, one_row: bool = False) -> Actor:
        """`actor_outputs` without its check for changed modules, for as long as there are none.

        :param one_row: it will get single rows, from one thread, and so many that compiling pays
        """
        return self._numpy_actor(one_row) or self._torch_actor

    def actor_outputs(self, observations: Observations) -> np.ndarray:
        """The logits, or the means and log standard deviations, for a batch of observations."""
        return self.fastest_actor()(observations)

    def _torch_actor(self, observations: Observations) -> np.ndarray:
        device = self.device
        with th.no_grad():
            obs = map_observations(lambda part: th.as_tensor(part, device=device), observations)
            return self.actor(self.actor_features(obs)).cpu().numpy()

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """SB3's `predict`, with sb3-contrib's `action_masks` (True for a valid action).

        A batch of Dict or Tuple actions is an object array, with one action for each observation.
        """
        actions, state = self.predict_flat(observation, state, episode_start, deterministic, action_masks)
        if self.action_space is self.actions.space:
            return actions, state
        nested = nest_actions(np.atleast_2d(actions), self.action_space)
        return nested if actions.ndim == 2 else nested[0], state

    def predict_flat(
        self,
        observation: Observations,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """`predict`, with a Dict or Tuple action as a row of numbers."""
        self.set_training_mode(False)
        shape = self.actions.space.shape
        if self.memory is not None:
            stack, vectorized = self.recall(observation, state, episode_start)
            choices = self.choose(
                self.actor_outputs(self.memory.features(stack)), deterministic, action_masks
            )
            state = (self.memory.advance(stack, self.actions.to_stored(choices)),)
            return self.actions.to_env(choices).reshape((-1, *shape) if vectorized else shape), state
        observation = self._flat(observation)
        actor = self._numpy_actor()
        batch, vectorized = (None, False) if actor is None else self._encoder.as_batch(observation)
        if actor is not None and batch is not None:
            actions = self.actions.to_env(self.choose(actor(batch), deterministic, action_masks))
        # SB3 explains what is wrong with a tuple.
        elif isinstance(observation, tuple) or (
            action_masks is None and self.action_space is self.actions.space
        ):
            actions, state = super().predict(observation, state, episode_start, deterministic)
            return actions.astype(self.action_space.dtype, copy=False), state
        else:
            obs, vectorized = self.obs_to_tensor(observation)
            with th.no_grad():
                logits = self.actor(self.actor_features(obs)).cpu().numpy()
            actions = self.actions.to_env(self.choose(logits, deterministic, action_masks))
        return actions.reshape((-1, *shape) if vectorized else shape), state

    def recall(
        self, observation: Any, state: tuple[np.ndarray, ...] | None, episode_start: Any
    ) -> tuple[np.ndarray, bool]:
        """The memory's stack for `predict`'s arguments, and whether the observation was a batch."""
        assert self.memory is not None
        observation = self._flat(observation)
        observation = (
            map_observations(np.asarray, observation) if not isinstance(observation, tuple) else None
        )
        batch, vectorized = self.memory.encoder.as_batch(observation)
        if batch is None:
            raise ValueError(
                f"The observation is neither one of {self._env_space} nor a batch of them. If it is the "
                "tuple (obs, info) that env.reset() returns, pass obs alone."
            )
        return self.memory.resume(batch, state, episode_start), vectorized

    def choose(self, outputs: np.ndarray, deterministic: bool, masks: ArrayLike | None) -> np.ndarray:
        """The action head's choices for the actor's outputs. The noise is torch's, so its seed decides."""
        actions, count = self.actions, len(outputs)
        allowed = None if masks is None else self.check_masks(masks, count)
        noise = None if deterministic else actions.from_normal(th.randn(count, actions.noise_width).numpy())
        return actions.select(outputs, noise, allowed)

    def check_masks(self, masks: object, count: int) -> np.ndarray:
        """(count, choices) bools, from masks as `predict` takes them."""
        return self.actions.check_masks(
            masks if isinstance(masks, np.ndarray) else flat_mask(masks, self.action_space), count
        )

    def unscale_action(self, scaled_action: np.ndarray) -> np.ndarray:
        return self.actions.to_env(scaled_action).reshape(scaled_action.shape)
