"""Models for the tests, and the paper's equations written out with dense matrices."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import xlogy

from sb3_vac.finite import FiniteMDP


def random_mdp(seed, n_states=6, n_actions=3, gamma=0.9, successors=3, dense=False, ending=0.0):
    rng = np.random.default_rng(seed)
    rows = n_states * n_actions
    termination = ending * rng.random((n_states, n_actions))
    data = rng.dirichlet(np.ones(successors), rows) * (1 - termination.reshape(-1, 1))
    parts = (data.ravel(), rng.integers(n_states, size=data.size), np.arange(rows + 1) * successors)
    transitions = sparse.csr_array(parts, shape=(rows, n_states))
    rewards = rng.normal(size=(n_states, n_actions))
    return FiniteMDP(transitions.toarray() if dense else transitions, rewards, gamma, termination=termination)


seeds = st.integers(0, 2**32 - 1)
mdps = st.builds(
    random_mdp,
    seeds,
    n_states=st.integers(2, 10),
    n_actions=st.integers(2, 4),
    gamma=st.sampled_from([0.5, 0.8, 0.9]),
    successors=st.integers(1, 5),
    dense=st.booleans(),
    ending=st.sampled_from([0.0, 0.3]),
)


def cube(mdp):
    """The (S, A, S) transitions."""
    return sparse.csr_array(mdp.transitions).toarray().reshape(mdp.n_states, mdp.n_actions, -1)


def bellman_matrix(mdp, policy):
    """I - γ P^π."""
    return np.eye(mdp.n_states) - mdp.gamma * np.einsum("sa,sat->st", policy, cube(mdp))


def residuals(mdp, values, policy, ent_coef):
    rewards = (policy * mdp.rewards - ent_coef * xlogy(policy, policy)).sum(axis=1)
    return bellman_matrix(mdp, policy) @ values - rewards
