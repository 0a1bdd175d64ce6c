"""A model's ways to learn from a log, and to go on from it in an env."""

import warnings
from typing import Any, TypeVar

from gymnasium import spaces
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.common.fine_tuning import CLONE_LOG_ENT_GAIN, DEMONSTRATION_UPDATES, Episodes, FineTuning
from sb3_vac.common.serving import ServingAlgorithm
from sb3_vac.inputs.checks import check_integer, check_number
from sb3_vac.inputs.spaces.actions import own_actions
from sb3_vac.offline.codec import TableCodec
from sb3_vac.offline.data.provenance import remember
from sb3_vac.offline.io.reading import read_log
from sb3_vac.offline.learn.plans import Trainer, TrainingPlan, is_published
from sb3_vac.offline.learn.selection import choose_plan, n_step_options
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.buffer import BFFReplayBuffer

Self = TypeVar("Self", bound="OfflineAlgorithm")


class OfflineAlgorithm(ServingAlgorithm):
    """Internal: offline RL, and the start of fine-tuning."""

    _log_ent_gain = 0.0  # how far entropy tuning has moved log λ

    @classmethod
    def from_spaces(
        cls: type[Self],
        policy: str | type[VACPolicy],
        observation_space: spaces.Space,
        action_space: spaces.Space,
        **kwargs: Any,
    ) -> Self:
        """A model with no env, for `learn_offline`. `set_env` gives it one later."""
        model = cls(policy, SpacesOnlyEnv(observation_space, own_actions(action_space)), **kwargs)
        model.env = None
        return model

    @classmethod
    def from_log(cls: type[Self], policy: str | type[VACPolicy], log: Any, **kwargs: object) -> Self:
        """An untrained model with the spaces, columns and labels of `log`. `kwargs` are the constructor's.

        :param policy: "TabularPolicy" reads whole-number and text observations as states
        :param log: a `Log`, or anything that `read_log` takes
        """
        log = read_log(log)
        policy_class = cls.policy_aliases.get(policy) if isinstance(policy, str) else policy
        if isinstance(policy_class, type) and issubclass(policy_class, TabularPolicy):
            log = log.as_states()
        model = cls.from_spaces(policy, log.observation_space, log.action_space, **kwargs)
        model.log_schema = log.schema
        return model

    @property
    def codec(self) -> TableCodec | None:
        return None if self.log_schema is None else TableCodec(self)

    def learn_offline(
        self: Self,
        data: object,
        gradient_steps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1000,
        tb_log_name: str = "VAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        conservatism: float | str = "auto",
    ) -> Self:
        """Train on logged transitions alone. Each gradient step counts as one timestep.

        With `conservatism="auto"` it first trains copies of the model, and judges them on episodes that it
        sets aside, to choose how long to train and how conservative to be. It then trains on the whole log.
        If the replay buffer is empty, the log stays in it for a later `learn()`.

        :param data: a `Log`, or anything that `read_log` takes
        :param gradient_steps: the most that the model, or any copy, trains
        :param callback: sees the final run alone, which it stretches to `gradient_steps` smaller steps
            unless a `learning_rate` was given
        :param log_interval: gradient steps between log dumps
        :param conservatism: how strongly to prefer the logged actions: 0 not at all, and 1 is close to
            behaviour cloning. With a number nothing is chosen, and training takes all `gradient_steps`.
        """
        gradient_steps = check_integer("gradient_steps", gradient_steps, 0)
        if log_interval is not None:
            check_integer("log_interval", log_interval, 1)
        weight = self._check_conservatism(conservatism)
        log = read_log(data, like=self)
        trainer = Trainer(self, log)
        if gradient_steps and self.policy.batch_norm:
            warnings.warn(
                "A batch-normalised critic learns poorly from a log. Leave batch_norm out.",
                stacklevel=2,
            )
        # The model's records are set before training, so that checkpoints have them.
        if self.log_schema is None:
            self.log_schema = log.schema
        if weight is None and gradient_steps:
            plan = choose_plan(trainer, gradient_steps)
        else:
            plan = TrainingPlan(gradient_steps, n_step_options(self, log)[0], weight or 0.0)
        if gradient_steps:
            self.episodes_seen = remember(self.episodes_seen, log)
        if log.action_masks is not None:
            self.learned_with_masks = True
        # Callbacks count on the number of steps, so they get them all, each that much smaller.
        steps = gradient_steps if callback and not self.settings.is_given("learning_rate") else plan.steps
        trainer.train(plan, steps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)
        self._keep_buffer(trainer.buffer)
        if gradient_steps:
            self._begin_fine_tuning(earlier_episodes=())
            # A clone has next to no entropy, and would spend its few steps on gaining some.
            self._log_ent_gain = CLONE_LOG_ENT_GAIN
        return self

    def _keep_buffer(self, buffer: BFFReplayBuffer) -> None:
        """Make `buffer` the replay buffer of a later `learn()`, if the model's own is empty."""
        existing, recipe = getattr(self, "replay_buffer", None), self.buffer_recipe()
        if recipe.is_bff and existing is not None and existing.size() == 0:
            if buffer.buffer_size > existing.buffer_size:
                warnings.warn(
                    f"The log is larger than buffer_size={self.buffer_size:,}, so the buffer grew to fit it.",
                    stacklevel=3,
                )
            recipe.configure(buffer)
            self.replay_buffer = buffer

    def _check_conservatism(self, conservatism: float | str) -> float | None:
        """The penalty's weight, or None to choose from the log."""
        if isinstance(conservatism, str):
            if conservatism != "auto":
                raise ValueError(f"conservatism must be 'auto' or a number from 0 up, not {conservatism!r}.")
            return 0.0 if is_published(self) or self.formulation == "v" else None
        weight = check_number("conservatism", conservatism)
        if weight and self.formulation == "v":
            raise ValueError("conservatism needs formulation='q'. Leave it out.")
        return weight

    def _begin_fine_tuning(self, earlier_episodes: Episodes) -> None:
        self._clock.count_in(self._stored_rows(), None)
        self._fine_tuning = FineTuning.begin(self._clock.steps, earlier_episodes)

    def _use_what_is_given(self) -> None:
        if self.behavior == "uniform" or self.formulation == "v":  # the paper's own ways to collect
            self._fine_tuning = None
        elif not self.is_untrained("actor"):
            if not self._stored_rows():
                self._begin_fine_tuning(self.ep_info_buffer or ())
                self.ep_info_buffer = None  # SB3 starts a new one
        elif self._stored_rows() > self._clock.steps and self.buffer_recipe().is_bff:
            timesteps = self.num_timesteps, self._total_timesteps
            self.learn_offline(self._buffer, DEMONSTRATION_UPDATES, log_interval=None)
            self.num_timesteps, self._total_timesteps = timesteps
        if self._fine_tuning and self.settings.is_given("learning_rate") and self.actor_learning_rate is None:
            warnings.warn(
                "While it is fine-tuned, the actor takes only a share of the learning_rate that you gave: "
                "see train/actor_pace. To set its step size yourself, pass actor_learning_rate.",
                stacklevel=4,
            )
