"""Training that is spread over envs, calls, checkpoints and models."""

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import CheckpointCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.replay.lookahead import RANDOM
from tests.helpers import (
    STATES,
    TORQUES,
    VECTOR,
    EachStep,
    MaskedEnv,
    RandomEnv,
    as_built,
    collect,
    make_model,
    small_settings,
)

every_algorithm = pytest.mark.parametrize("algorithm", [VAC, DiscreteSAC, NPG])


def rate(model):
    return model.policy.critic.optimizer.param_groups[0]["lr"]


@every_algorithm
def test_default_updates_follow_the_transitions_up_to_a_cap(algorithm):
    def ratio(n_envs):
        model = algorithm("MlpPolicy", make_vec_env(RandomEnv, n_envs), buffer_size=600)
        return model.gradient_steps / (model.train_freq.frequency * n_envs)

    assert ratio(1) == ratio(4) == ratio(64) == 2 * ratio(256)


@every_algorithm
@pytest.mark.parametrize("n_envs", [1, 3])
def test_fractions_of_the_replay_ratio_carry_over_calls(algorithm, n_envs):
    settings = small_settings(gradient_steps=None, train_freq=1, learning_starts=0, replay_ratio=0.1)
    model = algorithm("MlpPolicy", make_vec_env(RandomEnv, n_envs), **settings)
    for _ in range(10):
        model.learn(6, reset_num_timesteps=False)
    assert model._n_updates == 6
    model.train_freq = 2
    with pytest.raises(ValueError, match="replay_ratio and gradient_steps"):
        model.gradient_steps = 2


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
@pytest.mark.parametrize("reset", [False, True])
def test_calls_of_one_step_get_past_the_warm_up_and_take_full_steps(policy, reset):
    model = make_model(policy=policy, learning_rate=None, learning_starts=None)
    for _ in range(30):
        model.learn(1, reset_num_timesteps=reset)
    assert model._n_updates == 5 and rate(model) == pytest.approx(model.learning_rate.peak, rel=0.01)


def test_a_checkpoint_carries_on_the_decay(tmp_path):
    def noting(seen):
        return EachStep(lambda own: seen.update({own.num_timesteps: rate(own)}))

    whole, resumed = {}, {}
    model = make_model(learning_rate=None)
    model.learn(240, [CheckpointCallback(200, tmp_path), noting(whole)])
    VAC.load(tmp_path / "rl_model_200_steps", RandomEnv()).learn(
        40, noting(resumed), reset_num_timesteps=False
    )
    assert resumed[220] == pytest.approx(whole[220], rel=0.15) and whole[220] < model.learning_rate.peak / 2


def test_a_run_without_a_limit_keeps_its_peak_and_logs_its_exploration(tmp_path):
    model = make_model(learning_rate=None, exploration_eps=0.25)
    model.learn(float("inf"), StopTrainingOnMaxEpisodes(4), log_interval=None).save(tmp_path / "model")
    assert rate(model) == pytest.approx(model.learning_rate.peak)
    assert model.logger.name_to_value["rollout/exploration_rate"] == 0.25
    assert VAC.load(tmp_path / "model").num_timesteps == 28


@pytest.mark.parametrize("through", ["file", "dict"])
def test_set_parameters_brings_what_training_needs_to_go_on(tmp_path, through):
    source, target = (make_model(RandomEnv(VECTOR, TORQUES)) for _ in range(2))
    source.learn(60).save(tmp_path / "model")
    target.set_parameters(source.get_parameters() if through == "dict" else tmp_path / "model")
    assert target._log_ent_gain == source._log_ent_gain != 0


@pytest.mark.parametrize(("before", "after"), [(3, 1), (1, 4)])
def test_a_buffer_resumes_with_another_number_of_envs(tmp_path, before, after):
    def build(n_envs):
        return make_model(make_vec_env(MaskedEnv, n_envs), formulation="v")

    def transitions(rows):
        columns = rows.rewards, rows.observations, rows.next_observations, rows.actions, rows.behavior_probs
        return {tuple(row) for row in np.column_stack([*columns, rows.terminations, rows.action_masks])}

    source, model = collect(build(before), 36), build(after)
    source.save_replay_buffer(tmp_path / "buffer")
    model.load_replay_buffer(tmp_path / "buffer")
    rows = model.learn(20).replay_buffer.rows()
    old = transitions(source.replay_buffer.rows())
    assert model.replay_buffer.n_envs == after and len(old) > 30 and old < transitions(rows)
    (joined,) = rows.continues.nonzero()
    np.testing.assert_array_equal(rows.next_observations[joined], rows.observations[joined + 1])


def test_an_n_step_return_ends_before_a_random_action():
    class Fined(RandomEnv):
        def step(self, action):
            return self.observe(), -float(action != 0), False, False, {}

    options = {"learning_starts": 0, "gradient_steps": 0, "exploration_eps": 0.3, "n_steps": 3}
    model = make_model(Fined(STATES, spaces.Discrete(50)), "TabularPolicy", **options)
    model.policy.actor.table.data[:, 0] = 100
    buffer = as_built(model).learn(200).replay_buffer
    assert np.mean(buffer.flags[:200] & RANDOM != 0) == pytest.approx(0.3, abs=0.1)
    batch = buffer.draw(500)
    np.testing.assert_array_equal(batch.rewards, -1.0 * (batch.actions[:, 0] != 0))
    assert batch.discounts.min() == pytest.approx(0.99**3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"pessimism": 1.0, "policy_kwargs": {"n_critics": 1}}, "two critics"),
        ({"recency": True, "replay_buffer_kwargs": {"sequential": True}}, "recency"),
    ],
)
def test_an_argument_that_would_do_nothing_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        make_model(**settings)


def test_recency_reaches_the_buffer():
    model = make_model(recency=False)
    assert not model.replay_buffer.recency
    model.recency = True
    assert model.replay_buffer.recency
    with pytest.raises(ValueError, match="recency must be a non-negative number, True or False"):
        model.recency = -1


@pytest.mark.parametrize("power", [False, True, 0.5, 3])
def test_a_chance_is_the_rank_to_the_power_of_recency(power):
    model = make_model(recency=power, buffer_size=200, learning_starts=1000, n_steps=1).learn(304)
    buffer = model.replay_buffer
    ranks = (buffer._draw_slots(20_000, np.random.default_rng(0)) - buffer.pos) % 200
    assert (ranks.mean() + 0.5) / 200 == pytest.approx((power + 1) / (power + 2), abs=0.01)
