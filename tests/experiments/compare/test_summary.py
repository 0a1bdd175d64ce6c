import math

import numpy as np
import pytest
from scipy import stats

from sb3_vac.experiments.compare.statistics import estimate, interquartile_mean
from sb3_vac.experiments.compare.summary import Entrant, run_scores, summarise
from sb3_vac.experiments.compare.variants import Variant
from tests.experiments.compare.support import make_result


@pytest.mark.parametrize("seeds", [1, 3, 4, 5, 10])
def test_the_interquartile_mean_is_scipys(seeds):
    values = np.random.default_rng(seeds).normal(size=(seeds, 3))
    assert interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25))


def test_the_interval_is_scipys_percentile_bootstrap():
    values = np.random.default_rng(0).normal(size=30)
    reference = stats.bootstrap(
        [values], lambda x, axis: stats.trim_mean(x, 0.25, axis), method="percentile", random_state=0
    )
    assert estimate(values)[1:] == pytest.approx(tuple(reference.confidence_interval), abs=0.03)


def summary(*curves):
    results = {seed: make_result(curve, final=curve[-1]) for seed, curve in enumerate(curves)}
    return summarise(Entrant(Variant("a", "a2c", "", {}), [], results), threshold=50)


def test_the_first_crossing_counts_for_the_threshold_and_the_last_policy_for_the_return():
    row = summary([0, 50, 0, 90, 20])
    assert (row["steps_to_threshold"], row["final_return"]) == (10, 20)
    assert (row["wall_seconds_to_threshold"], row["cpu_seconds_to_threshold"]) == (7.1, 3.1)


def test_seeds_that_never_reach_the_threshold_count_against_an_algorithm():
    fast, slow, never = [0, 60, 60], [0, 0, 60], [0, 0, 0]
    assert summary(fast, slow, never)["steps_to_threshold"] == 20
    row = summary(fast, never, never)
    assert (row["steps_to_threshold"], row["reached_threshold"]) == (math.inf, 1)


def test_an_untrained_policy_has_not_reached_the_threshold():
    assert summary([60, 0, 60])["steps_to_threshold"] == 20
    assert summary([60, 0, 0])["reached_threshold"] == 0


@pytest.mark.parametrize(
    "record", [{"untrained_points": 2}, {"settings": {"hyperparams": {"learning_starts": 15}}}]
)
def test_a_policy_is_untrained_until_its_first_update(record):
    assert run_scores(make_result([60, 60, 0, 60]) | record, 50)["steps_to_threshold"] == 30
