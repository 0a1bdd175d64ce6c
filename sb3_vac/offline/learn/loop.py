"""SB3's `learn()` on a buffer alone, with a gradient step in place of each env step."""

import time
import warnings
from collections import deque
from typing import Any

from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import configure_logger
from tqdm.auto import tqdm

from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.replay.buffer import BFFReplayBuffer


def loop_on_buffer(
    model: Any,
    buffer: BFFReplayBuffer,
    gradient_steps: int,
    callback: MaybeCallback,
    log_interval: int | None,
    tb_log_name: str,
    reset_num_timesteps: bool,
    progress_bar: bool,
) -> None:
    """Callbacks and schedules work as in `learn()`."""
    # Where no callback needs each step, one `train()` takes several. Schedules still move in 100 steps.
    together = 1 if callback else min(max(gradient_steps // 100, 1), 50)
    model._start_run(gradient_steps, reset_num_timesteps)
    if reset_num_timesteps:
        model.num_timesteps = 0
    model._num_timesteps_at_start, model.start_time = model.num_timesteps, time.time_ns()
    total_timesteps = model._total_timesteps = model.num_timesteps + gradient_steps
    if model.ep_info_buffer is None:
        model.ep_info_buffer, model.ep_success_buffer = (
            deque(maxlen=model._stats_window_size) for _ in range(2)
        )
    if not model._custom_logger:
        model._logger = configure_logger(
            model.verbose, model.tensorboard_log, tb_log_name, reset_num_timesteps
        )

    own_env, own_buffer = model.env, model.replay_buffer
    if own_env is None:  # SB3's callbacks expect one
        model.env = model._wrap_env(SpacesOnlyEnv(model.observation_space, model.action_space))
    model.replay_buffer = buffer
    try:
        with warnings.catch_warnings():
            if own_env is None:
                warnings.filterwarnings("ignore", "Training and eval env are not of the same type")
            callback = model._init_callback(callback)
        callback.on_training_start({"self": model, "total_timesteps": total_timesteps}, globals())
        with tqdm(total=gradient_steps, disable=not progress_bar or None, unit="update") as bar:
            step = 0
            while step < gradient_steps:
                count = min(together, gradient_steps - step)
                if log_interval is not None:
                    count = min(count, log_interval - step % log_interval)
                model._update_current_progress_remaining(model.num_timesteps, total_timesteps)
                model._note_run_progress()
                model.train(count, model.batch_size)
                model.num_timesteps += count
                step += count
                bar.update(count)
                if not callback.on_step():
                    break
                if log_interval is not None and (step % log_interval == 0 or step == gradient_steps):
                    model.logger.record("train/conservatism", model._conservatism)
                    model.dump_logs()
        callback.on_training_end()
    finally:
        model.env, model.replay_buffer = own_env, own_buffer
