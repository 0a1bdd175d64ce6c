"""Files saved in each format open whole and go on learning."""

import base64
import json
import re
import shutil
import zipfile
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.save_util import load_from_pkl
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.cli import main
from sb3_vac.finite import FiniteMDP
from sb3_vac.offline import read_log
from sb3_vac.settings import defaults
from tests.fixtures import write_fixtures as written
from tests.helpers import MaskedEnv, assert_same_state, assert_trains, both_backends, learned

FIXTURES = Path(__file__).parents[1] / "fixtures"
# SB3 only warns about a setting that it cannot unpickle.
pytestmark = pytest.mark.filterwarnings("error:Could not deserialize")

# ---- the first folder, which notes every weight and every stored row

FOLDER = FIXTURES / "format_1"
SETTINGS = {
    "residual_mode": "vanilla",
    "beta": 50.0,
    "ent_coef": "auto",
    "gamma": 0.9,
    "n_steps": 2,
    "bootstrap_grad_weight": 0.4,
    "exploration_eps": 0.25,
    "exploration_repeat": 2,
    "buffer_size": 32,
}
# name: policy, env, second_sample
MODELS = {
    "mlp": ("MlpPolicy", lambda: gym.make("CartPole-v1"), "bff_matched"),
    "box": ("MlpPolicy", lambda: gym.make("Pendulum-v1"), "same"),
    "table": ("TabularPolicy", MaskedEnv, "revisit"),
}
STEPS = 40
every_model = pytest.mark.parametrize("name", MODELS)


def expected_arrays(name):
    """What the model had learned, the buffer's arrays, and the actions for the buffer's observations."""
    with np.load(FOLDER / f"{name}_expected.npz") as file:
        arrays = dict(file)
    state = {key.removeprefix("learned/"): arrays.pop(key) for key in list(arrays) if "learned/" in key}
    return state, arrays, arrays.pop("predictions")


def assert_holds(saved, found):
    """Later formats keep more statistics of the rewards, after the first three."""
    assert_same_state(saved, found | {"_extra_state": found["_extra_state"][: len(saved["_extra_state"])]})


def assert_predicts(agent, name):
    _, arrays, predictions = expected_arrays(name)
    states = arrays["observations"].reshape(-1, *agent.observation_space.shape)
    np.testing.assert_allclose(agent.predict(states, deterministic=True)[0], predictions, atol=1e-5)


@every_model
def test_a_model_opens_whole(name):
    model = VAC.load(FOLDER / f"{name}_model.zip", device="cpu")
    assert {setting: getattr(model, setting) for setting in SETTINGS} == SETTINGS
    assert (model.second_sample, model.num_timesteps) == (MODELS[name][2], STEPS)
    assert_holds(expected_arrays(name)[0], learned(model))
    assert_predicts(model, name)


@every_model
def test_a_policy_opens_whole(name):
    policy = VAC.policy_aliases[MODELS[name][0]].load(FOLDER / f"{name}_policy.pth", device="cpu")
    state = {key: value for key, value in expected_arrays(name)[0].items() if "/" not in key}
    assert_holds(state, {key: value.numpy() for key, value in policy.state_dict().items()})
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


# ---- the folders that `write_fixtures` wrote

MORE = FIXTURES / "format_1_more"


def each(pattern):
    """Run a test on the files that match, in whichever folders have them."""
    paths = sorted(path for path in FIXTURES.glob(f"format_*/{pattern}") if FOLDER not in path.parents)
    assert paths
    return pytest.mark.parametrize(
        "path", paths, ids=[path.relative_to(FIXTURES).as_posix() for path in paths]
    )


def name_of(path):
    return path.name.rpartition("_")[0]


def algorithm_of(name):
    return {"sac": DiscreteSAC, "npg": NPG}.get(name[:3], VAC)


def assert_as_noted(folder, name, state, answers):
    """Compare weights and answers with those that were noted. Returns the names of the noted weights."""
    with np.load(folder / f"{name}_expected.npz") as expected:
        for key in answers.keys() & expected.keys():  # the older folders note only the predictions
            if expected[key].dtype.kind == "f":
                np.testing.assert_allclose(answers[key], expected[key], atol=1e-5, rtol=1e-4, err_msg=key)
            else:
                np.testing.assert_array_equal(answers[key], expected[key], err_msg=key)
        for key, value in state.items():
            if key == "_extra_state" and folder.name < "format_4":  # migrated; the Q values show its worth
                continue
            assert value.sum(dtype=np.float64) == pytest.approx(expected[f"sum/{key}"]), key
        return {key.removeprefix("sum/") for key in expected if key.startswith("sum/")}


def assert_whole(model, folder, name, observations):
    settings = json.loads((folder / "settings.json").read_text())[name]
    assert {key: value for key, value in written.settings_of(model).items() if key in settings} == settings
    state = learned(model)
    assert assert_as_noted(folder, name, state, written.answers(model, observations)) == state.keys()


@pytest.fixture
def other_defaults(path, monkeypatch):
    """As if the defaults had all changed since `path` was written."""
    changed = {"learning_rate": 0.123, "learning_starts": 7, "batch_size": 9, "bootstrap_grad_weight": 0.9}
    changed |= {"train_freq": 3, "n_steps": 2, "tau": 0.5}
    changed["policy_defaults"] = {"net_arch": [3], "n_critics": 2}
    choose = defaults.choose
    monkeypatch.setattr(defaults, "choose", lambda situation: choose(situation) | changed)


@each("[!l]*_model.zip")
def test_a_model_keeps_its_settings_and_answers_is_saved_again_and_learns(path, other_defaults, tmp_path):
    folder, name = path.parent, name_of(path)
    algorithm, env = algorithm_of(name), written.MODELS[name][2]()
    if isinstance(env, VecNormalize):
        env = VecNormalize.load(folder / f"{name}_env.pkl", env.venv)
    observations = written.stored_states(load_from_pkl(folder / f"{name}_buffer.pkl"))
    model = algorithm.load(path, env if isinstance(env, VecNormalize) else None, device="cpu")
    model.save(tmp_path / "model")
    again = algorithm.load(tmp_path / "model", env, device="cpu")
    for loaded in (model, again):
        assert_whole(loaded, folder, name, observations)
    again.load_replay_buffer(folder / f"{name}_buffer.pkl")
    assert_trains(again, lambda: again.learn(8, reset_num_timesteps=False))
    assert folder != MORE or again.policy.normalizer is None


@each("*_policy.pth")
def test_a_policy_and_a_buffer_of_each_kind_open_whole(path):
    folder, name = path.parent, name_of(path)
    policy = algorithm_of(name).policy_aliases[written.MODELS[name][1]].load(path, device="cpu")
    buffer = load_from_pkl(folder / f"{name}_buffer.pkl")
    state = {key: value.numpy() for key, value in policy.state_dict().items()}
    actions = policy.predict(written.stored_states(buffer), deterministic=True)[0]
    if actions.dtype == object:
        actions = np.array([np.hstack(list(action.values())) for action in actions])
    keys = assert_as_noted(folder, name, state, {"predictions": actions, "rewards": buffer.rewards})
    assert state.keys() == {key for key in keys if "/" not in key}
    if name in ("vac_states", "sac_table"):
        np.testing.assert_array_equal(buffer.action_masks, MaskedEnv().table[buffer.observations[..., 0]])


@each("with_buffer.zip")
def test_a_buffer_inside_a_model_opens_whole(path):
    model = VAC.load(path, MaskedEnv(), device="cpu")
    assert_as_noted(path.parent, "vac_states", learned(model), {"rewards": model.replay_buffer.rewards})
    assert_trains(model, lambda: model.learn(8, reset_num_timesteps=False))


@each("log_*_model.zip")
def test_a_model_from_a_table_keeps_its_labels_is_saved_again_and_learns(path, tmp_path):
    folder, name = path.parent, name_of(path)
    columns = written.LOGGED.get(name.removesuffix("_checkpoint"), written.LOGGED["log_network"])[1]
    cases = pytest.importorskip("pandas").read_csv(folder / "visits.csv")[columns["observations"]]
    model = VAC.load(path, device="cpu")
    model.save(tmp_path / "model")
    again = VAC.load(tmp_path / "model", device="cpu")
    for loaded in (model, again):
        assert_whole(loaded, folder, name, cases)
    log = read_log(folder / "visits.csv", like=again, verbose=False)  # it remembers the columns
    assert (len(log), len(log.returns())) == (60, 20)
    assert_trains(again, lambda: again.learn_offline(log, 4, reset_num_timesteps=False, conservatism=0.1))


@each("log_*_buffer.pkl")
def test_the_buffer_that_a_log_filled_opens_whole(path):
    model = VAC.load(path.with_name(f"{name_of(path)}_model.zip"), device="cpu")
    model.load_replay_buffer(path)
    buffer, log = model.replay_buffer, read_log(path.with_name("visits.csv"), like=model, verbose=False)
    np.testing.assert_array_equal(buffer.rewards[: buffer.size(), 0], log.rewards.astype(np.float32))
    if log.action_masks is not None:
        np.testing.assert_array_equal(buffer.action_masks[: buffer.size(), 0], log.action_masks)
    assert_trains(model, lambda: model.train(2, 8), heads=["critic"])  # fine-tuning may hold the actor


@each("log_fit_model.zip")
def test_a_model_still_knows_the_episodes_that_it_learned_from(path, capsys):
    assert main(["evaluate", str(path), str(path.with_name("visits.csv")), "--quiet"]) == 2
    assert "learned from" in capsys.readouterr().err


@each("log_table_model.zip")
def test_a_model_still_knows_that_it_learned_with_masks(path, tmp_path):
    VAC.load(path, device="cpu").export(tmp_path / "policy.pt2")
    assert len(th.export.load(tmp_path / "policy.pt2").graph_signature.user_inputs) == 2


@each("vac_normalized_model.zip")
def test_a_model_still_knows_that_it_learned_under_vec_normalize(path, tmp_path, capsys):
    has_statistics = path.parent.name >= "format_4"
    assert main(["export", str(path), str(tmp_path / "policy.pt2")]) == (0 if has_statistics else 2)
    assert ("--vec-normalize" in capsys.readouterr().err) != has_statistics


@each("mdp.npz")
def test_a_finite_mdp_opens_whole(path):
    saved, fresh = FiniteMDP.load(path), written.circle()
    policy = np.random.default_rng(0).dirichlet(np.ones(2), 5)
    np.testing.assert_allclose(saved.evaluate(policy), fresh.evaluate(policy))


@each("reproduce")
def test_the_papers_figures_are_redrawn_from_their_folder(path, tmp_path, capsys):
    out = shutil.copytree(path, tmp_path / "out")
    assert main(["reproduce", "--figure", "1", "--runs", "2", "--out", str(out)]) == 0
    assert "using the runs already" in capsys.readouterr().err
    assert (out / "figure1.csv").read_text().splitlines() == (path / "figure1.csv").read_text().splitlines()


@pytest.mark.skipif(find_spec("rl_zoo3") is None, reason="needs the zoo extra")
@each("zoo")
def test_a_zoo_run_is_enjoyed_and_resumed(path, tmp_path, monkeypatch, capsys):
    for module in (gym.wrappers, gym.wrappers.common):  # importing the Zoo replaces their TimeLimit
        monkeypatch.setattr(module, "TimeLimit", module.TimeLimit)
    monkeypatch.chdir(shutil.copytree(path, tmp_path / "zoo"))
    saved = "vac/Pendulum-v1_1/Pendulum-v1.zip"
    assert_whole(VAC.load(saved, device="cpu"), path.parent, "zoo", np.eye(3, dtype=np.float32))
    assert main(f"enjoy {written.ZOO} -f . -n 5 --no-render".split()) == 0
    assert "Loading running average" in capsys.readouterr().out
    assert main(f"train {written.ZOO} -f . -n 8 --eval-freq -1 -i {saved}".split()) == 0
    assert "Loading replay buffer" in capsys.readouterr().out
    assert VAC.load("vac/Pendulum-v1_2/Pendulum-v1.zip", device="cpu").policy_kwargs["net_arch"] == [8]


def test_the_hashes_of_ids_are_gone_from_a_format_3_model():
    path = FIXTURES / "format_3" / "log_fit_model.zip"
    with zipfile.ZipFile(path) as archive:
        contents, named = json.loads(archive.read("data"))["episodes_seen"].split(":")
    assert named and VAC.load(path).episodes_seen == contents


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
    for path in [*paths, *FIXTURES.glob("format_[2-9]*/**/*.zip")]:
        for blob in contents(path):
            text = re.sub(rb"https://\S+", b"", blob)  # from SB3's docstrings
            assert not re.search(rb"(/[a-z][\w.-]{2,}){2,}/|\.py\b|_make_function|tests\.", text), path.name
