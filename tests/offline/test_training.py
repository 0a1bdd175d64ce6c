"""`learn_offline` and `from_spaces`, end to end."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor

from sb3_vac import VAC
from sb3_vac.offline import read_log
from tests.helpers import (
    CHOICES,
    IMAGE,
    SMALL_CNN,
    STATES,
    VECTOR,
    Contexts,
    EachStep,
    MaskedEnv,
    RandomEnv,
    assert_same_state,
    assert_trains,
    both_backends,
    collect,
    learned,
    make_model,
    random_log,
    small_settings,
)


def offline_model(observations=VECTOR, actions=CHOICES, policy="MlpPolicy", **options):
    return VAC.from_spaces(policy, observations, actions, **small_settings(policy, **options))


@pytest.fixture
def log():
    return random_log(RandomEnv(), 50)


@pytest.mark.parametrize(
    ("policy", "observations", "actions", "options"),
    [
        ("MlpPolicy", VECTOR, CHOICES, {}),
        ("MlpPolicy", VECTOR, spaces.Box(1, 5, (2, 2), np.float64), {"backend": "autograd"}),
        ("MlpPolicy", VECTOR, spaces.MultiBinary(2), {"replay_buffer_class": ReplayBuffer}),
        ("TabularPolicy", spaces.Discrete(4, start=3), spaces.MultiDiscrete([2, 3], start=[1, 1]), {}),
        ("MultiInputPolicy", spaces.Dict(a=VECTOR, b=STATES), CHOICES, {"second_sample": "bff"}),
        ("CnnPolicy", IMAGE, CHOICES, {"batch_size": 4, "policy_kwargs": SMALL_CNN}),
    ],
)
def test_from_spaces_to_a_log_to_an_env(tmp_path, policy, observations, actions, options):
    env, model = RandomEnv(observations, actions), offline_model(observations, actions, policy, **options)
    assert_trains(model, lambda: model.learn_offline(random_log(env, 30), 3))
    assert (model.get_env(), model.num_timesteps, model._n_updates) == (None, 3, 3)
    with pytest.raises(ValueError, match="set_env"):
        model.learn(8)
    model.save(tmp_path / "model")
    model.set_env(env)
    for each in (model, VAC.load(tmp_path / "model", env)):
        assert_trains(each, lambda each=each: each.learn(20, reset_num_timesteps=False), ["critic"])


def test_every_form_of_one_log_trains_alike(tmp_path):
    actions = spaces.Box(1, 5, (2,))
    source = collect(make_model(RandomEnv(VECTOR, actions)), 28)
    buffer = source.replay_buffer
    arrays = {
        name: getattr(buffer, name)[:28, 0] for name in ("observations", "next_observations", "rewards")
    }
    arrays |= {
        "actions": 3 + 2 * buffer.actions[:28, 0],
        "terminals": (buffer.dones - buffer.timeouts)[:28, 0],
        "timeouts": buffer.timeouts[:28, 0],
    }
    np.savez(tmp_path / "log.npz", **arrays)
    source.save_replay_buffer(tmp_path / "buffer.pkl")
    forms = (arrays, tmp_path / "log.npz", buffer, read_log(tmp_path / "buffer.pkl", allow_pickle=True))
    first, *others = (
        learned(offline_model(VECTOR, actions, n_steps=2).learn_offline(form, 3)) for form in forms
    )
    for other in others:
        assert_same_state(first, other, tolerance=1e-3)


@pytest.mark.parametrize("n_envs", [1, 3])
def test_the_log_stays_for_learn_and_is_not_joined_to_new_steps(log, n_envs):
    model = make_model(make_vec_env(RandomEnv, n_envs), second_sample="bff", n_steps=2).learn_offline(log, 1)
    buffer = model.replay_buffer
    rows = buffer.size()
    assert set(buffer.sample(2000).observations[:, 0].tolist()) == set(log["observations"][:, 0].tolist())
    assert buffer.n_steps == 2
    model.learn(12)
    assert buffer.size() == rows + 12 // n_envs
    joined = buffer.continues()[:-1]
    assert joined[: rows - 1].any() and not joined[rows - 1].any()
    np.testing.assert_array_equal(buffer.next_observations[:-1][joined], buffer.observations[1:][joined])


def test_collected_steps_are_not_replaced_by_a_log(log):
    model = make_model().learn(24)
    assert model.learn_offline(log, 2).replay_buffer.size() == 24
    assert_trains(model, lambda: model.learn_offline(model.replay_buffer, 2))


def test_a_log_larger_than_the_buffer_is_kept_whole(log):
    with pytest.warns(UserWarning, match="larger than buffer_size"):
        model = offline_model(buffer_size=10).learn_offline(log, 1)
    assert model.replay_buffer.size() == 50


def test_a_shuffled_log_borrows_nothing(log):
    order, shares = np.random.default_rng(0).permutation(50), []
    for data in (log, {name: column[order] for name, column in log.items()}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = offline_model(second_sample="bff", n_steps=1, batch_size=500).learn_offline(
                data, 1, log_interval=None
            )
        shares.append(model.logger.name_to_value["train/fallback_share"])
    assert shares[0] < 0.3 and shares[1] == 1


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        ({"rewards": np.where(np.arange(50) == 17, np.nan, 0)}, {}, "rewards.*17"),
        ({"actions": np.where(np.arange(50) == 23, 3, 0)}, {}, "actions.*23"),
        ({"rewards": np.zeros(49)}, {}, "rewards"),
        ({}, {"gradient_steps": -1}, "gradient_steps"),
        ({}, {"log_interval": 0}, "log_interval"),
        ({}, {"conservatism": -1.0}, "conservatism"),
        ({}, {"conservatism": "high"}, "'auto' or a number"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(log, damage, options, message):
    model = make_model().learn(24)
    before, buffer, env = learned(model), model.replay_buffer, model.env
    with pytest.raises(ValueError, match=message):
        model.learn_offline(log | damage, **{"gradient_steps": 3} | options)
    assert_same_state(before, learned(model))
    assert (model.replay_buffer, model.env, model.num_timesteps) == (buffer, env, 24)


def test_the_users_arrays_are_left_alone(log):
    original = copy.deepcopy(log)
    make_model(buffer_size=50).learn_offline(log, 2).learn(24)
    np.testing.assert_equal(log, original)


def test_callbacks_logs_schedules_and_the_progress_bar(tmp_path, log, capsys):
    model = offline_model(learning_rate=lambda left: 0.01 * left)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    evaluation = EvalCallback(
        Monitor(RandomEnv()), n_eval_episodes=1, eval_freq=5, log_path=tmp_path, verbose=0
    )
    callbacks = [evaluation, CheckpointCallback(10, tmp_path, save_replay_buffer=True)]
    model.learn_offline(log, 10, callbacks, log_interval=4, progress_bar=True)
    assert "10/10" not in "".join(capsys.readouterr())  # no terminal
    assert evaluation.evaluations_timesteps == [5, 10]
    assert_same_state(learned(model), learned(VAC.load(tmp_path / "rl_model_10_steps")))
    rows = pd.read_csv(tmp_path / "progress.csv").dropna(subset="train/learning_rate")
    assert rows["train/learning_rate"].tolist() == pytest.approx(
        (0.011 - 0.001 * rows["time/total_timesteps"]).tolist()
    )


def test_a_callback_stops_it_and_a_second_call_goes_on(log):
    model = offline_model().learn_offline(log, 100, EachStep(lambda model: model.num_timesteps < 4))
    assert model.num_timesteps == 4
    assert model.learn_offline(log, 3, reset_num_timesteps=False).num_timesteps == 7


def test_an_interruption_gives_the_model_its_env_and_buffer_back(log):
    def interrupt(_):
        raise KeyboardInterrupt

    model = offline_model()
    buffer = model.replay_buffer
    with pytest.raises(KeyboardInterrupt):
        model.learn_offline(log, 5, EachStep(interrupt), conservatism=1.0)
    assert (model.env, model.replay_buffer, model.active_backend) == (None, buffer, "compiled")


@pytest.mark.parametrize(
    ("space", "n_steps", "used"),
    [(STATES, None, 1), (VECTOR, None, 8), (STATES, 3, 3), (VECTOR, 3, 3)],
)
def test_a_log_has_its_own_default_n_steps_unless_the_user_chose(space, n_steps, used):
    model, seen = offline_model(space, n_steps=n_steps), []
    callback = EachStep(lambda model: seen.append(model.replay_buffer.n_steps))
    model.learn_offline(random_log(RandomEnv(space), 20), 1, callback)
    assert seen == [used]
    assert model.replay_buffer.n_steps == model.n_steps


def test_v_needs_behaviour_probabilities(log):
    model = offline_model(formulation="v")
    with pytest.raises(ValueError, match="behavior_probs"):
        model.learn_offline(log, 1)
    assert_trains(model, lambda: model.learn_offline(log | {"behavior_probs": np.full(50, 1 / 3)}, 2))


def test_the_masks_of_a_buffer_are_honoured():
    env = MaskedEnv()
    buffer = collect(make_model(env), 60).replay_buffer
    policy = offline_model(STATES, policy="TabularPolicy").learn_offline(buffer, 10).policy
    for table in (policy.critic.table.detach().numpy(), policy.actor.table.detach().numpy()):
        assert table[env.table].any() and not table[~env.table].any()


@both_backends
def test_a_log_of_one_step_episodes_teaches_the_best_actions(backend):
    env = Contexts()
    model = offline_model(
        env.observation_space, env.action_space, "TabularPolicy", backend=backend, batch_size=64
    )
    model.learn_offline(random_log(env, 400), 40)
    assert model.predict(np.arange(10), deterministic=True)[0].tolist() == [c % 4 for c in range(10)]


@pytest.mark.parametrize(("actions", "logged"), [(CHOICES, 2), (spaces.Box(0, 4, (1,)), [3.0])])
def test_conservatism_keeps_the_policy_near_a_narrow_log(log, actions, logged):
    narrow = log | {"actions": np.array([logged] * 50), "rewards": np.full(50, -1.0)}
    distances = []
    for conservatism in (0.0, 10.0):
        model = offline_model(VECTOR, actions, learning_rate=0.02)
        model.learn_offline(narrow, 150, conservatism=conservatism)
        distances.append(np.abs(model.predict(log["observations"], deterministic=True)[0] - logged).mean())
    assert distances[1] < 0.2 < distances[0]


def test_without_a_callback_updates_are_taken_together_and_logs_keep_their_steps(tmp_path, log, monkeypatch):
    model, counts, train = offline_model(), [], VAC.train
    monkeypatch.setattr(
        VAC, "train", lambda self, count, size: counts.append(count) or train(self, count, size)
    )
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn_offline(log, 410, log_interval=150, conservatism=0.5)
    rows = pd.read_csv(tmp_path / "progress.csv")
    assert rows["time/total_timesteps"].tolist() == [150, 300, 410]
    assert set(rows["train/conservatism"]) == {0.5}
    assert (max(counts), sum(counts), model._n_updates) == (4, 410, 410)


def test_each_call_has_its_own_falling_step_size_and_leaves_the_online_settings(tmp_path, log):
    model, rates = offline_model(learning_rate=None), []
    before = repr(model.settings.resolved)
    callback = EachStep(lambda model: rates.append(model.policy.critic.optimizer.param_groups[0]["lr"]))
    for _ in range(2):
        model.learn_offline(log, 4, [callback, CheckpointCallback(2, tmp_path)], reset_num_timesteps=False)
    assert rates == pytest.approx([1e-3, 7.5e-4, 5e-4, 2.5e-4] * 2)
    assert repr(model.settings.resolved) == before
    assert VAC.load(tmp_path / "rl_model_2_steps").ent_coef == "auto"


@pytest.mark.parametrize(
    ("policy", "observations", "actions"),
    [
        ("MlpPolicy", VECTOR, CHOICES),
        ("MlpPolicy", VECTOR, spaces.Box(-2, 2, (1,))),
        ("TabularPolicy", STATES, CHOICES),
    ],
)
def test_from_log_infers_the_spaces_and_goes_on_with_the_env(policy, observations, actions):
    env = RandomEnv(observations, actions)
    log = random_log(env, 200)
    model = VAC.from_log(policy, log, gamma=0.9, **small_settings(policy))
    assert (model.gamma, model.observation_space.shape) == (0.9, observations.shape)
    assert_trains(model, lambda: model.learn_offline(log, 3))
    model.set_env(env)
    assert_trains(model, lambda: model.learn(20), ["critic"])  # the actor waits for evidence
    assert model.replay_buffer.size() >= 220
