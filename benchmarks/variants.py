"""The learners that the benchmarks set beside VAC's defaults. Each takes a maker of envs and a task's settings."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac import VAC
from sb3_vac.objective import WEIGHTINGS

Maker = Callable[[], gym.Env]


def vac(algo: type[VAC] = VAC, **changes: Any) -> Callable[[Maker, dict[str, Any]], VAC]:
    """The defaults with some changes: to arguments, or to the constants of `model.settings.defaults`."""

    def build(env: Maker, settings: dict[str, Any]) -> VAC:
        settings = settings | changes
        constants = settings.pop("constants", None)
        model = algo(env=env(), **settings)
        model._replaced_defaults = constants
        model._change(model.settings.given)
        return model

    return build


class Unweighted(VAC):
    """Every state counts alike in the actor's loss."""

    def _coefficients(self, beta: float, ent_coef: float) -> Any:
        return super()._coefficients(beta, ent_coef)._replace(mode=WEIGHTINGS.index("unweighted"))


VARIANTS: dict[str, Callable[[Maker, dict[str, Any]], Any]] = {
    "defaults": vac(),
    "unweighted": vac(Unweighted),
}
