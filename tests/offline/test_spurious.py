"""Rows that are no decisions are left out, and logs that merely look alike are left alone."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sb3_vac.offline import read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Dropped")
NAMES = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")


def record(env_id, mode, count=1, steps=400, **options):
    """A vector env's steps, as a training loop records them, and which of them only reset."""
    modes = {"autoreset_mode": gym.vector.AutoresetMode(mode)}
    envs = gym.make_vec(env_id, count, "sync", vector_kwargs=modes, **options)
    envs.action_space.seed(0)
    now, rows = envs.reset(seed=0)[0], []
    for _ in range(steps):
        actions = envs.action_space.sample()
        following, rewards, terminated, truncated, _ = envs.step(actions)
        rows.append((now, actions, rewards, following, terminated, truncated))
        now = following
    data = dict(zip(NAMES, map(np.concatenate, zip(*rows, strict=True)), strict=True))
    ended = data["terminations"] | data["truncations"]
    return data, np.append(np.zeros(count, bool), ended[:-count])


ENVS = [("CartPole-v1", {}), ("FrozenLake-v1", {}), ("Pendulum-v1", {"max_episode_steps": 20})]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("env_id", "options"), ENVS)
def test_autoreset_rows_are_left_out(env_id, options, count):
    data, resets = record(env_id, "NextStep", count, **options)
    with pytest.warns(UserWarning, match="autoreset"):
        log = read_log(data, verbose=False)
    assert_array_equal(log.ids["row"], np.flatnonzero(~resets))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("env_id", "options"), ENVS)
def test_first_steps_without_a_reward_are_kept(env_id, options, sparse):
    data, _ = record(env_id, "SameStep", **options)
    data["rewards"] *= data["terminations"] if sparse else 1
    assert len(read_log(data, verbose=False)) == 400


def test_autoreset_rows_without_rewards_or_next_observations():
    data, resets = record("CartPole-v1", "NextStep")
    data["rewards"] *= data["terminations"]
    del data["next_observations"]
    with pytest.warns(UserWarning, match=f"{resets.sum()} rows come just after"):
        read_log(data, verbose=False)


def trajectories(count=12, length=15):
    rng = np.random.default_rng(0)
    steps, lasts = np.arange(length), rng.integers(1, length, (count, 1))
    data = {"observations": rng.normal(0.2, 0.05, (count, length, 2)).cumsum(axis=1).reshape(-1, 2)}
    data |= {"actions": rng.integers(2, size=count * length), "rewards": (steps >= lasts).ravel() * 1.0}
    data |= {"terminations": (steps >= lasts).ravel(), "truncations": np.zeros(count * length, bool)}
    return data, (steps > lasts).ravel()


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize(
    "marks", [{}, {"truncations": np.arange(180) % 15 == 14}, {"episode_id": np.arange(180) // 15}]
)
def test_padding_and_repeated_terminals_are_left_out(marks, zeros):
    data, padding = trajectories()
    for column in data.values() if zeros else ():
        column[padding] = 0
    with pytest.warns(UserWarning, match=f"{padding.sum()} rows follow a terminal row"):
        log = read_log(data | marks, verbose=False)
    assert log.returns().tolist() == [1] * 12


@pytest.mark.filterwarnings("ignore:The log has no `next_observations`")
@pytest.mark.parametrize("chance", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("marks", [{}, {"episode_id": np.arange(180) // 6}])
def test_episodes_of_one_step_are_kept(marks, chance):
    data, _ = trajectories()
    data["terminations"] = (np.random.default_rng(1).random(180) < chance) | (np.arange(180) % 6 == 5)
    assert len(read_log(data | marks, verbose=False)) == 180


@pytest.mark.parametrize(
    ("end", "words"), [(0, "one row late"), (13, "one row early"), (-1, "jumps back"), (14, None)]
)
def test_resets_that_the_flags_miss_are_noted(end, words):
    data, _ = trajectories()
    data["terminations"][:], data["truncations"] = False, (np.arange(180) % 15 == end) & (np.arange(180) > 0)
    notes = [note for note in read_log(data, verbose=False).source.notes if "no next state" not in note]
    assert words in notes[-1] if words else not notes


def test_a_repair_is_no_reset():
    data, _ = trajectories()
    data["terminations"][:], data["actions"] = False, 1 * (np.arange(180) % 15 == 14)
    assert not any("reset" in note for note in read_log(data, verbose=False).source.notes)


def test_rows_that_may_be_resets_are_kept_and_noted():
    data, resets = record("Taxi-v4", "NextStep", max_episode_steps=30)
    data["rewards"] *= data["truncations"]
    log = read_log(data, verbose=False)
    assert len(log) == 400 and f"{resets.sum()} unpaid rows start from the state" in log.summary()
