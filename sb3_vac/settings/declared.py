"""Each setting's type and check, and the combinations that are refused. `VAC` documents their meaning."""

import math
from copy import deepcopy
from numbers import Real
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import Schedule, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.utils import get_device

from sb3_vac.inputs.checks import check_choice, check_flag, check_integer, check_number, scheduled
from sb3_vac.inputs.spaces import Categories
from sb3_vac.objective import RESIDUAL_MODES
from sb3_vac.replay.buffer import SECOND_SAMPLES
from sb3_vac.settings.resolving import Configurable, setting

OR_AUTO = ", a schedule or 'auto'"


def check_schedule(name: str, value: Any, **limits: Any) -> None:
    scheduled(name, value, 1.0, **limits)


def check_schedule_or_auto(name: str, value: Any, **limits: Any) -> None:
    if value != "auto":
        scheduled(name, value, 1.0, also=OR_AUTO, **limits)


def _check_train_freq(name: str, value: Any) -> TrainFreq:
    # A list is how YAML and JSON spell a tuple.
    frequency, unit = value if isinstance(value, (tuple, list)) and len(value) == 2 else (value, "step")
    if unit not in ("step", "episode", *TrainFrequencyUnit):
        raise ValueError(f"The unit of {name} must be 'step' or 'episode', not {unit!r}.")
    return TrainFreq(check_integer(name, frequency, 1), TrainFrequencyUnit(unit))


def _check_entropy(name: str, value: Any) -> float | str:
    if value is None or value == "auto":  # models of format 1 have none
        return "auto"
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a number of nats or 'auto', not {value!r}.")
    return float(value)


def _check_class(name: str, value: Any) -> None:
    if not isinstance(value, type):
        raise ValueError(f"{name} must be a class, such as ReplayBuffer, not {value!r}.")


def _copy_dict(name: str, value: Any) -> dict[str, Any]:
    return dict(value or {})  # SB3 writes into these


class SharedSettings(Configurable):
    """Those of VAC and of the baselines."""

    learning_rate: float | Schedule = setting(check_schedule)
    actor_learning_rate: float | Schedule | None = setting(check_schedule, optional=True)
    buffer_size: int = setting(check_integer, minimum=1)
    learning_starts: int = setting(check_integer, minimum=0)
    batch_size: int = setting(check_integer, minimum=1)
    gamma: float = setting(check_number, maximum=1)
    train_freq: TrainFreq = setting(_check_train_freq)  # type: ignore[assignment]
    gradient_steps: int = setting(check_integer, minimum=-1)
    n_steps: int = setting(check_integer, minimum=1)
    action_noise: ActionNoise | None = setting()
    replay_buffer_class: type[ReplayBuffer] | None = setting(_check_class, optional=True)
    replay_buffer_kwargs: dict[str, Any] = setting(_copy_dict)
    optimize_memory_usage: bool = setting(check_flag)
    second_sample: str = setting(check_choice, choices=SECOND_SAMPLES)
    formulation: str = setting(check_choice, choices=("q", "v"))
    behavior: str = setting(check_choice, choices=("policy", "uniform"))
    exploration_eps: float | Schedule = setting(check_schedule, maximum=1)
    exploration_repeat: int = setting(check_integer, minimum=1)
    policy_kwargs: dict[str, Any] = setting(_copy_dict)
    seed: int | None = setting()
    device: th.device = setting(lambda _, device: get_device(device))

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.behavior == "uniform" and self.exploration_eps not in (0, 1):
            raise ValueError("behavior='uniform' acts at random all the time. Leave exploration_eps out.")
        if "formulation" in self.policy_kwargs:
            raise ValueError("Pass formulation to the algorithm, not in policy_kwargs.")
        if self.action_noise is not None:
            if not isinstance(self.action_space, spaces.Box):
                raise ValueError("action_noise needs Box actions. For discrete ones, use exploration_eps.")
            state = np.random.get_state()
            size, needed = np.size(deepcopy(self.action_noise)()), spaces.flatdim(self.action_space)
            np.random.set_state(state)
            if size not in (1, needed, needed * getattr(self.action_noise, "n_envs", 1)):
                raise ValueError(f"action_noise draws {size} numbers and an action has {needed}. Resize it.")


class VACSettings(SharedSettings):
    residual_mode: str = setting(check_choice, choices=RESIDUAL_MODES)
    beta: float | Schedule | str = setting(check_schedule_or_auto, positive=True)
    ent_coef: float | Schedule | str = setting(check_schedule_or_auto)
    target_entropy: float | str = setting(_check_entropy)
    bootstrap_grad_weight: float = setting(check_number, maximum=1)
    actor_update: str = setting(check_choice, choices=("auto", "gradient", "natural"))
    train_start_states: bool = setting(check_flag)
    v_baseline: bool | None = setting(check_flag, optional=True)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.actor_update == "natural" and not self._can_be_natural():
            raise ValueError(
                "actor_update='natural' needs discrete actions and formulation='q'. Use 'gradient' or 'auto'."
            )
        if self.formulation == "v" and (self._kind == "box" or self.exploration_repeat > 1):
            raise ValueError("formulation='v' needs discrete actions and exploration_repeat=1. Use 'q'.")
        if not isinstance(self.target_entropy, str):
            self._check_target_entropy(self.target_entropy)
        if self.v_baseline is not None and self.formulation != "v":
            raise ValueError("v_baseline applies to formulation='v' only. Leave it out.")

    def _check_target_entropy(self, target: float) -> None:
        if self.ent_coef != "auto":
            raise ValueError("target_entropy steers ent_coef='auto'. Leave one of the two out.")
        if self._kind == "box":
            least, most = -math.inf, spaces.flatdim(self.action_space) * math.log(2)
        else:
            least, most = 0.0, float(np.log(Categories(self.action_space).sizes).sum())
        if not least < target < most:
            raise ValueError(
                f"target_entropy={target:.4g} cannot be reached: a policy's entropy lies between {least:g} "
                f"and {most:.4g} here. Pass one in that range, or 'auto'."
            )

    def _can_be_natural(self) -> bool:
        return self._kind != "box" and self.formulation == "q"
