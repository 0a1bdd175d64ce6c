"""Small logs whose right answers are known."""

import numpy as np


def one_step_log(observations, actions, rewards):
    ones = np.ones(len(rewards), bool)
    return {
        "observations": observations,
        "next_observations": observations,
        "actions": actions,
        "rewards": np.asarray(rewards, float),
        "terminations": ones,
        "truncations": ~ones,
    }


def rollouts(starts, act, move, pay, steps):
    """An episode from each start, cut after `steps`. The functions take a batch of states."""
    states, rows = starts, []
    for _ in range(steps):
        actions = act(states)
        following = move(states, actions)
        rows.append((states, actions, pay(states, actions), following))
        states = following
    names = ("observations", "actions", "rewards", "next_observations")
    log = {
        name: np.concatenate(np.stack(column, axis=1))
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    cut = np.arange(len(starts) * steps) % steps == steps - 1
    return log | {"terminations": np.zeros_like(cut), "truncations": cut}
