"""Have the Zoo write a run's files whole, and in a form that `enjoy` can read back."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle
import yaml
from rl_zoo3 import callbacks as zoo_callbacks
from stable_baselines3.common import callbacks

from sb3_vac import callbacks as own_callbacks
from sb3_vac.zoo.configs import RUN_KEYS
from sb3_vac.zoo.normalization import BEST_STATISTICS


@contextmanager
def swapped(owner: object, **values: object) -> Iterator[None]:
    """For a while, `owner` has these attributes. The Zoo's and SB3's methods take them no other way."""
    before = {name: getattr(owner, name) for name in values}
    vars(owner).update(values)
    try:
        yield
    finally:
        vars(owner).update(before)


@contextmanager
def staged(folder: str | Path) -> Iterator[str]:
    """Yield an empty folder for code that writes in place. If it succeeds, its files move into `folder`."""
    with TemporaryDirectory(dir=folder, prefix=".partial") as stage:
        yield stage
        for file in sorted(filter(Path.is_file, Path(stage).rglob("*"))):
            file.replace(Path(folder, file.relative_to(stage)))


class EvalCallback(own_callbacks.EvalCallback):
    """Saves the best model with its statistics."""

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return super()._on_step()
        best, normalizer = self.best_mean_reward, self.model.get_vec_normalize_env()
        with ExitStack() as stack:
            during = {}
            if self.best_model_save_path is not None:
                during["best_model_save_path"] = stack.enter_context(staged(self.best_model_save_path))
            if self.log_path is not None:
                log = Path(self.log_path)
                during["log_path"] = str(Path(stack.enter_context(staged(log.parent)), log.name))
            stack.enter_context(swapped(self, **during))
            goes_on = super()._on_step()
            if normalizer is not None and self.best_model_save_path and self.best_mean_reward > best:
                normalizer.save(str(Path(self.best_model_save_path, BEST_STATISTICS)))
        return goes_on


class TrialEvalCallback(zoo_callbacks.TrialEvalCallback, EvalCallback):
    """Notes the episodes' length on the trial. A high return may come from ending a costly episode early."""

    def _log_success_callback(self, locals_: dict[str, Any], globals_: dict[str, object]) -> None:
        self._lengths: list[int] = locals_["episode_lengths"]
        super()._log_success_callback(locals_, globals_)

    def _on_step(self) -> bool:
        self._lengths = []
        goes_on = super()._on_step()
        if self._lengths:
            self.trial.set_user_attr("episode_length", sum(self._lengths) / len(self._lengths))
        return goes_on


class CheckpointCallback(callbacks.CheckpointCallback):
    """Saves each checkpoint with its statistics."""

    def _on_step(self) -> bool:
        if self.n_calls % self.save_freq:
            return True
        with staged(self.save_path) as stage, swapped(self, save_path=stage, save_vecnormalize=True):
            return super()._on_step()


class SaveVecNormalizeCallback(zoo_callbacks.SaveVecNormalizeCallback):
    def _on_step(self) -> bool:
        with staged(self.save_path) as stage, swapped(self, save_path=stage):
            return super()._on_step()


def loadable(settings: Mapping[str, object]) -> dict[str, object]:
    """The settings, in a form that another process can load from YAML, which a lambda is not.

    `enjoy` builds its env from them, so what describes the env is pickled. The rest is only a record.
    """
    result = dict(settings)
    for key, value in settings.items():
        # `enjoy` searches the name of the buffer's class.
        if not _loads_from_yaml(value) or (key == "replay_buffer_class" and not isinstance(value, str)):
            result[key] = _Pickled(value) if key in RUN_KEYS else repr(value)
    return result


def _loads_from_yaml(value: object) -> bool:
    try:
        text = yaml.dump(value)
        yaml.load(text, yaml.UnsafeLoader)
    except Exception:  # an object's own way of being pickled can raise anything
        return False
    return ":__main__." not in text


class _Pickled:
    def __init__(self, value: object) -> None:
        self._bytes = cloudpickle.dumps(value)

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (self._bytes,)
