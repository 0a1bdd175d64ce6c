"""What the defaults do by themselves: step sizes, the entropy's weight, hindsight goals."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, HerReplayBuffer
from stable_baselines3.common.envs import BitFlippingEnv, FakeImageEnv

from sb3_vac import VAC
from sb3_vac.finite import FiniteMDP, solve_exact
from tests.helpers import CHOICES, TORQUES, VECTOR, EachStep, RandomEnv, make_model, weights


def rates_during(model, steps, **kwargs):
    rates, optimizer = [], model.policy.critic.optimizer
    model.learn(steps, EachStep(lambda _: rates.append(optimizer.param_groups[0]["lr"])), **kwargs)
    return [*rates, optimizer.param_groups[0]["lr"]]


@pytest.mark.parametrize(
    ("actions", "target"), [(TORQUES, -1.0), (TORQUES, 1.0), (CHOICES, 0.5), (CHOICES, 1.0)]
)
def test_the_entropy_is_steered_to_its_target(actions, target):
    class Tilted(RandomEnv):
        def step(self, action):
            return self.observe(), float(np.sum(action)), True, False, {}

    model = make_model(Tilted(VECTOR, actions), target_entropy=target, learning_rate=1e-2, gradient_steps=32)
    assert model.learn(2000).logger.name_to_value["train/entropy"] == pytest.approx(target, abs=0.15)


def test_the_steered_weight_is_saved(tmp_path):
    model = make_model(RandomEnv(VECTOR, TORQUES)).learn(100)
    model.save(tmp_path / "model")
    assert VAC.load(tmp_path / "model")._log_ent_gain == model._log_ent_gain != 0


@pytest.mark.parametrize(
    ("actions", "settings", "words"),
    [
        (TORQUES, {"target_entropy": -1, "ent_coef": 0.1}, "steers ent_coef='auto'"),
        (TORQUES, {"target_entropy": 1.5}, "cannot be reached"),
        (CHOICES, {"target_entropy": -1}, "cannot be reached"),
        (CHOICES, {"target_entropy": "low"}, "number of nats"),
    ],
)
def test_a_target_that_cannot_be_honoured_is_refused(actions, settings, words):
    with pytest.raises(ValueError, match=words):
        make_model(RandomEnv(VECTOR, actions), **settings)


@pytest.mark.parametrize("stops", [True, False])
def test_a_hindsight_success_ends_the_episode_only_where_a_real_one_does(stops):
    class Bits(BitFlippingEnv):
        def step(self, action):
            observation, reward, terminated, truncated, info = super().step(action)
            return observation, reward, terminated and stops, truncated, info

    model = make_model(Bits(3, max_steps=5), "MultiInputPolicy", replay_buffer_class=HerReplayBuffer).learn(
        300
    )
    (batch,) = model._sample_batches(1, 200)
    reached = batch.rewards == 0
    assert reached.sum() > 20
    assert ((batch.discounts[reached] == 0) == stops).all()


def test_the_published_algorithm_learns_a_small_circle_and_keeps_the_grids_step():
    env = gym.make("vac/Circle-v0", n=5)
    model = VAC.paper("TabularPolicy", env, gamma=0.9, seed=0).learn(12_000)
    best = solve_exact(FiniteMDP.from_env(env, gamma=0.9)).policy.argmax(axis=1)
    np.testing.assert_array_equal(model.predict(np.arange(5), deterministic=True)[0], best)
    assert rates_during(VAC.paper("TabularPolicy", "vac/Grid-v0", gamma=0.9, seed=0), 3000)[-1] == 1


@pytest.mark.parametrize("formulation", ["q", "v"])
def test_the_published_algorithm_stays_finite_on_a_crowded_table(formulation):
    model = VAC.paper("TabularPolicy", "CliffWalking-v1", formulation=formulation, seed=0).learn(1500)
    assert abs(weights(model.policy)).max() < 1e4


WIDE = gym.spaces.Box(-1, 1, (6,))


def test_images_get_as_many_rows_a_step_as_dqn_gives_them():
    ours, theirs = (algo("CnnPolicy", FakeImageEnv(4, 36, 36), buffer_size=10) for algo in (VAC, DQN))
    rows = [model.batch_size * model.gradient_steps / model.train_freq.frequency for model in (ours, theirs)]
    assert rows[0] == rows[1] and ours.novelty_coef == 0
