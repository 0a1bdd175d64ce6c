"""Evaluating an agent as it learns: by playing, or against the exact optimum where the env has a model."""

import inspect
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from stable_baselines3.common import callbacks
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, is_vecenv_wrapped, unwrap_vec_normalize

from sb3_vac.common.masks import MaskedModel, MaskTracker
from sb3_vac.finite import FiniteMDP, checks, solve_exact
from sb3_vac.finite.exact import action_gaps
from sb3_vac.finite.interface import Interface

__all__ = ["EvalCallback", "ExactEvalCallback", "ExactScore", "evaluate_exact"]

_BATCH = 4096


class EvalCallback(callbacks.EvalCallback):
    """SB3's `EvalCallback`, with its arguments. It keeps to action masks, and keeps a model's memory."""

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        model, env = self.model, self.eval_env
        self.eval_env = tracker = MaskTracker(env)
        self.model = MaskedModel(model, tracker)  # type: ignore[assignment]
        try:
            return super()._on_step()
        finally:
            self.model, self.eval_env = model, env


@dataclass(frozen=True)
class ExactScore:
    """How a deterministic policy compares with the optimum.

    Values are discounted, in the rewards of the env's `P`, with no time limit, averaged over start states.

    :param policy_error: Share of the reachable states where the action is not optimal. Ties are optimal.
    :param value: The policy's value.
    :param optimal_value: The best value.
    :param value_gap: `optimal_value - value`.
    :param relative_value_gap: `value_gap / abs(optimal_value)`; infinite for a gap below an optimum of 0.
    """

    policy_error: float
    value: float
    optimal_value: float
    value_gap: float
    relative_value_gap: float


def evaluate_exact(
    model: BaseAlgorithm,
    env: gym.Env | VecEnv | None = None,
    *,
    gamma: float | None = None,
    action_masks: ArrayLike | None = None,
) -> ExactScore:
    """Score `model.predict(..., deterministic=True)` from the env's model, without taking a step.

    :param model: Any SB3 algorithm.
    :param env: An env with a toy-text style `P`, wrapped as in training. Default: the model's own.
    :param gamma: Discount factor in [0, 1). Default: the model's own.
    :param action_masks: (S, A) allowed actions. Default: the env's `action_masks()` in each state, if
        `model.predict` takes masks. The optimum is then the best policy among the allowed actions.
    """
    return _Scorer(model, env, gamma, action_masks).score()


class ExactEvalCallback(BaseCallback):
    """Log `evaluate_exact` under `exact/` during `learn()`, and once more when it ends.

    `history` maps the number of timesteps to each `ExactScore`; it restarts when that count does.

    :param eval_freq: Calls between evaluations. As in SB3's `EvalCallback`, a call is `n_envs` steps.
    :param env: As in `evaluate_exact`, like `gamma` and `action_masks`.
    :param verbose: 1 prints each evaluation.
    """

    def __init__(
        self,
        eval_freq: int = 1000,
        *,
        env: gym.Env | VecEnv | None = None,
        gamma: float | None = None,
        action_masks: ArrayLike | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        self.eval_freq = checks.count("eval_freq", eval_freq)
        self.history: dict[int, ExactScore] = {}
        self._arguments = (env, None if gamma is None else checks.discount(gamma), action_masks)

    def _on_training_start(self) -> None:
        self._scorer = _Scorer(self.model, *self._arguments)
        self._scorer.score()  # what cannot be scored fails now, before any training is lost
        if self.model.num_timesteps == 0:
            self.history = {}

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq == 0:
            self._log()
        return True

    def _on_training_end(self) -> None:
        self._log()

    def _log(self) -> None:
        steps = self.model.num_timesteps
        self.history[steps] = score = self._scorer.score()
        for name, value in asdict(score).items():
            self.logger.record(f"exact/{name}", value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
        if self.verbose:
            print(f"{steps} steps: policy error {score.policy_error:.1%}, value gap {score.value_gap:.4g}")


class _Scorer:
    """Solves the env's model once, to score the agent many times."""

    def __init__(
        self,
        model: BaseAlgorithm,
        env: gym.Env | VecEnv | None,
        gamma: float | None,
        action_masks: ArrayLike | None,
    ) -> None:
        own_env = getattr(model, "env", None)
        env = own_env if env is None else env
        if not isinstance(env, gym.Env | VecEnv):
            raise ValueError(f"Pass `env`, a Gymnasium env or a VecEnv with a model; got {env!r}")
        gamma = getattr(model, "gamma", None) if gamma is None else gamma
        if gamma is None or gamma == 1:
            raise ValueError(f"Exact values need a discount below 1, not {gamma}: pass `gamma`")
        vec_envs = [candidate for candidate in (own_env, env) if isinstance(candidate, VecEnv)]
        if any(is_vecenv_wrapped(candidate, VecFrameStack) for candidate in vec_envs):
            raise ValueError("Cannot evaluate exactly through VecFrameStack: the policy sees earlier steps")

        self._model = model
        self._mdp = mdp = FiniteMDP.from_env(env, gamma)
        self._interface = Interface(env, mdp)
        for name in ("observation_space", "action_space"):
            theirs, ours = getattr(env, name), getattr(model, name, None)
            finite = isinstance(ours, gym.spaces.Discrete | gym.spaces.MultiDiscrete)
            if finite and ours != theirs:  # SB3 may rescale or transpose a Box
                raise ValueError(
                    f"The agent's weights were made for {ours}, but the env's {name} is {theirs}"
                )
        self._normalizer = next(filter(None, map(unwrap_vec_normalize, vec_envs)), None)
        self._masks = self._read_masks(action_masks)

        allowed, restricted = mdp.action_masks, mdp
        if self._masks is not None:
            allowed = allowed & self._masks
            restricted = FiniteMDP(
                mdp.transitions, mdp.rewards, mdp.gamma, termination=mdp.termination, action_masks=allowed
            )
        self._best = solve_exact(restricted).values
        self._suboptimal = action_gaps(restricted, self._best) > 0
        self._reachable = _reachable(mdp, allowed)

    def score(self) -> ExactScore:
        actions, start = self._actions(), self._mdp.initial_distribution
        wrong = self._suboptimal[np.arange(len(actions)), actions][self._reachable]
        best = float(start @ self._best)
        value = min(best, self._value(actions)) if wrong.any() else best
        gap = best - value
        relative = gap / abs(best) if best else np.inf if gap else 0.0
        return ExactScore(float(wrong.mean()), value, best, gap, relative)

    def _value(self, actions: np.ndarray) -> float:
        mdp = self._mdp
        # The env's own P may pay -inf for an action, which counts only where the policy gets to.
        if (ruinous := ~mdp.action_masks[np.arange(len(actions)), actions]).any():
            if ruinous[_reachable(mdp, actions[:, None] == np.arange(mdp.n_actions))].any():
                return -np.inf
            actions = np.where(ruinous, mdp.action_masks.argmax(axis=1), actions)
        return float(mdp.initial_distribution @ mdp.evaluate(actions))

    def _actions(self) -> np.ndarray:
        numbers = []
        for first in range(0, self._mdp.n_states, _BATCH):
            states = slice(first, first + _BATCH)
            observations = self._interface.observations(states)
            if self._normalizer is not None:
                observations = self._normalizer.normalize_obs(observations)
            masks: dict[str, Any] = {} if self._masks is None else {"action_masks": self._masks[states]}
            actions, memory = self._model.predict(observations, deterministic=True, **masks)
            if memory is not None:
                raise ValueError("Cannot evaluate a recurrent policy exactly: it depends on earlier steps")
            numbers += self._interface.action_numbers(actions)
        return np.array(numbers)

    def _read_masks(self, given: ArrayLike | None) -> np.ndarray | None:
        if "action_masks" not in inspect.signature(self._model.predict).parameters:
            if given is not None:
                raise ValueError(f"{type(self._model).__name__}.predict takes no action_masks")
            return None
        masks = self._interface.action_masks() if given is None else given
        if masks is None:
            return None
        if not self._interface.keeps_action_order():
            raise ValueError("Cannot evaluate action masks exactly through a wrapper that reorders actions")
        allowed = checks.finite_array("action_masks", masks, self._mdp.rewards.shape) != 0
        # A state where nothing is allowed is terminal, or never entered.
        allowed[~allowed.any(axis=1)] = True
        return allowed


def _reachable(mdp: FiniteMDP, allowed: np.ndarray) -> np.ndarray:
    """Whether an episode can come to act in each state. No agent could learn the others."""
    if mdp.initial_distribution.all():
        return np.ones(mdp.n_states, dtype=bool)
    chain, _ = mdp._follow(allowed.astype(float), 0.0)
    starts = np.flatnonzero(mdp.initial_distribution)
    return np.isfinite(dijkstra(sparse.csr_array(chain), indices=starts, unweighted=True, min_only=True))
