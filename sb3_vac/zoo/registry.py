"""Put our algorithms into the Zoo's tables, and our classes where its scripts look for theirs."""

from functools import cache, partial
from importlib import import_module
from typing import Any

from rl_zoo3 import ALGOS, exp_manager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.zoo import saving, search
from sb3_vac.zoo.hyperparams import StoreTyped
from sb3_vac.zoo.manager import Manager
from sb3_vac.zoo.playback import Playback


class PaperVAC:
    """Stands in the Zoo's table for `VAC.paper`. What it builds and loads is a plain VAC."""

    model_class = VAC
    load = VAC.load

    def __new__(cls, policy: Any, env: Any, **kwargs: Any) -> Any:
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
