"""Solve `v = r + γ P v` for a Markov chain.

Sweeps suit chains that mix fast, where a factorisation would fill in; slow chains are the reverse.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# Up to this many states a dense solve is cheaper than sweeping.
SMALL = 200
# Rounding keeps a residual from falling much below this share of the largest value.
ROUNDING = 32 * float(np.finfo(np.float64).eps)
_HUGE = 1e6
_POLISH = 10_000


def sup(array: np.ndarray) -> float:
    """The largest magnitude."""
    return float(max(array.max(), -array.min()))


def dwarfed(rewards: np.ndarray) -> float | None:
    """The size of the ordinary rewards, if some state's is so huge that its rounding would hide them."""
    if (largest := sup(rewards)) <= _HUGE:
        return None
    sizes = abs(rewards)
    ordinary = sizes[sizes < largest / _HUGE]
    return float(ordinary.max()) if ordinary.any() else None


def polish(
    step: Callable[[np.ndarray], np.ndarray], values: np.ndarray, target: float
) -> tuple[np.ndarray, bool]:
    """Repeat a Bellman step until each value has settled to its own last digits, and say whether all did.

    The faster methods spread the rounding of the largest value over every state; this does not.
    """
    for _ in range(_POLISH):
        previous, values = values, step(values)
        if (abs(values - previous) <= np.maximum(target, ROUNDING * abs(values))).all():
            return values, True
    return values, False


def sweep(
    chain: object,
    rewards: np.ndarray,
    gamma: float,
    values: np.ndarray,
    target: float,
    limit: int,
    ends: bool,
) -> tuple[np.ndarray, bool]:
    """Iterate up to `limit` times. Also says whether the residual fell to `target`, or to rounding level.

    :param chain: Anything that multiplies a vector with `@`.
    :param ends: Whether rows of `chain` may sum to less than 1.
    """
    for step in range(1, limit + 1):
        previous, values = values, chain @ values
        values *= gamma
        values += rewards
        if step % 2 and step < limit:
            continue
        change = values - previous
        low, high = change.min(), change.max()
        residual = max(high, -low)
        if not ends:
            # A change that all states share would recur for ever, shrinking by γ: add the whole series.
            values += gamma / (1 - gamma) * (low + high) / 2
            residual = (high - low) / 2
        if residual <= max(target, ROUNDING / 4 * sup(values)):
            return values, True
    return values, False


def solve(
    chain: Matrix, rewards: np.ndarray, gamma: float, values: np.ndarray, ends: bool
) -> tuple[np.ndarray, bool]:
    """Solve to rounding level from the guess `values`, and say whether that worked."""
    size = len(rewards)
    if size > SMALL:
        values, done = sweep(chain, rewards, gamma, values, 0.0, 400, ends)
        if done:
            return values, True
    if isinstance(chain, np.ndarray) or size <= SMALL:
        dense = chain if isinstance(chain, np.ndarray) else chain.toarray()
        return np.linalg.solve(np.eye(size) - gamma * dense, rewards), True

    system = sparse.eye_array(size, format="csr") - gamma * chain
    values, done = _refine(system, rewards, values, None)
    if not done:
        # Exact on rings, trees and modest grids; elsewhere the cap on fill keeps memory linear.
        factors = linalg.spilu(system.tocsc(), drop_tol=1e-12, fill_factor=20, diag_pivot_thresh=0)
        values, done = _refine(system, rewards, values, linalg.LinearOperator(system.shape, factors.solve))
    return (values, True) if done else sweep(chain, rewards, gamma, values, 0.0, 100_000, ends)


def _refine(
    system: Matrix, rewards: np.ndarray, values: np.ndarray, preconditioner: linalg.LinearOperator | None
) -> tuple[np.ndarray, bool]:
    """BiCGSTAB with restarts, for as long as each one gains two digits."""
    residual = rewards - system @ values
    while (size := sup(residual)) > ROUNDING / 2 * sup(values):
        with np.errstate(all="ignore"):  # it can break down; the test below then discards the result
            step, _ = linalg.bicgstab(system, residual / size, rtol=1e-8, maxiter=60, M=preconditioner)
            candidate = values + size * step
            residual = rewards - system @ candidate
        if not sup(residual) <= max(size / 100, ROUNDING / 2 * sup(values)):
            return values, False
        values = candidate
    return values, True
