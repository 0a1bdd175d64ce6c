"""Run the Zoo's scripts as `sb3-vac` subcommands: our defaults, and errors without a traceback."""

import argparse
import os
import shutil
import sys
import warnings
from contextlib import nullcontext
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rl_zoo3 import ALGOS, exp_manager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.common.masks import MaskReader, takes_masks
from sb3_vac.inputs.checks import missing_extra
from sb3_vac.zoo import saving, search, video
from sb3_vac.zoo.configs import ConfigError, Entry, Hyperparams
from sb3_vac.zoo.hyperparams import StoreTyped, model_class, read_hyperparameters
from sb3_vac.zoo.manager import Manager
from sb3_vac.zoo.saving import swapped
from sb3_vac.zoo.video import Playback

if TYPE_CHECKING:
    from sb3_vac.policies.base import VACPolicy

# command: (the Zoo's script, flags placed before the user's, which therefore override them)
_SCRIPTS = {
    "train": ("train", ["--algo", "vac"]),
    "tune": ("train", ["--algo", "vac", "--optimize-hyperparameters"]),
    "enjoy": ("enjoy", ["--algo", "vac", "--folder", "logs"]),
}


class PaperVAC:
    """Stands in the Zoo's table for `VAC.paper`. What it builds and loads is a plain VAC."""

    model_class = VAC
    load = VAC.load

    def __new__(cls, policy: "str | type[VACPolicy]", env: GymEnv, **kwargs: object) -> Any:
        return VAC.paper(policy, env, **kwargs)


@cache
def register_algorithms() -> None:
    algorithms: dict[str, Any] = {"vac": VAC, "vac_paper": PaperVAC, "discrete_sac": DiscreteSAC, "npg": NPG}
    ALGOS.update(algorithms)
    HYPERPARAMS_SAMPLER.update({name: partial(search.sample, name) for name in algorithms})
    HYPERPARAMS_CONVERTER.update(dict.fromkeys(algorithms, search.convert))
    vars(import_module("rl_zoo3.train"))["ExperimentManager"] = Manager
    for name in ("EvalCallback", "TrialEvalCallback", "CheckpointCallback", "SaveVecNormalizeCallback"):
        setattr(exp_manager, name, getattr(saving, name))
    Playback(import_module("rl_zoo3.enjoy"))
    for script in ("train", "enjoy"):
        vars(import_module(f"rl_zoo3.{script}"))["StoreDict"] = StoreTyped


class _CommandManager(Manager):
    """Reads every algorithm's config as typed, fails early, and leaves no empty run behind."""

    config_entry: Entry | None = None

    def read_hyperparameters(self) -> tuple[Hyperparams, Hyperparams]:
        return read_hyperparameters(self)

    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        env = super().create_envs(n_envs, eval_env, no_log)
        if MaskReader(env).has_method and not takes_masks(model_class(self.algo)):
            warnings.warn(
                f"{self.algo} cannot use the env's action_masks(), so it will take masked actions. "
                "vac, discrete_sac and npg keep to the masks.",
                stacklevel=1,
            )
        return env

    def setup_experiment(self) -> Any:
        folder = Path(self.save_path)
        is_ours = not folder.exists()
        try:
            result = super().setup_experiment()
            if result is None:
                self._check_search()
            return result
        except (ValueError, TypeError) as error:
            entry = None if isinstance(error, ConfigError) else self.config_entry
            if entry and (place := entry.blame(str(error))):
                raise ConfigError(f"{error}{place}") from error
            raise
        finally:
            # `enjoy` would take the folder of a search, or of a run that never started, for the latest run.
            if is_ours and not Path(self.params_path, "config.yml").exists():
                shutil.rmtree(folder, ignore_errors=True)

    def _check_search(self) -> None:
        if find_spec("pandas") is None:
            raise ImportError(missing_extra("zoo", "The tuning report, which is written with pandas,"))
        env = self.create_envs(1, no_log=True)
        try:
            ALGOS[self.algo](env=env, device=self.device, **self._hyperparams)
        finally:
            env.close()


def run(command: str, argv: list[str]) -> int:
    register_algorithms()
    name, defaults = _SCRIPTS[command]
    script = import_module(f"rl_zoo3.{name}")
    try:
        with (
            # As under `python train.py`, modules beside the user can be named in flags and configs.
            swapped(sys, argv=[f"sb3-vac {command}", *defaults, *argv], path=[*sys.path, os.getcwd()]),
            swapped(script, ExperimentManager=_CommandManager),
            video.recording(script) if command == "enjoy" else nullcontext(),
        ):
            getattr(script, name)()
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if _verbosity(argv) >= 2:
            raise
        is_worded = isinstance(error, ValueError | AssertionError | OSError | ImportError) and str(error)
        message = str(error) if is_worded else f"{type(error).__name__}: {error}"
        print(f"sb3-vac {command}: error: {message}\n(--verbose 2 shows where it arose.)", file=sys.stderr)
        return 1
    return 0


def _verbosity(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--verbose", type=int, default=1)
    return parser.parse_known_args(argv)[0].verbose
