"""Files saved in each format open whole and go on learning."""

import base64
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.save_util import load_from_pkl

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.settings import resolving
from tests.fixtures import write_more_fixtures as more
from tests.fixtures.write_fixtures import MODELS, SETTINGS, STEPS
from tests.helpers import MaskedEnv, assert_same_state, assert_trains, both_backends, learned

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_1"
MORE, SECOND = FOLDER.with_name("format_1_more"), FOLDER.with_name("format_2")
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


def algorithm_of(name):
    return {"vac": VAC, "sac": DiscreteSAC, "npg": NPG}[name[:3]]


def assert_as_written(name, policy, state, folder=MORE):
    """Compare with what `write_more_fixtures` noted. Returns the saved buffer and the noted keys."""
    buffer = load_from_pkl(folder / f"{name}_buffer.pkl")
    with np.load(folder / f"{name}_expected.npz") as expected:
        np.testing.assert_array_equal(buffer.rewards, expected["rewards"])
        found = policy.predict(more.stored_states(buffer), deterministic=True)[0]
        np.testing.assert_allclose(found, expected["predictions"], atol=1e-5)
        for key, value in state.items():
            assert value.sum(dtype=np.float64) == pytest.approx(expected[f"sum/{key}"]), key
        return buffer, {key.removeprefix("sum/") for key in expected if key.startswith("sum/")}


@pytest.fixture
def other_defaults(monkeypatch):
    """As if a later release had changed every default."""
    choose = resolving.GENERATIONS[2]
    changed = {"learning_rate": 0.123, "learning_starts": 7, "batch_size": 9, "bootstrap_grad_weight": 0.9}
    changed |= {
        "train_freq": 3,
        "n_steps": 2,
        "tau": 0.5,
        "policy_defaults": {"net_arch": [3], "n_critics": 2},
    }
    monkeypatch.setitem(resolving.GENERATIONS, 2, lambda situation: choose(situation) | changed)


@pytest.mark.parametrize("name", [name for name in more.MODELS if name != "vac_cnn"])
def test_a_model_keeps_its_settings_when_defaults_change_and_it_is_saved_again(
    name, other_defaults, tmp_path
):
    algorithm, settings = algorithm_of(name), json.loads((MORE / "settings.json").read_text())[name]
    model = algorithm.load(MORE / f"{name}_model.zip", device="cpu")
    model.save(tmp_path / "model")
    again = algorithm.load(tmp_path / "model", more.MODELS[name][2](), device="cpu")
    for each in (model, again):
        assert {key: value for key, value in more.settings_of(each).items() if key in settings} == settings
        assert assert_as_written(name, each.policy, learned(each))[1] == learned(each).keys()
    again.load_replay_buffer(MORE / f"{name}_buffer.pkl")
    assert_trains(again, lambda: again.learn(8, reset_num_timesteps=False))
    assert again.policy.normalizer is None


@pytest.mark.parametrize("name", more.MODELS)
@pytest.mark.parametrize("folder", [MORE, SECOND], ids=["format 1", "format 2"])
def test_a_policy_and_a_buffer_of_each_kind_open_whole(name, folder):
    policy_class = algorithm_of(name).policy_aliases[more.MODELS[name][1]]
    policy = policy_class.load(folder / f"{name}_policy.pth", device="cpu")
    state = {key: value.numpy() for key, value in policy.state_dict().items()}
    buffer, keys = assert_as_written(name, policy, state, folder)
    assert state.keys() == {key for key in keys if "/" not in key}
    if name in ("vac_states", "sac_table"):
        np.testing.assert_array_equal(buffer.action_masks, MaskedEnv().table[buffer.observations[..., 0]])


@pytest.mark.parametrize("name", [name for name in more.MODELS if name != "vac_cnn"])
def test_a_format_2_model_opens_whole_and_goes_on_learning(name):
    model = algorithm_of(name).load(SECOND / f"{name}_model.zip", more.MODELS[name][2](), device="cpu")
    assert more.settings_of(model) == json.loads((SECOND / "settings.json").read_text())[name]
    assert assert_as_written(name, model.policy, learned(model), SECOND)[1] == learned(model).keys()
    model.load_replay_buffer(SECOND / f"{name}_buffer.pkl")
    assert_trains(model, lambda: model.learn(8, reset_num_timesteps=False))


def test_what_a_format_1_model_was_given_is_told_from_its_defaults():
    model = VAC.load(MORE / "vac_default_model.zip", behavior="uniform", train_freq=1)
    assert (model.n_steps, model.exploration_eps, model.gradient_steps) == (1, 0, 1)
    paper = VAC.load(MORE / "vac_paper_model.zip", behavior="policy")
    assert all(map(paper.settings.is_given, ("n_steps", "batch_size", "learning_rate", "train_freq")))
    assert not any(
        map(VAC.load(MORE / "vac_table_model.zip").settings.is_given, ("learning_rate", "train_freq"))
    )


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
    for path in [*paths, *SECOND.glob("*_model.zip")]:
        for blob in contents(path):
            assert not re.search(rb"(/[a-z][\w.-]{2,}){2,}/|\.py\b|_make_function|tests\.", blob), path.name
