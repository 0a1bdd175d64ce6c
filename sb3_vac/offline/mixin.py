"""VAC's methods for logged data."""

import warnings
from typing import Any, TypeVar

from gymnasium import spaces
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_vac.inputs.checks import check_integer, check_number
from sb3_vac.offline.reading import read_log
from sb3_vac.offline.serving import ServingMixin
from sb3_vac.offline.training import SpacesOnlyEnv, train_on_buffer
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.distributions import GaussianActions
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.stored import Rows
from sb3_vac.settings import defaults

SelfVAC = TypeVar("SelfVAC", bound="OfflineMixin")


class OfflineMixin(ServingMixin):
    """Building a model without an env, and training it on a log."""

    @classmethod
    def from_spaces(
        cls: type[SelfVAC],
        policy: str | type[VACPolicy],
        observation_space: spaces.Space,
        action_space: spaces.Space,
        **kwargs: Any,
    ) -> SelfVAC:
        """A model with no env, for `learn_offline`. `set_env` gives it one later."""
        model = cls(policy, SpacesOnlyEnv(observation_space, action_space), **kwargs)
        model.env = None
        return model

    def _buffer_from_log(self, data: Any) -> BFFReplayBuffer:
        log = read_log(data, self.stored_space, self.action_space)
        rows = {name: getattr(log, name) for name in Rows.__annotations__}
        if isinstance(self.policy.actions, GaussianActions):
            rows["actions"] = self.policy.actions.from_env(log.actions)
        return self._buffer_from_rows(Rows(**rows))

    def learn_offline(
        self: SelfVAC,
        data: Any,
        gradient_steps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1000,
        tb_log_name: str = "VAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        conservatism: float = 0.0,
    ) -> SelfVAC:
        """Train on logged transitions alone. Each gradient step counts as one timestep.

        If the replay buffer is empty, the log stays in it for a later `learn()`.

        :param data: a mapping of arrays, an .npz of them, an SB3 replay buffer or its saved file, or a
            Minari dataset
        :param log_interval: gradient steps between log dumps
        :param conservatism: how strongly to prefer the logged actions; try 1 on a narrow log
        """
        gradient_steps = check_integer("gradient_steps", gradient_steps, 0)
        conservatism = check_number("conservatism", conservatism)
        if log_interval is not None:
            check_integer("log_interval", log_interval, 1)
        if conservatism and (self.formulation == "v" or self.backend == "compiled"):
            raise ValueError("conservatism needs formulation='q' and a backend of 'auto' or 'autograd'.")
        buffer = self._buffer_from_log(data)
        settings = self._sampling_settings()
        if not self.settings.is_given("n_steps") and self.formulation == "q":
            n_steps = 1 if self._countable else defaults.OFFLINE_N_STEPS[self._kind]
            buffer.configure(n_steps=n_steps)
        self._conservatism, self._updater = conservatism, None
        try:
            train_on_buffer(
                self,
                buffer,
                gradient_steps,
                callback,
                log_interval,
                tb_log_name,
                reset_num_timesteps,
                progress_bar,
            )
        finally:
            self._conservatism, self._updater = 0.0, None
        if self._uses_bff_buffer() and self.replay_buffer is not None and self.replay_buffer.size() == 0:
            if buffer.buffer_size > self.replay_buffer.buffer_size:
                warnings.warn(
                    f"The log is larger than buffer_size={self.buffer_size:,}, so the buffer grew to fit it.",
                    stacklevel=2,
                )
            buffer.configure(**settings)
            self.replay_buffer = buffer
        return self
