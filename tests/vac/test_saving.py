"""Models, policies and buffers through a file and back."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.save_util import load_from_zip_file

from sb3_vac import VAC, BFFReplayBuffer
from tests.helpers import (
    IMAGE,
    SMALL_CNN,
    STATES,
    TORQUES,
    VECTOR,
    MaskedEnv,
    RandomEnv,
    assert_same_state,
    assert_trains,
    collect,
    learned,
    make_model,
    small_settings,
    weights,
)

CHANGED = {
    "residual_mode": "clip",
    "beta": 7.0,
    "ent_coef": 0.3,
    "second_sample": "bff_matched",
    "bootstrap_grad_weight": 0.7,
    "actor_update": "gradient",
    "actor_learning_rate": 0.002,
    "train_start_states": False,
    "exploration_eps": 0.4,
    "exploration_repeat": 3,
    "n_steps": 2,
    "gamma": 0.8,
    "replay_buffer_kwargs": {"periodic": [True, False, True]},
    "policy_kwargs": {"activation_fn": th.nn.Tanh, "layer_norm": False, "scale_values": False},
}
MODELS = {
    "network": make_model,
    "changed": lambda: make_model(**CHANGED),
    "table": lambda: make_model(policy="TabularPolicy", policy_kwargs={"per_visit": False}, beta=2.0),
    "v": lambda: make_model(formulation="v", v_baseline=False),
    "box": lambda: make_model(
        RandomEnv(VECTOR, TORQUES), action_noise=NormalActionNoise(np.zeros(2), np.ones(2))
    ),
    "masks": lambda: make_model(MaskedEnv(STATES, spaces.MultiDiscrete([3, 4]))),
    "dict": lambda: make_model(RandomEnv(spaces.Dict(a=VECTOR, b=STATES)), "MultiInputPolicy"),
    "cnn": lambda: make_model(RandomEnv(IMAGE), "CnnPolicy", batch_size=4, policy_kwargs=SMALL_CNN),
    "paper": lambda: VAC.paper("TabularPolicy", gym.make("vac/Grid-v0"), **small_settings("TabularPolicy")),
}
every_model = pytest.mark.parametrize("name", MODELS)


def reloaded(model, **kwargs):
    file = io.BytesIO()
    model.save(file)
    return VAC.load(file, **kwargs)


def saved_settings(model):
    file = io.BytesIO()
    model.save(file)
    return {name: repr(value) for name, value in load_from_zip_file(file)[0].items()}


@every_model
def test_round_trips_without_an_env_change_nothing(name):
    model = MODELS[name]().learn(32)
    twice = reloaded(reloaded(model))
    assert twice.get_env() is None
    assert saved_settings(twice) == saved_settings(model)
    assert_same_state(learned(model), learned(twice))
    for setting in ("rule", "periodic", "n_steps", "gamma", "sequential", "formulation"):
        assert getattr(twice.replay_buffer, setting) == getattr(model.replay_buffer, setting)
    observation = model.env.reset()
    np.testing.assert_array_equal(
        *(each.predict(observation, deterministic=True)[0] for each in (model, twice))
    )


@every_model
def test_a_loaded_model_takes_the_updates_that_the_original_does(tmp_path, name):
    model = MODELS[name]().learn(32)
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = reloaded(model, env=model.env)
    loaded.load_replay_buffer(tmp_path / "buffer")
    for each in (model, loaded):
        each.set_random_seed(3)
        each.train(2, 8)
    assert_same_state(learned(model), learned(loaded), tolerance=1e-6)
    scale = loaded.policy.reward_scale
    assert_trains(loaded, lambda: loaded.learn(8, reset_num_timesteps=False))
    assert loaded.policy.reward_scale != scale


@every_model
def test_a_policy_alone(tmp_path, name):
    model = MODELS[name]().learn(24)
    model.policy.save(tmp_path / "policy")
    policy = type(model.policy).load(tmp_path / "policy")
    np.testing.assert_array_equal(weights(policy), weights(model.policy))
    assert policy.value_unit == model.policy.value_unit
    observation = model.env.reset()
    np.testing.assert_array_equal(
        *(each.predict(observation, deterministic=True)[0] for each in (model, policy))
    )


def test_load_takes_new_settings_and_checks_them():
    model = make_model().learn(24)
    loaded = reloaded(model, env=RandomEnv(), n_steps=5, gamma=0.5, second_sample="bff", learning_rate=0.02)
    buffer = loaded.learn(24).replay_buffer
    assert (buffer.n_steps, buffer.gamma, buffer.rule) == (5, 0.5, "bff")
    assert loaded.policy.critic.optimizer.param_groups[0]["lr"] == 0.02
    with pytest.raises(ValueError, match="'vanilla', 'clip', 'flip'"):
        reloaded(model, residual_mode="flop")


def test_loading_with_more_envs():
    loaded = reloaded(make_model(MaskedEnv()).learn(24), env=make_vec_env(MaskedEnv, 3))
    assert_trains(loaded, lambda: loaded.learn(24, reset_num_timesteps=False))


def test_a_model_loaded_without_an_env_learns_after_set_env():
    loaded = reloaded(make_model(MaskedEnv()).learn(24))
    with pytest.raises(ValueError, match="set_env"):
        loaded.learn(8)
    loaded.set_env(MaskedEnv())
    assert_trains(loaded, lambda: loaded.learn(24))


def test_loading_can_go_on_in_the_middle_of_an_episode():
    env = MaskedEnv(length=100)
    model = make_model(env).learn(24)
    reloaded(model, env=model.env, force_reset=False).learn(8, reset_num_timesteps=False)
    assert (env.episodes, env.steps) == (1, 32)


def test_the_buffer_can_travel_inside_the_model(tmp_path):
    make_model().learn(24).save(tmp_path / "model", include=["replay_buffer"])
    assert VAC.load(tmp_path / "model", RandomEnv()).learn(8).replay_buffer.size() == 32


def test_a_loaded_buffer_samples_with_the_models_settings(tmp_path):
    collect(make_model(n_steps=1, second_sample="same"), 24).save_replay_buffer(tmp_path / "buffer")
    model = make_model(n_steps=4, gamma=0.5, second_sample="bff")
    model.load_replay_buffer(tmp_path / "buffer")
    buffer = model.replay_buffer
    assert (buffer.size(), buffer.n_steps, buffer.gamma, buffer.rule) == (24, 4, 0.5, "bff")


@pytest.mark.parametrize(("algorithm", "actions"), [(DQN, spaces.Discrete(3)), (SAC, spaces.Box(1, 5, (2,)))])
def test_a_buffer_of_sb3s_algorithms_loads(tmp_path, algorithm, actions):
    theirs = collect(algorithm("MlpPolicy", RandomEnv(VECTOR, actions), **small_settings()), 24)
    theirs.save_replay_buffer(tmp_path / "buffer")
    model = make_model(RandomEnv(VECTOR, actions))
    model.load_replay_buffer(tmp_path / "buffer")
    assert isinstance(model.replay_buffer, BFFReplayBuffer)
    for field in ("observations", "next_observations", "actions", "rewards"):
        found, expected = (getattr(each.replay_buffer, field)[:24] for each in (model, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert_trains(model, lambda: model.learn(24))


def test_the_wrong_buffer_is_refused_and_the_old_one_kept(tmp_path):
    collect(make_model(RandomEnv(STATES)), 8).save_replay_buffer(tmp_path / "buffer")
    model = collect(make_model(), 12)
    with pytest.raises(ValueError, match="same env"):
        model.load_replay_buffer(tmp_path / "buffer")
    assert model.replay_buffer.size() == 12


def test_one_of_sb3s_own_buffers_from_more_envs_is_refused(tmp_path):
    source = make_model(make_vec_env(RandomEnv, 2), replay_buffer_class=ReplayBuffer)
    collect(source, 8).save_replay_buffer(tmp_path / "buffer")
    model = make_model(replay_buffer_class=ReplayBuffer)
    model.load_replay_buffer(tmp_path / "buffer")
    with pytest.raises(ValueError, match="2 env"):
        model.learn(8)


def test_newer_formats_are_refused(tmp_path):
    model = make_model()
    model.policy._version += 1
    model.policy.save(tmp_path / "policy")
    with pytest.raises(ValueError, match="Upgrade"):
        type(model.policy).load(tmp_path / "policy")
    model.format_version += 1
    with pytest.raises(ValueError, match="Upgrade"):
        reloaded(model)
