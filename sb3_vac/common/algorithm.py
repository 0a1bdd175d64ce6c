"""What VAC and the baselines share: SB3's interface, over the objects that collect, sample and update."""

import math
import warnings
from collections.abc import Collection, Iterator
from copy import deepcopy
from typing import Any, ClassVar, cast

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac.common.backend import follow_assigned_weights, is_faster_on_cpu, looks_compilable
from sb3_vac.common.buffers import BufferRecipe, Sampler, attach_memory, stored_observations
from sb3_vac.common.collection import Collector, scaled_parts
from sb3_vac.common.envs import (
    check_env_kind,
    check_same_order,
    declared_periodic,
    raw_space,
    spare_rendering,
    wrap_env,
)
from sb3_vac.common.fine_tuning import FineTuning, checksum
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
from sb3_vac.policies.inference import Snapshot
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.experience import BufferReader
from sb3_vac.replay.storage import take
from sb3_vac.saving.models import is_legacy
from sb3_vac.settings.declared import Configurable
from sb3_vac.settings.schedules import LinearDecay, RunClock

FORMAT_VERSION = 4
# The values of the shared settings that an algorithm does not offer.
_NOT_OFFERED = {"second_sample": "same", "formulation": "q", "history": 0, "action_noise": None}
_STORAGE = {"buffer_size", "replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage"}


class ActorCriticAlgorithm(Configurable):
    """An off-policy algorithm with a `VACPolicy`. Internal; subclasses supply `train`.

    :param settings: a value for each `setting` that the algorithm offers
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": MlpPolicy,
        "CnnPolicy": CnnPolicy,
        "MultiInputPolicy": MultiInputPolicy,
        "TabularPolicy": TabularPolicy,
    }
    _action_spaces: ClassVar[tuple[type[spaces.Space], ...]] = CATEGORICAL

    log_schema: dict[str, object] | None = None
    """The columns and labels of the log that the model learned from."""
    episodes_seen: str | None = None
    """Hashes of the episodes that the model learned from, which estimates leave out."""
    fitted_on: str | None = None
    """By which `sb3-vac fit` knows its own earlier output."""
    reward_unit: float | None = None
    """What `VecNormalize` divided the rewards by in the last update; 1 without it. None if not known."""
    _saved_with_masks = False
    _offline, _conservatism = False, 0.0
    policy: VACPolicy
    backend = "autograd"
    _updates_owed = 0.0  # the fraction that `replay_ratio` carries over
    _episodes_ended = _episodes_terminated = _steps_read = 0
    _fine_tuning: FineTuning | None = None
    _updater: Any = None
    _collector: Collector | None = None
    _progress: ClassVar[tuple[str, ...]] = ("_episodes_ended", "_episodes_terminated")  # see `get_parameters`

    def __init__(
        self,
        policy: str | type[VACPolicy],
        env: GymEnv | str | None,
        *,
        stats_window_size: int,
        tensorboard_log: str | None,
        verbose: int,
        device: th.device | str,
        _init_setup_model: bool,
        **settings: object,
    ) -> None:
        from_id = isinstance(env, str)
        if isinstance(policy, str):
            check_choice("policy", policy, list(self.policy_aliases))
        elif not (isinstance(policy, type) and issubclass(policy, VACPolicy)):
            raise ValueError(f"policy must be one of {list(self.policy_aliases)}, or a subclass of one.")
        if env is not None:
            env = maybe_make_env(env, verbose)
            check_env_kind(env)
            check_observation_space(env.observation_space)
            check_action_space(env.action_space, self._action_spaces, type(self).__name__)
            if policy == "MlpPolicy" and isinstance(env.observation_space, spaces.Dict):
                policy = "MultiInputPolicy"  # so that one config serves every env
            if isinstance(env.observation_space, spaces.Tuple) and isinstance(policy, str):
                # By name, SB3 would refuse the Dict that it becomes.
                policy = cast("type[VACPolicy]", self.policy_aliases[policy])
        super().__init__(
            policy,
            env,  # type: ignore[arg-type]
            learning_rate=0.0,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            sde_support=False,
        )
        if from_id and self.env is not None:
            spare_rendering(self.env)
        vars(self).update(_NOT_OFFERED | settings)  # over SB3's defaults
        self.format_version, self._defaulted, self._clock = FORMAT_VERSION, {}, RunClock()
        self._periodic, self._step_unstored, self._spaces_are_loose = False, False, False
        self._not_offered = sorted(_NOT_OFFERED.keys() - settings.keys())
        self._logger = Logger(None, [])  # so that `train` works before any `learn`
        self._auto_device = device == "auto"
        self._rng, self._reader = np.random.default_rng(), BufferReader()
        if _init_setup_model:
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
        self.format_version = FORMAT_VERSION
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        if self.seed is None:  # a script that has seeded NumPy repeats itself
            self._seed_generator(np.random.randint(2**31))
        self.policy = self._make_policy()
        self.__dict__.setdefault(
            "_as_built", {head: checksum(self.policy, head) for head in ("actor", "critic")}
        )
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

    def is_untrained(self, head: str) -> bool:
        """Whether the "actor" or the "critic" still has the weights that it was built with."""
        return math.isclose(checksum(self.policy, head), self.__dict__["_as_built"][head], rel_tol=1e-12)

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
                check_same_order(self.action_space, self.env)
                self._collector = Collector(self.env, self.policy, self._rng)
        recipe = self.buffer_recipe()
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

    def buffer_recipe(self) -> BufferRecipe:
        """What builds and configures the model's replay buffers."""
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
            recipe = self.buffer_recipe()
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

    def _progress_for(self, schedule: float | Schedule) -> float:
        """The progress remaining, as `schedule` counts it."""
        by_run = isinstance(getattr(schedule, "value_schedule", schedule), LinearDecay)
        return self._clock.remaining if by_run else self._current_progress_remaining

    def _optimizers(self) -> list[th.optim.Optimizer]:
        """The actor's is the last."""
        return [head.optimizer for head in self.policy.trained_heads().values()]

    def _prepare_training(self) -> tuple[float, float]:
        """What every `train()` begins with. Returns the critic's and the actor's learning rate."""
        attach_memory(self._buffer, self.policy.memory)  # the buffer may be a copy, or another model's too
        env, rows = self._vec_normalize_env, self._stored_rows()
        if not self._offline:  # whoever has filled the buffer, the schedules count its steps
            self._clock.count_in(self._stored_rows(), self.settings["decay_steps"])
        rate = actor_rate = scheduled("learning_rate", self.lr_schedule, self._progress_for(self.lr_schedule))
        if (given := self.actor_learning_rate) is not None:
            actor_rate = scheduled("actor_learning_rate", given, self._progress_for(given))
        elif self._fine_tuning is not None and not self._offline:
            actor_rate *= self._fine_tuning.follow(
                self.policy, self._buffer, env, self._clock.steps, self.ep_info_buffer
            )
            self.logger.record("train/actor_pace", self._fine_tuning.pace)
        self.reward_unit = (
            math.sqrt(env.ret_rms.var + env.epsilon) if env is not None and env.norm_reward else 1.0
        )
        unread = self._clock.steps - self._steps_read
        if (
            not self._offline
            and (new := self._reader.read(self._buffer, float(self.gamma), unread)) is not None
        ):
            self._steps_read = self._clock.steps
            self.policy.track_returns(*new[:4], self.reward_unit)
            self._episodes_ended += new.episodes
            self._episodes_terminated += new.terminations
        self._set_learning_rates(rate, actor_rate)
        # A model that has seen about as much keeps its moments, and with them its actions.
        normalizer = self.policy.normalizer if self._offline or self._fine_tuning is None else None
        if normalizer is not None and rows > 2 * normalizer.count:
            self.policy.set_origin(take(self._buffer.observations, np.zeros(1, int)))
            for observations in stored_observations(self._buffer):
                normalizer.update(observations, scaled_parts(env))
        return rate, actor_rate

    @property
    def termination_share(self) -> float:
        """The share of the episodes so far that terminated, as against being cut off by a time limit."""
        return self._episodes_terminated / max(self._episodes_ended, 1)

    def _set_learning_rates(self, rate: float, actor_rate: float) -> None:
        *critics, actor = self._optimizers()
        for optimizer in (*critics, actor):
            for group in optimizer.param_groups:
                group["lr"] = float(actor_rate if optimizer is actor else rate)  # torch loads no NumPy scalar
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

    # ---- the data's side

    @property
    def stored_space(self) -> spaces.Space:
        """The space of observations as a buffer or a log holds them: before `VecNormalize`."""
        return raw_space(self.observation_space, self._vec_normalize_env)

    @property
    def learned_with_masks(self) -> bool:
        """Whether the task has action masks, which the deployed policy then needs too."""
        buffer = None if self._offline else self._buffer
        return self._saved_with_masks or self._masked or getattr(buffer, "action_masks", None) is not None

    @learned_with_masks.setter
    def learned_with_masks(self, masked: bool) -> None:
        self._saved_with_masks = masked

    # ---- SB3's interface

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

    def __getstate__(self) -> dict[str, object]:
        # A copy's arrays would no longer share torch's memory, nor its views the env's state.
        return self.__dict__ | {"_updater": None, "_snapshot": None, "_watched": None, "_collector": None}

    def _excluded_save_params(self) -> list[str]:
        owned = ["_collector", "_sampler", "_reader", "_rng", "_updater", "_snapshot", "_watched"]
        return [*super()._excluded_save_params(), *owned, "_offline", "_conservatism", "_not_offered"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}.optimizer" for name in self.policy.trained_heads())], []
