"""Put our algorithms into the Zoo's tables, and hook the places where the Zoo has no table."""

from collections import ChainMap
from functools import cache, partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import optuna
from rl_zoo3 import ALGOS, exp_manager
from rl_zoo3.callbacks import TrialEvalCallback
from rl_zoo3.exp_manager import ExperimentManager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER
from stable_baselines3.common.callbacks import EvalCallback

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.zoo import search
from sb3_vac.zoo.configs import OWN_ALGOS
from sb3_vac.zoo.hyperparams import StoreTyped, read_hyperparameters
from sb3_vac.zoo.masks import acting_in


class PaperVAC:
    """Stands in the Zoo's table for `VAC.paper`. What it builds and loads is a plain VAC."""

    __wrapped__ = VAC  # whose signature a config is checked against
    load = VAC.load

    def __new__(cls, policy: Any, env: Any, **kwargs: Any) -> Any:
        return VAC.paper(policy, env, **kwargs)


@cache
def register_algorithms() -> None:
    algorithms: dict[str, Any] = {"vac": VAC, "vac_paper": PaperVAC, "discrete_sac": DiscreteSAC, "npg": NPG}
    ALGOS.update(algorithms)
    HYPERPARAMS_SAMPLER.update({name: partial(search.sample, name) for name in algorithms})
    HYPERPARAMS_CONVERTER.update(dict.fromkeys(algorithms, search.convert))
    _hook_manager()
    _hook_enjoy(algorithms)
    for script in ("train", "enjoy"):
        vars(import_module(f"rl_zoo3.{script}"))["StoreDict"] = StoreTyped


class _KeepsToMasks(EvalCallback):
    """Evaluates with the masks of its own env."""

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return super()._on_step()
        model, self.model = self.model, acting_in(self.model, self.eval_env)
        try:
            return super()._on_step()
        finally:
            self.model = model


class _TrialKeepsToMasks(TrialEvalCallback, _KeepsToMasks):
    pass


def _hook_enjoy(algorithms: dict[str, Any]) -> None:
    """`enjoy` passes no masks, and shrinks the replay buffer only for a fixed list of names."""
    script = vars(import_module("rl_zoo3.enjoy"))
    zoo_create_env = script["create_test_env"]
    envs: list[Any] = []

    def create_env(*args: Any, **kwargs: Any) -> Any:
        envs[:] = [zoo_create_env(*args, **kwargs)]
        return envs[0]

    def load(cls: Any, *args: Any, **kwargs: Any) -> Any:
        return acting_in(cls.load(*args, buffer_size=1, **kwargs), envs.pop())

    script["create_test_env"] = create_env  # which the script calls just before it loads the model
    loaders = {name: SimpleNamespace(load=partial(load, cls)) for name, cls in algorithms.items()}
    script["ALGOS"] = ChainMap[str, Any](loaders, ALGOS)


def _hook_manager() -> None:
    """Patch the class in place, since a user's script may have imported or subclassed it already."""
    zoo_read, zoo_objective = ExperimentManager.read_hyperparameters, ExperimentManager.objective

    def read(self: ExperimentManager) -> tuple[dict[str, Any], dict[str, Any]]:
        return read_hyperparameters(self) if self.algo in OWN_ALGOS else zoo_read(self)

    def objective(self: ExperimentManager, trial: optuna.Trial) -> float:
        if self.algo in OWN_ALGOS:
            search.describe_run(trial, self._hyperparams, given=self.custom_hyperparams or {})
        return zoo_objective(self, trial)

    ExperimentManager.read_hyperparameters = read  # type: ignore[method-assign]
    ExperimentManager.objective = objective  # type: ignore[method-assign]
    vars(exp_manager).update(EvalCallback=_KeepsToMasks, TrialEvalCallback=_TrialKeepsToMasks)
