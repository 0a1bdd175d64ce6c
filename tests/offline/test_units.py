"""The rewards' origin and unit change the Q values, and not the policy."""

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import CheckpointCallback

from sb3_vac import VAC
from tests.offline.logs import one_step_log, rollouts

STEPS, GAMMA = 4, 0.9


def model_for(policy):
    states = spaces.Discrete(STEPS + 1) if policy == "TabularPolicy" else spaces.Box(0, STEPS, (1,))
    return VAC.from_spaces(policy, states, spaces.Discrete(2), gamma=GAMMA, buffer_size=800, seed=0)


def counting_log(policy, terminates):
    """The observation is the step. Action 1 pays 1 in even steps, and -1 in odd ones."""
    rng = np.random.default_rng(0)
    log = rollouts(
        np.zeros((200, 1), int if policy == "TabularPolicy" else np.float32),
        lambda states: rng.integers(2, size=len(states)),
        lambda states, _: states + 1 if terminates else (states + 1) % STEPS,
        lambda states, actions: actions * (1 - 2 * (states[:, 0] % 2)),
        STEPS,
    )
    if terminates:
        log["terminations"], log["truncations"] = log["truncations"], log["terminations"]
    return log


@pytest.mark.parametrize("terminates", [False, True])
@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
def test_shifted_and_scaled_rewards_give_the_same_policy_and_values_in_their_units(policy, terminates):
    log = counting_log(policy, terminates)
    states = log["observations"][:STEPS] if policy == "MlpPolicy" else np.arange(STEPS)
    plain, moved = (
        model_for(policy).learn_offline(log | {"rewards": rewards}, 140)
        for rewards in (log["rewards"], 50 * log["rewards"] + 5000)
    )
    np.testing.assert_allclose(moved.action_probs(states), plain.action_probs(states), atol=0.02)
    left = (1 - terminates * GAMMA ** np.arange(STEPS, 0, -1)) / (1 - GAMMA)
    np.testing.assert_allclose(
        moved.q_values(states), 50 * plain.q_values(states) + 5000 * left[:, None], atol=5
    )


def test_values_are_right_in_checkpoints_and_in_a_second_call(tmp_path):
    actions = np.arange(100) % 2
    log = one_step_log(np.ones((100, 1), np.float32), actions, 1000.0 + actions)
    model = model_for("MlpPolicy").learn_offline(log, 100, CheckpointCallback(90, tmp_path), conservatism=0)
    checkpoint = VAC.load(tmp_path / "rl_model_90_steps")
    for each in (checkpoint, model, model.learn_offline(log, 2, conservatism=0)):
        np.testing.assert_allclose(each.q_values(np.ones(1)), [[1000, 1001]], atol=0.1)
    assert model.policy.value_offset == pytest.approx(1000.5)


def test_episodes_of_one_length_keep_their_values_in_a_second_call_and_their_rewards_in_the_buffer():
    log = counting_log("TabularPolicy", terminates=True)
    log["rewards"] = log["rewards"] + 100
    model = model_for("TabularPolicy").learn_offline(log, 100)
    before = model.q_values(np.arange(STEPS))
    np.testing.assert_array_equal(model.replay_buffer.rewards[:, 0], log["rewards"])
    np.testing.assert_allclose(model.learn_offline(log, 5).q_values(np.arange(STEPS)), before, atol=0.05)


def test_a_reward_for_each_step_still_counts_where_an_action_ends_the_episode():
    # Stopping at once pays 1.5. Going on pays 1, twice.
    rows = [(0, 0, 1.5, 1, True), (0, 1, 1.0, 1, False), (1, 0, 1.0, 2, True)] * 30
    names = ("observations", "actions", "rewards", "next_observations", "terminations")
    log = dict(zip(names, zip(*rows, strict=True), strict=True)) | {"truncations": np.zeros(90, bool)}
    values = model_for("TabularPolicy").learn_offline(log, 100).q_values(np.array([0]))
    np.testing.assert_allclose(values, [[1.5, 1.9]], atol=0.02)


def test_a_model_without_an_env_has_batch_norm_only_if_asked_and_is_then_warned():
    line = spaces.Box(-1, 1, (1,))
    assert not VAC.from_spaces("MlpPolicy", line, line).policy.batch_norm
    model = VAC.from_spaces("MlpPolicy", line, line, policy_kwargs={"batch_norm": True}, backend="autograd")
    with pytest.warns(UserWarning, match="batch-normalised"):
        model.learn_offline(
            one_step_log(*np.random.default_rng(0).uniform(-1, 1, (2, 50, 1)), np.ones(50)), 2
        )
