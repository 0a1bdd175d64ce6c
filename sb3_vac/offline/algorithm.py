"""A model's ways to learn from a log, and to go on from it in an env."""

import warnings
from typing import Any, TypeVar

from gymnasium import spaces
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_vac.common.fine_tuning import DEMONSTRATION_UPDATES, Episodes, FineTuning
from sb3_vac.common.serving import ServingAlgorithm
from sb3_vac.inputs.spaces.actions import own_actions
from sb3_vac.offline.codec import TableCodec
from sb3_vac.offline.learn import fitting
from sb3_vac.policies.base import VACPolicy

Self = TypeVar("Self", bound="OfflineAlgorithm")


class OfflineAlgorithm(ServingAlgorithm):
    """Internal: offline RL, and the start of fine-tuning."""

    @classmethod
    def from_spaces(
        cls: type[Self],
        policy: str | type[VACPolicy],
        observation_space: spaces.Space,
        action_space: spaces.Space,
        **kwargs: Any,
    ) -> Self:
        """A model with no env, for `learn_offline`. `set_env` gives it one later."""
        return fitting.from_spaces(cls, policy, observation_space, own_actions(action_space), **kwargs)

    @classmethod
    def from_log(cls: type[Self], policy: str | type[VACPolicy], log: Any, **kwargs: Any) -> Self:
        """An untrained model with the spaces, columns and labels of `log`. `kwargs` are the constructor's.

        :param policy: "TabularPolicy" reads whole-number and text observations as states
        :param log: a `Log`, or anything that `read_log` takes
        """
        return fitting.from_log(cls, policy, log, **kwargs)

    @property
    def codec(self) -> TableCodec | None:
        return None if self.log_schema is None else TableCodec(self)

    def learn_offline(
        self: Self,
        data: Any,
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
        options = callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        fitting.learn_offline(self, data, gradient_steps, *options, conservatism=conservatism)
        if gradient_steps:
            self._begin_fine_tuning(earlier_episodes=())
        return self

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
