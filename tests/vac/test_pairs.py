"""Every pair of features together: each case learns, learns from a log, is saved, and acts as before."""

from itertools import combinations, product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac import VAC, evaluate_policy
from sb3_vac.offline import estimate_value
from tests.helpers import CHOICES, STATES, TORQUES, VECTOR, RandomEnv, assert_trains, small_settings

FEATURES = {
    "observations": {
        "box": VECTOR,
        "states": STATES,
        "dict": spaces.Dict(a=VECTOR, b=STATES),
        "tuple": spaces.Tuple((STATES, VECTOR)),
    },
    "actions": {
        "discrete": CHOICES,
        "joint": spaces.MultiDiscrete([2, 3]),
        "box": TORQUES,
        "mixed": spaces.Dict(gear=CHOICES, torque=TORQUES),
    },
    "masks": ("none", "method", "info"),
    "history": (0, 2),
    "envs": (1, 3),
    "normalize": ("none", "rewards", "all"),
    "backend": ("auto", "autograd"),
}


def is_possible(case):
    if case["masks"] != "none" and case["actions"] == "box":
        return False
    if case["normalize"] != "none" and case["observations"] == "tuple":
        return False
    return case["normalize"] != "all" or (case["observations"] == "box" and not case["history"])


def covering_cases():
    """Greedily, until each possible pair of values has occurred."""
    cases = [dict(zip(FEATURES, values, strict=True)) for values in product(*FEATURES.values())]
    pairs = [(case, set(combinations(case.items(), 2))) for case in cases if is_possible(case)]
    missing = set().union(*(own for _, own in pairs))
    while missing:
        case, own = max(pairs, key=lambda each: len(each[1] & missing))
        missing -= own
        yield pytest.param(case, id="-".join(map(str, case.values())))


class NeverFirst(gym.Wrapper):
    """Forbids the first choice of the first discrete dimension."""

    def __init__(self, env, width, in_info):
        super().__init__(env)
        self.mask, self.in_info = np.arange(width) > 0, in_info
        if not in_info:
            self.action_masks = lambda: self.mask

    def reset(self, **options):
        return self.env.reset(**options)[0], {"action_mask": self.mask} if self.in_info else {}

    def step(self, action):
        assert np.ravel(action["gear"] if isinstance(action, dict) else action)[0] != 0
        return *self.env.step(action)[:4], {"action_mask": self.mask} if self.in_info else {}


@pytest.mark.filterwarnings("ignore:While it is fine-tuned", "ignore:The estimate is worthless")
@pytest.mark.parametrize("case", list(covering_cases()))
def test_the_features_work_together(case, tmp_path):
    def make_one():
        env = RandomEnv(FEATURES["observations"][case["observations"]], FEATURES["actions"][case["actions"]])
        width = 5 if case["actions"] == "joint" else 3
        return env if case["masks"] == "none" else NeverFirst(env, width, case["masks"] == "info")

    env = make_vec_env(make_one, case["envs"], seed=0)
    if case["normalize"] != "none":
        env = VecNormalize(env, norm_obs=case["normalize"] == "all")
    model = VAC("MlpPolicy", env, **small_settings(history=case["history"], backend=case["backend"]))
    assert_trains(model, lambda: model.learn(60))
    if not case["history"]:
        assert np.isfinite(estimate_value(model, model.replay_buffer).logged)
    assert_trains(model, lambda: model.learn_offline(model.replay_buffer, 4, conservatism=0.1))
    model.save(tmp_path / "model")
    model.export(tmp_path / "policy.h")
    loaded, returns = VAC.load(tmp_path / "model", env), []
    for each in (model, loaded):
        env.training = False
        env.seed(1)
        returns.append(evaluate_policy(each, env, 3)[0])
    assert returns[0] == returns[1]
    assert_trains(loaded, lambda: loaded.learn(36), ["critic"])
