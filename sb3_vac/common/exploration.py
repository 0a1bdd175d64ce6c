"""Turn the actor's outputs into the actions that collect experience."""

import math
from bisect import bisect
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sb3_vac.inputs.checks import all_finite
from sb3_vac.policies.actions import ActionHead, CategoricalActions

BAD_ACTOR = (
    "The actor's outputs are NaN or infinite, so no action was sent to the env. Load an earlier checkpoint, "
    "and lower the learning rate."
)


def _draw(logits: list[float], uniform: float) -> int:
    """A draw from one small softmax, where Python is several times faster than NumPy."""
    if not math.isfinite(sum(logits)):
        raise ValueError(BAD_ACTOR)
    top = max(logits)
    totals = list(accumulate([math.exp(logit - top) for logit in logits]))
    return bisect(totals, uniform * totals[-1], hi=len(totals) - 1)


def distance(choices: np.ndarray, others: np.ndarray) -> float:
    """The share of discrete choices that differ, or the mean gap between continuous ones in [-1, 1]."""
    return float(np.minimum(np.abs(choices - others), 1).mean())


class Exploration(NamedTuple):
    """How the next step explores."""

    share: float  # of the steps that take a random action
    repeat: int  # a random action is held for 1 to this many steps
    slow_noise: float  # the share of the actor's noise, in variance, that outlasts a step
    least_departure: float = 0.0  # the mean distance from the deterministic action that the noise must give


class ColoredNoise:
    """Standard normal numbers that are correlated from step to step. Independent pushes would cancel out.

    Each is a sum of white noise and of two processes that forget in 3 and in 12 steps.
    """

    _KEPT = np.exp(-np.array([[np.inf], [1 / 3], [1 / 12]]))
    _RENEWED = np.sqrt(1 - _KEPT**2)

    def __init__(self, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._shape, self._rng = shape, rng
        self._processes: np.ndarray | None = None

    def draw(self, slow: float) -> np.ndarray:
        """:param slow: the two processes' share of the variance"""
        if not slow:
            return self._rng.standard_normal(self._shape)
        fresh = self._rng.standard_normal((3, math.prod(self._shape)))
        if self._processes is not None:
            fresh = self._KEPT * self._processes + self._RENEWED * fresh
        self._processes = fresh
        return _mixture(slow).dot(fresh).reshape(self._shape)


@lru_cache(maxsize=1)
def _mixture(slow: float) -> np.ndarray:
    return np.sqrt([1 - slow, slow / 2, slow / 2])


class Explorer:
    """Samples the actor, and for a share of the steps holds a uniformly drawn action instead.

    Holding a random action for several steps reaches states that independent draws never do.
    """

    def __init__(self, actions: ActionHead, n_envs: int, rng: np.random.Generator) -> None:
        self._actions, self._n_envs, self._rng = actions, n_envs, rng
        self._held: dict[int, tuple[np.ndarray, int]] = {}  # env: its action, and the steps left
        self._noise = ColoredNoise((n_envs, actions.noise_width), rng)
        self._temperature = self._acted_at = (
            1.0  # multiplies the actor's noise, at the next and the last step
        )
        self.random: Sequence[int] = ()  # the envs whose last action was a random one
        one_choice = isinstance(actions, CategoricalActions) and len(actions.sizes) == 1
        self._is_tiny = n_envs == 1 and one_choice and actions.width < 32

    def end_episode(self, env: int) -> None:
        self._held.pop(env, None)

    def act(
        self, outputs: np.ndarray | None, exploration: Exploration, masks: np.ndarray | None
    ) -> np.ndarray:
        """A choice of the action head for each env.

        :param outputs: the actor's; None if all actions are random
        """
        share, repeat, slow, least = exploration
        self.random = range(self._n_envs if share >= 1 else 0)
        if outputs is None:
            chosen = self._actions.uniform(self._n_envs, self._rng, masks)
            if repeat == 1:
                return chosen
        elif self._is_tiny and masks is None and not (slow or least):
            chosen = np.array([[_draw(outputs.tolist()[0], self._rng.random())]])
        elif not all_finite(outputs):
            raise ValueError(BAD_ACTOR)
        else:
            noise = self._actions.from_normal(self._noise.draw(slow))
            chosen = self._actions.select(outputs, self._temperature * noise if least else noise, masks)
            if least:
                self._keep_departure(distance(chosen, self._actions.select(outputs, None, masks)), least)
        if share > 0 or self._held:
            self._explore(chosen, share, repeat, masks)
        return chosen

    def _keep_departure(self, departure: float, least: float) -> None:
        """A clone of a controller has next to no noise, and would never find out what else works."""
        self._acted_at = self._temperature
        shortfall = 1 - departure / least
        self._temperature = min(max(self._temperature * math.exp(0.02 * shortfall), 1.0), 1e4)

    def _explore(self, chosen: np.ndarray, share: float, repeat: int, masks: np.ndarray | None) -> None:
        # Start runs at the rate that makes them fill `share` of all steps.
        rate = share / (share + (1 - share) * (1 + repeat) / 2)
        if self._n_envs == 1:
            starting = [0] if self._rng.random() < rate else []
        else:
            starting = (self._rng.random(self._n_envs) < rate).nonzero()[0].tolist()
        if not starting and not self._held:
            return
        runs = {
            env: run
            for env, run in self._held.items()
            if masks is None or self._actions.allowed(run[0][None], masks[env][None])[0]
        }
        if starting := [env for env in starting if env not in runs]:
            drawn = self._actions.uniform(
                len(starting), self._rng, None if masks is None else masks[starting]
            )
            for env, action in zip(starting, drawn, strict=True):
                runs[env] = action, 1 + int(self._rng.random() * repeat)
        self._held, self.random = {}, self.random or list(runs)
        for env, (action, left) in runs.items():
            chosen[env] = action
            if left > 1:
                self._held[env] = action, left - 1

    def behavior_probs(
        self, outputs: np.ndarray | None, columns: np.ndarray, share: float, masks: np.ndarray | None
    ) -> np.ndarray:
        """The probability of the discrete actions that `act` just chose, when none is held."""
        assert isinstance(self._actions, CategoricalActions)
        sizes, firsts = self._actions.sizes, self._actions.offsets[:-1]
        counts = sizes[None] if masks is None else np.add.reduceat(masks, firsts, axis=1, dtype=np.int64)
        probs = np.full(len(columns), share) / counts.prod(axis=1, dtype=np.float64)
        if outputs is not None:
            logits = np.where(
                True if masks is None else masks, outputs.astype(np.float64) / self._acted_at, -np.inf
            )
            totals = np.logaddexp.reduceat(logits, firsts, axis=1)
            probs += (1 - share) * np.exp((np.take_along_axis(logits, columns, axis=1) - totals).sum(axis=1))
        return probs
