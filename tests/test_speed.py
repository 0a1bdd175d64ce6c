import re

import gymnasium as gym
import numpy as np
import pytest
import torch as th

from benchmarks.speed import race as races
from benchmarks.speed import training
from benchmarks.speed.cases import CASES
from benchmarks.speed.timing import Seconds, take_turns


def test_the_ratio_is_the_median_of_turns_taken_back_to_back():
    ours, theirs = (
        iter(Seconds(cpu, 2 * cpu) for cpu in turns).__next__ for turns in ([99, 1, 2, 4], [99, 5, 4, 12])
    )
    assert take_turns(ours, theirs, 3, warm_up=True) == ((2, 4), (5, 10), (3, 3))


def test_the_command_prints_a_row_a_case_and_gives_the_threads_back(capsys):
    threads = th.get_num_threads()
    assert training.main(["--only", "predict", "products", "--repeats", "1"]) == 0
    printed = capsys.readouterr().out
    for name, unit in (("predict", "speed"), ("products", "time")):
        assert re.search(
            rf"\| {re.escape(CASES[name].title)} \| \d+ µs \| \d+ µs \| [\d.]+× the {unit}", printed
        )
    assert th.get_num_threads() == threads


def test_a_case_without_its_package_is_refused_with_the_remedy(capsys, monkeypatch):
    monkeypatch.setattr(training, "find_spec", lambda _: None)
    with pytest.raises(SystemExit):
        training.main(["--only", "sbx-dqn64"])
    assert 'pip install "sbx-rl"' in capsys.readouterr().err


def test_a_race_ends_at_the_first_good_evaluation_and_leaves_evaluations_off_the_clock(monkeypatch):
    clock, verdicts = np.zeros(2), iter([False, True])

    def slow_evaluation(policy, env, goal):
        clock[:] += 100
        return next(verdicts)

    monkeypatch.setattr(races.Race, "_now", staticmethod(clock.copy))
    monkeypatch.setattr(races, "is_good", slow_evaluation)
    race = races.Race(None, goal := races.GOALS[races.PENDULUM], "test")
    for step in range(1, 2 * goal.interval + 1):
        assert race.seconds == [np.inf, np.inf]
        clock[:] += [1, 2]
        assert race.is_over(step, None) == (step == 2 * goal.interval)
    assert race.seconds == [step, 2 * step]


def test_a_swing_up_is_good_and_hanging_is_not():
    def swing_up(observation):
        cos, sin, speed = observation
        if cos > 0.85:
            return np.float32([-10 * np.arctan2(sin, cos) - 2 * speed])
        return np.float32([speed * (15 - speed**2 / 2 - 15 * cos)])  # pump toward the energy of standing

    env = gym.make(races.PENDULUM)
    assert races.is_good(swing_up, env, races.GOALS[races.PENDULUM])
    assert not races.is_good(lambda _: np.float32([0]), env, races.GOALS[races.PENDULUM])
