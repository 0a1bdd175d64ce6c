"""Which actions collect experience."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env

from tests.helpers import STATES, VECTOR, MaskedEnv, RandomEnv, as_built, both_backends, make_model, randomize

MANY = spaces.Discrete(200)


def stubborn(env, **options):
    """A model that learns nothing, and whose actor always takes action 0."""
    settings = {"learning_starts": 0, "gradient_steps": 0, "exploration_repeat": 1} | options
    model = make_model(env, "TabularPolicy", **settings)
    model.policy.actor.table.data[:, 0] = 100
    return as_built(model)


def run_lengths(actions):
    return np.diff(np.flatnonzero(np.diff(actions, prepend=-1, append=-1)))


@pytest.mark.parametrize(("share", "repeat"), [(0.0, 5), (0.3, 1), (0.3, 5), (1.0, 5)])
def test_random_actions_fill_their_share_of_the_steps(share, repeat):
    env = RandomEnv(STATES, MANY, length=10**6)
    stubborn(env, exploration_eps=share, exploration_repeat=repeat).learn(3000)
    assert np.mean(np.array(env.actions) != 0) == pytest.approx(share, rel=0.2)


def test_each_env_holds_its_own_random_actions_for_one_to_repeat_steps():
    env = make_vec_env(lambda: RandomEnv(STATES, MANY, length=10**6), 2)
    stubborn(env, exploration_eps=1.0, exploration_repeat=4).learn(3000)
    first, second = np.array(env.get_attr("actions"))
    assert np.mean(first == second) < 0.05
    for actions in (first, second):
        lengths = run_lengths(actions)
        assert [np.mean(lengths == n) for n in (1, 2, 3, 4)] == pytest.approx([0.25] * 4, abs=0.07)


def test_a_held_action_ends_with_the_episode():
    env = RandomEnv(STATES, MANY, length=1)
    stubborn(env, exploration_eps=1.0, exploration_repeat=20).learn(200)
    assert run_lengths(env.actions).mean() < 1.1


def test_warm_up_and_a_schedule():
    env = RandomEnv(STATES, MANY)
    stubborn(env, learning_starts=100, exploration_eps=lambda left: float(left < 0.5)).learn(400)
    shares = (np.reshape(env.actions, (4, 100)) != 0).mean(axis=1)
    assert shares == pytest.approx([1, 0, 1, 1], abs=0.05)


def test_uniform_behaviour_draws_each_action_anew_by_default():
    env = RandomEnv(STATES, MANY, length=10**6)
    make_model(env, "TabularPolicy", behavior="uniform", gradient_steps=0).learn(200)
    assert run_lengths(env.actions).mean() < 1.1


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_stored_behaviour_probabilities_are_how_often_each_action_is_taken(share):
    env = MaskedEnv(STATES, spaces.MultiDiscrete([3, 4]))
    env.table[:] = env.table[0]
    model = stubborn(env, formulation="v", exploration_eps=share, buffer_size=5000)
    randomize(model.policy)
    model.policy.actor.table.data[:] = model.policy.actor.table.data[0].clone()
    buffer = model.learn(5000).replay_buffer
    _, kinds, counts = np.unique(buffer.actions[:, 0], axis=0, return_inverse=True, return_counts=True)
    np.testing.assert_allclose(buffer.behavior_probs[:, 0], counts[kinds.ravel()] / 5000, atol=0.03)


@both_backends
def test_box_actions_are_drawn_as_predict_draws_them(backend):
    env = RandomEnv(VECTOR, spaces.Box(0, 4, (1,)))
    model = make_model(env, backend=backend, learning_starts=0, gradient_steps=0, exploration_eps=0.0)
    last = model.policy.actor.layers[-1]
    last.weight.data[:], last.bias.data[:] = 0, th.tensor([0.5, 0.0])
    as_built(model).learn(1500)
    for actions in (np.array(env.actions), model.predict(np.zeros((500, 3), np.float32))[0]):
        raw = np.arctanh(actions / 2 - 1)
        assert (raw.mean(), raw.std()) == pytest.approx((0.5, np.exp(-0.8)), abs=0.08)
