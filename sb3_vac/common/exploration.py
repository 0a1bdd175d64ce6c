"""Turn the actor's outputs into the actions that collect experience."""

import math
from collections.abc import Callable

import numpy as np

from sb3_vac.policies.distributions import CategoricalActions, GaussianActions
from sb3_vac.updates.categorical_kernel import BAD_ACTOR, sample_columns
from sb3_vac.updates.gaussian_kernel import LOG_STD_MAX, LOG_STD_MIN

_NO_MASKS = np.empty((0, 0), bool)


class Explorer:
    """Samples the actor, and for a share of the steps holds a uniformly drawn action instead.

    Holding a random action for several steps reaches states that independent draws never do.

    :param max_repeat: a random action is held for 1 to this many steps
    """

    def __init__(self, actions: CategoricalActions | GaussianActions, n_envs: int, max_repeat: int) -> None:
        self._actions, self._n_envs, self._max_repeat = actions, n_envs, max_repeat
        self._held: dict[int, tuple[np.ndarray, int]] = {}  # env: its action, and the steps left

    def end_episode(self, env: int) -> None:
        self._held.pop(env, None)

    def act(self, outputs: Callable[[], np.ndarray], share: float, masks: np.ndarray | None) -> np.ndarray:
        """(n_envs, dimensions) columns of discrete actions, or Box actions in [-1, 1].

        :param outputs: gives the actor's outputs; not called when `share` is 1
        :param share: the share of steps that take a random action
        """
        if share >= 1:
            self._probs = None
            chosen = self._uniform(self._n_envs, masks)
        elif isinstance(self._actions, CategoricalActions):
            chosen, self._probs = self._sample(outputs(), masks)
        else:
            raw, count = outputs(), self._actions.dimensions
            if not math.isfinite(sum(raw.ravel().tolist())):
                raise ValueError(BAD_ACTOR)
            std = np.exp(np.minimum(np.maximum(raw[:, count:], LOG_STD_MIN), LOG_STD_MAX))
            chosen = np.tanh(raw[:, :count] + std * np.random.standard_normal(std.shape))
        if share > 0 or self._held:
            # Start runs at the rate that makes them fill `share` of all steps.
            rate = share / (share + (1 - share) * (1 + self._max_repeat) / 2)
            for env in range(self._n_envs):
                mask = None if masks is None else masks[env : env + 1]
                action, left = self._held.pop(env, (chosen[env], 0))
                if left == 0 or (mask is not None and not mask[0, action].all()):
                    if np.random.random() >= rate:
                        continue
                    action = chosen[env].copy() if share >= 1 else self._uniform(1, mask)[0]
                    left = 1 + int(np.random.random() * self._max_repeat)
                chosen[env] = action
                if left > 1:
                    self._held[env] = (action, left - 1)
        return chosen

    def behavior_probs(self, columns: np.ndarray, share: float, masks: np.ndarray | None) -> np.ndarray:
        """The probability of the discrete actions that `act` just chose, when none is held."""
        assert isinstance(self._actions, CategoricalActions)
        counts = self._actions.sizes[None]
        if masks is not None:
            counts = np.add.reduceat(masks, self._actions.offsets[:-1], axis=1, dtype=np.int64)
        probs = np.full(len(columns), share) / counts.prod(axis=1, dtype=np.float64)
        if self._probs is not None:
            probs += (1 - share) * np.take_along_axis(self._probs, columns, axis=1).prod(axis=1)
        return probs

    def _uniform(self, count: int, masks: np.ndarray | None) -> np.ndarray:
        if isinstance(self._actions, CategoricalActions):
            return self._sample(np.zeros((count, self._actions.width), np.float32), masks)[0]
        return np.random.uniform(-1, 1, (count, self._actions.dimensions))

    def _sample(self, logits: np.ndarray, masks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        assert isinstance(self._actions, CategoricalActions)
        uniforms = np.random.random((len(logits), len(self._actions.sizes)))
        return sample_columns(logits, _NO_MASKS if masks is None else masks, self._actions.offsets, uniforms)
