"""Compiled trajectories of the uniform behaviour policy on a torus, with second next states."""

from typing import NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel

SECOND_SAMPLES = ("same", "bff", "bff_matched", "revisit", "resample")
_SAME, _BFF, _BFF_MATCHED, _REVISIT, _RESAMPLE = range(len(SECOND_SAMPLES))

# Transitions drawn past a batch's end, for the rules that borrow from the future.
# With four actions, one in 1e8 of a batch's last transitions finds no match among them.
LOOKAHEAD = 64

_LOW_32 = np.uint64(0xFFFFFFFF)


class Torus(NamedTuple):
    """A finite MDP whose states can be added and subtracted. Row `s * A + a` belongs to (s, a)."""

    rewards: np.ndarray  # (S, A)
    cutoffs: np.ndarray  # (S·A, K) Walker's alias method: a slot keeps its own outcome below this
    outcomes: np.ndarray  # (S·A, K, 2) each slot's own next state, and its alias
    plus: np.ndarray  # (S, S)
    minus: np.ndarray  # (S, S)


class Trajectory(NamedTuple):
    """A window on an endless trajectory. Its first `len(seconds)` transitions are the batch."""

    states: np.ndarray
    actions: np.ndarray
    seconds: np.ndarray
    visited: np.ndarray  # (S·A,) where each (s, a) led the last time; S before its first visit
    random: np.ndarray  # the trajectory's generator and the resample's, so all rules see one trajectory


def make_torus(transitions: np.ndarray, rewards: np.ndarray, shape: tuple[int, ...]) -> Torus:
    """Build the sampling tables from dense (S, A, S) transitions; states fill `shape` in C order."""
    rows = transitions.reshape(rewards.size, -1)
    width = int((rows > 0).sum(axis=1).max())
    successors = np.argsort(-rows, axis=1, kind="stable")[:, :width]
    mass = np.take_along_axis(rows, successors, axis=1) * width
    cutoffs = np.full(mass.shape, 2**32, dtype=np.uint64)
    outcomes = np.stack([successors, successors], axis=-1).astype(np.uint32)
    for row, left in enumerate(mass):
        unfilled = list(range(width))
        while len(unfilled) > 1:
            unfilled.sort(key=left.__getitem__)
            poor, rich = unfilled.pop(0), unfilled[-1]
            cutoffs[row, poor] = round(left[poor] * 2**32)
            outcomes[row, poor, 1] = successors[row, rich]
            left[rich] -= 1 - left[poor]

    points = np.indices(shape).reshape(len(shape), -1)
    plus, minus = (
        np.ravel_multi_index(tuple(points[:, :, None] + sign * points[:, None, :]), shape, mode="wrap")
        for sign in (1, -1)
    )
    return Torus(
        np.array(rewards, dtype=np.float64, order="C"),
        cutoffs,
        outcomes,
        plus.astype(np.uint32),
        minus.astype(np.uint32),
    )


def start_walk(torus: Torus, batch_size: int, rng: np.random.Generator) -> Trajectory:
    """Start at a uniformly drawn state. `next_batch` brings the first batch."""
    n_states = len(torus.rewards)
    walk = Trajectory(
        states=np.zeros(batch_size + LOOKAHEAD + 1, dtype=np.uint32),
        actions=np.zeros(batch_size + LOOKAHEAD, dtype=np.uint32),
        seconds=np.zeros(batch_size, dtype=np.uint32),
        visited=np.full(torus.rewards.size, n_states, dtype=np.uint32),
        random=rng.integers(2**64, size=2, dtype=np.uint64),
    )
    walk.states[batch_size] = rng.integers(n_states)
    _extend(torus, walk, batch_size)
    return walk


@kernel
def _random_bits(counter: np.uint64) -> tuple[np.uint64, np.uint64]:
    """SplitMix64 (Steele, Lea and Flood, 2014). Unlike numba's generators it stays in a register."""
    counter += np.uint64(0x9E3779B97F4A7C15)
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter, bits ^ (bits >> np.uint64(31))


@kernel
def _pick(bits: np.uint64, count: int) -> tuple[np.uint64, np.uint64]:
    """Turn 32 random bits into a number below `count`, and the bits that remain unused."""
    product = bits * np.uint64(count)
    return product >> np.uint64(32), product & _LOW_32


@kernel
def _extend(torus: Torus, walk: Trajectory, start: int) -> None:
    """Draw the window's transitions from `start` on."""
    cutoffs, outcomes, states, actions = torus.cutoffs, torus.outcomes, walk.states, walk.actions
    n_actions = torus.rewards.shape[1]
    counter, state = walk.random[0], states[start]
    for t in range(start, len(actions)):
        counter, bits = _random_bits(counter)
        action, rest = _pick(bits >> np.uint64(32), n_actions)
        slot, _ = _pick(rest, cutoffs.shape[1])
        row = state * np.uint64(n_actions) + action
        state = outcomes[row, slot, np.uint8((bits & _LOW_32) >= cutoffs[row, slot])]
        actions[t] = action
        states[t + 1] = state
    walk.random[0] = counter


@kernel
def next_batch(torus: Torus, walk: Trajectory, rule: int) -> None:
    """Move the window on by one batch, and fill `walk.seconds` by `SECOND_SAMPLES[rule]`."""
    states, actions, seconds, visited = walk.states, walk.actions, walk.seconds, walk.visited
    cutoffs, outcomes, plus, minus = torus.cutoffs, torus.outcomes, torus.plus, torus.minus
    size, (n_states, n_actions) = len(seconds), torus.rewards.shape
    for t in range(LOOKAHEAD):
        states[t], actions[t] = states[size + t], actions[size + t]
    states[LOOKAHEAD] = states[size + LOOKAHEAD]
    _extend(torus, walk, LOOKAHEAD)

    if rule == _SAME:
        for t in range(size):
            seconds[t] = states[t + 1]
    elif rule == _BFF:
        for t in range(size):
            seconds[t] = plus[states[t], minus[states[t + 2], states[t + 1]]]
    elif rule == _BFF_MATCHED:
        later_step = np.empty(n_actions, dtype=np.uint32)
        for action in range(n_actions):
            later_step[action] = n_states
        for t in range(len(actions) - 1, -1, -1):
            if t < size:
                step = later_step[actions[t]]
                seconds[t] = plus[states[t], step] if step < n_states else states[t + 1]
            later_step[actions[t]] = minus[states[t + 1], states[t]]
    elif rule == _REVISIT:
        for t in range(size):
            row = states[t] * np.uint64(n_actions) + actions[t]
            seconds[t] = visited[row] if visited[row] < n_states else states[t + 1]
            visited[row] = states[t + 1]
    else:
        counter = walk.random[1]
        for t in range(size):
            counter, bits = _random_bits(counter)
            slot, _ = _pick(bits >> np.uint64(32), cutoffs.shape[1])
            row = states[t] * np.uint64(n_actions) + actions[t]
            seconds[t] = outcomes[row, slot, np.uint8((bits & _LOW_32) >= cutoffs[row, slot])]
        walk.random[1] = counter
