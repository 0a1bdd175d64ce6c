"""A log whose observations repeat, as a Markov chain made of counts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sb3_vac.finite.linear import solve
from sb3_vac.inputs.spaces import arrays
from sb3_vac.offline.data.log import Log
from sb3_vac.replay.revisits import hash_rows

# Keeps the equations solvable at gamma = 1, where a policy may go round in a loop for ever.
MAX_GAMMA = 1 - 1e-7


class States(NamedTuple):
    """Each row's state and next state as numbers. `count` stands for any state that no row leaves."""

    now: np.ndarray
    following: np.ndarray
    count: int  # type: ignore[assignment]  # hides tuple.count

    @classmethod
    def of(cls, log: Log, with_masks: bool = False) -> "States":
        """:param with_masks: tell equal observations apart if their action masks differ"""
        now, following = arrays(log.observations), arrays(log.next_observations)
        if with_masks and log.action_masks is not None and log.next_action_masks is not None:
            now, following = [*now, log.action_masks], [*following, log.next_action_masks]
        keys, numbers = np.unique(_identities(now), return_inverse=True)
        wanted = _identities(following)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return cls(numbers, np.where(keys[found] == wanted, found, len(keys)), len(keys))

    @property
    def repeat(self) -> bool:
        """Whether nearly every row's state occurs several times, so that counting beats generalising."""
        return bool(np.mean(np.bincount(self.now)[self.now] >= 5) >= 0.95)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the rows' `weights` in each state."""
        return np.bincount(self.now, weights, self.count + 1)


def _identities(parts: list[np.ndarray], block: int = 4096) -> np.ndarray:
    firsts = range(0, len(parts[0]), block)  # hashing widens each entry to 8 bytes
    return np.concatenate([hash_rows([part[i : i + block] for part in parts]) for i in firsts])


class Chain:
    """What happens if each state repeats one of its rows, drawn by `weights`; by default, as in the log.

    A state with no rows does as the average row. `values` is the fixed point of fitted Q evaluation.
    """

    def __init__(self, log: Log, states: States, gamma: float, weights: np.ndarray | None = None) -> None:
        size, self._gamma = states.count + 1, min(gamma, MAX_GAMMA)
        weights = np.ones(len(log)) if weights is None else weights
        self.shares = weights / states.total(weights)[states.now]
        sources = np.append(states.now, np.full(len(log), states.count))
        shares = np.append(self.shares, weights / weights.sum())
        rewards, alive, targets = (
            np.tile(column, 2) for column in (log.rewards, ~log.terminations, states.following)
        )
        self._moves = sparse.csr_array((shares * alive, (sources, targets)), shape=(size, size))
        self.values = self._solve(self._moves, np.bincount(sources, shares * rewards, size))
        following = self._gamma * ~log.terminations * self.values[states.following]
        self.errors = log.rewards + following - self.values[states.now]

    def visits(self, starts: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        """The discounted number of visits to each state in an episode that begins at one of `starts`.

        :param chances: of each of `starts`, if they differ
        """
        chances = np.full(len(starts), 1 / len(starts)) if chances is None else chances
        shares = np.bincount(starts, chances, len(self.values))
        return np.maximum(self._solve(self._moves.T.tocsr(), shares), 0)

    def _solve(self, moves: sparse.csr_array, gains: np.ndarray) -> np.ndarray:
        return solve(moves, gains, self._gamma, np.zeros(len(gains)), ends=True)[0]


def noise_share(log: Log, states: States, behavior: Chain) -> float:
    """The share of the variance of a state's outcomes that remains once the action is known."""
    _, pairs, sizes = np.unique(hash_rows([states.now, log.actions]), return_inverse=True, return_counts=True)
    left = behavior.errors - (np.bincount(pairs, behavior.errors) / sizes)[pairs]
    total = behavior.errors @ behavior.errors / max(len(log) - states.count, 1)
    return min(float(left @ left / max(len(log) - len(sizes), 1) / total), 1.0) if total > 0 else 0.0
