"""What `learn_offline` chooses on the episodes that it sets aside."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from benchmarks.offline.logs import balance, record
from benchmarks.scoring import mean_return
from sb3_vac import VAC
from sb3_vac.offline import read_log
from sb3_vac.offline.learn.plans import Trainer
from sb3_vac.offline.learn.selection import choose_plan
from tests.helpers import EachStep
from tests.offline.logs import one_step_log, rollouts

SMALL = {"buffer_size": 13_000, "seed": 0, "policy_kwargs": {"net_arch": [32, 32]}}
CASES = np.random.default_rng(1).standard_normal((500, 4), np.float32)


def trial(rows, effect, share=0.5):
    """Action 1, taken in `share` of the rows, adds `effect(observations)` to a noise of 1."""
    rng = np.random.default_rng(0)
    states, actions = rng.standard_normal((rows, 4), np.float32), (rng.random(rows) < share).astype(int)
    return read_log(one_step_log(states, actions, rng.normal(effect(states) * actions)), verbose=False)


def learn(log, steps, *args, **options):
    return VAC.from_log("MlpPolicy", log, **SMALL).learn_offline(log, steps, *args, **options)


def choices(model, cases=CASES):
    return model.predict(cases, deterministic=True)[0]


@pytest.fixture
def runs(monkeypatch):
    """The rows, plan and updates of every run of training."""
    found, train = [], Trainer.train

    def record(self, plan, steps, *args):
        found.append((len(self.log), plan, steps))
        train(self, plan, steps, *args)

    monkeypatch.setattr(Trainer, "train", record)
    return found


def test_a_rare_action_that_is_best_for_all_is_given_to_all(runs):
    model = learn(trial(13_000, lambda _: 0.5, share=0.05), 20_000)
    assert choices(model).all()
    *candidates, (rows, _, steps) = runs
    assert {size for size, _, _ in candidates} == {10_400} and rows == 13_000
    assert model.num_timesteps == model._n_updates == steps < 2000


def test_an_effect_that_depends_on_the_case_is_found_and_no_run_is_longer_than_asked(runs):
    model = learn(trial(13_000, lambda states: np.sign(states[:, 0])), 400)
    assert np.mean(choices(model) == (CASES[:, 0] > 0)) > 0.9
    assert max(steps for _, _, steps in runs) == 400


def test_a_given_conservatism_is_one_run_of_all_the_steps(runs):
    model = learn(trial(2000, lambda _: 0.5, share=0.05), 300, conservatism=2.0)
    assert [(rows, plan.conservatism, steps) for rows, plan, steps in runs] == [(2000, 2.0, 300)]
    assert not choices(model).any()


def test_a_callback_sees_every_step_of_the_final_run_alone(runs):
    rates = []
    callback = EachStep(lambda model: rates.append(model.policy.critic.optimizer.param_groups[0]["lr"]))
    model = learn(trial(13_000, lambda _: 0.5), 420, callback)
    assert len(rates) == model.num_timesteps == 420
    assert rates[0] == pytest.approx(1e-3 * runs[-1][1].steps / 420)


def test_a_trained_model_is_not_reduced_to_one_action():
    model = learn(trial(500, lambda states: 3 * np.sign(states[:, 0])), 200, conservatism=0)
    model.learn_offline(trial(5500, lambda _: 0.0), 150, reset_num_timesteps=False)
    assert model.num_timesteps == 350 and 0.1 < choices(model).mean() < 0.9


def test_a_table_gives_the_best_action_to_states_too_small_to_show_it():
    rng = np.random.default_rng(0)
    states, actions = rng.integers(300, size=5500), rng.integers(3, size=5500)
    log = one_step_log(states, actions, rng.normal(0.3 * (actions == 1)))
    model = VAC.from_log("TabularPolicy", log, seed=0).learn_offline(log, 150)
    assert (choices(model, np.arange(300)) == 1).all()


def test_an_action_is_not_extended_to_cases_that_never_had_it():
    states = np.random.default_rng(0).standard_normal((13_000, 4), np.float32)
    actions = (states[:, 0] > 0).astype(int)
    model = learn(read_log(one_step_log(states, actions, actions), verbose=False), 450)
    assert np.mean(choices(model) == (CASES[:, 0] > 0)) > 0.9


def test_a_plan_that_cannot_be_tried_out_is_short_whatever_the_budget():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(20_001, 2)).astype(np.float32)
    columns = {"observations": states[:-1], "next_observations": states[1:], "rewards": states[1:, 0]}
    columns |= {"actions": rng.integers(2, size=20_000), "terminations": np.zeros(20_000, bool)}
    log = read_log(columns | {"truncations": np.arange(20_000) % 1000 == 999}, verbose=False)
    trainer = Trainer(VAC.from_log("MlpPolicy", log), log)
    assert [choose_plan(trainer, budget).steps for budget in (700, 10**6)] == [700, 64 * 20_000 // 128]


def test_long_episodes_too_few_to_judge_by_get_one_run(runs):
    rng = np.random.default_rng(0)
    log = rollouts(
        rng.normal(size=(60, 1)),
        lambda states: rng.integers(2, size=len(states)),
        lambda states, actions: states + actions[:, None] - 0.5,
        lambda states, _: states[:, 0],
        40,
    )
    VAC.from_spaces("MlpPolicy", spaces.Box(-99, 99, (1,)), spaces.Discrete(2), **SMALL).learn_offline(
        log, 150
    )
    assert [(plan.n_steps, steps) for _, plan, steps in runs] == [(8, 150)]


def test_a_log_with_few_terminations_keeps_its_controller():
    env, rng = gym.make("CartPole-v1"), np.random.default_rng(3)
    env.action_space.seed(3)
    log = record(env, lambda s: rng.integers(2, size=1) if rng.random() < 0.3 else balance(s), 10_000, 3)
    assert 0 < log["terminations"].sum() < 10
    model = VAC("MlpPolicy", env, seed=3).learn_offline(log, 5000)
    assert mean_return("CartPole-v1", 5)(model) > 450
