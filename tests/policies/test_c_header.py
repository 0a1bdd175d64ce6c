import ctypes
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

from sb3_vac import VAC
from sb3_vac.inputs.spaces.actions import action_rows
from sb3_vac.offline import read_log

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
BOX, STEERING = spaces.Box(90, 110, (3,)), spaces.Box(np.float32([-2, 5]), np.float32([2, 6]))
PARTS = spaces.Dict(gear=spaces.Discrete(3, start=1), level=BOX)
CASES = {
    "box": (BOX, STEERING, {}),
    "discrete": (PARTS, spaces.Discrete(4, start=-1), {"policy_kwargs": {"activation_fn": nn.GELU}}),
    "joint": (BOX, spaces.MultiDiscrete([2, 3]), {}),
    "factored": (
        spaces.Discrete(9),
        spaces.MultiDiscrete([2, 3]),
        {"policy_kwargs": {"joint_actions": False}},
    ),
    "mixed": (BOX, spaces.Dict(a=STEERING, b=spaces.Discrete(3)), {"history": 1}),
    "history": (PARTS, spaces.Discrete(3), {"history": 3}),
    "box history": (BOX, STEERING, {"history": 2}),
    "table": (spaces.MultiDiscrete([3, 4]), spaces.Discrete(3), {"policy": "TabularPolicy"}),
}


class Noise(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space
        observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return (
            self.observation_space.sample(),
            self.np_random.normal(),
            self.np_random.random() < 0.1,
            False,
            {},
        )


def compiled(model, folder, masked=False):
    """A function from an observation, and a mask, to the header's action."""
    model.export(folder / "my-policy.h", action_masks=masked)
    more = ", mask" * masked + ", &state" * bool(model.history)
    (folder / "main.c").write_text(
        '#include "my-policy.h"\n'
        + "static my_policy_state state;\n" * bool(model.history)
        + "void act(float *obs, float *action, unsigned char *mask) {\n"
        + f"(void)mask; my_policy_act(obs, action{more}); }}\n"
    )
    flags = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Wshadow -Werror -O1 -shared -fPIC"
    subprocess.run(["cc", *flags.split(), "main.c", "-o", "policy.so", "-lm"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "policy.so"))

    def act(observation, mask=(1,)):
        parts = observation.values() if isinstance(observation, dict) else [observation]
        flat, action = (
            np.hstack([np.ravel(part) for part in parts]).astype(np.float32),
            np.zeros(8, np.float32),
        )
        allowed = np.array(mask, np.uint8)
        library.act(flat.ctypes, action.ctypes, allowed.ctypes)
        return action[: int(np.prod(model.flat_action_space.shape))]

    return act


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_header_acts_as_predict_does(name, masked, tmp_path):
    observations, actions, settings = CASES[name]
    settings = {"policy": "MlpPolicy", "learning_starts": 50, "seed": 0, "buffer_size": 500} | settings
    model = VAC(env=Noise(observations, actions), **settings).learn(130)
    if masked and not model.policy.actions.mask_width:
        with pytest.raises(ValueError, match="discrete"):
            model.export(tmp_path / "policy.h", action_masks=True)
        return
    for weight in model.policy.actor.parameters():  # so that the actions depend on the observation
        weight.data[:] = th.randn_like(weight) if weight.ndim > 1 else weight
    if name != "table":
        model.policy.actor.layers[0].weight.data[:, -1] = 0.1  # the constant input's
    act, state, rng, seen = compiled(model, tmp_path, masked), None, np.random.default_rng(0), set()
    for _ in range(40):
        observation, mask = observations.sample(), None
        if masked:
            mask = np.arange(model.policy.actions.mask_width) != rng.integers(model.policy.actions.mask_width)
        expected, state = model.predict(observation, state, deterministic=True, action_masks=mask)
        expected = np.ravel(action_rows([expected], model.flat_action_space) if name == "mixed" else expected)
        np.testing.assert_allclose(act(observation, (1,) if mask is None else mask), expected, atol=2e-4)
        seen.add(tuple(expected))
    assert len(seen) > 1


def test_the_statistics_of_vec_normalize_are_inside(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: Noise(BOX, STEERING)]))
    VAC("MlpPolicy", env, learning_starts=50, seed=0).learn(100).save(tmp_path / "model")
    model = VAC.load(tmp_path / "model")
    act = compiled(model, tmp_path)
    for observation in (BOX.sample() for _ in range(10)):
        expected = model.predict(env.normalize_obs(observation), deterministic=True)[0]
        np.testing.assert_allclose(act(observation), expected, atol=2e-4)


def test_a_tables_words_stay_text_and_its_blanks_are_filled(tmp_path):
    rng, name = np.random.default_rng(0), "obs_*/ #error ??/\né"
    frame = pd.DataFrame({name: rng.normal(size=200), "action": rng.normal(size=200), "reward": 1.0})
    frame.loc[::7, name] = np.nan
    log = read_log(frame, observations=[name], episode_id=False, verbose=False)
    model = VAC.from_log("MlpPolicy", log, seed=0).learn_offline(log, 30, conservatism=0)
    blank = np.float32([np.nan, 0])
    np.testing.assert_allclose(
        compiled(model, tmp_path)(blank), model.predict(blank, deterministic=True)[0], atol=2e-4
    )


def test_a_cnn_is_refused_in_words(tmp_path):
    model = VAC.from_spaces(
        "CnnPolicy", spaces.Box(0, 255, (1, 36, 36), np.uint8), spaces.Discrete(2), buffer_size=1
    )
    with pytest.raises(ValueError, match=r"NatureCNN.*\.onnx"):
        model.export(tmp_path / "policy.h")
    assert not list(tmp_path.iterdir())
