"""What stands behind one curve: an algorithm with its settings, and how to run it once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sb3_vac.experiments.paper.tasks import GAMMA, PaperTask, distance, load, regularised_policy
from sb3_vac.experiments.paper.update_kernels import NEGATIVE_WEIGHTS, run_model_based, run_npg, run_vac
from sb3_vac.experiments.paper.walk_kernels import SECOND_SAMPLES, start_walk

BATCH_SIZE = 1000
_INTERVALS = 200

# Arrays by the name of what they measure, over a run's marks. A whole curve has one row a run, and "steps".
Measures = dict[str, np.ndarray]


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
