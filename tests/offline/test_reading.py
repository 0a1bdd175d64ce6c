import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import SAC
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer

from sb3_vac import VAC
from sb3_vac.offline.io.reading import read_log
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.storage import StepInfos

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OBS, ACT = spaces.Box(-100, 100, (2,)), spaces.Discrete(3, start=-1)


def small_log(**changes):
    """Three episodes: terminated at row 1, truncated at row 4, unfinished at row 6."""
    states = np.array([0, 1, 10, 11, 12, 20, 21], dtype=np.float32)
    data = {
        "observations": np.stack([states, -states], axis=1),
        "next_observations": np.stack([states + 1, -states - 1], axis=1),
        "actions": np.array([-1, 0, 1, -1, 0, 1, -1]),
        "rewards": np.arange(7, dtype=np.float32),
        "terminations": np.arange(7) == 1,
        "truncations": np.arange(7) == 4,
    }
    return {key: value for key, value in (data | changes).items() if value is not None}


def assert_same(log, expected):
    for field, value in vars(expected).items():
        np.testing.assert_equal(getattr(log, field), value, err_msg=field)
        assert getattr(getattr(log, field), "dtype", None) == getattr(value, "dtype", None)


def walk(n_rows, stay=0.0, n_states=5):
    rng = np.random.default_rng(0)
    steps = rng.choice([-1, 0, 1], n_rows + 1, p=[(1 - stay) / 2, stay, (1 - stay) / 2])
    states = np.cumsum(steps) % n_states
    never = np.zeros(n_rows)
    return {
        "observations": states[:-1],
        "next_observations": states[1:],
        "actions": steps[1:],
        **dict.fromkeys(["rewards", "terminations", "truncations"], never),
    }


def shuffled(data):
    order = np.random.default_rng(1).permutation(len(data["rewards"]))
    return {key: value[order] for key, value in data.items()}


def test_reads_a_mapping():
    data = small_log()
    log = read_log(data, OBS, ACT)
    assert_array_equal(log.actions, data["actions"][:, None])
    assert_array_equal(log.next_observations, data["next_observations"])
    assert log.continues.tolist() == [True, False, True, True, False, True, False]
    assert log.behavior_probs is log.action_masks is log.next_action_masks is None


@pytest.mark.parametrize(
    "convert",
    [
        lambda array: array.tolist(),
        lambda array: array.astype(np.float64),
        lambda array: array[:, None],
        lambda array: array.astype(object),
        lambda array: torch.tensor(array, dtype=torch.float32, requires_grad=True),
    ],
    ids=["lists", "float64", "columns", "objects", "tensors"],
)
def test_forms_of_arrays(convert):
    data = {key: convert(value) for key, value in small_log().items()}
    assert_same(read_log(data, OBS, ACT), read_log(small_log(), OBS, ACT))


def test_names_of_flags():
    ended, cut = small_log()["terminations"], small_log()["truncations"]
    for flags in (
        {"terminals": ended, "timeouts": cut, "infos/qpos": [1], "metadata/algorithm": "SAC"},
        {"dones": ended | cut, "timeouts": cut},
        {"dones": ended | cut, "terminated": ended},
        {"terminals": ended, "timeouts": ended | cut},
    ):
        data = small_log(terminations=None, truncations=None, **flags)
        assert_same(read_log(data, OBS, ACT), read_log(small_log(), OBS, ACT))


def test_an_unused_array_is_named():
    with pytest.warns(UserWarning, match="`truncatons` .did you mean `truncations`"):
        log = read_log(small_log(truncations=None, truncatons=np.zeros(7)), OBS, ACT)
    assert not log.continues[4]  # the observations show the break


def test_without_next_observations():
    log = read_log(small_log(next_observations=None), OBS, ACT)
    assert "2 of 7 rows have no next state" in log.source.notes[-1]
    known = log.continues | log.terminations
    assert log.observations[known, 0].tolist() == [0, 1, 10, 11, 20]
    assert log.next_observations[known, 0].tolist() == [1, 1, 11, 12, 21]
    assert set(log.next_observations[~known, 0]) <= {1, 11, 12, 21}
    assert log.rewards.tolist() == list(range(7))


@pytest.mark.parametrize("stay", [0.0, 0.95])
@pytest.mark.parametrize("n_states", [2, 50])
def test_chance_matches_in_a_shuffled_log_do_not_continue(stay, n_states):
    data, space = walk(5000, stay, n_states), spaces.Discrete(n_states)
    assert read_log(data, space, ACT).continues[:-1].all()
    data = shuffled(data)
    assert (data["next_observations"][:-1] == data["observations"][1:]).any()
    assert not read_log(data, space, ACT).continues.any()


def test_a_guessed_order_gets_a_warning_when_it_is_doubtful():
    def messages(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            read_log(data, spaces.Discrete(5), ACT)
        return " ".join(str(warning.message) for warning in caught)

    data = walk(3000)
    del data["next_observations"]
    assert not messages(data)
    assert "look unrelated" in messages(shuffled(data))
    del data["truncations"]
    assert "Pass `truncations`" in messages(data)


def with_value(key, row, value):
    array = small_log()[key].astype(np.float64)
    array[row] = value
    return {key: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_value("rewards", 3, np.nan), "`rewards`, row 3: nan"),
        (with_value("rewards", 3, 1e300), "`rewards`, row 3.*too large"),
        (with_value("observations", (5, 1), np.inf), r"`observations`, row 5, entry \[1\]"),
        (with_value("actions", 6, 2), "`actions`, row 6.*outside"),
        (with_value("actions", 6, 0.5), "`actions`, row 6.*whole number"),
        (with_value("terminations", 2, 2), "`terminations`, row 2.*not a flag"),
        ({"rewards": [0, 0, None, 0, 0, 0, 0]}, "`rewards`, row 2"),
        ({"rewards": [0, 0, "n/a", 0, 0, 0, 0]}, "`rewards`, row 2"),
        ({"observations": [[0, 0]] * 6 + [[0]]}, "`observations`, row 6: has shape"),
        ({"observations": np.zeros((6, 2))}, "`observations` has 6 rows but .* has 7, so row 6"),
        ({"observations": np.zeros((7, 3))}, r"`observations` has shape \(7, 3\).*\(N, 2\)"),
        ({"rewards": []}, "`rewards` is empty"),
        ({"rewards": 1.0}, "`rewards` must have one row"),
        ({"rewards": None}, "no `rewards`"),
        ({"terminations": None}, "no `terminations`"),
        ({"terminals": np.zeros(7)}, "both give"),
        ({"terminations": None, "truncations": None, "dones": np.zeros(7)}, "ambiguous.*`truncations`"),
        ({"behavior_probs": [1, 1, 0, 1, 1, 1, 1]}, "`behavior_probs`, row 2"),
        ({"action_masks": [[1, 1, 0]] * 7}, "`actions`, row 2.*forbidden"),
        ({"action_masks": np.ones((7, 3)), "next_action_masks": np.eye(7, 3)}, "masks`, row 3: no action"),
        ({"next_action_masks": np.ones((7, 3))}, "Pass both"),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        read_log(small_log(**changes), OBS, ACT)


def test_rounding_is_clipped_without_touching_the_input():
    data = small_log(actions=np.full((7, 2, 2), 2 + 1e-7))
    before = copy.deepcopy(data)
    log = read_log(data, OBS, spaces.Box(-2, 2, (2, 2), np.float64))
    assert_array_equal(log.actions, np.full((7, 4), 2.0))
    np.testing.assert_equal(data, before)


def test_next_masks_come_from_the_next_row_only():
    space = spaces.MultiDiscrete([2, 3], start=[0, 5])
    actions = np.stack([np.arange(7) % 2, 5 + np.arange(7) % 3], axis=1)
    masks = np.hstack([np.eye(2)[actions[:, 0]], np.eye(3)[actions[:, 1] - 5]])
    log = read_log(small_log(actions=actions, action_masks=masks), OBS, space)
    assert_array_equal(log.next_action_masks[log.continues | log.terminations], masks[[1, 1, 3, 4, 6]])
    with pytest.raises(ValueError, match="needs `next_action_masks`"):
        read_log(shuffled(walk(500) | {"action_masks": np.ones((500, 3))}), spaces.Discrete(5), ACT)


def test_dict_observations_and_images(tmp_path):
    space = spaces.Dict(image=spaces.Box(0, 255, (3, 4, 5), np.uint8), cell=spaces.Discrete(8))
    images, cells = np.random.default_rng(0).integers(256, size=(8, 4, 5, 3)), np.arange(8)
    rest = small_log(observations=None, next_observations=None)
    parts = {
        "observations": {"image": images[:-1], "cell": cells[:-1]},
        "next_observations": {"cell": cells[1:], "image": images[1:]},
    }
    log = read_log(rest | parts, space, ACT)
    assert_array_equal(log.observations["image"], images[:-1].transpose(0, 3, 1, 2))
    assert (log.observations["image"].dtype, log.observations["cell"].shape) == (np.uint8, (7, 1))
    assert log.continues.sum() == 4

    dicts = [{"image": image, "cell": cell} for image, cell in zip(images, cells, strict=True)]
    assert_same(read_log(rest | {"obs": dicts[:-1], "next_obs": dicts[1:]}, space, ACT), log)
    flat = {f"{name}/{key}": array for name, part in parts.items() for key, array in part.items()}
    np.savez(tmp_path / "log", **rest, **flat)
    assert_same(read_log(tmp_path / "log.npz", space, ACT), log)
    images[2, 0, 0, 0] = 256
    with pytest.raises(ValueError, match="`observations/image`, row 2"):
        read_log(rest | parts, space, ACT)


def test_an_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "objects", **small_log(rewards=np.zeros(7, dtype=object)))
    (tmp_path / "renamed.npz").write_bytes(pickle.dumps(small_log()))
    for name in ("objects.npz", "renamed.npz"):
        with pytest.raises(ValueError, match=name):
            read_log(tmp_path / name, OBS, ACT)


def test_unusable_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_log(tmp_path / "absent", OBS, ACT)
    with pytest.raises(TypeError, match="not list"):
        read_log([1, 2], OBS, ACT)
    with pytest.raises(ValueError, match="empty"):
        read_log(ReplayBuffer(4, OBS, ACT), OBS, ACT)
    (tmp_path / "cut.pkl").write_bytes(pickle.dumps(ReplayBuffer(4, OBS, ACT))[:50])
    with pytest.raises(ValueError, match="damaged"):
        read_log(tmp_path / "cut", OBS, ACT, allow_pickle=True)
    with pytest.raises(ValueError, match="runs any code"):
        read_log(tmp_path / "cut", OBS, ACT)


def fill(buffer, n_steps, wrap=lambda obs: obs):
    """Env e sees (step, e). At step 5, env 0 terminates and env 1 times out."""
    for step in range(n_steps):
        obs = np.array([[step, 0], [step, 1]], dtype=np.float32)
        infos = [{}, {"TimeLimit.truncated": step == 5}]
        buffer.add(wrap(obs), wrap(obs + np.array([1, 0])), np.zeros(2), obs[:, 0], [step == 5] * 2, infos)
    return buffer


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_wrapped_buffer_of_two_envs(as_dict):
    if as_dict:
        space = spaces.Dict(x=OBS)
        log = read_log(fill(DictReplayBuffer(10, space, ACT, n_envs=2), 8, lambda x: {"x": x}), space, ACT)
    else:
        log = read_log(fill(ReplayBuffer(10, OBS, ACT, n_envs=2), 8), OBS, ACT)
    observations = log.observations["x"] if as_dict else log.observations
    assert observations.tolist() == [[step, env] for env in (0, 1) for step in range(3, 8)]
    assert np.flatnonzero(log.terminations).tolist() == [2]
    assert np.flatnonzero(log.truncations).tolist() == [7]
    assert log.continues.tolist() == [True, True, False, True, False] * 2


@pytest.mark.parametrize(("n_steps", "steps"), [(6, range(6)), (9, range(3, 9))])
def test_a_memory_optimised_buffer(n_steps, steps):
    buffer = ReplayBuffer(
        14, OBS, ACT, n_envs=2, optimize_memory_usage=True, handle_timeout_termination=False
    )
    with pytest.warns(UserWarning, match="did not record time limits"):
        log = read_log(fill(buffer, n_steps), OBS, ACT)
    assert log.observations[:, 0].tolist() == log.rewards.tolist() == [*steps] * 2
    assert_array_equal(log.next_observations[:, 0], log.rewards + 1)


def test_a_saved_sac_buffer_gives_the_actions_that_the_env_saw(tmp_path):
    seen = []
    env = gym.make("Pendulum-v1")
    env = gym.wrappers.TransformAction(env, lambda a: seen.append(a) or a, spaces.Box(-1, 2, (1,)))
    model = SAC("MlpPolicy", env, buffer_size=50, seed=0).learn(20)
    model.save_replay_buffer(tmp_path / "buffer")
    log = read_log(str(tmp_path / "buffer"), env.observation_space, env.action_space, allow_pickle=True)
    assert_allclose(log.actions, seen, atol=1e-6)
    model.replay_buffer.actions[3] = 1.5
    with pytest.raises(ValueError, match=r"row 3.*outside \[-1, 1\]"):
        read_log(model.replay_buffer, env.observation_space, env.action_space)


def test_our_own_buffer_with_masks_and_probabilities():
    class Masked(gym.Wrapper):
        def action_masks(self):
            return np.array([True, self.unwrapped.s % 2 == 0])

    env = Masked(gym.make("vac/Circle-v0", n=6, max_episode_steps=5))
    model = VAC("TabularPolicy", env, formulation="v", behavior="uniform", train_freq=16, seed=0).learn(16)
    log = read_log(model.replay_buffer, env.observation_space, env.action_space)
    assert log.continues.tolist() == [True, True, True, True, False] * 3 + [False]
    assert_array_equal(log.action_masks[:, 1], log.observations[:, 0] % 2 == 0)
    assert_array_equal(log.next_action_masks[:, 1], log.next_observations[:, 0] % 2 == 0)
    assert_allclose(log.behavior_probs, 1 / log.action_masks.sum(axis=1))


def test_our_own_buffer_gives_back_the_log_that_filled_it():
    model = VAC.from_spaces("MlpPolicy", OBS, ACT).learn_offline(small_log(), 0)
    assert_same(read_log(model.replay_buffer, OBS, ACT), read_log(small_log(), OBS, ACT))


def test_a_minari_dataset(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = ["observations", "next_observations", "actions", "rewards", "terminations", "truncations"]
    env = gym.make("CartPole-v1", max_episode_steps=15)
    env.action_space.seed(0)
    episodes, steps = [], []
    for seed in range(6):
        obs, done, episode = env.reset(seed=seed)[0], False, []
        while not done:
            action = env.action_space.sample()
            next_obs, reward, terminated, truncated, _ = env.step(action)
            episode.append((obs, next_obs, action, reward, terminated, truncated))
            obs, done = next_obs, terminated or truncated
        steps += episode
        observations, _, *rest = map(list, zip(*episode, strict=True))
        columns = dict(zip(names[2:], rest, strict=True))
        episodes.append(minari.data_collector.EpisodeBuffer(observations=[*observations, obs], **columns))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Minari asks for an author and a description
        minari.create_dataset_from_buffers("cartpole/random-v0", episodes, env)
    data = dict(zip(names, zip(*steps, strict=True), strict=True))
    log = read_log(minari.load_dataset("cartpole/random-v0"), env.observation_space, env.action_space)
    assert_same(log, read_log(data, env.observation_space, env.action_space))
    assert log.terminations.any() and log.truncations.any()


def test_a_buffer_with_no_usable_row_is_refused():
    buffer = BFFReplayBuffer(4, OBS, ACT)
    infos = StepInfos([{}])
    infos.masks = np.ones((1, ACT.n), bool), np.zeros((1, ACT.n), bool)  # the next mask is unknown
    state = np.zeros((1, *OBS.shape))
    buffer.add(state, state, np.zeros(1), np.zeros(1), np.zeros(1), infos)
    with pytest.raises(ValueError, match="needs at least one row"):
        read_log(buffer, OBS, ACT)
