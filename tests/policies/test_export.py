import json
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from numpy.testing import assert_allclose
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_vac import VAC
from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.inputs.spaces import map_observations

FAR_BOX = spaces.Box(990, 1010, (3,), np.float64)
IMAGE = spaces.Box(0, 255, (1, 36, 36), np.uint8)
CHOICES = spaces.MultiDiscrete([2, 3], start=[5, -1])
# Between them, every kind of policy, observation and action.
MODELS = {
    "box": ("MlpPolicy", FAR_BOX, spaces.Box(np.float32([[-1, 0]]), np.float32([[3, 100]]))),
    "table": ("TabularPolicy", spaces.Tuple([spaces.Discrete(4, start=2), spaces.Discrete(3)]), CHOICES),
    "lookup": ("MlpPolicy", spaces.Discrete(2000, start=-5), spaces.MultiBinary(3)),
    "dict": (
        "MultiInputPolicy",
        spaces.Dict(
            seen=IMAGE, arm=spaces.Dict(at=spaces.Box(-1, 1, ()), on=spaces.MultiBinary(2)), cell=CHOICES
        ),
        spaces.Discrete(4, start=-2),
    ),
}


def scrambled(model):
    """Random weights and observation statistics, so that the actions vary."""
    th.manual_seed(0)
    for weight in model.policy.actor.parameters():
        th.nn.init.normal_(weight, std=0.3 if weight.ndim == 2 else 0.01)
    if model.policy.normalizer is not None:
        model.policy.normalizer.update(sample(model.observation_space, 50))
    return model


def sample(space, count):
    batched = gym.vector.utils.batch_space(space, count)
    batched.seed(count)
    return batched.sample()


def runner(path):
    """The exported file as a function of arrays, and its metadata."""
    if path.suffix == ".pt2":
        extra = {"sb3_vac": ""}
        program = th.export.load(path, extra_files=extra).module()
        return lambda *inputs: program(
            *(map_observations(th.as_tensor, x) for x in inputs)
        ).numpy(), json.loads(extra["sb3_vac"])
    session = pytest.importorskip("onnxruntime").InferenceSession(path)

    def run(observations, *masks):
        parts = observations.items() if isinstance(observations, dict) else [(None, observations)]
        inputs = {"observations" if key is None else f"observations/{key}": part for key, part in parts}
        return session.run(["actions"], inputs | dict(zip(["action_masks"], masks, strict=False)))[0]

    return run, json.loads(session.get_modelmeta().custom_metadata_map["sb3_vac"])


# ONNX is made from the torch program, so it tests both.
@pytest.mark.parametrize("file", [*(f"{name}.onnx" for name in MODELS), "table.pt2"])
def test_an_export_acts_as_predict_does(tmp_path, file):
    path = tmp_path / file
    name = path.stem
    if path.suffix == ".onnx":
        pytest.importorskip("onnxscript")
    model = scrambled(VAC.from_spaces(*MODELS[name], buffer_size=10, seed=0))
    masked = name in ("table", "dict")
    model.export(path, action_masks=masked)
    run, _ = runner(path)
    for count in (1, 40):
        observations, masks = sample(model.observation_space, count), []
        if masked:
            masks = [np.random.default_rng(0).random((count, model.policy.actions.width)) < 0.6]
            masks[0][:, model.policy.actions.offsets[:-1]] = True
        expected = model.predict(observations, None, None, True, *masks)[0]
        actions = run(observations, *masks)
        assert (actions.shape, actions.dtype) == (expected.shape, expected.dtype)
        assert_allclose(actions, expected, atol=2e-3)
    assert len(np.unique(expected, axis=0)) > 1
    assert list(tmp_path.iterdir()) == [path]
    assert os.path.dirname(th.__file__).encode() not in path.read_bytes()


def test_vec_normalize_is_inside(tmp_path):
    path = tmp_path / "policy.pt2"
    env = VecNormalize(DummyVecEnv([lambda: SpacesOnlyEnv(FAR_BOX, CHOICES)]), clip_obs=1.0)
    raw = sample(FAR_BOX, 40)
    env.obs_rms.update(raw)
    model = scrambled(VAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"normalize_observations": False}))
    model.export(path)
    expected = model.predict(env.normalize_obs(raw), deterministic=True)[0]
    assert_allclose(runner(path)[0](raw), expected)
    assert (expected != model.predict(raw, deterministic=True)[0]).any()


def test_a_torch_program_runs_without_this_package(tmp_path):
    model = scrambled(VAC.from_spaces("MlpPolicy", FAR_BOX, spaces.Discrete(9), buffer_size=10, seed=0))
    model.export(tmp_path / "policy.pt2")
    observations = sample(FAR_BOX, 5)
    code = (
        "import sys; sys.modules.update(sb3_vac=None, stable_baselines3=None, gymnasium=None); import torch;"
        f"print(torch.export.load('policy.pt2').module()(torch.tensor({observations.tolist()}).double()).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == model.predict(observations, deterministic=True)[0].tolist()


def test_a_refused_export_spares_the_old_file(tmp_path, monkeypatch):
    model, path = VAC.from_spaces(*MODELS["box"], buffer_size=10), tmp_path / "policy.onnx"
    path.write_text("old")
    with pytest.raises(ValueError, match=r"must end in \.onnx"):
        model.export(tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="discrete action space"):
        model.export(tmp_path / "policy.pt2", action_masks=True)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ImportError, match="needs the onnx extra"):
        model.export(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
