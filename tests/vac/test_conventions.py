"""What users of SB3 take for granted, of VAC and of the baselines."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.inputs.spaces import flatten_observations, flatten_space
from tests.helpers import (
    CHOICES,
    STATES,
    TORQUES,
    VECTOR,
    RandomEnv,
    assert_trains,
    collect,
    make_model,
    randomize,
    small_settings,
)

every_algorithm = pytest.mark.parametrize("algorithm", [VAC, DiscreteSAC, NPG])
CARDS = spaces.Tuple([spaces.Discrete(4, start=2), STATES])
PIXELS = spaces.Box(0, 255, (1, 36, 36), np.uint8)


class Clock(RandomEnv):
    """Shows its step count, always in the same array."""

    def __init__(self):
        super().__init__(spaces.Box(0, 9, (1,)), length=2)
        self.face = np.zeros(1, np.float32)

    def observe(self):
        self.face[0] = self.steps
        return self.face


class Simulator(VecEnvWrapper):
    """Hands out one array again and again, and answers no questions."""

    def reset(self):
        self.array = self.venv.reset()
        return self.array

    def step_wait(self):
        self.array[:], *rest = self.venv.step_wait()
        return self.array, *rest

    def has_attr(self, name):
        raise NotImplementedError


@every_algorithm
@pytest.mark.parametrize("make", [Clock, lambda: make_vec_env(Clock, 2)])
def test_a_reused_array_is_stored_as_it_was(algorithm, make):
    model = collect(algorithm("MlpPolicy", make(), **small_settings()), 8)
    assert model.replay_buffer.observations[:4, 0, 0].tolist() == [0, 1, 0, 1]
    assert model.replay_buffer.next_observations[:4, 0, 0].tolist() == [1, 2, 1, 2]
    assert "step_wait" not in vars(model.env.unwrapped)


def test_a_reused_array_in_another_process_gets_a_warning():
    env = SubprocVecEnv([Clock], start_method="fork")
    with pytest.warns(UserWarning, match="reuses one array"):
        collect(make_model(env), 4)
    env.close()


def test_an_env_made_from_its_id_renders_only_once_it_is_watched():
    class Painter(RandomEnv):
        metadata = {"render_modes": ["rgb_array"], "render_fps": 1}  # noqa: RUF012

        def __init__(self, render_mode=None):
            super().__init__()
            self.render_mode, self.modes = render_mode, []

        def step(self, action):
            self.modes.append(self.render_mode)
            return super().step(action)

        def render(self):
            return np.zeros((2, 2, 3), np.uint8) if self.render_mode else None

    gym.register("Painter-v0", Painter)
    try:
        model = collect(make_model("Painter-v0"), 4)
    finally:
        del gym.registry["Painter-v0"]
    assert model.get_env().render().shape == (2, 2, 3)
    assert collect(model, 4).env.get_attr("modes") == [[None] * 4 + ["rgb_array"] * 4]


@every_algorithm
def test_dqns_buffer_trains_a_model_that_has_no_buffer_and_has_never_learned(algorithm, tmp_path):
    theirs = collect(DQN("MlpPolicy", make_vec_env(RandomEnv, 2), **small_settings()), 24)
    theirs.save_replay_buffer(tmp_path / "buffer")
    model = algorithm("MlpPolicy", RandomEnv(), **small_settings())
    del model.replay_buffer
    model.load_replay_buffer(tmp_path / "buffer")
    assert np.flatnonzero(~model.replay_buffer.continues()[:24]).tolist() == [6, 11, 18, 23]
    assert_trains(model, lambda: model.train(2, 8))
    assert model.policy.normalizer.count == 24


@pytest.mark.parametrize("n_envs", [1, 3])
def test_action_noise_follows_the_number_of_envs(n_envs, tmp_path):
    def envs(count):
        return make_vec_env(lambda: RandomEnv(VECTOR, TORQUES), count)

    noise = NormalActionNoise(np.full(2, 100.0), np.ones(2))
    collect(make_model(envs(2), action_noise=noise), 8).save(tmp_path / "model")
    buffer = collect(VAC.load(tmp_path / "model", envs(n_envs)), 12).replay_buffer
    assert (buffer.actions[:4] == 1).all()


@pytest.mark.parametrize("in_dict", [False, True])
def test_borrowed_images_under_vec_normalize_stay_pixels(in_dict):
    env = VecNormalize(DummyVecEnv([lambda: RandomEnv(spaces.Dict(eye=PIXELS) if in_dict else PIXELS)]))
    options = {"normalize_images": False} | (
        {} if in_dict else {"features_extractor_kwargs": {"features_dim": 8}}
    )
    policy = "MultiInputPolicy" if in_dict else "CnnPolicy"
    model = collect(make_model(env, policy, second_sample="bff", buffer_size=8, policy_kwargs=options), 8)
    borrowed = model.replay_buffer.draw(16).second_observations
    borrowed = borrowed["eye"] if in_dict else borrowed
    assert (borrowed.min(), borrowed.max()) == (0, 255)


@pytest.mark.parametrize(
    ("algorithm", "policy", "space", "vectorized"),
    [
        (VAC, "TabularPolicy", CARDS, True),
        (DiscreteSAC, "MlpPolicy", CARDS, False),
        (VAC, "MultiInputPolicy", CARDS, False),
        (VAC, "MlpPolicy", spaces.Tuple([VECTOR, STATES]), True),
        (VAC, "MlpPolicy", spaces.Tuple([VECTOR, spaces.Dict(a=STATES)]), False),
        (NPG, "MultiInputPolicy", spaces.Dict(arm=spaces.Dict(angle=VECTOR), cards=CARDS), False),
        (VAC, "TabularPolicy", spaces.Dict(hand=CARDS, flags=spaces.MultiBinary(2)), False),
    ],
)
def test_nested_observations_are_learned_saved_and_acted_on(algorithm, policy, space, vectorized, tmp_path):
    def make():
        return make_vec_env(lambda: RandomEnv(space), 2) if vectorized else RandomEnv(space)

    model = algorithm(policy, make(), **small_settings(policy))
    assert_trains(model, lambda: model.learn(32))
    randomize(model.policy)
    for name, weight in model.policy.named_parameters():
        if name.endswith("bias"):  # so that the observation decides
            weight.data.zero_()
    if policy != "TabularPolicy" and algorithm is VAC:
        model.policy.actor.layers[0].weight.data[:, -1] = 0  # the constant input's
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    space.seed(0)
    own = [space.sample() for _ in range(20)]
    actions = [model.predict(flatten_observations(each, space), deterministic=True)[0].item() for each in own]
    assert len(set(actions)) > 1
    for agent in (algorithm.load(tmp_path / "model", make()), type(model.policy).load(tmp_path / "policy")):
        assert [agent.predict(each, deterministic=True)[0].tolist() for each in own] == actions
    with pytest.raises(ValueError, match="obs, info"):
        model.predict(RandomEnv(space).reset())
    if vectorized:
        assert evaluate_policy(model, make(), 2, return_episode_rewards=True)[1] == [7, 7]


def test_a_batch_of_tuples_has_its_batch_axis_inside():
    assert flatten_space(CARDS) == spaces.MultiDiscrete([4, 5], start=[2, 0])
    assert flatten_observations(([2, 3], [4, 0]), CARDS).tolist() == [[2, 4], [3, 0]]


def test_a_model_built_from_spaces_takes_an_env_with_other_bounds(tmp_path):
    def build(actions):
        return VAC.from_spaces("MlpPolicy", spaces.Box(-np.inf, np.inf, (3,)), actions, **small_settings())

    model = build(spaces.Box(0, 1, (2,)))
    for _ in range(2):  # before and after it has met the env
        model.save(tmp_path / "model")
        env = RandomEnv(VECTOR, TORQUES)
        model = collect(VAC.load(tmp_path / "model", env), 8)
        assert model.observation_space == VECTOR and 0 <= np.min(env.actions) < np.max(env.actions) <= 1
    for model, env in (
        (build(spaces.Box(-3, 3, (2,))), RandomEnv(VECTOR, TORQUES)),
        (build(CHOICES), RandomEnv(spaces.Box(-1, 1, (4,)))),
        (make_model(), RandomEnv(spaces.Box(-5, 5, (3,)))),
    ):
        with pytest.raises(ValueError, match="do not match"):
            model.set_env(env)


def test_vec_normalize_around_tuple_observations_is_refused_with_a_remedy():
    envs = DummyVecEnv([lambda: RandomEnv(spaces.Tuple((spaces.Discrete(3), spaces.Box(0, 1, (2,)))))])
    with pytest.raises(ValueError, match="FlattenObservation"):
        VAC("MlpPolicy", VecNormalize(envs, norm_obs=False))
