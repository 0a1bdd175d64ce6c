"""Files saved in format 1 open whole and go on learning."""

import base64
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

from sb3_vac import VAC
from tests.fixtures.write_fixtures import MODELS, SETTINGS, STEPS
from tests.helpers import assert_same_state, assert_trains, both_backends, learned

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_1"
# SB3 only warns about a setting that it cannot unpickle.
pytestmark = pytest.mark.filterwarnings("error:Could not deserialize")
every_model = pytest.mark.parametrize("name", MODELS)


def expected_arrays(name):
    """What the model had learned, the buffer's arrays, and the actions for the buffer's observations."""
    with np.load(FOLDER / f"{name}_expected.npz") as file:
        arrays = dict(file)
    state = {key.removeprefix("learned/"): arrays.pop(key) for key in list(arrays) if "learned/" in key}
    return state, arrays, arrays.pop("predictions")


def assert_predicts(agent, name):
    _, arrays, predictions = expected_arrays(name)
    states = arrays["observations"].reshape(-1, *agent.observation_space.shape)
    np.testing.assert_allclose(agent.predict(states, deterministic=True)[0], predictions, atol=1e-5)


@every_model
def test_a_model_opens_whole(name):
    model = VAC.load(FOLDER / f"{name}_model.zip", device="cpu")
    assert {setting: getattr(model, setting) for setting in SETTINGS} == SETTINGS
    assert (model.second_sample, model.num_timesteps) == (MODELS[name][2], STEPS)
    assert_same_state(expected_arrays(name)[0], learned(model))
    assert_predicts(model, name)


@every_model
def test_a_policy_opens_whole(name):
    policy = VAC.policy_aliases[MODELS[name][0]].load(FOLDER / f"{name}_policy.pth", device="cpu")
    state = {key: value for key, value in expected_arrays(name)[0].items() if "/" not in key}
    assert_same_state(state, {key: value.numpy() for key, value in policy.state_dict().items()})
    assert_predicts(policy, name)


@every_model
@both_backends
def test_a_model_goes_on_learning_from_its_buffer(name, backend):
    model = VAC.load(FOLDER / f"{name}_model.zip", MODELS[name][1](), device="cpu", backend=backend)
    model.load_replay_buffer(FOLDER / f"{name}_buffer.pkl")
    buffer, (_, arrays, _) = model.replay_buffer, expected_arrays(name)
    assert (buffer.full, buffer.pos) == (True, STEPS % SETTINGS["buffer_size"])
    np.testing.assert_array_equal(buffer.continues(), arrays.pop("continues"))
    for field, expected in arrays.items():
        np.testing.assert_array_equal(getattr(buffer, field), expected)
    assert_trains(model, lambda: model.learn(8, reset_num_timesteps=False))
    assert model.num_timesteps == STEPS + 8


def contents(path):
    if not zipfile.is_zipfile(path):
        return [path.read_bytes()]
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    settings = json.loads(members.pop("data", "{}"))
    pickles = [entry.pop(":serialized:", "") for entry in settings.values() if isinstance(entry, dict)]
    return [*members.values(), json.dumps(settings).encode(), *map(base64.b64decode, pickles)]


def test_the_files_hold_no_path_and_no_pickled_code():
    """A function that is pickled by value would bring its file's path, and tie the file to one Python."""
    paths = sorted(FOLDER.iterdir())
    assert len(paths) == 4 * len(MODELS)
    for path in paths:
        for blob in contents(path):
            assert not re.search(rb"(/[a-z][\w.-]{2,}){2,}/|\.py\b|_make_function|tests\.", blob), path.name
