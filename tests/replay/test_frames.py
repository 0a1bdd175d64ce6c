"""Each frame is stored once, and comes back as it went in."""

import pickle
import tracemalloc
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from sb3_vac import VAC
from sb3_vac.replay import BFFReplayBuffer
from tests.helpers import SMALL_CNN

FRAME = 36 * 36


class Screens(gym.Env):
    observation_space, action_space = spaces.Box(0, 255, (36, 36, 1), np.uint8), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(0)[0], {}

    def step(self, action):
        screen = self.np_random.integers(256, size=(36, 36, 1), dtype=np.uint8)
        return screen, 1.0, self.np_random.random() < 0.02, False, {}

    def action_masks(self):
        return np.array([True, False])


def test_a_frame_stack_takes_about_one_frame_a_step(tmp_path):
    env = VecFrameStack(DummyVecEnv([Screens] * 2), 4)
    model = VAC("CnnPolicy", env, buffer_size=300, learning_starts=480, policy_kwargs=SMALL_CNN, seed=0)
    model.learn(500).save_replay_buffer(tmp_path / "buffer.pkl")  # it has gone round
    assert (
        300 * FRAME
        < len(pickle.dumps([model.replay_buffer.observations, model.replay_buffer.next_observations]))
        < 400 * FRAME
    )

    before = model.replay_buffer.rows()
    model.load_replay_buffer(tmp_path / "buffer.pkl")
    rows = model.replay_buffer.rows()
    assert np.array_equal(rows.observations, before.observations)
    assert np.array_equal(rows.observations[:, 1:], rows.next_observations[:, :3])
    assert rows.continues.mean() > 0.9 and not rows.action_masks[:, 1].any()


def test_an_empty_buffer_for_a_million_stacks_sets_no_frames_aside():
    tracemalloc.start()
    BFFReplayBuffer(10**6, spaces.Box(0, 255, (4, 84, 84), np.uint8), spaces.Discrete(6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


@pytest.mark.parametrize("shape", [(3, 8, 9), (8, 9, 3)])
@pytest.mark.parametrize("in_dict", [False, True])
def test_images_and_their_n_step_successors_come_back_unchanged(shape, in_dict):
    image = spaces.Box(0, 255, shape, np.uint8)
    space = spaces.Dict(view=image, speed=spaces.Box(0, 1, (2,))) if in_dict else image
    space.seed(0)
    states = [space.sample() for _ in range(12)]
    buffer = BFFReplayBuffer(20, space, spaces.Discrete(2), n_steps=3, sequential=True)
    for state, following in pairwise(states):
        buffer.add(state, following, np.zeros(1), np.ones(1), np.zeros(1), [{}])

    def views(observations):
        return observations["view"] if in_dict else observations

    batch, given = buffer.draw(8), np.array([views(state) for state in states])
    assert buffer.observation_space == space
    assert np.array_equal(views(batch.observations), given[:8])
    assert np.array_equal(views(batch.next_observations), given[3:11])
    with pytest.raises(ValueError, match="read-only"):
        views(buffer.observations)[0][0] = 0
    assert views(buffer.observations).reshape(20, -1).sum() == given[:11].sum()
    assert np.array_equal(np.asarray(views(buffer.observations))[:11, 0], given[:11])
