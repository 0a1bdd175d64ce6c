"""`estimate_value` against values that are known exactly."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.offline import estimate_value, read_log
from tests.helpers import (
    CHOICES,
    IMAGE,
    SMALL_CNN,
    STATES,
    VECTOR,
    RandomEnv,
    assert_same_state,
    learned,
    random_log,
    small_settings,
)
from tests.offline.logs import one_step_log, rollouts

GAMMA = 0.8


def always(action, observations, actions, policy="MlpPolicy", gamma=GAMMA):
    """A model that takes one action everywhere. A Box must be [-1, 1]."""
    model = VAC.from_spaces(policy, observations, actions, gamma=gamma, buffer_size=10, seed=0)
    with th.no_grad():
        if policy == "TabularPolicy":
            model.policy.actor.table[:, action] = 1
            return model
        last = model.policy.actor.layers[-1]
        last.weight.zero_(), last.bias.zero_()
        if isinstance(actions, spaces.Box):
            last.bias[0] = np.arctanh(action)
        else:
            last.bias[action] = 1
    return model


def table(action, gamma=GAMMA):
    return always(action, spaces.Discrete(2), spaces.Discrete(2), "TabularPolicy", gamma)


def switch_log(seed, episodes=40, chance=0.5, steps=8):
    """State 1 pays 1. An action leads to the state of its number 80% of the time."""
    rng = np.random.default_rng(seed)
    return rollouts(
        np.zeros(episodes, int),
        lambda states: (rng.random(len(states)) < chance).astype(int),
        lambda states, actions: np.where(rng.random(len(states)) < 0.8, actions, 1 - actions),
        lambda states, actions: states.astype(float),
        steps,
    )


def drift_log(act, episodes=60):
    """The reward is x, and the next x is the mean of x and the action, with noise."""
    rng = np.random.default_rng(0)
    return rollouts(
        rng.normal(0, 0.2, (episodes, 1)),
        lambda states: act(rng, len(states)),
        lambda states, actions: rng.normal((states + actions.reshape(-1, 1)) / 2, 0.1),
        lambda states, actions: states[:, 0],
        5,
    )


def drift_value(mean_action):
    return mean_action * (1 / (1 - GAMMA) - 1 / (1 - GAMMA / 2))


def test_the_interval_of_a_table_holds_the_truth_and_is_no_wider_than_it_must_be():
    model, truth = table(1), 0.8 * GAMMA / (1 - GAMMA)
    estimates = [estimate_value(model, switch_log(seed, 100)) for seed in range(100)]
    assert 90 <= sum(each.low <= truth <= each.high for each in estimates) <= 99
    values, widths = np.array([(each.value, each.high - each.low) for each in estimates]).T
    assert widths.mean() == pytest.approx(2 * 1.96 * values.std(), rel=0.2)
    # The episodes' own sums would give 1.58: they are cut after 8 steps.
    assert np.mean([each.logged for each in estimates]) == pytest.approx(0.5 * GAMMA / (1 - GAMMA), abs=0.03)
    assert all(each.reliable and each.unsupported == 0 for each in estimates)


def test_a_small_log_gets_a_wide_interval_that_is_the_same_each_time():
    small, again = (estimate_value(table(1), switch_log(0, 4)) for _ in range(2))
    large = estimate_value(table(1), switch_log(0, 400))
    assert small == again and small.high - small.low > 5 * (large.high - large.low)


def test_one_row_gives_a_value_but_no_confidence():
    estimate = estimate_value(table(1, 1.0), one_step_log([0] * 4, [0, 1, 0, 0], [1, 0.3, 1, 1]))
    assert (estimate.value, estimate.logged) == pytest.approx((0.3, 0.825))
    assert estimate.high >= 1 and estimate.effective_rows == 1
    assert "few rows: 1 in effect" in str(estimate)


def test_a_policy_that_the_log_never_tried_gets_a_warning_and_no_interval():
    with pytest.warns(UserWarning, match="worthless.*100%"):
        estimate = estimate_value(table(1), switch_log(0, chance=0))
    assert (estimate.unsupported, estimate.reliable) == (1, False)
    assert (estimate.low, estimate.high) == pytest.approx((0, 1 / (1 - GAMMA)))


def test_one_unknown_decision_that_every_episode_meets_is_enough_for_the_warning():
    log = rollouts(np.zeros(5, int), lambda s: s, lambda s, a: np.ones_like(s), lambda s, a: 1.0 * s, 10)
    with pytest.warns(UserWarning, match="worthless"):
        assert estimate_value(table(1, 0.99), log).unsupported == pytest.approx(0.01)


def test_box_observations_that_repeat_are_counted():
    log = switch_log(0)
    seen = {name: log[name][:, None] * 0.37 for name in ("observations", "next_observations")}
    network = always(1, spaces.Box(0, 1, (1,)), spaces.Discrete(2))
    assert estimate_value(network, log | seen).value == pytest.approx(estimate_value(table(1), log).value)


@pytest.mark.parametrize(
    ("actions", "action", "act", "usual"),
    [
        (spaces.Discrete(2), 1, lambda rng, count: rng.integers(2, size=count), 0.5),
        (spaces.Box(-1, 1, (1,)), 0.5, lambda rng, count: rng.uniform(-1, 1, (count, 1)), 0),
    ],
)
def test_fitted_q_evaluation_finds_the_value_of_a_policy_unlike_the_logged_one(actions, action, act, usual):
    model = always(action, spaces.Box(-np.inf, np.inf, (1,)), actions)
    before, randomness = learned(model), (th.get_rng_state(), np.random.get_state()[1].copy())
    estimate = estimate_value(model, drift_log(act))
    assert drift_value(usual) < estimate.low <= drift_value(action) <= estimate.high
    assert estimate.logged == pytest.approx(drift_value(usual), abs=0.25)
    assert_same_state(before, learned(model))
    assert th.equal(randomness[0], th.get_rng_state()) and (randomness[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("actions", "near", "far", "act"),
    [
        (spaces.Discrete(2), 0, 1, lambda rng, count: np.zeros(count, int)),
        (spaces.Box(-1, 1, (1,)), 0.05, 0.7, lambda rng, count: rng.normal(0, 0.05, (count, 1))),
    ],
)
def test_the_behavior_model_tells_which_decisions_are_supported(actions, near, far, act):
    near, far = (always(action, spaces.Box(-np.inf, np.inf, (1,)), actions) for action in (near, far))
    log = read_log(drift_log(act, 20), like=near)
    assert estimate_value(near, log).unsupported == 0
    with pytest.warns(UserWarning, match="worthless"):
        assert estimate_value(far, log).unsupported == pytest.approx(1)


def test_the_policy_is_judged_under_the_logs_masks():
    masks = np.tile([True, False], (4, 1))
    log = one_step_log([0] * 4, [0] * 4, [2] * 4) | {"action_masks": masks, "next_action_masks": masks}
    estimate = estimate_value(table(1), log)
    assert (estimate.value, estimate.unsupported) == (pytest.approx(2), 0)


@pytest.mark.filterwarnings("ignore:The estimate is worthless")
@pytest.mark.parametrize(
    ("algorithm", "policy", "observations", "actions", "options"),
    [
        (
            VAC,
            "MultiInputPolicy",
            spaces.Dict(a=VECTOR, b=spaces.Discrete(2000)),
            spaces.Box(1, 5, (2, 2)),
            {},
        ),
        (VAC, "CnnPolicy", IMAGE, spaces.MultiDiscrete([2, 3], start=[1, 1]), {"policy_kwargs": SMALL_CNN}),
        (VAC, "MlpPolicy", VECTOR, CHOICES, {"formulation": "v"}),
        (DiscreteSAC, "MlpPolicy", VECTOR, CHOICES, {}),
        (NPG, "TabularPolicy", STATES, spaces.MultiBinary(2), {}),
    ],
)
def test_a_steady_reward_has_the_same_value_for_every_model(
    algorithm, policy, observations, actions, options
):
    env = RandomEnv(observations, actions)
    model = algorithm(policy, env, gamma=0.5, **small_settings(policy, **options))
    cut = np.arange(30) % 10 == 9
    log = random_log(env, 30) | {
        "rewards": np.ones(30),
        "terminations": np.zeros(30, bool),
        "truncations": cut,
    }
    log["next_observations"] = None
    assert estimate_value(model, log).value == pytest.approx(2, abs=0.25)


def test_what_cannot_be_estimated_is_refused_with_a_remedy():
    log, order = switch_log(0), np.random.default_rng(0).permutation(320)
    with pytest.raises(ValueError, match="shuffled"):
        estimate_value(table(1), {name: column[order] for name, column in log.items()})
    with pytest.raises(ValueError, match="two episodes"):
        estimate_value(table(1), switch_log(0, 1))
    with pytest.raises(ValueError, match="Lower gamma"):
        estimate_value(table(1, 1.0), log)
    with pytest.raises(ValueError, match="seed"):
        estimate_value(table(1), log, seed=-1)
    with pytest.raises(TypeError, match="not dict"):
        estimate_value({}, log)


def test_an_estimate_on_the_training_episodes_gets_a_warning(recwarn):
    train, test = read_log(switch_log(0, 100), like=table(1)).split(0.5)
    model = table(1).learn_offline(train, 1)
    recwarn.clear()
    estimate_value(model, test)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="learned from these episodes"):
        assert not estimate_value(model, train).reliable


def test_episodes_that_terminate_at_a_fixed_step_are_valued_up_to_it():
    log = switch_log(0, 100, steps=3)
    log["terminations"], log["truncations"] = log["truncations"], log["terminations"]
    estimate, truth = estimate_value(table(1, 1.0), log), 2 * 0.8
    assert estimate.value == pytest.approx(truth, abs=0.12)
    assert estimate.logged < estimate.low <= truth <= estimate.high
    with pytest.warns(UserWarning, match="worthless"):
        untried = estimate_value(table(1, 1.0), log | {"actions": 0 * log["actions"]})
    assert (untried.low, untried.high) == pytest.approx((0, 3))


def test_errors_in_states_that_the_policy_avoids_do_not_reach_its_value():
    """The policy pulls x to 0 and never ends. The logged actions let it reach the edge, which is the end."""
    rng, rows, x = np.random.default_rng(0), [], 0.0
    for _ in range(1500):
        action = int(x < 0) if rng.random() < 0.3 else int(rng.integers(2))
        following = 1.1 * x + 0.4 * (action - 0.5) + rng.normal(0, 0.02)
        rows.append(([x], action, 1.0, [following], abs(following) > 3))
        x = 0.0 if abs(following) > 3 else following
    names = ("observations", "actions", "rewards", "next_observations", "terminations")
    log = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    estimate = estimate_value(lambda x: x[:, 0] < 0, log)
    assert estimate.method == "fitted Q evaluation" and estimate.logged < 60
    assert 90 < estimate.low < 100 <= estimate.high


def test_a_policy_that_drives_an_observation_out_of_the_log_is_not_judged():
    """Each push is supported. But the logged pushes cancel out, and the policy's add up."""
    rng = np.random.default_rng(0)
    log = rollouts(
        rng.normal(size=(40, 1)),
        lambda x: ((x[:, 0] < 0) ^ (rng.random(len(x)) < 0.3)).astype(int),
        lambda x, a: rng.normal(x + a[:, None] - 0.5, 0.1),
        lambda x, a: -np.abs(x[:, 0]),
        20,
    )
    with pytest.warns(UserWarning, match="worthless"):
        assert estimate_value(1, log, gamma=0.9).unsupported > 0.3
    assert estimate_value(lambda x: x[:, 0] < 0, log, gamma=0.9).gain_low > 0
