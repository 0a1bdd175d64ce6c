"""The model of a finite, discounted MDP."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import entr

from sb3_vac.finite import checks, files, linear, toy_text
from sb3_vac.inputs.npz import DEFAULT_MAX_BYTES


class FiniteMDP:
    """A checked copy of a model with S states and A actions.

    :param transitions: Next-state probabilities: an (S, A, S) array, or an (S·A, S) array or scipy sparse
        matrix whose row `s * A + a` belongs to state `s` and action `a`. Kept as (S·A, S); sparse as CSR.
    :param rewards: (S, A) expected rewards.
    :param gamma: Discount factor in [0, 1).
    :param termination: (S, A) chance that the step ends the episode. It and the row of `transitions`
        sum to 1. Default: 0.
    :param initial_distribution: (S,) chance that an episode starts in each state. Default: uniform.
    """

    def __init__(
        self,
        transitions: ArrayLike | sparse.sparray | sparse.spmatrix,
        rewards: ArrayLike,
        gamma: float,
        *,
        termination: ArrayLike | None = None,
        initial_distribution: ArrayLike | None = None,
    ) -> None:
        self.gamma = checks.discount(gamma)
        rewards = checks.floats("rewards", rewards)
        shape = rewards.shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"rewards must have shape (states, actions), both at least 1, got {shape}")
        self.n_states, self.n_actions = shape
        self.rewards = checks.finite_array("rewards", rewards, shape)
        if not linear.sup(self.rewards) / (1 - self.gamma) < 1e300:
            raise ValueError("rewards are so large that the values would overflow; scale them down")
        self.termination = (
            np.zeros(shape)
            if termination is None
            else checks.finite_array("termination", termination, shape, signed=False)
        )
        self.transitions = checks.transition_matrix(transitions, self.termination)
        self.initial_distribution = (
            np.full(self.n_states, 1 / self.n_states)
            if initial_distribution is None
            else checks.distributions("initial_distribution", initial_distribution, shape[:1])
        )
        self._ends = termination is not None and bool(self.termination.any())

    @classmethod
    def from_env(cls, env: Any, gamma: float) -> "FiniteMDP":
        """Read the model of an env that has a toy-text style `P`.

        States and actions are numbered from 0. Time limits, and wrappers' changes, are not in `P`.

        :param env: A Gymnasium env, wrapped or not, its id, or a vectorised env (its first env is read).
        :param gamma: Discount factor in [0, 1).
        """
        return cls(gamma=checks.discount(gamma), **toy_text.read_model(env))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], gamma: float | None = None, *, max_bytes: int = DEFAULT_MAX_BYTES
    ) -> "FiniteMDP":
        """Read an `.npz` file from `save`, or one with the constructor's arguments as its arrays.

        :param path: The file. Nothing in it is unpickled.
        :param gamma: Replaces the file's `gamma`; needed if it has none.
        :param max_bytes: A file that would unpack to more is refused.
        """
        return cls(**files.read_model(path, gamma, max_bytes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to an `.npz` file at exactly this path."""
        files.write_model(
            path,
            self.transitions,
            rewards=self.rewards,
            gamma=self.gamma,
            termination=self.termination,
            initial_distribution=self.initial_distribution,
        )

    def q_values(self, values: ArrayLike) -> np.ndarray:
        """The (S, A) values of taking each action once and then receiving the (S,) `values`."""
        return self._q_values(checks.finite_array("values", values, (self.n_states,)))

    def evaluate(self, policy: ArrayLike, ent_coef: float = 0.0) -> np.ndarray:
        """The exact (S,) values of a policy.

        :param policy: (S, A) action probabilities, or (S,) integer actions.
        :param ent_coef: Weight of the policy's entropy, added to each step's reward.
        """
        ent_coef = checks.number("ent_coef", ent_coef, allow_zero=True)
        chain, rewards = self._follow(self._checked_policy(policy), ent_coef)
        values, done = linear.solve(chain, rewards, self.gamma, np.zeros(self.n_states), self._ends)
        if not done:
            raise RuntimeError(f"The policy's values did not converge: gamma={self.gamma} is too close to 1")
        return values

    def __repr__(self) -> str:
        return f"FiniteMDP(n_states={self.n_states}, n_actions={self.n_actions}, gamma={self.gamma})"

    def _q_values(self, values: np.ndarray) -> np.ndarray:
        q = (self.transitions @ (self.gamma * values)).reshape(self.rewards.shape)
        q += self.rewards
        return q

    def _checked_policy(self, policy: Any) -> np.ndarray:
        array = checks.floats("policy", policy)
        if array.shape != (self.n_states,):
            return checks.distributions("policy", array, self.rewards.shape)
        valid = (array >= 0) & (array < self.n_actions) & (array == np.floor(array))
        if not valid.all():
            state = valid.argmin()
            raise ValueError(
                f"policy takes action {array[state]:g} at state {state}, "
                f"but the actions are the integers 0 to {self.n_actions - 1}"
            )
        return array.astype(np.intp)

    def _follow(self, policy: np.ndarray, ent_coef: float) -> tuple[linear.Matrix, np.ndarray]:
        """The (S, S) chain and the (S,) rewards under actions or action probabilities."""
        starts = np.arange(0, self.rewards.size + 1, self.n_actions)
        if policy.ndim == 1:
            rows = starts[:-1] + policy
            return self.transitions[rows], self.rewards.ravel()[rows]
        rewards = np.einsum("sa,sa->s", policy, self.rewards)
        if ent_coef:
            rewards += ent_coef * entr(policy).sum(axis=1)
        model = self.transitions
        if isinstance(model, np.ndarray):
            return (policy[:, None] @ model.reshape(*policy.shape, -1))[:, 0], rewards
        # A state's rows lie side by side, and CSR adds up repeated columns, so reweighting is enough.
        weights = np.repeat(policy.ravel(), np.diff(model.indptr))
        weights *= model.data
        parts = (weights, model.indices.copy(), model.indptr[starts])
        chain = sparse.csr_array(parts, shape=(self.n_states, self.n_states))
        chain.eliminate_zeros()
        return chain, rewards
