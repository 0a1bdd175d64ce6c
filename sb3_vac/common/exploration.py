"""Turn the actor's outputs into the actions that collect experience."""

import math
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from sb3_vac.inputs.checks import all_finite
from sb3_vac.policies.distributions import CategoricalActions, GaussianActions

BAD_ACTOR = (
    "The actor's outputs are NaN or infinite, so no action was sent to the env. Load an earlier checkpoint, "
    "and lower the learning rate."
)


def _draw(logits: list[float]) -> int:
    """A draw from one small softmax, where Python is several times faster than NumPy."""
    if not math.isfinite(sum(logits)):
        raise ValueError(BAD_ACTOR)
    top = max(logits)
    totals = list(accumulate([math.exp(logit - top) for logit in logits]))
    return bisect(totals, np.random.random() * totals[-1], hi=len(totals) - 1)


class Explorer:
    """Samples the actor, and for a share of the steps holds a uniformly drawn action instead.

    Holding a random action for several steps reaches states that independent draws never do.

    :param max_repeat: a random action is held for 1 to this many steps
    """

    def __init__(self, actions: CategoricalActions | GaussianActions, n_envs: int, max_repeat: int) -> None:
        self._actions, self._n_envs, self._max_repeat = actions, n_envs, max_repeat
        self._held: dict[int, tuple[np.ndarray, int]] = {}  # env: its action, and the steps left
        self._outputs: np.ndarray | None = None
        one_choice = isinstance(actions, CategoricalActions) and len(actions.sizes) == 1
        self._is_tiny = n_envs == 1 and one_choice and actions.width < 32

    def end_episode(self, env: int) -> None:
        self._held.pop(env, None)

    def act(self, outputs: Callable[[], np.ndarray], share: float, masks: np.ndarray | None) -> np.ndarray:
        """(n_envs, dimensions) columns of discrete actions, or Box actions in [-1, 1].

        :param outputs: gives the actor's outputs; not called when `share` is 1
        :param share: the share of steps that take a random action
        """
        if share >= 1:
            self._outputs, chosen = None, self._uniform(self._n_envs, masks)
            if self._max_repeat == 1:
                return chosen
        else:
            raw = self._outputs = outputs()
            if self._is_tiny and masks is None:
                chosen = np.array([[_draw(raw.tolist()[0])]])
            elif not all_finite(raw):
                raise ValueError(BAD_ACTOR)
            elif isinstance(self._actions, CategoricalActions):
                chosen = self._actions.best_columns(raw + np.random.gumbel(size=raw.shape), masks)
            else:
                noise = np.random.standard_normal((len(raw), self._actions.dimensions))
                chosen = self._actions.squash(raw, noise)
        if share > 0 or self._held:
            self._explore(chosen, share, masks)
        return chosen

    def _explore(self, chosen: np.ndarray, share: float, masks: np.ndarray | None) -> None:
        # Start runs at the rate that makes them fill `share` of all steps.
        rate = share / (share + (1 - share) * (1 + self._max_repeat) / 2)
        if self._n_envs == 1:
            starting = [0] if np.random.random() < rate else []
        else:
            starting = (np.random.random(self._n_envs) < rate).nonzero()[0].tolist()
        if not starting and not self._held:
            return
        runs = {env: run for env, run in self._held.items() if masks is None or masks[env, run[0]].all()}
        if starting := [env for env in starting if env not in runs]:
            drawn = self._uniform(len(starting), None if masks is None else masks[starting])
            for env, action in zip(starting, drawn, strict=True):
                runs[env] = action, 1 + int(np.random.random() * self._max_repeat)
        self._held = {}
        for env, (action, left) in runs.items():
            chosen[env] = action
            if left > 1:
                self._held[env] = action, left - 1

    def behavior_probs(self, columns: np.ndarray, share: float, masks: np.ndarray | None) -> np.ndarray:
        """The probability of the discrete actions that `act` just chose, when none is held."""
        assert isinstance(self._actions, CategoricalActions)
        sizes, firsts = self._actions.sizes, self._actions.offsets[:-1]
        counts = sizes[None] if masks is None else np.add.reduceat(masks, firsts, axis=1, dtype=np.int64)
        probs = np.full(len(columns), share) / counts.prod(axis=1, dtype=np.float64)
        if self._outputs is not None:
            logits = np.where(True if masks is None else masks, self._outputs.astype(np.float64), -np.inf)
            totals = np.logaddexp.reduceat(logits, firsts, axis=1)
            probs += (1 - share) * np.exp((np.take_along_axis(logits, columns, axis=1) - totals).sum(axis=1))
        return probs

    def _uniform(self, count: int, masks: np.ndarray | None) -> np.ndarray:
        if isinstance(self._actions, CategoricalActions):
            return self._actions.best_columns(np.random.random((count, self._actions.width)), masks)
        return np.random.uniform(-1, 1, (count, self._actions.dimensions))
