"""The parts of the report on a log, for policies that are given as rules."""

import tracemalloc

import numpy as np
import pytest

from sb3_vac import VAC
from sb3_vac.offline import Estimate, read_log
from sb3_vac.offline.ope.evaluator import Evaluator
from sb3_vac.offline.report import Report, wording
from sb3_vac.offline.report.departures import Departures, fixed_verdict, judge_fixed_actions
from sb3_vac.offline.report.explanation import Leaf, explain

pandas = pytest.importorskip("pandas")


def trial(rows=1000, **changes):
    """Letters at random. The long one pays for the old and costs for the young."""
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"age": rng.integers(20, 80, rows), "spend": rng.random(rows)})
    frame = frame.assign(town=rng.choice(["a", "b", "c"], rows), action=rng.choice(["long", "none"], rows))
    frame["reward"] = (frame.action == "long") * np.where(frame.age > 49, 1, -1) + rng.normal(0, 0.3, rows)
    columns = {"observations": ["age", "spend", "town"], "episode_id": False}
    return read_log(frame.assign(**changes), verbose=False, **columns)


def by_age(frame):
    return np.where(frame.age > 49, "long", "none")


def explained(rule, log):
    train, test = log.split(0.3)
    return explain(train, Departures(rule, test))


def rules(tree):
    return tree.action if isinstance(tree, Leaf) else {test: rules(branch) for test, branch in tree}


def test_the_tree_finds_a_simple_rule_in_the_logs_words():
    found = explained(lambda f: np.where((f.age > 49) & (f.town != "b"), "long", "none"), trial())
    assert found.agreement == 1
    assert rules(found.tree) == {
        "age is at most 49": "none",
        "age is over 49": {"town is b": "none", "town is not b": "long"},
    }


def test_the_tree_names_both_values_of_a_flag():
    found = explained(lambda f: np.where(f.spend, "long", "none"), trial(spend=np.arange(1000) % 2))
    assert rules(found.tree) == {"spend is 0": "none", "spend is 1": "long"}


def test_the_tree_names_blanks():
    log = trial(spend=lambda frame: frame.spend.where(frame.index % 4 > 0))
    found = explained(lambda frame: np.where(frame.spend.isna(), "long", "none"), log)
    assert (rules(found.tree), found.agreement) == ({"spend is given": "none", "spend is blank": "long"}, 1)
    found = explained(lambda frame: np.where(frame.spend > 0.5, "long", "none"), log)
    assert rules(found.tree) == {"spend is at most 0.5, or blank": "none", "spend is over 0.5": "long"}


def test_agreement_is_measured_on_other_rows_than_the_tree_was_fitted_on():
    found = explained(lambda frame: np.where(frame.spend * 1e4 % 1 > 0.5, "long", "none"), trial(300))
    assert 0.35 < found.agreement < 0.6


def test_the_tree_of_box_actions():
    log = trial(action=np.linspace(0, 10, 1000))
    found = explained(lambda frame: np.where(frame.spend > 0.3, 8.0, 2.0), log)
    assert rules(found.tree) == {"spend is at most 0.3": "action 2", "spend is over 0.3": "action 8"}


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (by_age, "It beats each of the 2 fixed actions"),
        ("none", "the same choice in every case: 'none'"),
        (lambda frame: np.where(frame.age > 49, "none", "long"), "looks better than the new policy"),
        (lambda frame: np.where(frame.town == "a", "none", "long"), "does not show that it beats always"),
    ],
)
def test_the_policy_is_compared_with_each_fixed_action(rule, said):
    evaluator = Evaluator(log := trial(400), 1.0)
    fixed = judge_fixed_actions(evaluator, Departures(rule, log), evaluator.scores(rule))
    assert {each.name for each in fixed} == {"long", "none"}
    assert said in fixed_verdict(fixed)


def test_an_action_that_is_not_always_allowed_is_no_alternative():
    log = trial(400, action_mask_none=1, action_mask_long=lambda f: (f.action == "long") | (f.age > 30))
    evaluator = Evaluator(log, 1.0)
    fixed = judge_fixed_actions(evaluator, Departures(by_age, log), evaluator.scores(by_age))
    assert [each.name for each in fixed] == ["none"]


@pytest.mark.parametrize(
    ("gain", "reliable", "said"),
    [
        ((0.1, 2), True, "is better than"),
        ((-0.1, 2), True, "does not show"),
        ((0, 0), True, "does not show"),
        ((-2, -0.1), True, "is worse than"),
        ((0.1, 2), False, "cannot tell"),
    ],
)
def test_only_the_paired_interval_decides_the_verdict(gain, reliable, said):
    estimate = Estimate(2, 1.9, 2.1, 1, 0, reliable, gain=1, gain_low=gain[0], gain_high=gain[1])
    assert said in wording.verdict(estimate)


def test_rounding_hides_no_sign_and_no_exception():
    assert wording.interval(-0.0004, 0.12, 2, "+") == "-0.0004 to +0.12"
    assert list(map(wording.percent, (0, 0.001, 0.5, 0.999, 1))) == [
        "0%",
        "under 1%",
        "50%",
        "over 99%",
        "100%",
    ]


def test_memory_is_not_quadratic_in_the_labels():
    log = trial(3000, action=[f"item {row}" for row in range(3000)])
    report = Report(
        log, log, None, Departures(VAC.from_log("MlpPolicy", log, buffer_size=1), log), None, [], {}
    )
    report.html()  # which imports what it needs
    tracemalloc.start()
    try:
        assert "all others" in report.html()
        assert tracemalloc.get_traced_memory()[1] < 40e6  # a count for each pair of labels takes 72 MB
    finally:
        tracemalloc.stop()
