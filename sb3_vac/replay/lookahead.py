"""Walks along stored episodes.

A slot is `row * n_envs + env`, so the same env's next transition is `n_envs` slots on. A walk moves
only where CONTINUES is set, which is the single guard against crossing any kind of boundary.
"""

from typing import NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel

CONTINUES = 1  # the env's next slot holds the next step of the same episode
TERMINAL = 2
UNUSABLE = 4  # never sampled: padding, or a next state whose action mask is unknown
RANDOM = 8  # the action was the explorer's, not the actor's


@kernel
def successor(flags: np.ndarray, slot: int, n_envs: int) -> int:
    """The slot of the episode's next transition, or -1."""
    if not flags[slot] & CONTINUES:
        return -1
    slot += n_envs
    if slot >= len(flags):
        slot -= len(flags)
    return -1 if flags[slot] & UNUSABLE else slot


class Walk(NamedTuple):
    """Where the n-step return of each slot ends."""

    last: np.ndarray  # slots
    rewards: np.ndarray  # (N, n_steps), zero-padded
    discounts: np.ndarray  # gamma to the number of steps
    alive: np.ndarray  # the episode lives on
    starts: np.ndarray  # no other walk can end at the slot's own state
    gamma: float
    cut: int


def walk(
    slots: np.ndarray,
    flags: np.ndarray,
    rewards: np.ndarray,
    n_envs: int,
    n_steps: int,
    gamma: float,
    cut: int = 0,
) -> Walk:
    """Follow each slot for up to `n_steps`, and stop before a later step that has the flag `cut`."""
    count = len(slots)
    results = (
        slots.astype(np.int64),
        np.zeros((count, n_steps), np.float32),
        np.empty(count, np.float32),
        np.empty(count, bool),
        np.empty(count, bool),
    )
    _walk(flags, rewards, n_envs, float(gamma), cut, *results)
    return Walk(*results, gamma, cut)


@kernel
def _walk(
    flags: np.ndarray,
    rewards: np.ndarray,
    n_envs: int,
    gamma: float,
    cut: int,
    slots: np.ndarray,
    met: np.ndarray,
    discounts: np.ndarray,
    alive: np.ndarray,
    starts: np.ndarray,
) -> None:
    (count, n_steps), capacity = met.shape, len(flags)
    if len(rewards) != capacity:
        raise ValueError("The replay buffer's rewards were replaced by an array of another size.")
    # Branch-free first touches: the CPU overlaps their cache misses, which keeps large buffers fast.
    for i in range(count):
        met[i, 0], alive[i] = rewards[slots[i]], flags[slots[i]]
    for i in range(count):
        slot, discounts[i], is_start = slots[i], gamma, False
        earlier = slot
        for step in range(1, n_steps + 1):
            earlier += capacity - n_envs if earlier < n_envs else -n_envs
            is_start |= flags[earlier] & CONTINUES == 0
            is_start |= step < n_steps and flags[earlier] & cut != 0 and flags[slot] & cut == 0
        for step in range(1, n_steps):
            following = slot + n_envs - (capacity if slot + n_envs >= capacity else 0)
            if not flags[slot] & CONTINUES or flags[following] & (UNUSABLE | cut):
                break
            slot = following
            met[i, step] = rewards[slot]
            discounts[i] *= np.float32(gamma)
        slots[i], alive[i], starts[i] = slot, flags[slot] & TERMINAL == 0, is_start


@kernel
def find_lenders(slots: np.ndarray, flags: np.ndarray, actions: np.ndarray, n_envs: int) -> np.ndarray:
    """The nearest later transition of each slot's episode with the same action, or -1.

    With zero-width `actions` any action matches. The gaps between uses of one action add up to at most
    the buffer's length, so the mean search is no longer than the number of distinct actions.
    """
    lenders = np.empty(len(slots), np.int64)
    for i in range(len(slots)):
        slot = successor(flags, slots[i], n_envs)
        while slot >= 0:
            same = True
            for d in range(actions.shape[1]):
                same &= actions[slot, d] == actions[slots[i], d]
            if same:
                break
            slot = successor(flags, slot, n_envs)
        lenders[i] = slot
    return lenders
