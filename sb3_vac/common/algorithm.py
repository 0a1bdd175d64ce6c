"""What VAC and the baselines share: SB3's interface, over the objects that collect, sample and update."""

import inspect
import io
import math
import pathlib
import warnings
from collections.abc import Collection, Iterator
from copy import deepcopy
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import (
    GymEnv,
    MaybeCallback,
)
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac.common.backend import follow_assigned_weights, is_faster_on_cpu, looks_compilable
from sb3_vac.common.buffers import BufferRecipe, attach_memory, stored_observations
from sb3_vac.common.collection import Collector, scaled_parts
from sb3_vac.common.envs import (
    check_env_kind,
    declared_periodic,
    lies_within,
    raw_space,
    same_but_for_bounds,
    spare_rendering,
    with_bounds_of,
    wrap_env,
)
from sb3_vac.common.offline_loop import loop_on_buffer
from sb3_vac.common.rates import LearningRates
from sb3_vac.common.sampling import Sampler
from sb3_vac.common.stepping import Stepper
from sb3_vac.inputs.checks import check_choice, check_format_version, scheduled
from sb3_vac.inputs.spaces import (
    CATEGORICAL,
    check_action_space,
    check_keys_name_modules,
    check_observation_space,
    nested_space,
)
from sb3_vac.policies import CnnPolicy, MlpPolicy, MultiInputPolicy, TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.watching import Snapshot
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.experience import BufferReader
from sb3_vac.replay.stored import Rows
from sb3_vac.saving.models import (
    check_saved_by,
    is_legacy,
    names_of_format,
    read_parameters,
    saved_attributes,
    saving,
)
from sb3_vac.settings.declared import Configurable
from sb3_vac.settings.schedules import LinearDecay, RunClock

FORMAT_VERSION = 4
SelfAlgorithm = TypeVar("SelfAlgorithm", bound="ActorCriticAlgorithm")
_SB3_ARGUMENTS = inspect.signature(OffPolicyAlgorithm.__init__).parameters.keys() - {"self", "policy", "env"}
# The values of the shared settings that an algorithm does not offer.
_NOT_OFFERED = {"second_sample": "same", "formulation": "q", "history": 0, "action_noise": None}
_STORAGE = {"buffer_size", "replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage"}


def kept_by(owner: str, name: str) -> Any:
    """An attribute of the model, and of its saved file, that lives in an object which the model owns."""
    return property(
        lambda model: getattr(getattr(model, owner), name),
        lambda model, value: setattr(getattr(model, owner), name, value),
    )


class ActorCriticAlgorithm(Configurable):
    """An off-policy algorithm with a `VACPolicy`. Internal; subclasses supply `train`.

    :param arguments: the `locals()` of a subclass's constructor, so that its signature is the only list
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": MlpPolicy,
        "CnnPolicy": CnnPolicy,
        "MultiInputPolicy": MultiInputPolicy,
        "TabularPolicy": TabularPolicy,
    }
    _action_spaces: ClassVar[tuple[type[spaces.Space], ...]] = CATEGORICAL

    log_schema: dict[str, Any] | None = None
    """The columns and labels of the log that the model learned from."""
    episodes_seen: str | None = None
    """Hashes of the episodes that the model learned from, which `sb3-vac evaluate` leaves out."""
    reward_unit: float | None = None
    """What `VecNormalize` divided the rewards by in the last update; 1 without it. None if not known."""
    _saved_with_masks = False
    _saved_with_vec_normalize = False
    _offline, _conservatism = False, 0.0
    policy: VACPolicy
    backend = "autograd"
    _updates_owed = 0.0  # the fraction that `replay_ratio` carries over
    _episodes_ended = _episodes_terminated = 0
    _updater: Any = None
    _collector: Collector | None = None
    _most_rows: int = kept_by("_rates", "most_rows")
    _progress_names: ClassVar[tuple[str, ...]] = ("_most_rows",)  # each `kept_by`

    def __init__(self, arguments: dict[str, Any]) -> None:
        policy, env = arguments["policy"], arguments["env"]
        if isinstance(policy, str):
            check_choice("policy", policy, list(self.policy_aliases))
        elif not (isinstance(policy, type) and issubclass(policy, VACPolicy)):
            raise ValueError(f"policy must be one of {list(self.policy_aliases)}, or a subclass of one.")
        if env is not None:
            env = maybe_make_env(env, arguments["verbose"])
            check_env_kind(env)
            check_observation_space(env.observation_space)
            check_action_space(env.action_space, self._action_spaces, type(self).__name__)
            if isinstance(env.observation_space, spaces.Tuple) and isinstance(policy, str):
                policy = self.policy_aliases[policy]  # by name, SB3 would refuse the Dict that it becomes
        shared = {name: value for name, value in arguments.items() if name in _SB3_ARGUMENTS}
        super().__init__(policy, env, support_multi_env=True, sde_support=False, **shared)
        if isinstance(arguments["env"], str) and self.env is not None:
            spare_rendering(self.env)
        own = _NOT_OFFERED | {name: arguments[name] for name in self._declared if name in arguments}
        self.__dict__.update({name: value for name, value in own.items() if name not in shared})
        self.format_version, self._defaulted, self._clock = FORMAT_VERSION, {}, RunClock()
        self._periodic, self._step_unstored, self._spaces_are_loose = False, False, False
        self._not_offered = sorted(_NOT_OFFERED.keys() - arguments.keys())
        self._logger = Logger(None, [])  # so that `train` works before any `learn`
        self._auto_device = arguments["device"] == "auto"
        self._rates, self._rng, self._reader = LearningRates(), np.random.default_rng(), BufferReader()
        if arguments["_init_setup_model"]:
            self._setup_model()

    # ---- set-up

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        return wrap_env(env, verbose, monitor_wrapper)

    def _check_settings(self) -> None:
        super()._check_settings()
        for name in self._not_offered:
            if getattr(self, name) != _NOT_OFFERED[name]:
                raise ValueError(f"{type(self).__name__} has no setting {name}. Leave it out, or use VAC.")
        if self.backend == "compiled" and self.device.type != "cpu" and "_auto_device" not in self.__dict__:
            raise ValueError(f"backend='compiled' runs on the CPU, not on {self.device}. Use backend='auto'.")
        has_parts = isinstance(self.observation_space, spaces.Dict) or nested_space(self.observation_space)
        if issubclass(self.policy_class, MultiInputPolicy) and not has_parts:
            raise ValueError("MultiInputPolicy needs Dict observations. Use MlpPolicy or CnnPolicy.")

    def _setup_model(self) -> None:
        check_format_version("model", self.format_version, FORMAT_VERSION)
        if not hasattr(self, "observation_space"):
            raise ValueError(
                f"{type(self).__name__} needs an env. VAC.from_spaces builds a model without one."
            )
        if is_legacy(vars(self)):
            from sb3_vac.saving import legacy

            legacy.migrate(self, self.__dict__.pop("_old_weights"))
        self._setup_settings()
        for name in self.__dict__.keys() & set(self._progress_names):
            setattr(self, name, self.__dict__.pop(name))
        self.format_version = FORMAT_VERSION
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        if self.seed is None:  # a script that has seeded NumPy repeats itself
            self._seed_generator(np.random.randint(2**31))
        self.policy = self._make_policy()
        if self.__dict__.pop("_auto_device", False) and self.device.type != "cpu" and self._suits_cpu():
            self._adopt(self._resolve(self.settings.given | {"device": th.device("cpu")}))
        self.policy.to(self.device)
        self.policy.rng = self._rng
        self._check_policy()
        self._collector = self._updater = None
        self._check_backend()
        self._connect()
        if isinstance(self.replay_buffer, BFFReplayBuffer):
            self.replay_buffer.end_episodes()
        is_table = isinstance(self.policy, TabularPolicy)
        entries = self.policy.actions.width if is_table else spaces.flatdim(self.policy.observation_space)
        self._sampler = Sampler(self.policy.observation_space, entries, self._rng)

    def _connect(self) -> None:
        """Bring the collector and the buffer in line with the env."""
        if self.history and scaled_parts(self._vec_normalize_env):
            raise ValueError(
                "history normalises its own inputs, and VecNormalize's moving statistics would blur the "
                "changes between steps. Pass it norm_obs=False."
            )
        if self.env is not None:
            self._periodic = declared_periodic(self.env, self.observation_space, self.settings)
            if self._collector is None or self._collector.env is not self.env:
                self._collector = Collector(self.env, self.policy, self._rng)
            self._collector.stepper = Stepper(self.env)  # its wrappers may have changed
        recipe = self._buffer_recipe()
        if self._buffer is None:  # users `del` it to free memory
            self.replay_buffer = recipe.make()
        recipe.configure(self.replay_buffer)

    def _check_policy(self) -> None:
        """Refuse settings that the built policy cannot honour."""

    @property
    def _buffer(self) -> Any:
        return self.__dict__.get("replay_buffer")

    @property
    def _masked(self) -> bool:
        return self._collector is not None and self._collector.masked

    def _stored_rows(self) -> int:
        return 0 if (buffer := self._buffer) is None else buffer.size() * buffer.n_envs

    def _buffer_recipe(self) -> BufferRecipe:
        spaces_ = self.observation_space, self.stored_space, self.policy.actions.space
        return BufferRecipe(
            self.settings, *spaces_, self.env, self.n_envs, self._periodic, self._masked, self.policy.memory
        )

    def _takes_policy_defaults(self) -> bool:
        """A subclass with a constructor of its own may set them itself, or not take them."""
        return self.policy_class.__init__ in (MlpPolicy.__init__, TabularPolicy.__init__)

    def _make_policy(self) -> VACPolicy:
        kwargs = dict(self.policy_kwargs)
        if self._takes_policy_defaults():
            kwargs = deepcopy(self.settings.defaults["policy_defaults"]) | kwargs
        if self.formulation == "v":
            kwargs["formulation"] = "v"
        if self.history:
            kwargs["history"] = self.history
        try:
            return self.policy_class(self.observation_space, self.action_space, self.lr_schedule, **kwargs)  # type: ignore[return-value]
        except (KeyError, TypeError):
            check_keys_name_modules(self.observation_space)
            raise

    def _apply_settings(self, changed: Collection[str]) -> None:
        for name in {"policy_kwargs", "formulation", "history"}.intersection(changed):
            raise ValueError(f"{name} shapes the policy, which is built already. Pass it to a new model.")
        self._check_policy()
        if {"backend", "residual_mode", "device"}.intersection(changed):  # what an updater is built from
            self._check_backend()
            self._updater = None
        buffer, storage = self._buffer, _STORAGE.intersection(changed)
        if buffer is not None and buffer.buffer_size == max(self.buffer_size // self.n_envs, 1):
            storage.discard("buffer_size")
        if storage and self._stored_rows():
            raise ValueError(
                f"{', '.join(sorted(storage))} cannot change while the replay buffer holds transitions. "
                "Call model.replay_buffer.reset() first, or pass the new value to load()."
            )
        if storage or {"second_sample", "n_steps", "gamma", "recency", "behavior"}.intersection(changed):
            recipe = self._buffer_recipe()
            buffer = recipe.make() if storage else buffer
            recipe.configure(buffer)
            self.replay_buffer = buffer
        if "learning_rate" in changed:
            self._setup_lr_schedule()
        if "seed" in changed:
            self.set_random_seed(self.seed)
        if "device" in changed:
            self.policy.to(self.device)
            for optimizer in self._optimizers():
                optimizer.load_state_dict(optimizer.state_dict())  # moves its state to the weights
            if buffer is not None:
                buffer.device = self.device

    # ---- training

    def _start_run(self, length: int, reset_num_timesteps: bool) -> None:
        """A run that was cut short, as a checkpoint's is, goes on. After a finished one a new one begins."""
        if reset_num_timesteps or self.num_timesteps >= self._total_timesteps:
            start, adds = 0 if reset_num_timesteps else self.num_timesteps, self._clock.steps > 0
            self._clock.begin(start, length, adds or not reset_num_timesteps, self.settings["decay_steps"])

    def _note_run_progress(self) -> None:
        """Before each rollout: after it, a call of a few steps would be at its end."""
        self._clock.update(self.num_timesteps, self._total_timesteps, self.settings["decay_steps"])

    def _progress_for(self, schedule: Any) -> float:
        """The progress remaining, as `schedule` counts it."""
        by_run = isinstance(getattr(schedule, "value_schedule", schedule), LinearDecay)
        return self._clock.remaining if by_run else self._current_progress_remaining

    def _optimizers(self) -> list[th.optim.Optimizer]:
        """The actor's is the last."""
        return [head.optimizer for head in self.policy.trained_heads().values()]

    def _prepare_training(self) -> tuple[float, float]:
        """What every `train()` begins with. Returns the critic's and the actor's learning rate."""
        rate = actor_rate = scheduled("learning_rate", self.lr_schedule, self._progress_for(self.lr_schedule))
        if (own := self.actor_learning_rate) is not None:
            actor_rate = scheduled("actor_learning_rate", own, self._progress_for(own))
        attach_memory(self._buffer, self.policy.memory)  # the buffer may be a copy, or another model's too
        env, rows = self._vec_normalize_env, self._stored_rows()
        self.reward_unit = (
            math.sqrt(env.ret_rms.var + env.epsilon) if env is not None and env.norm_reward else 1.0
        )
        if not self._offline and (new := self._reader.read(self._buffer, float(self.gamma))) is not None:
            self.policy.track_returns(*new[:4], self.reward_unit)
            self._episodes_ended += new.episodes
            self._episodes_terminated += new.terminations
        factor = self._rates.refill_factor(rows, self.buffer_size - self.n_envs + 1)
        self._set_learning_rates(rate * factor, actor_rate * factor)
        # A model that has seen about as much keeps its moments, and with them its actions.
        if (normalizer := self.policy.normalizer) is not None and rows > 2 * normalizer.count:
            for observations in stored_observations(self._buffer):
                normalizer.update(observations, scaled_parts(env))
        return rate * factor, actor_rate * factor

    @property
    def termination_share(self) -> float:
        """The share of the episodes so far that terminated, as against being cut off by a time limit."""
        return self._episodes_terminated / max(self._episodes_ended, 1)

    def _set_learning_rates(self, rate: float, actor_rate: float) -> None:
        self._rates.apply(self._optimizers(), rate, actor_rate)
        self.logger.record("train/learning_rate", rate)
        self.logger.record("train/actor_learning_rate", actor_rate)

    def _sample_batches(self, gradient_steps: int, batch_size: int) -> Iterator[Batch]:
        normalizer = self._vec_normalize_env
        return self._sampler.batches(self._buffer, gradient_steps, batch_size, self.settings, normalizer)

    def _record(self, **metrics: float) -> None:
        record = self.logger.record
        record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, value in metrics.items():
            record("train/" + name, value)

    # ---- compiled updates or autograd

    def _why_not_compiled(self) -> str | None:
        """What the kernels lack for this model, or None."""
        return f"{self._algorithm} has no compiled updates"

    def _make_updater(self, compiled: bool) -> Any:
        """The object that takes the gradient steps."""
        raise NotImplementedError

    @property
    def backend_reason(self) -> str | None:
        """Why updates run under autograd, or None if they run compiled."""
        return "backend='autograd' was asked for" if self.backend == "autograd" else self._why_not_compiled()

    @property
    def active_backend(self) -> str:
        """The path that updates take: "compiled" or "autograd"."""
        return "compiled" if self.backend_reason is None else "autograd"

    def _check_backend(self) -> str | None:
        reason = self.backend_reason
        if reason is not None and self.backend == "compiled":
            raise ValueError(f"backend='compiled' does not cover this model: {reason}. Use backend='auto'.")
        return reason

    def _get_updater(self) -> Any:
        if self._updater is None or self._snapshot.changed() or self.policy is not self._watched[0]:
            follow_assigned_weights(self.policy)
            reason = self._check_backend()
            self._updater, policy = self._make_updater(reason is None), self.policy
            self._snapshot: Snapshot = Snapshot(policy.modules(), heads=policy.trained_heads().values())
            self._watched: tuple[VACPolicy, str, str | None] = policy, repr(policy), reason
            if self.verbose >= 1:
                print("Updates run compiled" if reason is None else f"Updates run under autograd: {reason}")
            if reason is not None and self.backend == "auto" and looks_compilable(self.policy):
                warnings.warn(
                    f"Updates run under autograd, several times slower than compiled ones: {reason}. "
                    "Pass backend='autograd' to accept that without this warning.",
                    stacklevel=2,
                )
        return self._updater

    def _suits_cpu(self) -> bool:
        """Whether `device="auto"` should leave a GPU alone, where there are no compiled updates."""
        return self.backend_reason is None and (self.backend == "compiled" or is_faster_on_cpu(self.policy))

    # ---- what `sb3_vac.offline` builds on

    @property
    def stored_space(self) -> spaces.Space:
        """The space of observations as a buffer or a log holds them: before `VecNormalize`."""
        return raw_space(self.observation_space, self._vec_normalize_env)

    def buffer_of(self, rows: Rows) -> BFFReplayBuffer:
        """A new buffer that holds all of `rows`, however small `buffer_size` is."""
        return self._buffer_recipe().holding(rows)

    @property
    def learned_with_masks(self) -> bool:
        """Whether the task has action masks, which the deployed policy then needs too."""
        buffer = None if self._offline else self._buffer
        return self._saved_with_masks or self._masked or getattr(buffer, "action_masks", None) is not None

    @learned_with_masks.setter
    def learned_with_masks(self, masked: bool) -> None:
        self._saved_with_masks = masked

    @property
    def learned_with_vec_normalize(self) -> bool:
        """Whether the policy takes observations that `VecNormalize` has scaled."""
        return self._saved_with_vec_normalize or bool(scaled_parts(self._vec_normalize_env))

    def train_on_buffer(
        self,
        buffer: BFFReplayBuffer,
        gradient_steps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1000,
        tb_log_name: str = "VAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        defaults: dict[str, Any] | None = None,
        conservatism: float = 0.0,
    ) -> None:
        """`learn()` on `buffer` alone, with a gradient step in place of each env step.

        :param defaults: stand in for the model's during this call; what the user gave still wins
        :param conservatism: weight of the penalty on leaving the buffer's actions
        """
        defaults = dict(defaults or {})
        n_steps = defaults.pop("n_steps", None)
        try:
            with self._other_defaults(**defaults):
                if n_steps is not None and not self.settings.is_given("n_steps"):
                    buffer.configure(n_steps=n_steps)
                self._conservatism, self._updater, self._offline = conservatism, None, True
                options = log_interval, tb_log_name, reset_num_timesteps, progress_bar
                loop_on_buffer(self, buffer, gradient_steps, callback, *options)
        finally:
            self._conservatism, self._updater, self._offline = 0.0, None, False

    def rebuild_policy(self, **policy_kwargs: Any) -> None:
        """Start again with a new policy, as if the constructor had been given these `policy_kwargs` too."""
        self._defaulted.pop("policy_kwargs", None)
        self.__dict__["policy_kwargs"] = self.policy_kwargs | policy_kwargs
        self._setup_model()

    def keep_buffer(self, buffer: BFFReplayBuffer) -> None:
        """Make `buffer` the replay buffer of a later `learn()`, if the model's own is empty."""
        own, recipe = self._buffer, self._buffer_recipe()
        if recipe.is_bff and own is not None and own.size() == 0:
            if buffer.buffer_size > own.buffer_size:
                warnings.warn(
                    f"The log is larger than buffer_size={self.buffer_size:,}, so the buffer grew to fit it.",
                    stacklevel=4,
                )
            recipe.configure(buffer)
            self.replay_buffer = buffer

    # ---- SB3's interface

    def save(self, path: Any, exclude: Any = None, include: Any = None) -> None:
        """SB3's, but an earlier file is replaced only once the new one is whole."""
        # Neither the env nor the buffer is saved, and `export` needs to know these of them.
        self._saved_with_masks = self.learned_with_masks
        self._saved_with_vec_normalize = self.learned_with_vec_normalize
        self.__dict__.update(self._progress())
        with saving(path, "zip") as file:
            super().save(file, exclude, include)

    def save_replay_buffer(self, path: str | pathlib.Path | io.BufferedIOBase) -> None:
        """SB3's, but an earlier file is replaced only once the new one is whole."""
        with saving(path, "pkl") as file:
            super().save_replay_buffer(file)

    def _progress(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._progress_names}

    def get_parameters(self) -> dict[str, dict]:
        """SB3's, and under "progress" what else training needs to go on from these weights."""
        return super().get_parameters() | {"progress": self._progress()}

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """SB3's. The tensors are copied to the model's device."""
        parameters, progress = read_parameters(load_path_or_dict)
        super().set_parameters(parameters, exact_match)
        for name in progress.keys() & set(self._progress_names):
            setattr(self, name, progress[name])
        for optimizer in self._optimizers():
            for group in optimizer.param_groups:
                group["lr"] = float(group["lr"])

    def load_replay_buffer(
        self, path: str | pathlib.Path | io.BufferedIOBase, truncate_last_traj: bool = True
    ) -> None:
        """Load a saved buffer. It then samples with this model's settings."""
        previous = self._buffer
        try:
            super().load_replay_buffer(path, truncate_last_traj)
            self.replay_buffer = self._buffer_recipe().adopt(self._buffer, self._spaces_are_loose)
        except Exception:
            self.replay_buffer = previous
            raise

    def set_random_seed(self, seed: int | None = None) -> None:
        """SB3's, and the model's own generator, which an env that seeds NumPy cannot disturb."""
        super().set_random_seed(seed)
        if seed is not None:
            self._seed_generator(seed)

    def _seed_generator(self, seed: int) -> None:
        # In place, as the owned objects share it. The key keeps it apart from an env's of the same seed.
        self._rng.bit_generator.state = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(1,))).state
        if "policy" in self.__dict__:
            self.policy.rng = self._rng

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """SB3's `predict`, with sb3-contrib's `action_masks` (True for a valid action)."""
        return self.policy.predict(observation, state, episode_start, deterministic, action_masks)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """SB3's `set_env`. A model that was built without an env also takes one with other Box bounds.

        It adopts the env's bounds for observations. It keeps its own for actions, which must lie within.
        """
        env = self._wrap_env(env, self.verbose)
        loose = self._spaces_are_loose or (self.env is None and self._last_episode_starts is None)
        own = self.observation_space, self.action_space
        if (
            loose
            and same_but_for_bounds(own[0], env.observation_space)
            and lies_within(own[1], env.action_space)
        ):
            self.observation_space, self.action_space = env.observation_space, env.action_space
        try:
            super().set_env(env, force_reset)
        finally:
            self.observation_space, self.action_space = own
        self._spaces_are_loose = loose
        self._collector = Collector(env, self.policy, self._rng)
        if own[0] != env.observation_space:
            self.observation_space = with_bounds_of(own[0], env.observation_space)
            if not self.history:
                self.policy.observation_space = self.observation_space
            if self._buffer is not None:
                self.replay_buffer.observation_space = self.observation_space  # type: ignore[union-attr]

    @classmethod
    def load(
        cls: type[SelfAlgorithm],
        path: str | pathlib.Path | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> SelfAlgorithm:
        """SB3's `load`. Settings in `kwargs` count as given, and the defaults follow them."""
        check_saved_by(cls._algorithm, saved := saved_attributes(path))
        # SB3 would put every saved tensor on the device, and some devices have no float64.
        arguments = cls._load_arguments(kwargs | {"device": device}, custom_objects or ())
        arguments["_auto_device"] = device == "auto"
        options = "cpu", custom_objects, print_system_info, force_reset
        if is_legacy(saved):
            arguments["_old_weights"] = read_parameters(path)[0]["policy"]
        with names_of_format(saved):
            try:
                model = super().load(path, env, *options, **arguments)
            except ValueError as error:
                if env is None or "spaces do not match" not in str(error):
                    raise
                arguments["n_envs"] = getattr(env, "num_envs", 1)
                model = super().load(path, None, *options, **arguments)
                model.set_env(env, force_reset)  # which knows when other bounds will do
                model.set_random_seed(model.seed)
        known = {*cls._declared, *inspect.signature(cls.__init__).parameters, "n_envs", "lr_schedule"}
        for name in kwargs.keys() - known:
            warnings.warn(
                f"{name} is not a setting of {cls.__name__}; it only became an attribute.", stacklevel=2
            )
        if "stats_window_size" in kwargs:
            model._stats_window_size = kwargs["stats_window_size"]
        return model

    def __getstate__(self) -> dict[str, Any]:
        # A copy's arrays would no longer share torch's memory, nor its views the env's state.
        return self.__dict__ | {"_updater": None, "_snapshot": None, "_watched": None, "_collector": None}

    def _excluded_save_params(self) -> list[str]:
        owned = ["_collector", "_sampler", "_reader", "_rates", "_rng", "_updater", "_snapshot", "_watched"]
        return [*super()._excluded_save_params(), *owned, "_offline", "_conservatism", "_not_offered"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}.optimizer" for name in self.policy.trained_heads())], []
