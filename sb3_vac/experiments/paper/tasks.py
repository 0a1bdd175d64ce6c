"""The paper's MDPs, and how far a policy is from their optimum."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from sb3_vac.experiments.paper.walk_kernels import Torus, make_torus
from sb3_vac.finite import FiniteMDP, solve_exact
from vac_envs import CircleEnv, GridEnv

# The paper gives no discount.
GAMMA = 0.9


@dataclass(frozen=True)
class PaperTask:
    """The circle if `shape` has one axis, else the grid."""

    shape: tuple[int, ...]
    sigma: float = 0.0


@dataclass(frozen=True)
class Model:
    """A task's tables and exact solution. The measures take policies stacked as (marks, S, A)."""

    mdp: FiniteMDP
    transitions: np.ndarray
    torus: Torus
    best_policy: np.ndarray
    best_values: np.ndarray

    def wrong_states(self, policies: np.ndarray) -> np.ndarray:
        """How many states' likeliest action is not the optimal one. These tasks have no ties."""
        return (policies.argmax(axis=-1) != self.best_policy.argmax(axis=-1)).sum(axis=-1)

    def value_gap(self, policies: np.ndarray) -> np.ndarray:
        """The share of the mean optimal value that each policy loses."""
        chains = np.einsum("msa,sat->mst", policies, self.transitions)
        rewards = (policies * self.torus.rewards).sum(axis=-1, keepdims=True)
        values = np.linalg.solve(np.eye(len(self.best_values)) - GAMMA * chains, rewards)
        return 1 - values.mean(axis=(1, 2)) / self.best_values.mean()


def distance(policies: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The L1 distance between action probabilities, averaged over states: 0 to 2."""
    return np.abs(policies - other).sum(axis=-1).mean(axis=-1)


@cache
def load(task: PaperTask) -> Model:
    """Build and solve a task, once."""
    env = CircleEnv(task.shape[0], task.sigma) if len(task.shape) == 1 else GridEnv(task.shape, task.sigma)
    mdp = FiniteMDP.from_env(env, gamma=GAMMA)
    best = solve_exact(mdp)
    transitions = sparse.csr_array(mdp.transitions).toarray().reshape(*best.policy.shape, -1)
    return Model(mdp, transitions, make_torus(transitions, mdp.rewards, task.shape), best.policy, best.values)


@cache
def regularised_policy(task: PaperTask, ent_coef: float) -> np.ndarray:
    """The optimal policy of the task with an entropy bonus."""
    return solve_exact(load(task).mdp, ent_coef=ent_coef).policy
