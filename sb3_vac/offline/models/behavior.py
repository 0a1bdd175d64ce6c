"""The behaviour policy, as far as the observations explain it. Every figure is cross-fitted."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_vac.inputs.spaces import Categories
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.counts import States
from sb3_vac.offline.models.crossfit import CrossFitted, boost, classifiers, folds_of, regress, splits
from sb3_vac.offline.models.features import Features, action_features, with_time
from sb3_vac.replay.revisits import hash_rows

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_PERIODS = 10
_MOST_BOOSTED, _RULE = 2, 0.6  # dimensions; and the share of the error below which it was the model's own
_REACH = 10.0
_PRIOR_ROWS = 2.0  # of the whole log's shares, added to each state's counts


class BehaviorModel:
    """The probabilities of discrete actions. With several dimensions, each depends on the earlier ones.

    Of the candidates, from uniform choices to trees, it keeps the simplest that no other clearly beats.
    """

    probs: np.ndarray
    """(N, choices), the dimensions side by side, each given the logged choices in the earlier ones."""
    drifts: bool
    """Whether the probabilities depend on where in the log an episode lies."""

    def __init__(self, log: Log, seed: int = 0) -> None:
        assert log.action_space is not None
        self._log, self._seed, self._folds = log, seed, folds_of(log, seed)
        self._choices = choices = Categories(log.action_space)
        self._ranks = self._as_ranks(log.actions)
        states = States.of(log, with_masks=True)
        self._states = states.now if states.repeat else None
        self._x = Features(log)(log.observations)
        if log.action_masks is not None:
            self._x = np.hstack([self._x, log.action_masks], dtype=np.float32)
        self._periods, self.drifts = _periods(log), False
        self._models = [self._select(dimension) for dimension in range(len(choices.sizes))]
        self.probs = np.hstack([self._predict(model, i, self._ranks) for i, model in enumerate(self._models)])

    def propensities(self, actions: np.ndarray) -> np.ndarray:
        """(N,) the probability of an action for each row."""
        ranks, rows = self._as_ranks(actions), np.arange(len(actions))
        chances = self.probs[rows, ranks[:, 0]].astype(float)
        for i, model in enumerate(self._models[1:], 1):
            chances *= self._predict(model, i, ranks)[rows, ranks[:, i]]
        return chances

    def _as_ranks(self, actions: np.ndarray) -> np.ndarray:
        return self._choices.columns(actions) - self._choices.offsets[:-1]

    def _select(self, dimension: int) -> "_Candidate":
        rows, taken = np.arange(len(self._log)), self._ranks[:, dimension]
        best, least = None, np.zeros(0)
        for model in self._candidates(dimension):
            losses = -np.log(self._predict(model, dimension, self._ranks)[rows, taken], dtype=float)
            saved = losses if best is None else least - losses
            if best is None or saved.sum() > (2 if model.drifts else 1) * saved.std() * len(rows) ** 0.5:
                best, least = model, losses
        assert best is not None
        self.drifts |= best.drifts
        return best

    def _candidates(self, dimension: int) -> Iterator["_Candidate"]:
        taken, size = self._ranks[:, dimension], int(self._choices.sizes[dimension])
        earlier, everywhere = self._ranks[:, :dimension], np.zeros(len(taken), np.int64)
        yield _Uniform(size)
        yield _Counts(everywhere, earlier, taken, size, self._folds)
        drifts = self._periods is not None and _varies_by(self._periods, taken, size)
        if drifts:
            yield _Counts(self._periods, earlier, taken, size, self._folds, drifts=True)
        if self._states is not None:
            yield _Counts(self._states, earlier, taken, size, self._folds)
            # It pays to generalise only over many states that have features.
            if not drifts and (self._states.max() < 20 or self._log.observation_space.shape == ()):  # type: ignore[union-attr]
                return
        for estimator in classifiers(len(taken), size, self._seed):
            yield _Classifier(estimator, self._x, earlier, taken, size, self._folds)
        if drifts and self._periods is not None:
            x = np.column_stack([self._x, self._periods / _PERIODS]).astype(np.float32)
            for estimator in classifiers(len(taken), size, self._seed):
                yield _Classifier(estimator, x, earlier, taken, size, self._folds, drifts=True)

    def _predict(self, model: "_Candidate", dimension: int, ranks: np.ndarray) -> np.ndarray:
        # No choice gets less than a fraction of one row, so that none is impossible unless it is masked.
        probs = model.predict(ranks[:, :dimension]) + np.float32(0.5 / len(ranks))
        if self._log.action_masks is not None:
            probs *= self._log.action_masks[:, slice(*self._choices.offsets[dimension : dimension + 2])]
        return probs / probs.sum(axis=1, keepdims=True)


class _Candidate:
    drifts = False

    def predict(self, earlier: np.ndarray) -> np.ndarray:
        """(N, choices), given each row's choices in the earlier dimensions."""
        raise NotImplementedError


class _Uniform(_Candidate):
    def __init__(self, size: int) -> None:
        self._size = size

    def predict(self, earlier: np.ndarray) -> np.ndarray:
        return np.full((len(earlier), self._size), 1 / self._size, np.float32)


class _Counts(_Candidate):
    """The shares of the choices among the other folds' rows of the same group."""

    def __init__(
        self,
        groups: Any,
        earlier: np.ndarray,
        taken: np.ndarray,
        size: int,
        folds: np.ndarray,
        drifts: bool = False,
    ) -> None:
        self._groups, self._taken, self._size, self._folds, self.drifts = groups, taken, size, folds, drifts
        self._keys = self._keys_of(earlier)

    def _keys_of(self, earlier: np.ndarray) -> np.ndarray:
        return hash_rows([np.column_stack([self._groups, earlier])])

    def predict(self, earlier: np.ndarray) -> np.ndarray:
        keys, numbers = np.unique([self._keys, self._keys_of(earlier)], return_inverse=True)
        logged, asked = numbers.reshape(2, -1)
        probs = np.empty((len(earlier), self._size), np.float32)
        for rows, held_out in splits(self._folds):
            cells = logged[rows] * self._size + self._taken[rows]
            counts = np.bincount(cells, minlength=len(keys) * self._size).reshape(-1, self._size)
            smoothed = counts + _PRIOR_ROWS * counts.sum(axis=0) / len(rows)
            probs[held_out] = (smoothed / smoothed.sum(axis=1, keepdims=True))[asked[held_out]]
        return probs


class _Classifier(_Candidate):
    def __init__(
        self,
        estimator: "BaseEstimator",
        x: np.ndarray,
        earlier: np.ndarray,
        taken: np.ndarray,
        size: int,
        folds: np.ndarray,
        drifts: bool = False,
    ) -> None:
        self._x, self._size, self.drifts = x, size, drifts
        self._model = CrossFitted(estimator, np.hstack([x, earlier], dtype=np.float32), taken, folds)

    def predict(self, earlier: np.ndarray) -> np.ndarray:
        return self._model.predict_proba(np.hstack([self._x, earlier], dtype=np.float32), self._size)


def _periods(log: Log) -> np.ndarray | None:
    """The tenth of the log's time in which each row lies: by `time`, or by the order of single decisions.

    The order of a table that is sorted by action or by reward gives these away, and explains nothing.
    """
    if len(log) < 20 * _PERIODS:
        return None
    if (began := log.start_times()) is not None:
        return (began * _PERIODS).astype(np.int64)
    if log.continues.any():
        return None
    for column in (log.actions, log.rewards[:, None]):
        changes = (column[1:] != column[:-1]).any(axis=1).sum()
        shuffled = np.random.default_rng(0).permutation(column)
        if changes < 0.1 * (shuffled[1:] != shuffled[:-1]).any(axis=1).sum():
            return None
    if abs(np.sign(np.diff(log.rewards)).mean()) > 0.5:
        return None
    return np.arange(len(log)) * _PERIODS // len(log)


def _varies_by(groups: np.ndarray, taken: np.ndarray, size: int) -> bool:
    """Pearson's test of independence, at a level of 0.1%."""
    from scipy.special import chdtrc

    counts = np.bincount(groups * size + taken, minlength=_PERIODS * size).reshape(-1, size)
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(taken)
    freedom = (len(counts) - 1) * (counts.shape[1] - 1)
    return freedom > 0 and bool(chdtrc(freedom, np.sum((counts - expected) ** 2 / expected)) < 1e-3)


class BoxBehavior:
    """Where Box actions lie, on a scale from -1 to 1."""

    means: np.ndarray
    """(N, dimensions)."""
    distances: np.ndarray
    """(N, dimensions) the expected distance of an action from its mean."""
    errors: np.ndarray
    """(N, dimensions) the logged actions less their means, in those distances."""
    follows_a_rule: np.ndarray
    """(dimensions,) whether those errors are mostly the fitted model's own, and no variation."""

    def __init__(self, log: Log, seed: int = 0) -> None:
        x, folds = with_time(Features(log)(log.observations), log), folds_of(log, seed)
        taken = action_features(log.actions, log.action_space)
        targets = taken[:, 0] if taken.shape[1] == 1 else taken
        self.means = regress(x, targets, folds, seed).predict(x).reshape(taken.shape)
        left, self.follows_a_rule = taken - self.means, np.zeros(taken.shape[1], bool)
        # Chance would leave nothing for more trees to find.
        for i in range(min(taken.shape[1], _MOST_BOOSTED)):
            self.means[:, i] += boost(np.column_stack([x, self.means[:, i]]), left[:, i], folds, seed)
            self.follows_a_rule[i] = np.var(taken[:, i] - self.means[:, i]) < _RULE * np.var(left[:, i])
        sizes = np.abs(taken - self.means)
        distances = regress(x, sizes.reshape(targets.shape), folds, seed).predict(x).reshape(taken.shape)
        self.distances = np.maximum(distances, 0.3 * sizes.mean(axis=0) + 1e-9)
        self.errors = (taken - self.means) / self.distances

    def densities(self) -> np.ndarray:
        """(N,) of the logged actions, if the dimensions' errors are independent and alike everywhere."""
        from scipy.ndimage import gaussian_filter1d

        densities = 1 / self.distances.prod(axis=1)
        for errors in np.clip(self.errors, -_REACH, _REACH).T:
            counts, edges = np.histogram(errors, 400, (-_REACH, _REACH), density=True)
            smooth = gaussian_filter1d(counts, 1.3 * len(errors) ** -0.2 / (edges[1] - edges[0]))
            densities = densities * np.interp(errors, (edges[1:] + edges[:-1]) / 2, smooth)
        return densities


def in_each_dimension(reduce: np.ufunc, rows: np.ndarray, actions: Categories) -> np.ndarray:
    """Replace each choice's entry by the reduction over all the choices of its action dimension."""
    return np.repeat(reduce.reduceat(rows, actions.offsets[:-1], axis=1), actions.sizes, axis=1)
