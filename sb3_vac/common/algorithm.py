"""What VAC and the baselines share: checking settings, building the buffer, sampling and saving."""

import io
import math
import pathlib
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac.common.collection import CollectingAlgorithm
from sb3_vac.inputs.checks import check_choice, check_format_version, check_integer, check_number, scheduled
from sb3_vac.inputs.nested import flatten_env, nested_space
from sb3_vac.inputs.spaces import (
    CATEGORICAL,
    arrays,
    check_action_space,
    check_observation_space,
    is_countable,
    map_observations,
)
from sb3_vac.kernels.encoding import group_rows
from sb3_vac.policies import CnnPolicy, MlpPolicy, MultiInputPolicy, TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.distributions import CategoricalActions
from sb3_vac.replay.batch import Batch, sample_foreign
from sb3_vac.replay.borrowing import Borrower
from sb3_vac.replay.buffer import MASKS_NEED_REAL_STATES, SECOND_SAMPLES, BFFReplayBuffer
from sb3_vac.replay.revisits import hash_rows

FORMAT_VERSION = 2
# Minibatches are sampled together, up to about this many observation entries.
_ENTRIES_PER_DRAW = 500_000


class ActorCriticAlgorithm(CollectingAlgorithm):
    """An off-policy algorithm with a `VACPolicy`. Internal; subclasses supply `train`.

    See `VAC` for the arguments. `kwargs` go to SB3's `OffPolicyAlgorithm`.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": MlpPolicy,
        "CnnPolicy": CnnPolicy,
        "MultiInputPolicy": MultiInputPolicy,
        "TabularPolicy": TabularPolicy,
    }
    _action_spaces: ClassVar[tuple[type[spaces.Space], ...]] = CATEGORICAL

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        actor_learning_rate: float | Schedule | None = None,
        second_sample: str = "same",
        behavior: str = "policy",
        exploration_eps: float | Schedule = 0.0,
        exploration_repeat: int = 1,
        **kwargs: Any,
    ) -> None:
        if isinstance(policy, str):
            check_choice("policy", policy, list(self.policy_aliases))
        elif not (isinstance(policy, type) and issubclass(policy, VACPolicy)):
            raise ValueError(f"policy must be one of {list(self.policy_aliases)}, or a subclass of one.")
        buffer_class = kwargs.get("replay_buffer_class")
        if buffer_class is not None and not isinstance(buffer_class, type):
            raise ValueError(
                f"replay_buffer_class must be a class, such as ReplayBuffer, not {buffer_class!r}."
            )
        if env is not None:
            env = maybe_make_env(env, kwargs.get("verbose", 0))
            check_observation_space(env.observation_space)
            check_action_space(env.action_space, self._action_spaces, type(self).__name__)
            if isinstance(env.observation_space, spaces.Tuple) and isinstance(policy, str):
                policy = self.policy_aliases[policy]  # by name, SB3 would refuse the Dict that it becomes
        for name in ("policy_kwargs", "replay_buffer_kwargs"):  # SB3 writes into these
            kwargs[name] = dict(kwargs.get(name) or {})
        super().__init__(policy, env, support_multi_env=True, sde_support=False, **kwargs)  # type: ignore[arg-type]
        self.actor_learning_rate = actor_learning_rate
        self.second_sample = second_sample
        self.behavior = behavior
        self.exploration_eps = exploration_eps
        self.exploration_repeat = exploration_repeat
        self.format_version = FORMAT_VERSION
        self._periodic: Any = False
        self._step_unstored = False

    # ---- set-up

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        return CollectingAlgorithm._wrap_env(flatten_env(env), verbose, monitor_wrapper)

    def _check_settings(self) -> None:
        """Runs after `load` too, whose keyword arguments bypass the constructor."""
        self.buffer_size = check_integer("buffer_size", self.buffer_size, 1)
        self.batch_size = check_integer("batch_size", self.batch_size, 1)
        self.learning_starts = check_integer("learning_starts", self.learning_starts, 0)
        self.gradient_steps = check_integer("gradient_steps", self.gradient_steps, -1)
        self.n_steps = check_integer("n_steps", self.n_steps, 1)
        self.exploration_repeat = check_integer("exploration_repeat", self.exploration_repeat, 1)
        self.gamma = check_number("gamma", self.gamma, maximum=1)
        given: Any = self.train_freq  # a list is how YAML and JSON spell a tuple
        frequency, unit = given if isinstance(given, (tuple, list)) else (given, "step")
        self.train_freq = (check_integer("train_freq", frequency, 1), unit)
        self._convert_train_freq()
        scheduled("learning_rate", self.learning_rate, 1.0)
        if self.actor_learning_rate is not None:
            scheduled("actor_learning_rate", self.actor_learning_rate, 1.0)
        scheduled("exploration_eps", self.exploration_eps, 1.0, maximum=1)
        check_choice("second_sample", self.second_sample, SECOND_SAMPLES)
        check_choice("behavior", self.behavior, ("policy", "uniform"))
        if self.behavior == "uniform" and self.exploration_eps not in (0, 1):
            raise ValueError("behavior='uniform' acts at random all the time. Leave exploration_eps out.")
        if self.action_noise is not None and not isinstance(self.action_space, spaces.Box):
            raise ValueError("action_noise needs Box actions. For discrete ones, use exploration_eps.")
        if self.action_noise is not None:
            size, needed = np.size(deepcopy(self.action_noise)()), spaces.flatdim(self.action_space)
            if size not in (1, needed, needed * getattr(self.action_noise, "n_envs", 1)):
                raise ValueError(f"action_noise draws {size} numbers and an action has {needed}. Resize it.")
        has_parts = isinstance(self.observation_space, spaces.Dict) or nested_space(self.observation_space)
        if issubclass(self.policy_class, MultiInputPolicy) and not has_parts:
            raise ValueError("MultiInputPolicy needs Dict observations. Use MlpPolicy or CnnPolicy.")

    def _setup_model(self) -> None:
        check_format_version("model", self.format_version, FORMAT_VERSION)
        if not hasattr(self, "observation_space"):
            raise ValueError(
                f"{type(self).__name__} needs an env. VAC.from_spaces builds a model without one."
            )
        self.format_version = FORMAT_VERSION
        self._check_settings()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self._read_env()
        if self.replay_buffer is None:
            self.replay_buffer = self._make_buffer()
        self.policy = self._make_policy().to(self.device)
        self._countable = is_countable(self.observation_space)
        self._entries = spaces.flatdim(self.observation_space)
        if isinstance(self.policy, TabularPolicy):
            self._entries = self.policy.actions.width
        self._restart_collection()

    def _make_policy(self) -> VACPolicy:
        if "formulation" in self.policy_kwargs:
            raise ValueError("Pass formulation to the algorithm, not in policy_kwargs.")
        kwargs = dict(self.policy_kwargs)
        if self.formulation == "v":
            kwargs["formulation"] = "v"
        return self.policy_class(self.observation_space, self.action_space, self.lr_schedule, **kwargs)  # type: ignore[return-value]

    def _uses_bff_buffer(self) -> bool:
        return issubclass(self.replay_buffer_class or BFFReplayBuffer, BFFReplayBuffer)

    def _read_env(self) -> None:
        """Take note of what the env declares: periodic observations and action masks."""
        self._masked = False
        if self.env is None:
            return
        self._periodic = False
        if self.env.has_attr("periodic_observations") and "periodic" not in self.replay_buffer_kwargs:
            declared = self.env.get_attr("periodic_observations", 0)[0]
            try:
                Borrower(self.observation_space, declared)
                self._periodic = declared
            except ValueError as error:  # a wrapper may have changed the observations
                if self.second_sample.startswith("bff") or self.formulation == "v":
                    raise ValueError(
                        f"The env's periodic_observations do not fit what the model sees. {error} "
                        "Pass replay_buffer_kwargs=dict(periodic=...)."
                    ) from error
        self._masked = self.env.has_attr("action_masks")
        if not self._masked:
            self._masks = None
            return
        if isinstance(self.action_space, spaces.Box):
            raise ValueError(
                "The env has action_masks(), but masks need discrete actions. Remove the method."
            )
        if not self._uses_bff_buffer():
            raise ValueError("Only BFFReplayBuffer stores action masks. Leave replay_buffer_class out.")
        if self.second_sample.startswith("bff"):
            raise ValueError(MASKS_NEED_REAL_STATES.format(self.second_sample))

    def _sampling_settings(self) -> dict[str, Any]:
        """How a `BFFReplayBuffer` must sample for this model."""
        return {
            "second_sample": self.second_sample,
            "periodic": self.replay_buffer_kwargs.get("periodic", self._periodic),
            "n_steps": self.n_steps,
            "gamma": self.gamma,
            "sequential": self.replay_buffer_kwargs.get("sequential", False),
            "formulation": self.formulation,
        }

    def _make_buffer(self, size: int | None = None) -> ReplayBuffer:
        buffer_class, kwargs = self.replay_buffer_class or BFFReplayBuffer, dict(self.replay_buffer_kwargs)
        if self._uses_bff_buffer():
            if buffer_class.sample is not BFFReplayBuffer.sample:
                raise ValueError(
                    f"{buffer_class.__name__} overrides sample(), which training does not call on a "
                    "BFFReplayBuffer. Subclass SB3's ReplayBuffer instead."
                )
            settings = self._sampling_settings()
            for name, value in settings.items():
                if name in kwargs and kwargs[name] is not value and kwargs[name] != value:
                    raise ValueError(f"Pass {name} to {type(self).__name__}, not in replay_buffer_kwargs.")
            kwargs |= settings
        else:
            if buffer_class is ReplayBuffer and isinstance(self.observation_space, spaces.Dict):
                buffer_class = DictReplayBuffer
            if issubclass(buffer_class, NStepReplayBuffer):
                kwargs = {"n_steps": self.n_steps, "gamma": self.gamma} | kwargs
            if self.second_sample not in ("auto", "same") or self.formulation == "v":
                raise ValueError(
                    f"{buffer_class.__name__} holds no second sample, so it needs second_sample='same' and "
                    "formulation='q'. Leave replay_buffer_class out to use the others."
                )
            if "sequential" in kwargs or "periodic" in kwargs:
                raise ValueError("Only BFFReplayBuffer samples as asked. Leave replay_buffer_class out.")
            if self.n_steps not in (1, kwargs.get("n_steps")):
                raise ValueError(
                    f"{buffer_class.__name__} needs n_steps=1, or leave replay_buffer_class out."
                )
            if hasattr(buffer_class, "set_env"):  # HerReplayBuffer; a model loaded only to predict has no env
                kwargs["env"] = self.env
        return buffer_class(
            size or self.buffer_size,
            self.observation_space,
            self.action_space,
            device=self.device,
            n_envs=self.n_envs,
            optimize_memory_usage=self.optimize_memory_usage,
            **kwargs,
        )

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("learn() needs an env. Call set_env(env) first, or pass env= to load().")
        buffer = self.replay_buffer
        assert buffer is not None
        if buffer.n_envs != self.n_envs:
            raise ValueError(
                f"The replay buffer was filled by {buffer.n_envs} env(s) and the model has {self.n_envs}. "
                "Use as many envs, or pass the buffer to learn_offline."
            )
        self._read_env()
        if isinstance(buffer, BFFReplayBuffer):
            buffer._configure(**self._sampling_settings())
        elif self._masked:
            raise ValueError(
                f"The loaded {type(buffer).__name__} holds no action masks. Load a BFFReplayBuffer."
            )
        elif hasattr(buffer, "set_env"):
            buffer.env = self.env  # type: ignore[attr-defined]
        if self._step_unstored:  # a callback or an error stopped the last run after the env had moved on
            self._last_obs, self._step_unstored = None, False
        if reset_num_timesteps or self._last_obs is None:
            self._restart_collection()
        started = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        self._update_current_progress_remaining(self.num_timesteps, max(started[0], 1))
        self._step_unstored = True  # so that the next run resets the env if this check fails
        first = self._last_original_obs if self._vec_normalize_env else self._last_obs
        self._check_finite("observation", first)
        self._step_unstored = False
        return started

    # ---- training

    def _update_learning_rates(self) -> None:
        progress = self._current_progress_remaining
        rate = actor_rate = scheduled("learning_rate", self.lr_schedule, progress)
        if self.actor_learning_rate is not None:
            actor_rate = scheduled("actor_learning_rate", self.actor_learning_rate, progress)
        for critic in self.policy.critics:
            update_learning_rate(critic.optimizer, rate)
        update_learning_rate(self.policy.actor.optimizer, actor_rate)
        self.logger.record("train/learning_rate", rate)
        self.logger.record("train/actor_learning_rate", actor_rate)

    def _fit_normalizer(self, buffer: ReplayBuffer) -> None:
        """Take the moments of a buffer that was not collected here, such as a log or a loaded one."""
        normalizer = self.policy.normalizer
        # A model that has seen about as much keeps its moments, and with them its actions.
        if normalizer is not None and buffer.size() * buffer.n_envs > 2 * normalizer.count:
            stored = map_observations(
                lambda part: part[: buffer.size()].reshape(-1, *part.shape[2:]), buffer.observations
            )
            normalizer.update(stored, self._scaled_by_env())

    def _sample_batches(self, gradient_steps: int, batch_size: int) -> Iterator[Batch]:
        """All the minibatches of one `train()`, in as few draws as memory allows. Tracks the reward scale."""
        buffer, normalizer = self.replay_buffer, self._vec_normalize_env
        assert buffer is not None
        self._fit_normalizer(buffer)
        per_draw = max(_ENTRIES_PER_DRAW // (batch_size * self._entries), 1)
        if isinstance(buffer, BFFReplayBuffer):
            buffer.gamma = float(self.gamma)  # a callback may schedule it
        else:  # HER sorts a draw, so a slice of one is no fair sample
            per_draw = 1
        for done in range(0, gradient_steps, per_draw):
            count = min(per_draw, gradient_steps - done) * batch_size
            if isinstance(buffer, BFFReplayBuffer):
                batch = buffer._gather(buffer._draw_slots(count), normalizer)
            else:
                batch = sample_foreign(buffer, count, self.gamma, normalizer)
            if not math.isfinite(batch.reward_size):
                raise ValueError("The replay buffer holds a NaN or infinite reward. Remove it from the data.")
            if self._countable:
                batch.groups = group_rows(hash_rows(arrays(batch.observations)), batch_size)
            self.policy.track_rewards(batch.reward_size, count)
            yield batch

    # ---- SB3's interface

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

    def load_replay_buffer(
        self, path: str | pathlib.Path | io.BufferedIOBase, truncate_last_traj: bool = True
    ) -> None:
        """Load a saved buffer. It then samples with this model's settings."""
        previous = self.replay_buffer
        try:
            super().load_replay_buffer(path, truncate_last_traj)
            self._adopt_buffer()
        except Exception:
            self.replay_buffer = previous
            raise

    def _adopt_buffer(self) -> None:
        buffer = self.replay_buffer
        assert buffer is not None
        if (buffer.observation_space, buffer.action_space) != (self.observation_space, self.action_space):
            raise ValueError(
                f"The saved buffer is for {buffer.observation_space} and {buffer.action_space}, the model "
                f"for {self.observation_space} and {self.action_space}. Load a buffer from the same env."
            )
        if not isinstance(buffer, BFFReplayBuffer) and self._uses_bff_buffer():
            self.replay_buffer = self._buffer_from_log(buffer)
        if isinstance(self.replay_buffer, BFFReplayBuffer):
            self.replay_buffer._configure(**self._sampling_settings())

    def _buffer_from_log(self, data: Any) -> BFFReplayBuffer:
        """A new buffer that holds all of `data`, however small `buffer_size` is."""
        from sb3_vac.offline.reading import read_log  # only logged data needs the readers

        log = read_log(data, self.observation_space, self.action_space)
        if self.formulation == "v" and log.behavior_probs is None:
            raise ValueError(
                "formulation='v' needs behavior_probs in the data. Add them, or use formulation='q'."
            )
        if log.action_masks is not None and self.second_sample.startswith("bff"):
            raise ValueError(MASKS_NEED_REAL_STATES.format(self.second_sample))
        size = max(self.buffer_size, len(log.rewards) + self.n_envs - 1)
        if self._uses_bff_buffer():
            buffer = self._make_buffer(size)
        else:
            spaces_ = (self.observation_space, self.action_space)
            buffer = BFFReplayBuffer(size, *spaces_, self.device, self.n_envs, **self._sampling_settings())
        assert isinstance(buffer, BFFReplayBuffer)
        actions = self.policy.actions
        buffer._fill(
            log, log.actions if isinstance(actions, CategoricalActions) else actions.from_env(log.actions)
        )
        return buffer

    def _excluded_save_params(self) -> list[str]:
        transient = ["_explorer", "_masks", "_masked", "_behavior_probs", "_countable", "_entries"]
        return [*super()._excluded_save_params(), *transient]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}" for name in self.policy.optimizer_names())], []
