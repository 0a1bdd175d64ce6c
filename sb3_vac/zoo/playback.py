"""What we change in the Zoo's `enjoy`: a model's own statistics, action masks, and no replay buffer."""

from collections import ChainMap
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

from rl_zoo3 import ALGOS
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac.common.masks import MaskedModel, MaskTracker
from sb3_vac.zoo.configs import OWN_ALGOS
from sb3_vac.zoo.hyperparams import model_class
from sb3_vac.zoo.normalization import load_statistics, normalize_and_stack, statistics_of


class Playback:
    """Stands in for three things that the script calls in turn: to find a model, make its env and load it."""

    def __init__(self, script: ModuleType) -> None:
        self._zoo_find, self._zoo_create = script.get_model_path, script.create_test_env
        loaders = {name: SimpleNamespace(load=partial(self.load, ALGOS[name])) for name in OWN_ALGOS}
        algorithms = ChainMap[str, Any](loaders, ALGOS)
        vars(script).update(get_model_path=self.find, create_test_env=self.create_env, ALGOS=algorithms)

    def find(self, exp_id: int, folder: str, algo: str, env_name: str, *args: Any) -> tuple[str, str, str]:
        found = self._zoo_find(exp_id, folder, algo, env_name, *args)
        self._algo, self._statistics = algo, statistics_of(found[1], env_name)
        return found

    def create_env(self, env_id: str, stats_path: str | None, hyperparams: dict, **kwargs: Any) -> VecEnv:
        normalize = None
        if hyperparams.get("normalize"):
            if self._statistics is None:
                raise ValueError(f"The run used VecNormalize, and {stats_path} holds no vecnormalize.pkl.")
            print(f"Loading running averages from {self._statistics}")
            normalize = partial(load_statistics, self._statistics, training=False)
        env = self._zoo_create(env_id, stats_path=None, hyperparams=hyperparams, **kwargs)
        self._env = MaskTracker(
            normalize_and_stack(env, model_class(self._algo), normalize, hyperparams.get("frame_stack"))
        )
        return self._env

    def load(self, algorithm: Any, *args: Any, **kwargs: Any) -> Any:
        """The Zoo shrinks the buffer only for a fixed list of names."""
        return MaskedModel(algorithm.load(*args, buffer_size=1, **kwargs), vars(self).pop("_env"))
