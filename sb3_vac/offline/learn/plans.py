"""One run of training on a log: of the model itself, or of a copy that is to be judged."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import configure_logger
from tqdm.auto import tqdm

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.learn.conservatism import LOGIT_GAP, restrict_table
from sb3_vac.offline.learn.units import Units, output_layer, working_in
from sb3_vac.offline.models.features import as_stored
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.storage import Rows
from sb3_vac.settings.defaults import ON_LOGS, column_of
from sb3_vac.settings.schedules import Falling

# Rows beyond which batches grow with the log. A table's updates are cheap.
_LARGE_LOG = {"table": 32_000, "network": 64_000, "box": math.inf}


@dataclass(frozen=True)
class TrainingPlan:
    """What `learn_offline` has to decide."""

    steps: int
    n_steps: int
    conservatism: float = 0.0
    strictness: float = 0.0  # of `restrict_table`; 0 leaves a table free
    action_values: tuple[float, ...] = ()  # if given, the actor follows these and ignores the observation

    def __str__(self) -> str:
        caution = f"conservatism {self.conservatism:.2g}"
        caution = f"{self.strictness:g} times the usual rows for an action" if self.strictness else caution
        fixed = ", and one action for all" * bool(self.action_values)
        return f"{self.steps:,} updates, {self.n_steps}-step returns, {caution}{fixed}"


def is_published(model: ActorCriticAlgorithm) -> bool:
    """Whether the model samples as `VAC.paper` does, and so is to be left as it is."""
    sequential = model.replay_buffer_kwargs.get("sequential", False)
    return sequential and not model.settings.resolved["train_start_states"]


class Trainer:
    """Trains a model on a log. Building one checks that the two go together, and changes nothing."""

    def __init__(self, model: ActorCriticAlgorithm, log: Log) -> None:
        self.model, self.log, self.units = model, log, Units.of(model, log)
        self.buffer = model.buffer_recipe().holding(self._rows(log))

    @property
    def batch_size(self) -> int:
        """Larger on a large log, whose rare cases need many passes."""
        settings = self.model.settings
        if settings.is_given("batch_size"):
            return self.model.batch_size
        growth = min(max(len(self.log) / _LARGE_LOG[settings.kind], 1), 4)
        return round(column_of(ON_LOGS, settings.kind)["batch_size"] * growth)

    def _defaults(self, progress: float, pace: float) -> dict[str, Any]:
        """For a run that begins with `progress` remaining, and whose step size `pace` multiplies."""
        settings = self.model.settings
        chosen = column_of(ON_LOGS, settings.kind) | {"batch_size": self.batch_size}
        power = 3 if settings.kind == "table" else 1  # a table's first steps are large, to spread values
        if settings.kind == "table" and not settings.is_given("learning_rate"):
            chosen["actor_learning_rate"] = chosen["learning_rate"]  # it has to follow the final values
        return chosen | {"learning_rate": Falling(pace * chosen["learning_rate"], progress or 1, power)}

    def train(
        self,
        plan: TrainingPlan,
        steps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = None,
        tb_log_name: str = "VAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> None:
        """:param steps: over which to spread the plan's; more of them are smaller"""
        model, spread = self.model, self.units.spread
        earlier = 0 if reset_num_timesteps else model.num_timesteps
        progress, pace = steps / max(earlier + steps, 1), plan.steps / max(steps, 1)
        settings = self._defaults(progress, pace)
        with ExitStack() as changes:
            log = self.log
            if steps and not is_published(model):
                log = changes.enter_context(working_in(self.units, model, log))
            if plan.strictness:
                log = restrict_table(model, log, plan.strictness)
            if plan.action_values:
                _fix_actor(
                    model.policy, np.array(plan.action_values) / (settings["ent_coef_factor"] * spread)
                )
                settings["actor_learning_rate"] = 0.0
            if log is not self.log:
                self.buffer.fill(self._rows(log))
                changes.callback(self.buffer.fill, self._rows(self.log))
            if callback:  # a checkpoint of the last step is to hold the final model
                callback = _after(changes.close, earlier + steps, callback)
            options = callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
            del settings["n_steps"]  # the log's buffer takes the plan's, and the model's own keeps its own
            try:
                with model._other_defaults(**settings):
                    if not model.settings.is_given("n_steps"):
                        self.buffer.configure(n_steps=plan.n_steps)
                    model._conservatism, model._updater, model._offline = plan.conservatism, None, True
                    loop_on_buffer(model, self.buffer, steps, *options)
            finally:
                model._conservatism, model._updater, model._offline = 0.0, None, False

    def try_out(self, plan: TrainingPlan, rows: np.ndarray) -> ActorCriticAlgorithm:
        """A silent copy of the model, trained on some of the log's rows."""
        model = self.model
        shared = model.env, model.get_vec_normalize_env()
        memo = {id(part): part for part in shared} | {id(model.replay_buffer): None, id(model.logger): None}
        copy = deepcopy(model, memo)
        copy.set_logger(Logger(None, []))
        copy.verbose = 0
        Trainer(copy, self.log.take(rows)).train(plan, plan.steps)
        return copy

    def _rows(self, log: Log) -> Rows:
        columns = {name: getattr(log, name) for name in Rows.__annotations__}
        return Rows(**columns | {"actions": as_stored(self.model, log.actions)})


class _AtTimestep(BaseCallback):
    def __init__(self, timestep: int, action: Callable[[], None]) -> None:
        super().__init__()
        self._timestep, self._action = timestep, action

    def _on_step(self) -> bool:
        if self.num_timesteps == self._timestep:
            self._action()
        return True


def _after(action: Callable[[], None], timestep: int, callback: MaybeCallback) -> list[BaseCallback]:
    """`callback` in any of SB3's forms, preceded at one timestep by `action`."""
    if not isinstance(callback, list):
        callback = [callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)]
    return [_AtTimestep(timestep, action), *callback]


def can_fix_actor(model: ActorCriticAlgorithm) -> bool:
    """Whether a plan may have `action_values`."""
    known = isinstance(model.policy, TabularPolicy) or output_layer(model.policy.actor) is not None
    return known and not model.settings.is_given("actor_learning_rate")


@th.no_grad()
def _fix_actor(policy: VACPolicy, logits: np.ndarray) -> None:
    fixed = th.as_tensor(np.maximum(logits - logits.max(), -LOGIT_GAP))
    if isinstance(policy, TabularPolicy):
        policy.actor.table.copy_(fixed)
    elif (layer := output_layer(policy.actor)) is not None:
        layer.weight.zero_()
        layer.bias.copy_(fixed)


def loop_on_buffer(
    model: ActorCriticAlgorithm,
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
