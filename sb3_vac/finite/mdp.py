"""The model of a finite, discounted MDP."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import entr

from sb3_vac.finite import checks, files, linear, toy_text
from sb3_vac.inputs.limits import DEFAULT_MAX_BYTES
from sb3_vac.inputs.text import Label

if TYPE_CHECKING:
    import gymnasium as gym
    from stable_baselines3.common.vec_env import VecEnv


class FiniteMDP:
    """A checked copy of a model with S states and A actions.

    :param transitions: Next-state probabilities: an (S, A, S) array, or an (S·A, S) array or scipy sparse
        matrix whose row `s * A + a` belongs to state `s` and action `a`. Kept as (S·A, S); sparse as CSR.
    :param rewards: (S, A) expected rewards. -inf marks an action that is unavailable in that state.
    :param gamma: Discount factor in [0, 1).
    :param termination: (S, A) chance that the step ends the episode. It and the row of `transitions`
        sum to 1. Default: 0.
    :param initial_distribution: (S,) chance that an episode starts in each state. Default: uniform.
    :param action_masks: (S, A), False for an unavailable action: the same as a reward of -inf. Such an
        action's transitions are not read. Every state needs an available action.
    """

    def __init__(
        self,
        transitions: ArrayLike | sparse.sparray | sparse.spmatrix,
        rewards: ArrayLike,
        gamma: float,
        *,
        termination: ArrayLike | None = None,
        initial_distribution: ArrayLike | None = None,
        action_masks: ArrayLike | None = None,
    ) -> None:
        self.gamma = checks.discount(gamma)
        # For sums weighted by a policy, where 0 times -inf would be NaN.
        self._finite_rewards, self.action_masks = checks.masked_rewards(rewards, action_masks, self.gamma)
        self._masked = not self.action_masks.all()
        self.rewards = self._finite_rewards
        if self._masked:
            self.rewards = np.where(self.action_masks, self.rewards, -np.inf)
        self.n_states, self.n_actions = shape = self.rewards.shape
        self.termination = np.zeros(shape)
        if termination is not None:
            self.termination = checks.finite_array("termination", termination, shape, signed=False)
            self.termination *= self.action_masks
        self.transitions = checks.transition_matrix(transitions, self.termination, self.action_masks)
        self.initial_distribution = (
            np.full(self.n_states, 1 / self.n_states)
            if initial_distribution is None
            else checks.distributions("initial_distribution", initial_distribution, shape[:1])
        )
        self._ends = termination is not None and bool(self.termination.any())

    @classmethod
    def from_env(cls, env: "gym.Env | VecEnv", gamma: float) -> "FiniteMDP":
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

        A table of transitions is read as by `read_transitions`, which also gives its labels.

        :param path: The file. Nothing in it is unpickled.
        :param gamma: Replaces the file's `gamma`; needed if it has none.
        :param max_bytes: A file that would unpack to more is refused.
        """
        if files.is_table(path):
            if gamma is None:
                raise ValueError(f"{path} is a table, which holds no gamma, so pass one")
            return cls(gamma=gamma, **files.read_transitions(path, max_bytes)[0])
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

        :param policy: (S, A) action probabilities, or (S,) integer actions. It must not take an
            unavailable action.
        :param ent_coef: Weight of the policy's entropy, added to each step's reward.
        """
        ent_coef = checks.number("ent_coef", ent_coef, allow_zero=True)
        checked = self._checked_policy(policy)
        if self._masked:
            self._refuse_unavailable("policy", checked)
        chain, rewards = self._follow(checked, ent_coef)
        values, done = linear.solve(chain, rewards, self.gamma, np.zeros(self.n_states), self._ends)
        if not done:
            raise RuntimeError(f"The policy's values did not converge: gamma={self.gamma} is too close to 1")
        if ordinary := linear.dwarfed(rewards):
            target = 1e-12 * (1 - self.gamma) * ordinary
            values, _ = linear.polish(lambda v: rewards + self.gamma * (chain @ v), values, target)
        return values

    def __repr__(self) -> str:
        return f"FiniteMDP(n_states={self.n_states}, n_actions={self.n_actions}, gamma={self.gamma})"

    def _q_values(self, values: np.ndarray) -> np.ndarray:
        q = (self.transitions @ (self.gamma * values)).reshape(self.rewards.shape)
        q += self.rewards
        return q

    def _checked_policy(self, policy: ArrayLike) -> np.ndarray:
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

    def _refuse_unavailable(self, name: str, policy: np.ndarray) -> None:
        taken = policy > 0 if policy.ndim == 2 else policy[:, None] == np.arange(self.n_actions)
        if (wrong := taken & ~self.action_masks).any():
            state, action = np.argwhere(wrong)[0]
            raise ValueError(
                f"{name} takes action {action} at state {state}, where it is unavailable. "
                "Give it a probability of 0; `action_masks` shows which actions are available."
            )

    def _follow(self, policy: np.ndarray, ent_coef: float) -> tuple[linear.Matrix, np.ndarray]:
        """The (S, S) chain and the (S,) rewards under actions or action probabilities."""
        starts = np.arange(0, self.rewards.size + 1, self.n_actions)
        if policy.ndim == 1:
            rows = starts[:-1] + policy
            return self.transitions[rows], self.rewards.ravel()[rows]
        rewards = np.einsum("sa,sa->s", policy, self._finite_rewards)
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


class LabelledMDP(NamedTuple):
    """A model, the labels of its states and actions in its order, and notes on how its file was read."""

    mdp: FiniteMDP
    states: Sequence[object]
    actions: Sequence[Label]
    notes: list[str]


def read_transitions(
    source: object,
    gamma: float,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> LabelledMDP:
    """Read a model from a table with the columns state, action, next_state, probability and reward.

    States and actions may be text. An action that has no row in a state is unavailable there. An optional
    column `terminated` marks the rows that end the episode. Needs the `offline` extra.

    :param source: A CSV, Parquet or Excel file, or a data frame.
    :param gamma: Discount factor in [0, 1).
    :param encoding: Of a text file. Like `separator`, `decimal` and `sheet`, it is detected if left out.
    :param max_bytes: A table or model that would take more is refused.
    :return: The named tuple `(mdp, states, actions, notes)`.
    """
    gamma = checks.discount(gamma)
    model, states, actions, notes = files.read_transitions(
        source, max_bytes, encoding=encoding, separator=separator, decimal=decimal, sheet=sheet
    )
    return LabelledMDP(FiniteMDP(gamma=gamma, **model), states, actions, notes)
