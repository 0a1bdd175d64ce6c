"""Each kind of policy that can be judged on a log."""

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from numpy.testing import assert_array_equal
from stable_baselines3 import DQN

from sb3_vac import VAC
from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.offline import estimate_value, read_log
from sb3_vac.offline.models.policies import as_policy
from tests.helpers import randomize
from tests.offline.logs import one_step_log, rollouts


def mailing(letters=("long", "none", "short"), rows=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"tenure": rng.integers(5, size=rows), "town": rng.choice(["Ely", "Rye"], rows)})
    frame = frame.assign(letter=rng.choice(letters, rows), bought=rng.random(rows))
    columns = {"observations": ["tenure", "town"], "actions": "letter", "rewards": "bought"}
    return frame, read_log(frame, **columns, episode_id=False, verbose=False)


def chosen(policy, log):
    return as_policy(policy).decide(log).actions[:, 0]


def test_a_fixed_action_goes_by_its_label_and_else_by_its_number():
    log, doses = mailing()[1], mailing((0, 250, 500))[1]
    assert {*chosen("short", log), *chosen(2, log), *chosen(np.int64(500), doses)} == {2}
    for action, where in (("longer", log), (3, log), (0.5, log), (1, doses)):
        with pytest.raises(ValueError, match="is not among the log's actions"):
            estimate_value(action, where)
    with pytest.raises(ValueError, match="2 entries"):
        estimate_value(["long", "none"], log)


def test_a_function_gets_the_table_and_answers_in_its_labels():
    frame, log = mailing()
    actions = chosen(lambda rows: np.where((rows.tenure > 2) & (rows.town == "Ely"), "long", "none"), log)
    assert_array_equal(actions == 0, (frame.tenure > 2) & (frame.town == "Ely"))
    with pytest.raises(ValueError, match="an action for each"):
        estimate_value(lambda rows: "long", log)
    with pytest.raises(ValueError, match="None is not among"):
        estimate_value(lambda rows: [None] * len(rows), log)


def test_a_function_is_asked_where_an_episode_was_cut_and_cannot_change_the_log():
    def policy(states):
        actions = states % 2
        states[:] = 0
        return actions

    arrays = rollouts(np.array([0, 1]), lambda s: s % 2, lambda s, a: s + 1, lambda s, a: 1.0 * s, 2)
    log = read_log(arrays, verbose=False)
    found = as_policy(policy).decide(log)
    assert (found.actions.ravel().tolist(), found.next_actions.ravel().tolist()) == (
        [0, 1, 1, 0],
        [1, 0, 0, 1],
    )
    assert log.observations.ravel().tolist() == [0, 1, 1, 2]


def test_a_box_action_outside_a_declared_space_is_refused_and_outside_the_logs_range_unsupported():
    arrays = one_step_log(np.zeros(50, int), np.linspace(-0.9, 0.9, 50), np.arange(50))
    with pytest.raises(ValueError, match=r"\[2.0\]"):
        estimate_value(2, read_log(arrays, action_space=spaces.Box(-1, 1, (1,)), verbose=False))
    with pytest.warns(UserWarning, match="worthless"):
        estimate_value(2, arrays)


def test_any_sb3_model_is_judged_as_its_predictions_are_with_its_own_gamma():
    rng = np.random.default_rng(0)
    arrays = rollouts(
        rng.integers(4, size=30), lambda s: rng.integers(2, size=30), lambda s, a: (s + a) % 4, np.add, 8
    )
    dqn = DQN(
        "MlpPolicy", SpacesOnlyEnv(spaces.Discrete(4), spaces.Discrete(2)), gamma=0.5, buffer_size=1, seed=0
    )
    dqn.exploration_rate = 1.0
    best = dqn.predict(np.arange(4), deterministic=True)[0]
    assert estimate_value(dqn, arrays) == estimate_value(best.__getitem__, arrays, gamma=0.5)
    assert estimate_value(0, arrays, baseline=dqn).baseline == estimate_value(dqn, arrays).value
    with pytest.raises(TypeError, match="not the class"):
        estimate_value(DQN, arrays)


def test_a_model_with_other_labels_answers_in_those_of_the_log():
    frame, log = mailing(("none", "short"))
    model = VAC.from_log("MlpPolicy", mailing()[1], seed=0)
    randomize(model.policy)
    model.policy.actor.layers[-1].bias.data[0] = -1e6
    assert_array_equal(
        np.array(["none", "short"])[chosen(model, log)], model.predict(frame, deterministic=True)[0]
    )


class Recalls:
    """Repeats its episode's first observation. Its state is laid out as RecurrentPPO's."""

    observation_space, action_space, gamma = spaces.Discrete(2), spaces.Discrete(2), 1.0

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        first = observation if state is None else np.where(episode_start, observation, state[0][0, :, 0])
        return first, (first[None, :, None],)


def recall_log(steps, episodes=400):
    """An action pays if it is the first observation, and later ones are 0."""
    rng = np.random.default_rng(0)
    cues = rng.integers(2, size=episodes)
    log = rollouts(
        cues,
        lambda s: rng.integers(2, size=episodes),
        lambda s, a: 0 * s,
        lambda s, a: 1.0 * (a == cues),
        steps,
    )
    return log | {"terminations": log["truncations"], "truncations": None}


def test_a_policy_with_memory_is_stepped_through_each_episode_and_weighted():
    estimate = estimate_value(Recalls(), recall_log(2))
    assert estimate.method == "sequential doubly robust" and 1.7 < estimate.low <= 2 <= estimate.high
    log = read_log(recall_log(3, 9), verbose=False)
    log = log.take(np.arange(27) % 6 != 2)  # episodes of two lengths
    assert_array_equal(chosen(Recalls(), log), log.observations[log.starts, 0][log.episodes])


def test_a_policy_with_memory_is_not_judged_by_a_model_without():
    with pytest.warns(UserWarning, match="has memory"):
        assert not estimate_value(Recalls(), recall_log(8, 50)).reliable
    policy = Recalls()
    policy.action_space = spaces.Box(0, 1, (1,))
    with pytest.raises(ValueError, match="with memory"):
        estimate_value(policy, recall_log(2, 10))
