"""Clusters, calendar time, censoring, continuous actions and stochastic policies."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.offline import business_logs as kinds
from benchmarks.offline.business_logs import subscriptions
from sb3_vac import VAC
from sb3_vac.offline import estimate_value, read_log

SMALL = {"policy_kwargs": {"net_arch": [8]}, "seed": 0}


def trial(rows=600, **columns):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"obs_0": rng.normal(size=rows), "action": rng.integers(0, 2, rows), **columns})
    return frame.assign(reward=frame.action + 0.3 * rng.normal(size=rows))


def single(frame, **options):
    return read_log(frame, episode_id=False, verbose=False, **options)


@pytest.mark.parametrize(
    "kind",
    [
        "repeated customers",
        "whole days in one arm",
        "a roll-out, `time` given",
        "histories cut off",
        "a dose, densities logged",
        "a price test",
    ],
)
def test_the_interval_holds_the_truth(kind):
    case = kinds.KINDS[kind](2)
    estimate = estimate_value(case.policy, case.log, gamma=case.gamma)
    assert estimate.reliable and estimate.low <= case.value <= estimate.high
    assert estimate.gain_low <= case.value - case.logged <= estimate.gain_high


@pytest.mark.parametrize(
    ("kind", "words"), [("a roll-out, date unused", "`date`"), ("prices by a rule", "support")]
)
def test_what_the_log_cannot_judge_is_refused_by_name(kind, words):
    case = kinds.KINDS[kind](0)
    with pytest.warns(UserWarning, match=words):
        assert not estimate_value(case.policy, case.log).reliable


def test_a_cluster_is_given_implied_found_or_done_without():
    who = np.arange(600) % 30
    frame = trial(shop=who, user_id=who, terminated=True)
    assert single(frame.drop(columns="terminated")).clusters is None  # its rows do not hang together
    alike = frame.assign(reward=frame.reward + who % 7)
    for log in (
        single(frame, cluster="shop"),
        single(alike),
        read_log(frame, episode_id="shop", verbose=False),
    ):
        train, test = log.split(0.2)
        assert (len(set(train.clusters)), len(set(test.clusters))) == (24, 6)
    assert single(alike, cluster=False).clusters is None


def test_an_episode_lies_in_one_cluster():
    with pytest.raises(ValueError, match=r"`shop`.*differs"):
        read_log(trial(episode_id=np.arange(600) // 3, shop=np.arange(600) // 2), cluster="shop")


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"])
def test_dates_split_a_log_and_are_observed(form):
    days = np.random.default_rng(1).permutation(600) // 2
    dates = pd.Series(pd.Timestamp("1970-01-01") + pd.to_timedelta(days + 20_000, "D"))
    frame = trial(date=dates if form is None else dates.dt.strftime(form))
    log = single(frame, observations=["obs_0", "date"], time="date")
    train, test = log.split(0.2, by="time")
    assert train.observations[:, 1].max() == 20_239 and test.observations[:, 1].min() == 20_240
    assert len(VAC.from_log("MlpPolicy", log, **SMALL).predict(frame)[0]) == 600


def test_a_split_by_time_needs_a_time():
    with pytest.raises(ValueError, match="Set `time`"):
        single(trial()).split(by="time")


def test_an_assumed_ending_stands_beside_the_estimate():
    log = read_log(trial(episode_id=np.arange(600) // 3), verbose=False)
    assert any("end only by their id" in note for note in estimate_value(1, log).notes)


def test_a_stochastic_policy_is_worth_its_mix():
    log = single(trial(2000))

    def mostly(frame):
        return np.tile([0.8, 0.2], (len(frame), 1))

    assert estimate_value(mostly, log, deterministic=False).value == pytest.approx(0.2, abs=0.04)
    with pytest.raises(ValueError, match="deterministic=False"):
        estimate_value(mostly, log)
    with pytest.raises(ValueError, match="add up to 1"):
        estimate_value(lambda frame: 2 * mostly(frame), log, deterministic=False)
    model = VAC.from_log("MlpPolicy", log, **SMALL)
    expected = model.action_probs(log.observations)[:, 1].mean()
    state = np.random.get_state()[1].copy()
    assert estimate_value(model, log, deterministic=False).value == pytest.approx(expected, abs=0.04)
    assert (np.random.get_state()[1] == state).all()


def test_training_episodes_are_left_out():
    log = single(trial())
    train, test = log.split(0.2)
    model = VAC.from_log("MlpPolicy", train, **SMALL).learn_offline(train, 20, conservatism=0)
    estimate = estimate_value(model, log)
    assert estimate.value == estimate_value(model, test).value and "480" in " ".join(estimate.notes)


def test_survivors_who_were_cut_off_do_not_raise_the_behaviour_policys_value():
    cases = [subscriptions(seed) for seed in range(4)]
    errors = [estimate_value(1, case.log, gamma=0.95).logged - case[4] for case in cases]
    assert abs(np.mean(errors)) < 0.13
