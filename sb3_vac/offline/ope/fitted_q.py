"""Fitted Q evaluation by kernel regression (LSTD), or by counts where states repeat.

The estimate is a weighted sum of the rewards. Its weights stand for the ratio of the policy's visits to
the log's, and give the variance with no refitting and no product of importance ratios.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.counts import MAX_GAMMA, Chain, States, noise_share
from sb3_vac.offline.models.crossfit import splits
from sb3_vac.offline.ope.scores import Scores
from sb3_vac.offline.ope.support import MOST_UNSUPPORTED, lacks_support, possible_returns
from sb3_vac.replay.revisits import hash_rows

_MOST_CENTERS = 300
_SAMPLE = 3000  # rows among which the centres are chosen
_WIDTHS = (0.6, 1.5, 4.0)  # of the kernels, in units of the inputs' typical distance from their mean
_SPREADS = 3.0  # standard deviations of their estimates in the margin
_MISFIT = 2.5
_RIDGE = 0.01
_DAMPING = 0.3  # of the fixed point, as a share of the ridge
_CELL_ROWS, _MOST_CELLS = 10, 1000
_RATIOS = (0.01, 1.5)  # the least and most that a row weighs; the counts are noisy
_DEPARTURE = 0.1  # the mean of such an input: small, so that it enters as a line and hardly moves the kernels
_BLOCK = 4096

METHOD = "tabular fitted Q evaluation"
_PRIOR_ROWS = 4.0
# An interval wider than this share of the possible returns is skewed, which only refitting shows.
_LINEAR_RANGE = 0.04


class Problem(NamedTuple):
    """A policy's Bellman equations on a log, and the weighted sum of its values that is wanted."""

    logged: np.ndarray  # (N, inputs) each row's observation and action
    now: np.ndarray  # its observation and the policy's action
    following: np.ndarray  # its next observation and the policy's action there
    relevance: np.ndarray  # (N,) its weight in the regression
    shares: tuple[np.ndarray, np.ndarray]  # the weights in the sum of the values at `now` and `following`


class ValueFit(NamedTuple):
    """The sum that was wanted, and for each row cross-fitted figures."""

    total: float
    margin: float  # for the error of the approximation
    now: np.ndarray
    following: np.ndarray
    residuals: np.ndarray  # of the Bellman equation
    weights: np.ndarray  # of each row's reward in `total`
    extremes: tuple[float, float] = (0.0, 0.0)  # of the residuals, where the policy goes


def with_departures(logged: np.ndarray, now: np.ndarray, following: np.ndarray) -> list[np.ndarray]:
    """Add the squared distance of each entry of a Box action from the policy's, which is 0 for its own.

    Noise in the actions has a cost, which a kernel in many dimensions does not find and would pass on.
    """
    squares = (logged - now)[:, (logged != now).any(axis=0)] ** 2
    squares *= _DEPARTURE / np.maximum(squares.mean(axis=0), 1e-4)
    return [np.hstack([logged, squares]), *(np.hstack([x, 0 * squares]) for x in (now, following))]


def fit_values(log: Log, problem: Problem, gamma: float, folds: np.ndarray, seed: int) -> ValueFit:
    """Average fits with kernels of several widths by precision. Their spread stands for their bias."""
    from sklearn.cluster import kmeans_plusplus

    rng, used = np.random.default_rng(seed), np.count_nonzero(problem.relevance)
    ratios = np.ones(len(log)) if log.terminations.all() else _visit_ratios(log, problem, gamma, folds, rng)
    relevance = problem.relevance * np.clip(ratios, *_RATIOS)
    problem = problem._replace(relevance=relevance * used / relevance.sum())

    drawn = problem.logged[rng.choice(len(log), _SAMPLE, p=relevance / relevance.sum())].astype(float)
    sample, spread = np.unique(drawn, axis=0), float(drawn.var(axis=0).sum()) or 1.0
    count = min(_MOST_CENTERS, len(sample), max(used // 8, 1))
    centers = kmeans_plusplus(sample, count, random_state=seed % 2**32, n_local_trials=1)[0]
    fits = [_fit(log, problem, _Basis(centers, spread, width), gamma, folds) for width in _WIDTHS]

    errors = np.array([np.hypot(np.linalg.norm(fit.weights * fit.residuals), fit.margin) for fit in fits])
    shares = 1 / (errors + 1e-3 * errors.max()) if errors.any() else np.ones(len(fits))
    fields: list[Any] = [np.average(field, 0, shares) for field in zip(*fits, strict=True)]
    mean = ValueFit(*fields)
    variance = np.average([(fit.total - mean.total) ** 2 for fit in fits], weights=shares)
    margin = float(np.linalg.norm([_SPREADS * variance**0.5, 2 * mean.margin, _misfit(log, mean)]))
    met = mean.residuals * np.minimum(ratios, 1) * (relevance > 0)
    return mean._replace(margin=margin, extremes=(float(met.min()), float(met.max())))


def _misfit(log: Log, fit: ValueFit) -> float:
    """A margin for a bias that all the kernels share, as where the true values jump.

    True values leave residuals that are uncorrelated along an episode. What persists from step to step is
    an error of the fit, which the policy's own paths need not average out as the logged ones do.
    """
    terms = fit.weights * fit.residuals
    rows = np.flatnonzero(log.continues & (terms != 0) & (np.roll(terms, -1) != 0))
    first, second = terms[rows], terms[rows + 1]
    if not (scale := np.linalg.norm(first) * np.linalg.norm(second)):
        return 0.0
    correlation = (first @ second - np.linalg.norm(first * second)) / scale  # less its standard error
    return float(_MISFIT * max(correlation, 0) * np.abs(terms).sum())


def _visit_ratios(
    log: Log, problem: Problem, gamma: float, folds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Roughly how much more often the policy meets each row's case than the log does, by counting in cells.

    Fitted to the log's own mix, the fixed point can be anywhere: errors in states that the policy never
    reaches spread to those that it does, and are then repeated at every step.
    """
    from sklearn.metrics import pairwise_distances_argmin

    used = np.flatnonzero(problem.relevance)
    drawn = rng.choice(used, int(np.clip(len(used) // _CELL_ROWS, 1, _MOST_CELLS)), replace=False)
    centers = np.unique(problem.logged[drawn], axis=0)
    logged, following = (pairwise_distances_argmin(x, centers) for x in (problem.logged, problem.following))
    now = logged if problem.now is problem.logged else pairwise_distances_argmin(problem.now, centers)
    states, weights = States(logged, following, len(centers)), problem.relevance + 1e-9
    chances = np.concatenate(problem.shares)
    ratios, starts = np.ones(len(log)), np.append(now, following)
    for _, held_out in splits(folds):  # or the rows of lucky survivors would raise their own weight
        counted = np.ones(len(log))
        counted[held_out] = 1e-3
        others, origins = weights * counted, chances * np.tile(counted, 2)
        visits = Chain(log, states, gamma, others).visits(starts, origins / origins.sum())
        shares = (states.total(others) + others.mean()) / others.sum()
        ratios[held_out] = (visits / visits.sum() / shares)[logged[held_out]]
    return ratios


class _Basis:
    """A constant, the inputs themselves, and a Gaussian bump at each centre."""

    def __init__(self, centers: np.ndarray, spread: float, width: float) -> None:
        self._centers, self._variance, self._scale = centers, spread * width**2, spread**-0.5
        self.size = 1 + centers.shape[1] + len(centers)
        # The kernel's own norm (Nyström's method). The constant is free, so no reward's zero matters.
        self.penalty = _RIDGE * np.diag(np.append(1e-9, np.ones(self.size - 1)))
        bumps = slice(-len(centers), None)
        self.penalty[bumps, bumps] = _RIDGE * (self(centers)[:, bumps] + 1e-4 * np.eye(len(centers)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, centers = x.astype(float), self._centers
        rows = np.empty((len(x), self.size))
        rows[:, 0], rows[:, 1 : -len(centers)] = 1, x * self._scale
        distances = (x**2).sum(axis=1)[:, None] + (centers**2).sum(axis=1) - 2 * x @ centers.T
        np.exp(np.minimum(distances / self._variance, 200) * -1, out=rows[:, -len(centers) :])
        return rows


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    found = np.flatnonzero(rows)
    return (found[first : first + _BLOCK] for first in range(0, len(found), _BLOCK))


def _solver(gram: np.ndarray, matrix: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The inverse of `matrix`, damped so that a nearly singular direction is dropped and not amplified."""
    projected = np.linalg.solve(gram + penalty, matrix).T
    return np.linalg.solve(projected @ matrix + _DAMPING * penalty, projected)


def _fit(log: Log, problem: Problem, basis: _Basis, gamma: float, folds: np.ndarray) -> ValueFit:
    count, discounts = folds.max() + 1, min(gamma, MAX_GAMMA) * ~log.terminations
    grams, matrices = np.zeros((2, count, basis.size, basis.size))
    vectors, wanted = np.zeros((count, basis.size)), np.zeros(basis.size)
    for fold in range(count):
        for rows in _blocks((folds == fold) & (problem.relevance > 0)):
            here = basis(problem.logged[rows])
            weighted = here.T * problem.relevance[rows]
            grams[fold] += weighted @ here
            if discounts[rows].any():
                matrices[fold] -= (weighted * discounts[rows]) @ basis(problem.following[rows])
            vectors[fold] += weighted @ log.rewards[rows]
    matrices += grams
    for share, x in zip(problem.shares, (problem.now, problem.following), strict=True):
        for rows in _blocks(share):
            wanted += share[rows] @ basis(x[rows])

    gram, matrix, vector = grams.sum(axis=0), matrices.sum(axis=0), vectors.sum(axis=0)
    solver = _solver(gram, matrix, basis.penalty)
    adjoint = wanted @ solver
    shrinkage = abs(adjoint @ (vector - matrix @ (solver @ vector)))  # what the penalties cost
    logged, now, following, weights = np.zeros((4, len(log)))
    for fold in range(count):
        if grams[fold, 0, 0] < gram[0, 0]:
            others = _solver(gram - grams[fold], matrix - matrices[fold], basis.penalty)
            coefficients = others @ (vector - vectors[fold])
        else:  # the other folds have no row to learn from
            coefficients = np.zeros(basis.size)
        for rows in _blocks(folds == fold):
            here = basis(problem.logged[rows])
            logged[rows], weights[rows] = here @ coefficients, problem.relevance[rows] * (here @ adjoint)
            now[rows] = (here if problem.now is problem.logged else basis(problem.now[rows])) @ coefficients
        for rows in _blocks((folds == fold) & ~log.continues & ~log.terminations):
            following[rows] = basis(problem.following[rows]) @ coefficients
    following = np.where(log.continues, np.roll(now, -1), following)
    logged, now, following = np.clip([logged, now, following], *possible_returns(log, gamma))
    residuals = log.rewards + discounts * following - logged
    return ValueFit(float(adjoint @ vector), float(shrinkage), now, following, residuals, weights)


def tabular_scores(log: Log, states: States, relevance: np.ndarray, gamma: float, seed: int) -> Scores:
    """:param relevance: each row's weight, which is 0 unless its action is the policy's"""
    assert log.episodes is not None
    agrees, (least, most) = relevance > 0, possible_returns(log, gamma)
    counts, sizes = states.total(agrees), states.total(np.ones(len(log)))
    unknown = counts == 0
    relevance = relevance * (counts / np.where(unknown, 1, states.total(relevance)))[states.now]
    # The state's other rows stand in for an unknown decision. They also count where few rows agree and chance
    # plays a part, or else one row that stayed put would trap the policy for ever.
    noise = noise_share(log, states, Chain(log, states, gamma))
    prior = np.where(unknown, 1, _PRIOR_ROWS * noise / np.maximum(counts, 1))
    weights = relevance + prior[states.now] / sizes[states.now]
    chain, starts = Chain(log, states, gamma, weights), states.now[log.starts]
    visits, firsts = chain.visits(starts), chain.values[starts]
    shares = visits[states.now] * chain.shares
    episodes = firsts + len(starts) * np.bincount(log.episodes, shares * chain.errors)

    # A state with few rows shows too little of its variance, so it gets one row's worth of the pooled one.
    squares = states.total(chain.errors**2 * agrees)
    pooled = squares.sum() / max(counts.sum() - np.count_nonzero(counts), 1)
    variance = (visits / np.maximum(counts, 1)) ** 2 @ (squares + pooled) + firsts.var(ddof=1) / len(firsts)
    if 2 * variance**0.5 > _LINEAR_RANGE * (most - least):
        rng, drawn = np.random.default_rng(seed), []
        for _ in range(int(np.clip(2e6 / len(log), 20, 100))):  # the Bayesian bootstrap of each state's rows
            drawn.append(Chain(log, states, gamma, rng.gamma(weights) + 1e-9 * weights).values[starts].mean())
        variance = max(variance, np.mean((np.array(drawn) - firsts.mean()) ** 2))
    hidden = max(variance - episodes.var(ddof=1) / len(episodes), 0)

    # An unknown decision may be worth anything. One that most episodes meet spoils the estimate alone.
    guesswork = float(np.linalg.norm(np.minimum(visits[unknown], 1)))
    unsupported = float(visits[unknown].sum() / visits.sum())
    margin = float(np.hypot(2 * hidden**0.5, guesswork * (most - least) / 2))
    problem = lacks_support(unsupported) if max(unsupported, guesswork) > MOST_UNSUPPORTED else ""
    extremes = _residual_range(log, states, chain)
    return Scores(METHOD, episodes, shares * agrees, extremes, margin, unsupported, problem)


def _residual_range(log: Log, states: States, chain: Chain) -> tuple[float, float]:
    """Of what the state and the action together leave unexplained."""
    _, pairs, sizes = np.unique(hash_rows([states.now, log.actions]), return_inverse=True, return_counts=True)
    left = chain.errors - (np.bincount(pairs, chain.errors) / sizes)[pairs]
    return float(left.min()), float(left.max())


def logged_rest(log: Log, states: States, shares: np.ndarray, gamma: float) -> tuple[np.ndarray, ...]:
    """The behaviour policy's value at each next state, each row's residual, and its weight in their sum.

    :param shares: the weight of each row's next state in the sum
    """
    chain = Chain(log, states, gamma)
    visits = chain.visits(states.following, shares)
    return chain.values[states.following], chain.errors, visits[states.now] * chain.shares
