"""Cross-fitted models: each row is predicted by a model that never saw its episode.

scikit-learn is imported on use, since that takes a second.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import nnls

from sb3_vac.offline.data.log import Log

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

# A poor fit shows in its error on the held-out rows. `catch_warnings` is not safe among threads.
warnings.filterwarnings("ignore", "lbfgs failed to converge", module="sklearn.linear_model")

_MOST_ROWS = 20_000  # that one model is fitted to
_LEAST_FOR_TREES = 100
_MOST_INTERACTIONS, _MOST_SPLINES = 400, 50
_KNOTS = (-1.5, -0.75, 0.0, 0.75, 1.5)  # of standardised features
_MOST_BOOSTED_CLASSES = 6  # boosting grows a tree for each class


def folds_of(log: Log, seed: int) -> np.ndarray:
    """Each row's fold, from 0. The rows of an episode or a cluster share one."""
    groups = log.units()
    count = 5 if len(log) <= 2000 else 3
    return (np.random.default_rng(seed).permutation(groups.max() + 1) % count)[groups]


def splits(folds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each fold, the rows to fit to and the rows to predict. A lone fold has to serve as both."""
    for fold in range(folds.max() + 1):
        others, held_out = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        yield others if len(others) else held_out, held_out


class CrossFitted:
    """A copy of a scikit-learn estimator for each fold, fitted to the other folds."""

    def __init__(self, estimator: "BaseEstimator", x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> None:
        from sklearn.base import clone, is_classifier
        from sklearn.dummy import DummyClassifier

        self._models = []
        for rows, held_out in splits(folds):
            if len(rows) > _MOST_ROWS:
                rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
            model = clone(estimator)
            if getattr(model, "early_stopping", False) and len(rows) < _LEAST_FOR_TREES / 2:
                model.set_params(early_stopping=False)  # a fold may be tiny beside one long episode
            if is_classifier(model):
                if getattr(model, "early_stopping", False):  # its stratified split needs two of each class
                    rows = np.append(rows, rows[np.bincount(y[rows])[y[rows]] == 1])
                model = model if np.ptp(y[rows]) else DummyClassifier()
            self._models.append((model.fit(x[rows], y[rows]), held_out))

    def predict(self, x: np.ndarray) -> np.ndarray:
        """(N, outputs) for a matrix with a row for each of the log's."""
        return self._join(lambda model, rows: model.predict(x[rows]).reshape(len(rows), -1))

    def predict_proba(self, x: np.ndarray, classes: int) -> np.ndarray:
        def predict(model: "BaseEstimator", rows: np.ndarray) -> np.ndarray:
            probs = np.zeros((len(rows), classes), np.float32)
            probs[:, model.classes_] = model.predict_proba(x[rows])[:, : len(model.classes_)]
            return probs

        return self._join(predict)

    def _join(self, predict: Callable[["BaseEstimator", np.ndarray], np.ndarray]) -> np.ndarray:
        order = np.argsort(np.concatenate([rows for _, rows in self._models]))
        return np.concatenate([predict(model, rows) for model, rows in self._models])[order]


class Stack:
    """The mixture of cross-fitted regressions that has the least held-out error (a super learner)."""

    def __init__(self, estimators: list[object], x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> None:
        self._shape, self._range = y.shape, (y.min(axis=0), y.max(axis=0))
        self._mean, self._unit = y.mean(axis=0), float(y.std(axis=0).max()) or 1.0
        targets = (y - self._mean) / self._unit
        models = [CrossFitted(estimator, x, targets, folds) for estimator in estimators]
        errors = np.column_stack([model.predict(x).ravel() - targets.ravel() for model in models])
        # Scaled to a sum of 1, these are the least squares among the weights that have that sum.
        system = np.vstack([errors / len(errors) ** 0.5, np.ones(len(models))])
        weights = nnls(system, np.append(np.zeros(len(errors)), 1.0))[0]
        self._parts = [(w / weights.sum(), model) for w, model in zip(weights, models, strict=True) if w]

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Shaped as the targets, for a matrix with a row for each of the log's."""
        mixed = np.sum([weight * model.predict(x).astype(float) for weight, model in self._parts], axis=0)
        return np.clip(self._mean + self._unit * mixed.reshape(self._shape), *self._range)


def regress(x: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int, choices: int = 0) -> Stack:
    """Mix a constant, lines, splines and a flexible model of `y`, which may have several columns.

    :param choices: how many of the last columns of `x` are one-hot actions, each of which gets its own line
    """
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    estimators = [DummyRegressor(), Ridge()]
    if 0 < choices * (x.shape[1] - choices) <= _MOST_INTERACTIONS:
        interact = FunctionTransformer(_with_interactions, kw_args={"choices": choices})
        estimators.append(make_pipeline(interact, Ridge(alpha=3.0)))
    if len(x) >= _LEAST_FOR_TREES and x.shape[1] - choices <= _MOST_SPLINES:
        bend = FunctionTransformer(_with_hinges, kw_args={"choices": choices})
        estimators.append(make_pipeline(bend, Ridge(alpha=3.0)))
    if len(x) >= _LEAST_FOR_TREES and y.ndim == 1:
        estimators.append(HistGradientBoostingRegressor(**_boosting(seed)))
    elif len(x) >= _LEAST_FOR_TREES:
        kernel = Nystroem(n_components=min(len(x) // 4, 200), random_state=seed % 2**32)
        estimators.append(make_pipeline(kernel, Ridge(alpha=0.03)))
    return Stack(estimators, x, y.astype(float), folds)


def classifiers(rows: int, classes: int, seed: int) -> list[object]:
    """Estimators of probabilities, from the simplest to the most flexible."""
    from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    estimators = [LogisticRegression(C=10.0, max_iter=50, tol=1e-3 if classes > 2 else 1e-4)]
    if rows >= _LEAST_FOR_TREES and classes <= _MOST_BOOSTED_CLASSES:
        estimators.append(HistGradientBoostingClassifier(l2_regularization=1.0, **_boosting(seed)))
    elif rows >= _LEAST_FOR_TREES:
        options = {"min_samples_leaf": 20, "max_features": 0.5, "max_leaf_nodes": 256}
        estimators.append(ExtraTreesClassifier(10, random_state=seed % 2**32, **options))
    return estimators


def _boosting(seed: int) -> dict[str, object]:
    stopping = {"early_stopping": True, "validation_fraction": 0.15, "n_iter_no_change": 4}
    sizes = {"learning_rate": 0.2, "max_iter": 60, "max_leaf_nodes": 10, "max_bins": 127}
    return {"random_state": seed % 2**32, **stopping, **sizes}


def boost(x: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int) -> np.ndarray:
    """Held-out predictions of one column by many deep trees, which find what `regress` has left."""
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(**_boosting(seed) | {"max_iter": 100, "max_leaf_nodes": 31})
    return Stack([DummyRegressor(), *[trees] * (len(x) >= _LEAST_FOR_TREES)], x, y, folds).predict(x)


def _with_interactions(x: np.ndarray, choices: int) -> np.ndarray:
    return np.hstack([x, (x[:, :-choices, None] * x[:, None, -choices:]).reshape(len(x), -1)])


def _with_hinges(x: np.ndarray, choices: int) -> np.ndarray:
    return np.hstack([x, *(np.maximum(x[:, : x.shape[1] - choices] - knot, 0) for knot in _KNOTS)])
