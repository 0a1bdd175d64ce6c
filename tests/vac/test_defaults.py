"""What the defaults do by themselves: step sizes, the entropy's weight, hindsight goals."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.envs import BitFlippingEnv

from sb3_vac import VAC
from sb3_vac.common.exploration import Explorer
from sb3_vac.finite import FiniteMDP, solve_exact
from sb3_vac.updates.weighing import entropy_target
from tests.helpers import CHOICES, TORQUES, VECTOR, EachStep, RandomEnv, assert_trains, make_model, weights


def rates_during(model, steps, **kwargs):
    rates, optimizer = [], model.policy.critic.optimizer
    model.learn(steps, EachStep(lambda _: rates.append(optimizer.param_groups[0]["lr"])), **kwargs)
    return [*rates, optimizer.param_groups[0]["lr"]]


def test_the_step_size_settles_within_every_call_to_learn():
    model = make_model(learning_rate=None, buffer_size=2000)
    for _ in range(3):
        rates = rates_during(model, 200, reset_num_timesteps=False)
        assert rates[50] == rates[90] == 1e-3
        assert rates[-1] < 1e-4 < rates[150] < 1e-3


def test_random_actions_fade_within_every_call_to_learn(monkeypatch):
    model, shares = make_model(exploration_eps=None, learning_starts=0), []
    act = Explorer.act
    monkeypatch.setattr(Explorer, "act", lambda self, *args: shares.append(args[1]) or act(self, *args))
    for _ in range(2):
        model.learn(200, reset_num_timesteps=False)
    assert shares[90] == shares[290] == 0.1
    assert max(shares[199], shares[399]) < 0.005


def test_a_model_that_lost_its_buffer_steps_lightly_until_it_is_back(tmp_path):
    model = make_model(buffer_size=1200).learn(1200)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    rates = rates_during(VAC.load(tmp_path / "model", RandomEnv()), 1300, reset_num_timesteps=False)
    assert 0 < rates[100] < 2e-5
    assert rates[100] < rates[600] < rates[-1] == 1e-3
    whole = VAC.load(tmp_path / "model", RandomEnv())
    whole.load_replay_buffer(tmp_path / "buffer")
    assert set(rates_during(whole, 20, reset_num_timesteps=False)) == {1e-3}


@pytest.mark.parametrize(
    ("actions", "target"), [(TORQUES, -1.0), (TORQUES, 1.0), (CHOICES, 0.5), (CHOICES, 1.0)]
)
def test_the_entropy_is_steered_to_its_target(actions, target):
    class Tilted(RandomEnv):
        def step(self, action):
            return self.observe(), float(np.sum(action)), True, False, {}

    model = make_model(Tilted(VECTOR, actions), target_entropy=target, learning_rate=1e-2, gradient_steps=32)
    assert model.learn(1000).logger.name_to_value["train/entropy"] == pytest.approx(target, abs=0.15)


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


@pytest.mark.parametrize(
    ("observations", "joints", "expected"),
    [
        (9, 3, (100, 3, 64, -1.5, False)),
        (10, 2, (100, 3, 64, -1.0, False)),
        (10, 3, (6000, 2, 128, -1.5, True)),
    ],
)
def test_a_robots_defaults_follow_its_size_and_survive_saving(observations, joints, expected, tmp_path):
    env = RandomEnv(gym.spaces.Box(-1, 1, (observations,)), gym.spaces.Box(-1, 1, (joints,)))
    built = VAC("MlpPolicy", env, buffer_size=100)
    built.save(tmp_path / "model")
    for model in (built, VAC.load(tmp_path / "model")):
        target = entropy_target(model.settings)
        assert (
            model.learning_starts,
            model.n_steps,
            model.batch_size,
            target,
            model.policy.batch_norm,
        ) == expected


@pytest.mark.parametrize("asked", [{"batch_norm": False}, {"layer_norm": True}])
def test_a_robot_can_have_the_layer_norm_critic_with_its_settings(asked):
    env = RandomEnv(gym.spaces.Box(-1, 1, (10,)), gym.spaces.Box(-1, 1, (3,)))
    model = VAC("MlpPolicy", env, buffer_size=100, policy_kwargs=asked)
    assert (model.policy.batch_norm, model.policy_delay, model.bootstrap_grad_weight) == (False, 1, 0.2)


WIDE = gym.spaces.Box(-1, 1, (6,))


@pytest.mark.parametrize(
    ("observations", "actions", "given", "expected"),
    [
        (WIDE, CHOICES, {}, (True, 2, 0.05)),
        (gym.spaces.Box(-1, 1, (5,)), CHOICES, {}, (False, 3, 0.2)),
        (gym.spaces.Discrete(9), CHOICES, {}, (False, 3, 0.2)),
        (WIDE, gym.spaces.MultiDiscrete([2, 2]), {}, (False, 1, 0.2)),
        (WIDE, CHOICES, {"history": 2}, (False, 1, 0.5)),
        (WIDE, CHOICES, {"formulation": "v"}, (False, 1, 0.2)),
        (WIDE, CHOICES, {"policy_kwargs": {"batch_norm": False}}, (False, 3, 0.2)),
        (WIDE, CHOICES, {"policy_kwargs": {"layer_norm": True}}, (False, 3, 0.2)),
    ],
)
def test_a_discrete_choice_from_six_numbers_takes_batch_norm(
    observations, actions, given, expected, tmp_path
):
    built = VAC("MlpPolicy", RandomEnv(observations, actions), buffer_size=100, **given)
    built.save(tmp_path / "model")
    for model in (built, VAC.load(tmp_path / "model")):
        assert (model.policy.batch_norm, model.n_steps, model.bootstrap_grad_weight) == expected


@pytest.mark.parametrize("actions", [CHOICES, gym.spaces.Box(-1, 1, (3,))])
def test_weights_without_batch_norm_go_into_a_model_that_has_it_only_by_default(actions, tmp_path):
    def build(**policy_kwargs):
        env = RandomEnv(gym.spaces.Box(-1, 1, (10,)), actions)
        return VAC("MlpPolicy", env, buffer_size=100, learning_starts=40, policy_kwargs=policy_kwargs, seed=0)

    old, new = build(batch_norm=False).learn(48), build()
    old.save(tmp_path / "old")
    new.set_parameters(tmp_path / "old")
    new.save(tmp_path / "new")
    states = old.replay_buffer.observations[:48, 0]
    for model in (new, VAC.load(tmp_path / "new")):
        np.testing.assert_array_equal(
            model.predict(states, None, None, True)[0], old.predict(states, None, None, True)[0]
        )
        assert (model.n_steps, model.bootstrap_grad_weight) == (old.n_steps, old.bootstrap_grad_weight)
    assert_trains(new, lambda: new.learn(48))
    with pytest.raises(RuntimeError, match="running_mean"):
        build(batch_norm=True).set_parameters(tmp_path / "old")
    kept = build()
    kept.set_parameters(build().get_parameters())
    assert kept.policy.batch_norm


@pytest.mark.parametrize(
    ("given", "random_steps"), [({}, 150), ({"learning_starts": 100}, 100), ({"exploration_eps": 0}, 100)]
)
def test_a_small_box_task_begins_with_three_episodes_of_held_random_actions(given, random_steps):
    model = VAC("MlpPolicy", RandomEnv(VECTOR, TORQUES, length=50), buffer_size=200, seed=0, **given)
    shares = []
    model.learn(
        176, EachStep(lambda _: shares.append(model.logger.name_to_value["rollout/exploration_rate"])), None
    )
    assert shares == [1] * random_steps + [0] * (176 - random_steps)
    assert len(np.unique(model.replay_buffer.actions[:100, 0], axis=0)) < 15
    assert model._n_updates > 60
