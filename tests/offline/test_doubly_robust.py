"""The doubly robust estimators, and the intervals on values and gains."""

import numpy as np
import pytest
from gymnasium import spaces
from scipy.stats import beta

from sb3_vac.offline import estimate_value, read_log
from sb3_vac.offline.models.behavior import BehaviorModel
from sb3_vac.offline.models.crossfit import folds_of, regress
from sb3_vac.offline.ope.doubly_robust import Ratios
from sb3_vac.offline.ope.evaluator import Evaluator
from tests.offline.logs import one_step_log, rollouts


def decisions(observations, actions, rewards, propensities=None, **spaces):
    log = one_step_log(observations, np.asarray(actions, int), rewards) | {"behavior_probs": propensities}
    return read_log(log, verbose=False, **spaces)


def biased_log(chances, baseline, seed=0, logged=True, observations=None):
    """Action 1, taken with these chances, adds 0.3 to the baseline."""
    rng = np.random.default_rng(seed)
    actions = rng.random(len(chances)) < chances
    rewards = rng.normal(baseline + 0.3 * actions, 0.3)
    observations = np.zeros(len(chances), int) if observations is None else observations
    return decisions(
        observations, actions, rewards, np.where(actions, chances, 1 - chances) if logged else None
    )


def test_the_sequential_estimator_on_three_episodes_by_hand():
    log = one_step_log([0] * 5, [0] * 5, [0] * 5) | {"terminations": [0, 1, 1, 0, 1], "truncations": None}
    agrees, propensities = np.array([1, 1, 1, 1, 0], bool), np.array([0.5, 0.25, 0.25, 0.5, 0.5])
    ratios = Ratios(read_log(log, verbose=False), agrees, propensities, gamma=0.5)
    assert ratios.rows == pytest.approx([2, 8, 4, 2, 0])
    scores = ratios.scores("", np.array([1.0, 2, 3]), np.array([1.0, 3, 2, -1, 100]))
    # The second episode has ended by step 1, and keeps its 4 in the total.
    assert scores.value == pytest.approx(2 + (2 + 8 - 2) / 8 + 0.5 * 24 / 12)


def test_logged_propensities_undo_a_cause_that_the_observations_lack():
    keen = np.random.default_rng(1).random(2000) < 0.5
    estimate = estimate_value(1, biased_log(0.2 + 0.6 * keen, keen))
    assert estimate.method == "doubly robust" and 0.7 < estimate.low < 0.8 < estimate.high < 0.9
    assert estimate.gain_low < 0.15 < estimate.gain_high and 500 < estimate.effective_rows < 750
    assert "disagree" in estimate.notes[0]
    assert estimate_value(1, biased_log(0.2 + 0.6 * keen, keen, logged=False)).low > 1


def test_fitted_models_undo_a_cause_among_the_observations():
    x = np.random.default_rng(1).normal(size=(2500, 2))
    log = biased_log(np.where(x[:, 0] > 0, 0.9, 0.1), 2 * np.tanh(3 * x[:, 0]), logged=False, observations=x)
    estimate = estimate_value(1, log, baseline=0)
    assert 0.1 < estimate.gain_low < 0.3 < estimate.gain_high < 0.5 and estimate.unsupported < 0.02
    # Pairing takes out what the observations explain.
    assert estimate.gain == pytest.approx(estimate.value - estimate.baseline)
    assert estimate.gain_high - estimate.gain_low < estimate.high - estimate.low


def test_a_drift_along_the_log_is_followed_but_a_sorted_table_is_no_drift():
    time = np.linspace(0, 1, 2000)
    estimate = estimate_value(1, biased_log(0.1 + 0.8 * time, time, logged=False))
    assert estimate.low < 0.8 < estimate.high and "changes along the log" in str(estimate)
    log = biased_log(np.full(400, 0.5), 0)
    for order in (np.argsort(log.actions[:, 0]), np.argsort(log.rewards)):
        estimate = estimate_value(1, decisions(np.zeros(400, int), log.actions[order], log.rewards[order]))
        assert estimate.gain_low > 0.05 and not estimate.notes


def test_the_probability_of_one_fixed_action_is_not_taken_for_the_propensity():
    log = biased_log(np.full(1000, 0.2), 0)
    wrong = decisions(log.observations, log.actions, log.rewards, np.full(1000, 0.2))
    with pytest.warns(UserWarning, match="behavior_probs"):
        assert estimate_value(0, wrong).value == pytest.approx(0, abs=0.03)


def test_logged_propensities_reveal_cases_that_never_get_the_action():
    with pytest.warns(UserWarning, match="worthless"):
        estimate = estimate_value(1, biased_log(np.tile([0, 0.5], 500), 0))
    assert estimate.unsupported == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("size", [1, -50])
def test_rows_without_a_rare_outcome_get_the_interval_of_a_rate(size):
    rewards = size * np.isin(np.arange(1600), [1, 2, 3, 4, 5, 6, 7, 8])
    estimate = estimate_value(0, decisions(np.zeros(1600, int), np.arange(1600) % 20, rewards))
    assert max(estimate.low / size, estimate.high / size) == pytest.approx(
        beta.ppf(0.975, 0.5, 80.5), rel=0.15
    )
    assert estimate.gain_low < 0 < estimate.gain_high


def test_a_log_without_any_reward_proves_nothing():
    estimate = estimate_value(0, decisions(np.zeros(100, int), np.arange(100) % 2, np.zeros(100)))
    assert estimate.high > 0.02 and estimate.gain_high > 0.01 and "Every reward is 0" in str(estimate)


def test_a_small_trial_supports_every_policy():
    rng = np.random.default_rng(0)
    log = decisions(rng.normal(size=(60, 8)), rng.integers(2, size=60), rng.normal(size=60))
    estimate = estimate_value(lambda x: x[:, 0] > 0, log)
    assert estimate.reliable and estimate.unsupported == 0 and estimate.gain_low < 0 < estimate.gain_high


def test_shifting_and_scaling_the_rewards_does_the_same_to_the_estimate():
    log = biased_log(np.full(90, 0.5), 0, observations=np.random.default_rng(0).normal(size=(90, 2)))
    plain = estimate_value(1, log)
    other = estimate_value(
        1, decisions(log.observations, log.actions, 10 * log.rewards + 100, log.behavior_probs)
    )
    assert (other.low, other.gain_low) == pytest.approx((10 * plain.low + 100, 10 * plain.gain_low), abs=1e-3)


def test_a_policy_gains_exactly_nothing_over_itself_and_an_untried_baseline_cannot_be_beaten():
    log = decisions(np.zeros(40, int), np.arange(40) % 2, np.arange(40.0), action_space=spaces.Discrete(3))
    judge = Evaluator(log, 1.0)
    same = judge.estimate(1, judge.scores(1))
    assert (same.gain_low, same.gain, same.gain_high) == (0, 0, 0)
    with pytest.warns(UserWarning, match="worthless: for the baseline"):
        estimate = estimate_value(1, log, baseline=2)
    assert not estimate.reliable and estimate.gain_low < 0 < estimate.gain_high


def test_short_episodes_are_weighted_step_by_step_and_long_ones_are_not():
    def estimate(steps):
        rng = np.random.default_rng(0)
        log = rollouts(
            rng.normal(size=(300, 1)),
            lambda x: rng.integers(2, size=len(x)),
            lambda x, a: rng.normal(size=x.shape),
            lambda x, a: rng.normal(a + x[:, 0], 0.3),
            steps,
        )
        return estimate_value(1, log | {"terminations": log["truncations"], "truncations": None}, gamma=1)

    for steps, method in ((2, "sequential doubly robust"), (6, "fitted Q evaluation")):
        found = estimate(steps)
        assert found.method == method and 0 < found.gain_low < steps / 2 < found.gain_high
        assert found.low < steps < found.high and found.logged_low < steps / 2 < found.logged_high


def test_propensities_follow_masks_and_earlier_dimensions():
    first = np.arange(90) % 2
    masks = np.tile([True, True, True, True, False], (90, 1))
    log = one_step_log(np.zeros(90, int), np.column_stack([first, first]), first) | {"action_masks": masks}
    behavior = BehaviorModel(read_log(log, action_space=spaces.MultiDiscrete([2, 3]), verbose=False))
    chances = [behavior.propensities(np.tile(action, (90, 1))).mean() for action in ([1, 1], [1, 0], [1, 2])]
    assert chances == pytest.approx([0.5, 0, 0], abs=0.03) and chances[2] == 0


def test_no_row_is_predicted_by_a_model_that_saw_it():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 40)), rng.normal(size=60)
    fitted = regress(x, y, folds_of(decisions(x, np.zeros(60), y), 0), 0).predict(x)
    assert np.mean((fitted - y) ** 2) > 0.9 * y.var()
