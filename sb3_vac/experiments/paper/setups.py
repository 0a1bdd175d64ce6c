"""What stands behind one curve: one of the paper's MDPs, an algorithm with its settings, and a run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from sb3_vac.experiments.paper.update_kernels import NEGATIVE_WEIGHTS, run_model_based, run_npg, run_vac
from sb3_vac.experiments.paper.walk_kernels import SECOND_SAMPLES, Torus, make_torus, start_walk
from sb3_vac.finite import FiniteMDP, solve_exact
from vac_envs import CircleEnv, GridEnv

# The paper gives no discount.
GAMMA = 0.9

BATCH_SIZE = 1000
_INTERVALS = 200

# Arrays by the name of what they measure, over a run's marks. A whole curve has one row a run, and "steps".
Measures = dict[str, np.ndarray]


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


@dataclass(frozen=True, kw_only=True)
class Setup(ABC):
    """Tables start uniform on [0, 1). A seed gives every setup on a task the same start and trajectory."""

    task: PaperTask
    steps: int
    ent_coef: float = 0.1

    @property
    def marks(self) -> np.ndarray:
        """The steps after which a run is measured."""
        return np.unique(np.linspace(0, self.steps, _INTERVALS + 1).round().astype(np.int64))

    @abstractmethod
    def run(self, seed: int) -> Measures:
        """Run once."""

    def _measure(self, policies: np.ndarray) -> Measures:
        model = load(self.task)
        return {"error": distance(policies, model.best_policy), "wrong_states": model.wrong_states(policies)}


@dataclass(frozen=True, kw_only=True)
class ModelBased(Setup):
    """Algorithm 1 on a task without noise, with both step sizes 1/(4β)."""

    mode: str
    beta: float

    def run(self, seed: int) -> Measures:
        model, rng = load(self.task), np.random.default_rng(seed)
        rewards, rate = model.torus.rewards, 1 / (4 * self.beta)
        policies, negative = run_model_based(
            rng.random(len(rewards)),
            rng.random(rewards.shape),
            model.transitions.argmax(axis=-1).astype(np.uint32),
            rewards,
            GAMMA,
            float(self.beta),
            self.ent_coef,
            NEGATIVE_WEIGHTS[self.mode],
            rate,
            rate,
            self.marks,
        )
        return {**self._measure(policies), "any_negative": negative > 0}


@dataclass(frozen=True, kw_only=True)
class ModelFree(Setup):
    """Algorithm 2. Its step sizes are `critic_step / beta` and `actor_step / beta`.

    With `decay`, both are multiplied at step k by the min, or the max, of 0.999^k and 2/3.
    """

    mode: str = "flip"
    beta: float
    critic_step: float = 30
    actor_step: float = 4
    decay: Literal["min", "max"] | None = None
    second_sample: str = "same"
    measures_values: bool = False

    def run(self, seed: int) -> Measures:
        model, rng = load(self.task), np.random.default_rng(seed)
        scale = np.full(self.steps, 1 / self.beta)
        if self.decay:
            scale *= {"min": np.minimum, "max": np.maximum}[self.decay](0.999 ** np.arange(self.steps), 2 / 3)
        policies = run_vac(
            rng.random(model.best_policy.shape),
            rng.random(model.best_policy.shape),
            model.torus,
            start_walk(model.torus, BATCH_SIZE, rng),
            SECOND_SAMPLES.index(self.second_sample),
            GAMMA,
            float(self.beta),
            self.ent_coef,
            NEGATIVE_WEIGHTS[self.mode],
            self.critic_step * scale,
            self.actor_step * scale,
            self.marks,
        )
        measures = self._measure(policies)
        if self.measures_values:
            measures["value_gap"] = model.value_gap(policies)
        return measures


@dataclass(frozen=True, kw_only=True)
class NaturalGradient(Setup):
    """The paper's NPG on a task without noise. A step is one batch, as in Algorithm 2."""

    tolerance: float
    critic_rate: float
    actor_rate: float = 0.1

    def run(self, seed: int) -> Measures:
        model, rng = load(self.task), np.random.default_rng(seed)
        policies = run_npg(
            rng.random(model.best_policy.shape),
            rng.random(model.best_policy.shape),
            model.torus,
            start_walk(model.torus, BATCH_SIZE, rng),
            SECOND_SAMPLES.index("same"),
            GAMMA,
            self.ent_coef,
            self.tolerance,
            float(self.critic_rate),
            self.actor_rate,
            self.marks,
        )
        regularised = regularised_policy(self.task, self.ent_coef)
        return {**self._measure(policies), "regularised_error": distance(policies, regularised)}
