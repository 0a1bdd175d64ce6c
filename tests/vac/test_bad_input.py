"""Bad input gets an early error that names the cause, and spoils nothing."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stable_baselines3.dqn import MlpPolicy as DQNPolicy

from sb3_vac import VAC
from tests.helpers import (
    CHOICES,
    STATES,
    TORQUES,
    VECTOR,
    RandomEnv,
    assert_same_state,
    assert_trains,
    both_backends,
    collect,
    learned,
    make_model,
    weights,
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "LinearPolicy"}, "'MlpPolicy', 'CnnPolicy', 'MultiInputPolicy', 'TabularPolicy'"),
        ({"policy": DQNPolicy}, "MlpPolicy"),
        ({"residual_mode": "flop"}, "'vanilla', 'clip', 'flip'"),
        ({"residual_mode": 2}, "residual_mode"),
        ({"second_sample": "BFF"}, "'auto', 'same', 'bff', 'bff_matched', 'revisit'"),
        ({"second_sample": "revisit"}, "discrete observations"),
        ({"actor_update": "adam"}, "'auto', 'gradient', 'natural'"),
        ({"behavior": "greedy"}, "'policy', 'uniform'"),
        ({"formulation": "Q"}, "'q', 'v'"),
        ({"backend": "cuda"}, "'auto', 'compiled', 'autograd'"),
        *[
            ({"beta": bad}, "beta.*positive")
            for bad in (0, -1.0, np.nan, np.inf, "big", True, None, lambda _: 0)
        ],
        *[({"ent_coef": bad}, "ent_coef") for bad in (-0.1, np.nan, "auto_0.1")],
        *[({name: 1.5}, f"{name}.*0 to 1") for name in ("gamma", "bootstrap_grad_weight", "exploration_eps")],
        *[({name: -1e-3}, name) for name in ("learning_rate", "actor_learning_rate", "learning_starts")],
        *[
            ({name: 0}, name)
            for name in ("buffer_size", "batch_size", "n_steps", "train_freq", "exploration_repeat")
        ],
        ({"batch_size": 2.5}, "batch_size"),
        ({"gradient_steps": -2}, "gradient_steps"),
        ({"train_freq": (1, "epoch")}, "'step' or 'episode'"),
        ({"train_start_states": "no"}, "train_start_states"),
        ({"behavior": "uniform", "exploration_eps": 0.1}, "exploration_eps"),
        ({"action_noise": NormalActionNoise(np.zeros(1), np.ones(1))}, "exploration_eps"),
        ({"optimize_memory_usage": True}, "optimize_memory_usage"),
        ({"v_baseline": True}, "formulation='v'"),
        ({"formulation": "v", "n_steps": 3}, "n_steps=1"),
        ({"formulation": "v", "actor_update": "natural"}, "'gradient'"),
        ({"formulation": "v", "exploration_repeat": 2}, "exploration_repeat"),
        ({"formulation": "v", "replay_buffer_class": ReplayBuffer}, "replay_buffer_class"),
        ({"second_sample": "bff", "replay_buffer_class": ReplayBuffer}, "second_sample='same'"),
        ({"n_steps": 2, "replay_buffer_class": ReplayBuffer}, "n_steps=1"),
        ({"replay_buffer_class": HerReplayBuffer}, "Dict"),
        ({"replay_buffer_kwargs": {"second_sample": "bff"}}, "Pass second_sample to the algorithm"),
        ({"policy_kwargs": {"formulation": "v"}}, "formulation"),
        ({"policy_kwargs": {"net_arch": [0]}}, "net_arch"),
        ({"policy_kwargs": {"net_arch": {"pi": [4], "vf": [4]}}}, "qf"),
        ({"policy_kwargs": {"layer_norm": "yes"}}, "layer_norm"),
        ({"policy": "MultiInputPolicy"}, "MlpPolicy"),
        ({"policy": None}, "MlpPolicy"),
        ({"replay_buffer_class": "HerReplayBuffer"}, "replay_buffer_class"),
        ({"policy_kwargs": {"optimizer_kwargs": {"lr": 0.5}}}, "learning_rate"),
    ],
)
def test_bad_options_are_refused_at_construction(options, message):
    with pytest.raises((ValueError, AssertionError), match=message):  # SB3 asserts some
        make_model(**options)


@pytest.mark.parametrize(
    ("observations", "actions", "options", "message"),
    [
        (spaces.Tuple([STATES, spaces.Text(4)]), CHOICES, {}, "FilterObservation"),
        (spaces.Dict({"a": spaces.Dict(b=STATES), "a/b": STATES}), CHOICES, {}, "same path"),
        (spaces.Tuple([STATES, VECTOR]), CHOICES, {"policy": "TabularPolicy"}, "Discrete or MultiDiscrete"),
        (spaces.Text(4), CHOICES, {}, "Box, Discrete"),
        (spaces.MultiDiscrete([[2, 2], [2, 2]]), CHOICES, {}, "Flatten"),
        (VECTOR, spaces.Tuple([spaces.Text(3)]), {}, "Discrete, MultiDiscrete, MultiBinary, Box"),
        (VECTOR, spaces.Box(-np.inf, 1, (1,)), {}, "finite bounds"),
        (VECTOR, spaces.Box(0, 3, (1,), np.int64), {}, "MultiDiscrete"),
        (VECTOR, spaces.MultiBinary([2, 2]), {}, "Flatten"),
        (VECTOR, CHOICES, {"policy": "TabularPolicy"}, "Discrete or MultiDiscrete"),
        (STATES, TORQUES, {"policy": "TabularPolicy"}, "discrete actions"),
        (spaces.MultiDiscrete([10] * 30), CHOICES, {"policy": "TabularPolicy"}, "too many"),
        (VECTOR, TORQUES, {"actor_update": "natural"}, "discrete actions"),
        (VECTOR, TORQUES, {"formulation": "v"}, "discrete actions"),
        (VECTOR, TORQUES, {"second_sample": "bff_matched"}, "discrete actions"),
        (VECTOR, TORQUES, {"action_noise": NormalActionNoise(np.zeros(3), np.ones(3))}, "action_noise"),
    ],
)
def test_unsupported_spaces_are_refused_at_construction(observations, actions, options, message):
    with pytest.raises(ValueError, match=message):
        make_model(RandomEnv(observations, actions), **options)


def test_no_env_points_to_from_spaces():
    with pytest.raises(ValueError, match="from_spaces"):
        VAC("MlpPolicy", None)


def test_the_paper_needs_its_own_buffer():
    with pytest.raises(ValueError, match="replay_buffer_class"):
        VAC.paper("MlpPolicy", RandomEnv(), replay_buffer_class=ReplayBuffer, second_sample="same")


def test_numbers_as_people_write_them():
    model = make_model(buffer_size=1e3, batch_size=np.int64(8), beta=np.float32(10), ent_coef=0, gamma=1)
    assert_trains(model, lambda: model.learn(32))


@pytest.mark.parametrize("train_freq", [4.0, np.int64(4)])
def test_train_freq_takes_the_whole_numbers_that_the_other_counts_take(train_freq):
    assert make_model(train_freq=train_freq).train_freq.frequency == 4


def test_a_schedule_that_goes_bad_is_named():
    with pytest.raises(ValueError, match="beta schedule"):
        make_model(beta=lambda left: left - 0.5).learn(64)


class Spoiled(gym.Wrapper):
    """Returns `value` as the reward or in the observation at one step."""

    def __init__(self, what, value, step):
        super().__init__(RandomEnv())
        self.what, self.value, self.left = what, value, step

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.left -= 1
        if self.left == 0 and self.what == "reward":
            reward = self.value
        elif self.left == 0:
            observation[1] = self.value
        return observation, reward, *rest


@pytest.mark.parametrize("step", [27, 28], ids=["mid-episode", "last step"])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("what", ["reward", "observation"])
def test_a_bad_number_from_the_env_is_named_and_never_stored(what, value, step):
    model = make_model(Spoiled(what, value, step))
    with pytest.raises(ValueError, match=f"NaN or infinite {what} at step {step}"):
        model.learn(60)
    assert model.replay_buffer.size() == step - 1
    assert_trains(model, lambda: model.learn(60, reset_num_timesteps=False))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("what", ["reward", "observation"])
def test_vec_normalizes_clipping_hides_no_infinity(what):
    model = make_model(VecNormalize(DummyVecEnv([lambda: Spoiled(what, np.inf, 27)])))
    with pytest.raises(ValueError, match=f"infinite {what}"):
        model.learn(60)
    assert np.isfinite(weights(model.policy)).all()


def test_a_bad_first_observation_is_named():
    class BadStart(RandomEnv):
        def observe(self):
            return super().observe() * (np.nan if self.episodes == 1 else 1)

    model = make_model(BadStart())
    with pytest.raises(ValueError, match="observation at step 0"):
        model.learn(8)
    assert_trains(model, lambda: model.learn(24, reset_num_timesteps=False))


@both_backends
@pytest.mark.parametrize("actions", [CHOICES, TORQUES])
@pytest.mark.parametrize(
    ("field", "value", "message"),
    [("observations", np.nan, "loss"), ("next_observations", np.nan, "loss"), ("rewards", np.nan, "reward")],
)
def test_a_bad_loss_stops_before_the_weights_change(field, value, message, actions, backend):
    model = make_model(RandomEnv(action_space=actions), backend=backend).learn(24)
    before = learned(model)
    getattr(model.replay_buffer, field)[:] = value
    with pytest.raises(ValueError, match=message):
        model.train(2, 16)
    after = learned(model)
    assert np.isfinite(after["_extra_state"]).all()
    assert_same_state(before | {"_extra_state": after["_extra_state"]}, after)


@both_backends
def test_a_diverging_table_stops_while_it_is_finite(backend):
    model = make_model(policy="TabularPolicy", backend=backend, learning_rate=1e4)
    with pytest.raises(ValueError, match="loss"):
        model.learn(400)
    assert np.isfinite(weights(model.policy)).all()


@both_backends
@pytest.mark.parametrize("actions", [CHOICES, TORQUES])
def test_nan_weights_send_no_action_to_the_env(actions, backend):
    model = make_model(
        RandomEnv(action_space=actions), backend=backend, learning_starts=0, exploration_eps=0.0
    )
    model.policy.actor.layers[-1].bias.data[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.learn(4)


@pytest.mark.parametrize("policy", ["TabularPolicy", "MlpPolicy"])
@pytest.mark.parametrize("state", [-1, 5])
def test_a_state_outside_its_space_never_indexes_memory(policy, state):
    model = collect(make_model(RandomEnv(STATES), policy), 8)
    model.replay_buffer.next_observations[:] = state
    with pytest.raises(ValueError, match="outside its declared space"):
        model.train(1, 4)


def test_a_state_outside_its_space_is_named_with_the_range():
    model = make_model(RandomEnv(spaces.MultiDiscrete([3, 4], start=[0, 10])), "TabularPolicy")
    with pytest.raises(ValueError, match=r"14 lies outside its declared space, 10 to 13.*read_log"):
        model.predict(np.array([[1, 10], [2, 14]]))


def test_a_nan_late_in_a_buffer_is_refused_before_any_row_moves_the_normaliser(monkeypatch):
    monkeypatch.setattr("sb3_vac.common.buffers._BLOCK", 16)
    model = make_model(RandomEnv(VECTOR, CHOICES))
    model.replay_buffer = collect(make_model(RandomEnv(VECTOR, CHOICES)), 40).replay_buffer
    model.replay_buffer.observations[35] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite observation"):
        model.train(1, 8)
    assert model.policy.normalizer.count == 0
