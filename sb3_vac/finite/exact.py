"""The exact optimum, by modified policy iteration."""

import logging
import math
import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sb3_vac.finite import checks, linear
from sb3_vac.finite.mdp import FiniteMDP

_SWEEPS = 40  # at most, between two policy improvements
_PATIENCE = 80  # improvements by sweeps, enough for γ = 0.99, before each policy is solved in full
_NEAR_TIE = 1000 * linear.ROUNDING  # as a share of the largest value
_LOG = logging.getLogger(__package__)
DWARFED = (
    "some state's best reward dwarfs the others. If it is a penalty, make it smaller, "
    "or mark the actions that lead there as unavailable"
)


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance."""


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver found.

    :param values: (S,) values.
    :param policy: (S, A) action probabilities.
    :param converged: Whether the tolerance was met.
    :param iterations: Iterations made.
    :param message: Why the solver stopped.
    """

    values: np.ndarray
    policy: np.ndarray
    converged: bool
    iterations: int
    message: str


def solve_exact(
    mdp: FiniteMDP, ent_coef: float = 0.0, *, tol: float = 1e-10, max_iter: int = 10_000
) -> Solution:
    """The optimal values and policy. Without entropy the policy is deterministic.

    :param mdp: The model.
    :param ent_coef: λ, the weight of the policy's entropy in each step's reward.
    :param tol: Bound on the error of every value, unless rounding allows no better. If each state's best
        reward is smaller than 1, it shrinks with those.
    :param max_iter: Most policy improvements. Stopping there gives a `ConvergenceWarning`.
    """
    ent_coef = checks.number("ent_coef", ent_coef, allow_zero=True)
    max_iter = checks.count("max_iter", max_iter)
    gamma = mdp.gamma
    target = checks.number("tol", tol) * (1 - gamma) * min(1.0, reward_scale(mdp) + ent_coef)

    values, q, previous = np.zeros(mdp.n_states), mdp.rewards, None
    chain: _Chain | None = None
    for iteration in range(1, max_iter + 1):
        policy, improved = greedy(q, ent_coef, previous)
        change = improved - values
        residual, values = linear.sup(change), improved
        converged = gamma * residual <= max(target, linear.ROUNDING * linear.sup(values))
        if converged or iteration == max_iter:
            break
        _LOG.info("exact solver, iteration %d: values within %.3g", iteration, gamma * residual / (1 - gamma))
        # Ever more rarely, so that the last steps are plain policy iteration.
        if not ent_coef and iteration > _PATIENCE and (iteration - _PATIENCE).bit_count() == 1:
            _break_ties_toward_gains(mdp, policy, q, values, change)
        moved = 1.0 if previous is None else _distance(policy, previous)
        if mdp.n_states <= linear.SMALL or iteration > _PATIENCE:
            values, _ = linear.solve(*mdp._follow(policy, ent_coef), gamma, values, mdp._ends)
        else:
            if chain is None or ent_coef or not chain.amend(policy):
                chain = None  # frees the old one first
                chain = _Chain(mdp, policy, ent_coef)
            # Precision spent on a policy that is still changing is wasted.
            enough = max(target / 2, min(moved, 0.1) * (residual if mdp._ends else np.ptp(change) / 2))
            values, _ = linear.sweep(chain, chain.rewards, gamma, values, enough, _SWEEPS, mdp._ends)
        q, previous = mdp._q_values(values), policy

    message = f"converged in {iteration:,} iterations"
    if not converged:
        message = (
            f"did not converge in max_iter={max_iter:,} iterations: the values may be off by "
            f"{gamma * residual / (1 - gamma):.3g}. Raise max_iter."
        )
        warnings.warn(f"solve_exact {message}", ConvergenceWarning, stacklevel=2)
    elif ordinary := dwarfed(mdp):
        target = tol * (1 - gamma) * min(1.0, ordinary)
        values, converged = linear.polish(lambda v: greedy(mdp._q_values(v), ent_coef)[1], values, target)
        policy = greedy(mdp._q_values(values), ent_coef)[0]
        if not converged:
            message = f"could not settle the small values: {DWARFED}"
            warnings.warn(f"solve_exact {message}", ConvergenceWarning, stacklevel=2)
    if policy.ndim == 1:
        actions, policy = policy, np.zeros(q.shape)
        policy[np.arange(mdp.n_states), actions] = 1
    return Solution(values, policy, converged, iteration, message)


def _break_ties_toward_gains(
    mdp: FiniteMDP, actions: np.ndarray, q: np.ndarray, values: np.ndarray, gains: np.ndarray
) -> None:
    """Where `actions` are all but tied, take the one that leads nearest to a state whose value just rose.

    Far from a reward, rounding hides the way to it. Policy iteration alone then turns only the few states
    at the edge of what it has reached, and its iterations grow with the length of the way.
    """
    tolerance = _NEAR_TIE * linear.sup(values)
    tied = q >= values[:, None] - tolerance
    undecided, rising = np.flatnonzero(tied.sum(axis=1) > 1), np.flatnonzero(gains > tolerance)
    if not (len(undecided) and len(rising)):
        return
    uniform = mdp.action_masks / mdp.action_masks.sum(axis=1, keepdims=True)
    backwards = sparse.csr_array(mdp._follow(uniform, 0.0)[0].T)
    steps = csgraph.dijkstra(backwards, indices=rising, unweighted=True, min_only=True)
    nearness = mdp.n_states - np.minimum(steps, mdp.n_states)  # 0 where no way leads, as for an ending
    expected = np.where(tied, (mdp.transitions @ nearness).reshape(q.shape), -1.0)
    undecided = undecided[nearness[undecided] > 0]
    actions[undecided] = expected[undecided].argmax(axis=1)


class _Chain:
    """A policy's chain and rewards. When few actions change, amending it is cheaper than a new one."""

    def __init__(self, mdp: FiniteMDP, policy: np.ndarray, ent_coef: float) -> None:
        self._mdp, self._policy = mdp, policy
        self._matrix, self.rewards = mdp._follow(policy, ent_coef)
        self._states: np.ndarray = np.empty(0, dtype=np.intp)

    def amend(self, actions: np.ndarray) -> bool:
        """Follow `actions` from now on, unless too many differ."""
        states = np.flatnonzero(actions != self._policy)
        if len(states) > len(actions) // 50:
            return False
        self._states = np.union1d(self._states, states)
        rows = self._states * self._mdp.n_actions + actions[self._states]
        self._rows = self._mdp.transitions[rows]
        self.rewards[self._states] = self._mdp.rewards.ravel()[rows]
        return True

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        result = self._matrix @ values
        if len(self._states):
            result[self._states] = self._rows @ values
        return result


def greedy(q: np.ndarray, ent_coef: float, guess: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The best policy for `q`, as actions or, with entropy, as probabilities; and its values.

    :param guess: An earlier result, whose actions are kept where they are still best.
    """
    best = _row_max(q)
    if not ent_coef:
        if guess is None:
            return q.argmax(axis=1), best
        stale = np.flatnonzero(q.ravel()[np.arange(0, q.size, q.shape[1]) + guess] < best)
        actions = guess.copy()
        actions[stale] = q[stale].argmax(axis=1)
        return actions, best
    with np.errstate(over="ignore", under="ignore"):
        policy = np.exp((q - best[:, None]) / ent_coef)
    total = np.einsum("sa->s", policy)
    policy /= total[:, None]
    return policy, best + ent_coef * np.log(total)


def reward_scale(mdp: FiniteMDP) -> float:
    """Bounds the optimal values once divided by 1 − γ. A penalty that can be avoided does not count."""
    return linear.sup(_row_max(mdp.rewards))


def dwarfed(mdp: FiniteMDP) -> float | None:
    """The size of the ordinary rewards, if some state cannot avoid a huge one."""
    return linear.dwarfed(_row_max(mdp.rewards))


def _row_max(q: np.ndarray) -> np.ndarray:
    # numpy is slow to reduce a short last axis.
    return reduce(np.maximum, q.T[1:], q[:, 0].copy()) if q.shape[1] <= 12 else q.max(axis=1)


def action_gaps(mdp: FiniteMDP, values: np.ndarray) -> np.ndarray:
    """(S, A) loss from taking each action once, given `solve_exact`'s values. Exactly 0 for every tie."""
    q = mdp._q_values(values)
    gaps = _row_max(q)[:, None] - q
    size: float | np.ndarray = linear.sup(values)
    if ordinary := dwarfed(mdp):  # then each value was solved to its own digits
        size = abs(values)[:, None] + ordinary / (1 - mdp.gamma)
    rounding = 4 * linear.ROUNDING * size / math.sqrt(1 - mdp.gamma)
    gaps[gaps <= 1e-9 * min(1.0, ordinary or reward_scale(mdp)) + rounding] = 0
    return gaps


def _distance(policy: np.ndarray, other: np.ndarray) -> float:
    """Mean total variation distance."""
    differences = policy != other if policy.ndim == 1 else abs(policy - other) / 2
    return float(differences.sum()) / len(policy)
