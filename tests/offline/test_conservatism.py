"""The conservatism that a log's counts call for."""

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import CheckpointCallback

from sb3_vac import VAC
from sb3_vac.offline import read_log
from sb3_vac.offline.learn.conservatism import choose_weight
from tests.helpers import CHOICES, VECTOR, EachStep, RandomEnv, assert_same_state, learned, random_log
from tests.offline.logs import one_step_log

LINE = spaces.Box(-2, 2, (1,))


def table(states=3, actions=CHOICES, **options):
    return VAC.from_spaces(
        "TabularPolicy", spaces.Discrete(states), actions, buffer_size=5000, seed=0, **options
    )


def choices(model, states, **options):
    return model.predict(np.array(states), deterministic=True, **options)[0].tolist()


def weight_chosen(model, log):
    seen = []
    model.learn_offline(log, 1, EachStep(lambda model: seen.append(model._conservatism)))
    return seen[0]


def weight_for(actions, count, random_share, horizon=1):
    """The behaviour policy reads one feature, but for a share of random actions."""
    states = np.random.default_rng(0).uniform(-1, 1, (count, *VECTOR.shape)).astype(np.float32)
    actions.seed(0)
    random = np.array([actions.sample() for _ in range(count)])
    taken = (states[:, :1] > 0).repeat(random[0].size, axis=1).reshape(random.shape).astype(random.dtype)
    mixed = np.random.default_rng(1).random(count) < random_share
    taken[mixed] = random[mixed]
    model = VAC.from_spaces("MlpPolicy", spaces.Box(-1, 1, VECTOR.shape), actions, buffer_size=count)
    return choose_weight(model, read_log(one_step_log(states, taken, np.ones(count)), like=model), horizon)


@pytest.mark.parametrize("actions", [CHOICES, LINE, spaces.MultiBinary(2)], ids=str)
def test_the_weight_grows_as_the_behaviour_policy_varies_less(actions):
    uniform, mixed, narrow = (weight_for(actions, 1500, share, horizon=10) for share in (1, 0.4, 0))
    assert uniform < mixed < narrow / 1.5 and 0.15 < narrow <= 10


def test_the_weight_follows_an_actions_rows_and_the_horizon_and_not_its_share():
    few, many = (weight_for(CHOICES, count, 0.15) for count in (300, 6000))
    assert many < 0.02 and few > 5 * many
    assert weight_for(CHOICES, 6000, 0.15, horizon=50) > 10 * many


@pytest.mark.parametrize(("actions", "logged"), [(CHOICES, 2), (LINE, [1.0])], ids=str)
def test_a_network_keeps_to_a_narrow_log_unless_told_not_to(actions, logged):
    log = random_log(RandomEnv(), 50) | {"actions": np.array([logged] * 50), "rewards": np.full(50, -1.0)}
    distances = []
    for options in ({}, {"conservatism": 0}):
        model = VAC.from_spaces("MlpPolicy", VECTOR, actions, buffer_size=50, batch_size=32, seed=0)
        model.learn_offline(log, 500, **options)
        distances.append(np.abs(np.subtract(choices(model, log["observations"]), logged)).mean())
    assert distances[0] < 0.1 < distances[1]


@pytest.mark.parametrize("backend", ["compiled", "autograd"])
def test_a_table_avoids_untried_actions_that_look_free(backend):
    log = one_step_log(np.zeros(60, int), np.arange(60) % 2 + 1, -2 + np.arange(60) % 2)
    assert choices(table(backend=backend).learn_offline(log, 30), [0]) == [2]
    free = table(backend=backend).learn_offline(log, 30, conservatism=0)
    assert free.q_values(0)[0, 0] == pytest.approx(-1.5)  # the log's mean, whatever the rewards' zero


@pytest.mark.parametrize(("rare", "chosen"), [([3.0] * 4, 2), ([12.0, 0, 0, 0], 1), ([1.2] * 4, 1)])
def test_a_table_takes_a_rare_action_only_if_it_is_clearly_ahead(rare, chosen):
    actions = np.repeat([0, 1, 2], [200, 200, 4])
    rewards = np.append(np.random.default_rng(0).normal(0.5 * actions[:400]), rare)
    assert choices(table().learn_offline(one_step_log(0 * actions, actions, rewards), 100), [0]) == [chosen]


def test_a_table_distrusts_a_rare_action_only_where_luck_plays_a_part():
    actions, states = np.repeat([0, 1, 2], [200, 200, 3]), np.zeros(403, int)
    means = np.array([0.4, 0.6, 1.0])[actions]
    lucky = np.random.default_rng(0).random(403) < means
    assert choices(table().learn_offline(one_step_log(states, actions, lucky), 200), [0]) == [1]
    assert choices(table().learn_offline(one_step_log(states, actions, means), 200), [0]) == [2]


def test_a_state_that_the_log_never_leaves_lures_nobody_and_takes_the_usual_action():
    # From 0, action 1 leads to state 1, which ends at a cost. Action 0 costs more and leads out of the log.
    rows = [(0, 1, -1, 1, False, False), (1, 1, -1, 1, True, False), (0, 0, -1.5, 2, False, True)]
    rows = [*rows, rows[0], (1, 0, -1.2, 1, True, False)] * 10
    names = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
    log = dict(zip(names, zip(*rows, strict=True), strict=True))
    assert choices(table(actions=spaces.Discrete(2)).learn_offline(log, 100), [0, 2]) == [1, 1]


def test_each_dimension_of_an_action_is_restricted_alone():
    log = one_step_log(np.zeros(40, int), np.tile([[2, 1], [2, 2]], (20, 1)), np.tile([-2, -1], 20))
    model = table(actions=spaces.MultiDiscrete([2, 3], start=[1, 0])).learn_offline(log, 50)
    assert choices(model, [0]) == [[2, 2]]


def test_the_tasks_masks_win_over_the_counts():
    actions = np.repeat([0, 1, 2], [100, 100, 2])
    masks = np.where((actions == 2)[:, None], [False, False, True], True)
    log = one_step_log(np.zeros(202, int), actions, np.random.default_rng(0).normal(actions, 3))
    model = table().learn_offline(log | {"action_masks": masks, "next_action_masks": masks}, 100)
    assert choices(model, [0], action_masks=[False, False, True]) == [2]
    assert choices(model, [0]) == [1]
    np.testing.assert_array_equal(np.asarray(model.replay_buffer.action_masks)[:202, 0], masks)


def test_the_restriction_is_in_checkpoints_and_leaves_no_masks_behind(tmp_path):
    log = one_step_log(np.zeros(20, int), np.full(20, 2), np.full(20, -1))
    model = table().learn_offline(log, 4, CheckpointCallback(2, tmp_path))
    checkpoint = VAC.load(tmp_path / "rl_model_2_steps")
    assert checkpoint.action_probs(np.array([0]))[0, 2] == pytest.approx(1)
    assert model.replay_buffer.action_masks is None
    assert not model.learned_with_masks and not checkpoint.learned_with_masks


def test_no_updates_change_nothing():
    model = table()
    before = learned(model)
    assert_same_state(before, learned(model.learn_offline(one_step_log([0, 0], [1, 1], [1, 1]), 0)))


@pytest.mark.filterwarnings("ignore:Updates run under autograd")
def test_the_published_algorithm_stays_as_published():
    log = random_log(RandomEnv(), 50) | {"actions": np.zeros(50, int)}
    assert weight_chosen(VAC.paper("MlpPolicy", RandomEnv(), buffer_size=50), log) == 0
    assert weight_chosen(VAC("MlpPolicy", RandomEnv(), buffer_size=50), log) > 0.2
