"""The settings that all algorithms have, and how a model takes changes to them. `VAC` documents them."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import Schedule, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.utils import get_device

from sb3_vac.inputs.checks import check_choice, check_flag, check_integer, check_number, scheduled
from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.policies import TabularPolicy
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.second_samples import SECOND_SAMPLES
from sb3_vac.settings import defaults

OR_AUTO = ", a schedule or 'auto'"
BACKENDS = ("auto", "compiled", "autograd")
_PAIR = ("train_freq", "gradient_steps")


@dataclass(frozen=True)
class Settings:
    """A model's settings at one moment. Assign to the model's attributes to change them."""

    kind: str  # "table", "network", or "box" for a network with Box actions
    given: dict[str, Any]  # as passed to the constructor or to `load`, or assigned since
    defaults: dict[str, Any]  # the model's column of them, for its situation
    resolved: dict[str, object]  # in force, and also the model's attributes

    def __getitem__(self, name: str) -> Any:
        """The value in force of a setting, or of a constant among the defaults."""
        return self.resolved[name] if name in self.resolved else self.defaults[name]

    def is_given(self, name: str) -> bool:
        """Whether the user chose a value, as against leaving it at None or "auto"."""
        return not is_open(self.given.get(name))


def is_open(value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


class Setting:
    """With no `__get__`, a read goes straight to the model's `__dict__`, which is also what SB3 saves."""

    def __init__(self, check: Callable[..., object] | None, options: dict[str, Any], optional: bool) -> None:
        self._check, self._options, self._optional = check, options, optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: "Configurable", value: object) -> None:
        model._assign(self._name, value)

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(self._options.get("choices", ()))

    def checked(self, value: object) -> Any:
        if self._check is None or (value is None and self._optional):
            return value
        converted = self._check(self._name, value, **self._options)
        return value if converted is None else converted


def setting(check: Callable[..., object] | None = None, *, optional: bool = False, **options: object) -> Any:
    """Declare a setting. `check(name, value, **options)` raises, or returns None or the value to use."""
    return Setting(check, options, optional)


def check_schedule(name: str, value: float | Schedule, **limits: Any) -> None:
    scheduled(name, value, 1.0, **limits)


def check_schedule_or_auto(name: str, value: object, **limits: Any) -> None:
    if value != "auto":
        scheduled(name, value, 1.0, also=OR_AUTO, **limits)


def check_flag_or_number(name: str, value: object) -> float:
    return (
        bool(value)
        if isinstance(value, bool | np.bool_)
        else check_number(name, value, also=", True or False")
    )


def check_share_or_auto(name: str, value: Any) -> float | str:
    return value if value == "auto" else check_number(name, value, maximum=1, also=" or 'auto'")


def _check_train_freq(name: str, value: object) -> TrainFreq:
    # A list is how YAML and JSON spell a tuple.
    frequency, unit = value if isinstance(value, (tuple, list)) and len(value) == 2 else (value, "step")
    if unit not in ("step", "episode", *TrainFrequencyUnit):
        raise ValueError(f"The unit of {name} must be 'step' or 'episode', not {unit!r}.")
    return TrainFreq(check_integer(name, frequency, 1), TrainFrequencyUnit(unit))


def check_entropy(name: str, value: Any) -> float | str:
    if value is None or value == "auto":  # models of format 1 have none
        return "auto"
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a number of nats or 'auto', not {value!r}.")
    return float(value)


def _check_class(name: str, value: object) -> None:
    if not isinstance(value, type):
        raise ValueError(f"{name} must be a class, such as ReplayBuffer, not {value!r}.")


def _copy_dict(name: str, value: Any) -> dict[str, object]:
    return dict(value or {})  # SB3 writes into these


class Configurable(OffPolicyAlgorithm):
    """An algorithm whose `setting`s are resolved and checked when it is built, loaded or assigned to."""

    settings: Settings
    _algorithm: ClassVar[str]  # whose defaults it takes
    _declared: ClassVar[dict[str, Setting]]
    _defaulted: dict[str, object]  # saved: the None or "auto" behind each attribute that holds a default
    _column: dict[str, object] | None = None  # saved: the defaults that the model was built with
    _replaced_defaults: dict[str, object] | None = None

    learning_rate: float | Schedule = setting(check_schedule)
    actor_learning_rate: float | Schedule | None = setting(check_schedule, optional=True)
    buffer_size: int = setting(check_integer, minimum=1)
    learning_starts: int = setting(check_integer, minimum=0)
    batch_size: int = setting(check_integer, minimum=1)
    gamma: float = setting(check_number, maximum=1)
    train_freq: TrainFreq = setting(_check_train_freq)  # type: ignore[assignment]
    gradient_steps: int = setting(check_integer, minimum=-1)
    replay_ratio: float | None = setting(check_number, optional=True)
    n_steps: int = setting(check_integer, minimum=1)
    action_noise: ActionNoise | None = setting()
    replay_buffer_class: type[ReplayBuffer] | None = setting(_check_class, optional=True)
    replay_buffer_kwargs: dict[str, Any] = setting(_copy_dict)
    optimize_memory_usage: bool = setting(check_flag)
    second_sample: str = setting(check_choice, choices=SECOND_SAMPLES)
    formulation: str = setting(check_choice, choices=("q", "v"))
    history: int = setting(check_integer, minimum=0)
    behavior: str = setting(check_choice, choices=("policy", "uniform"))
    exploration_eps: float | Schedule = setting(check_schedule, maximum=1)
    exploration_repeat: int = setting(check_integer, minimum=1)
    policy_kwargs: dict[str, Any] = setting(_copy_dict)
    seed: int | None = setting()
    device: th.device = setting(lambda _, device: get_device(device))

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        members = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
        cls._declared = {name: value for name, value in members.items() if isinstance(value, Setting)}

    @property
    def _kind(self) -> str:
        if issubclass(self.policy_class, TabularPolicy):
            return "table"
        return "box" if isinstance(self.flat_action_space, spaces.Box) else "network"

    @property
    def flat_action_space(self) -> spaces.Space:
        """The space of actions as a buffer or a log holds them: a Dict's or Tuple's parts side by side."""
        return flat_actions(self.action_space)

    def _check_settings(self) -> None:
        """Refuse combinations of settings. Each has passed its own check."""
        if self.behavior == "uniform" and self.exploration_eps not in (0, 1):
            raise ValueError("behavior='uniform' acts at random all the time. Leave exploration_eps out.")
        if self.replay_ratio is not None and self.settings.is_given("gradient_steps"):
            raise ValueError(
                "replay_ratio and gradient_steps both set the number of updates. Leave one of them at None."
            )
        for name in {"formulation", "history"}.intersection(self.policy_kwargs):
            raise ValueError(f"Pass {name} to the algorithm, not in policy_kwargs.")
        if self.history and (self._kind == "table" or self.formulation == "v"):
            raise ValueError("history needs a network and formulation='q'. Use MlpPolicy, or leave it out.")
        if self.history and self.second_sample not in ("auto", "same"):
            raise ValueError(
                f"second_sample={self.second_sample!r} gives a next state that has no history of its own. "
                "With history, the choices are 'auto' and 'same'."
            )
        if self.action_noise is not None:
            if not isinstance(self.action_space, spaces.Box):
                raise ValueError("action_noise needs Box actions. For discrete ones, use exploration_eps.")
            state = np.random.get_state()
            size, needed = np.size(deepcopy(self.action_noise)()), spaces.flatdim(self.action_space)
            np.random.set_state(state)
            if size not in (1, needed, needed * getattr(self.action_noise, "n_envs", 1)):
                raise ValueError(f"action_noise draws {size} numbers and an action has {needed}. Resize it.")

    def _apply_settings(self, changed: Collection[str]) -> None:
        """Bring a built model in line with the settings that have changed, or refuse them."""

    def _situation(self, given: dict[str, Any]) -> defaults.Situation:
        own_buffer = issubclass(given["replay_buffer_class"] or BFFReplayBuffer, BFFReplayBuffer)
        actions = self.flat_action_space
        spaces_ = self.observation_space, getattr(actions, "continuous", actions)
        return defaults.Situation(self._algorithm, self._kind, *spaces_, self.n_envs, own_buffer, given)

    def choose_defaults(self, situation: defaults.Situation) -> dict[str, Any]:
        """A new model's defaults, and the constants behind "auto". A subclass may change them."""
        return defaults.choose(situation)

    def _defaults_for(self, given: dict[str, object]) -> dict[str, object]:
        situation = self._situation(given)
        if self._column is None:
            self._column = deepcopy(self.choose_defaults(situation))
        return defaults.follow(self._column, situation) | (self._replaced_defaults or {})

    def _resolve(self, given: dict[str, object], previous: Settings | None = None) -> Settings:
        self._declared["replay_buffer_class"].checked(given["replay_buffer_class"])  # the defaults read it
        chosen, resolved = self._defaults_for(given), {}
        for name, value in given.items():
            if previous is not None and value is previous.given[name] and not is_open(value):
                resolved[name] = previous.resolved[name]
            else:
                use_default = value is None or (name in chosen and is_open(value) and self._takes_auto(name))
                resolved[name] = self._declared[name].checked(chosen.get(name) if use_default else value)
        return Settings(self._kind, given, chosen, resolved)

    def _takes_auto(self, name: str) -> bool:
        return self._declared[name].checked("auto") == "auto"

    def _adopt(self, settings: Settings) -> None:
        defaulted = {name: value for name, value in settings.given.items() if is_open(value)}
        self.__dict__.update(settings.resolved, settings=settings, _defaulted=defaulted)

    def _setup_settings(self) -> None:
        """Resolve what the constructor or `load` has left in the attributes."""
        given: dict[str, Any] = {name: self.__dict__.get(name) for name in self._declared}
        overrides, replaced = self.__dict__.pop("_overrides", ({}, ()))
        given |= {name: value for name, value in self._defaulted.items() if name not in replaced} | overrides
        given["device"] = get_device(given["device"])  # the saving machine's "auto" is not kept
        self._adopt(self._resolve(given))
        self._check_settings()

    def _assign(self, name: str, value: Any) -> None:
        if "settings" not in self.__dict__:  # not built yet
            self.__dict__[name] = value
            self.__dict__.get("_defaulted", {}).pop(name, None)
            return
        given = self.settings.given
        # Assigning one of the two leaves the other as it stands.
        if name in _PAIR and value is not None and given["replay_ratio"] is None:
            given = given | {each: self.settings.resolved[each] for each in _PAIR}
        self._change(given | {name: value}, name)

    def _change(self, given: dict[str, object], *assigned: str) -> None:
        before = self.settings
        after = self._resolve(given, before)
        changed = {name for name, value in after.resolved.items() if not _same(value, before.resolved[name])}
        # `lr_schedule` may have been replaced since, so the same rate must take effect again.
        changed |= {"learning_rate"}.intersection(assigned)
        self._adopt(after)
        try:
            self._check_settings()
            self._apply_settings(changed)
        except Exception:
            self._adopt(before)
            raise

    @contextmanager
    def _other_defaults(self, **values: Any) -> Iterator[None]:
        """For a while, these stand in for the defaults. What the user gave still wins."""
        previous = self._replaced_defaults
        try:
            self._replaced_defaults = (previous or {}) | values
            self._change(self.settings.given)
            yield
        finally:
            self._replaced_defaults = previous
            self._change(self.settings.given)

    @classmethod
    def _load_arguments(cls, kwargs: dict[str, object], replaced: Collection[str]) -> dict[str, Any]:
        """`load`'s keyword arguments, with the settings held back: SB3 would mix them with the saved ones."""
        overrides = {
            name: kwargs[name] for name in kwargs if name in cls._declared and name != "policy_kwargs"
        }
        others = {name: value for name, value in kwargs.items() if name not in overrides}
        return others | {"_overrides": (overrides, list(replaced))}

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "settings", "_replaced_defaults"]


def _same(first: object, second: object) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # arrays inside
        return False
