"""The doubly robust estimator, applied step by step, with the importance ratios normalised at each."""

import numpy as np

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.ope.scores import Scores, effective_size
from sb3_vac.offline.ope.support import cut_rows, steps

_NEGLIGIBLE = 0.02  # a discount
_BANDWIDTH = 2.0
_LEAST_AGREEING = 5  # episodes at a step


class Ratios:
    """How much likelier each episode is under the policy than under the behaviour policy, up to each row."""

    def __init__(self, log: Log, agrees: np.ndarray, propensities: np.ndarray, gamma: float) -> None:
        assert log.starts is not None and log.episodes is not None
        self._log, self._steps = log, steps(log)
        self._discounts, self._lasts = gamma**self._steps, np.append(log.starts[1:], True)
        logs = _running_sum(-np.log(np.where(agrees, propensities, 1), dtype=float), log)
        self.rows = np.where(_running_sum(~agrees, log) == 0, np.exp(np.minimum(logs, 100)), 0)

        # An episode that has ended keeps its last ratio.
        ended = np.bincount(self._steps[self._lasts] + 1, self.rows[self._lasts])[:-1].cumsum()
        self._totals = np.bincount(self._steps, self.rows) + ended
        self._totals[self._totals == 0] = np.inf

        final = self.rows[_final_rows(log, gamma)]
        self.mean, self.effective_episodes = float(final.mean()), effective_size(final)
        agreeing, present = np.bincount(self._steps, self.rows > 0), np.bincount(self._steps)
        thin = (agreeing < np.minimum(_LEAST_AGREEING, present / 2))[self._steps] & (self._steps > 0)
        self.uncorrected = float(
            self._discounts[thin].sum() / self._discounts.sum()
            + gamma * self._discounts[cut_rows(log)].sum() / len(final)
        )
        """Roughly the share of the return that only the model speaks for: past a cut, or past agreement."""

    def suffice(self, episodes: float, uncorrected: float) -> bool:
        """A mean far from 1 shows that the episodes which should weigh most are missing."""
        return (
            self.effective_episodes >= episodes
            and abs(self.mean - 1) < 0.5
            and self.uncorrected <= uncorrected
        )

    def scores(self, method: str, first_values: np.ndarray, residuals: np.ndarray) -> Scores:
        """Correct a model's values of the starts by the weighted residuals of its Bellman equation."""
        assert self._log.episodes is not None
        weights = self._discounts * self.rows / self._totals[self._steps]
        by_step = np.bincount(self._steps, weights * residuals)
        # The normalisation takes each step's mean correction out of every episode, by that episode's ratio.
        means = by_step / self._totals
        later = np.append(means[::-1].cumsum()[::-1], 0)[self._steps + 1]
        influence = weights * residuals - self.rows * (means[self._steps] + self._lasts * later)
        corrections = by_step.sum() + len(first_values) * np.bincount(self._log.episodes, influence)
        extremes = float(residuals.min()), float(residuals.max())
        return Scores(method, first_values + corrections, weights, extremes)


def followed_episodes(log: Log, agrees: np.ndarray, gamma: float) -> int:
    """How many episodes have the policy's actions for as long as their rewards count."""
    return int(np.count_nonzero(_running_sum(~agrees, log)[_final_rows(log, gamma)] == 0))


def _final_rows(log: Log, gamma: float) -> np.ndarray:
    assert log.starts is not None
    counted = gamma ** steps(log) >= _NEGLIGIBLE
    return counted & (np.append(log.starts[1:], True) | ~np.roll(counted, -1))


def _running_sum(values: np.ndarray, log: Log) -> np.ndarray:
    """Within each episode."""
    sums = np.cumsum(values)
    return sums - (sums - values)[log.starts][log.episodes]


def kernel_ratios(gaps: np.ndarray, spreads: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Importance ratios for continuous actions: a kernel around the policy's, over the logging density.

    As in Kallus and Zhou (2018), and Colangelo and Lee (2020). The kernel smooths only the residuals of a
    model, so it can be wide.

    :param gaps: (N, dimensions) the logged actions less the policy's
    :param spreads: like them, the standard deviations of the logged actions given the state
    """
    widths = _BANDWIDTH * spreads * len(gaps) ** (-1 / (4 + gaps.shape[1]))
    return (np.exp(-((gaps / widths) ** 2) / 2) / (widths * np.sqrt(2 * np.pi))).prod(axis=1) / densities
