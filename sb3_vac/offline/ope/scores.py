"""What estimators return: a score for each episode, and the interval that follows from them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from sb3_vac.offline.data.log import Log

_LEVEL = 0.975
# The weight of an outcome that the log may have missed. A half gives Jeffreys's interval for a rate.
_UNSEEN = 0.5


@dataclass(frozen=True)
class Estimate:
    """Expected returns from an episode's start, discounted by `gamma`, with no time limit."""

    value: float
    """The deterministic policy's."""
    low: float
    """With `high`, a 95% interval for `value`."""
    high: float
    logged: float
    """The behaviour policy's: the mean over the episodes, with an estimated rest for those that were cut."""
    unsupported: float
    """The share of the policy's decisions, from 0 to 1, that the behaviour policy (almost) never made."""
    reliable: bool = True
    """False if the log cannot judge the policy or the baseline. Their intervals then span all returns."""
    gain: float = float("nan")
    """`value` less `baseline`."""
    gain_low: float = float("-inf")
    """With `gain_high`, a paired 95% interval for `gain`."""
    gain_high: float = float("inf")
    baseline: float = float("nan")
    """The value of the policy given as the baseline, and else `logged`."""
    logged_low: float = float("-inf")
    """With `logged_high`, a 95% interval for `logged`."""
    logged_high: float = float("inf")
    effective_rows: float = float("nan")
    """How many rows of equal weight would tell as much as those that `value` rests on."""
    method: str = ""
    """The estimator that was chosen."""
    notes: tuple[str, ...] = ()
    """What else a reader should know, such as that two estimators disagree."""

    def __str__(self) -> str:
        over = "" if self.baseline == self.logged else f" over the baseline ({self.baseline:.4g}):"
        figures = (
            f"Estimated return {self.value:.4g} (95% interval {self.low:.4g} to {self.high:.4g}); "
            f"the behaviour policy's {self.logged:.4g}. Gain{over} {self.gain:.4g} ({self.gain_low:.4g} to "
            f"{self.gain_high:.4g}). Method: {self.method}, on {self.effective_rows:,.0f} effective rows. "
            f"The log does not support {self.unsupported:.1%} of the policy's decisions."
        )
        return " ".join([figures, *self.notes])


@dataclass(frozen=True)
class Scores:
    """An estimate, split among the episodes. Two on one log can be paired."""

    method: str
    episodes: np.ndarray
    """A score for each episode. Their mean is the estimate, and their spread gives its variance."""
    weights: np.ndarray
    """(N,) how far the estimate moves with each row's reward."""
    residuals: tuple[float, float]
    """The least and the greatest error of the fitted model in any row."""
    margin: float = 0.0
    """Half the width of a 95% interval for the errors that the scores do not show."""
    unsupported: float = 0.0
    problem: str = ""
    """Why the estimate cannot be relied on, if it cannot."""
    notes: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        return float(self.episodes.mean())

    @property
    def reliable(self) -> bool:
        return not self.problem

    @property
    def effective_rows(self) -> float:
        return effective_size(self.weights)

    def widened(self, margin: float, *notes: str) -> "Scores":
        return replace(self, margin=float(np.hypot(self.margin, margin)), notes=(*self.notes, *notes))

    def minus(self, other: "Scores") -> "Scores":
        """The paired difference."""
        margin = float(np.hypot(self.margin, other.margin))
        episodes, weights = self.episodes - other.episodes, self.weights - other.weights
        extremes = (*self.residuals, *other.residuals)
        return Scores(self.method, episodes, weights, (min(extremes), max(extremes)), margin)

    @classmethod
    def mean(cls, draws: list["Scores"]) -> "Scores":
        """Of several draws of a stochastic policy's actions."""
        episodes, weights, extremes, margin, unsupported = (
            np.mean([getattr(draw, name) for draw in draws], axis=0)
            for name in ("episodes", "weights", "residuals", "margin", "unsupported")
        )
        worst = max(draws, key=lambda draw: (not draw.reliable, draw.unsupported))
        least, most = extremes.tolist()
        averaged = replace(worst, episodes=episodes, weights=weights, residuals=(least, most))
        return replace(averaged, margin=float(margin), unsupported=float(unsupported))

    def errors(self, log: Log) -> np.ndarray:
        """What each independent unit, a cluster or else an episode, adds to the estimate's error."""
        return np.bincount(log.units()[log.starts], self.episodes - self.value) / len(self.episodes)

    def interval(self, log: Log) -> tuple[float, float]:
        """The 95% interval of a Bayesian bootstrap of the episodes or clusters, from its first three moments.

        Where outcomes are rare, the few rows that count may have none, and then show no variance. So each
        end also allows for half a row of typical weight that has the log's most extreme residual, or for
        half an episode more like the most extreme one, whichever moves it further.
        """
        errors = self.errors(log)
        count = len(errors)
        if 0 < self.effective_rows < 1.5:
            return -np.inf, np.inf
        variance, skew = errors @ errors * count / (count - 1), 2 * np.sum(errors**3)
        typical = [_typical(np.maximum(self.weights, 0)), -_typical(np.maximum(-self.weights, 0))]
        moves = np.append(np.outer(typical, self.residuals), [errors.min(), errors.max()])
        in_effect = self.effective_rows
        if log.clusters is not None:
            in_effect = effective_size(np.bincount(log.units(), np.abs(self.weights))) or count
        freedom = max(min(count, in_effect) - 1, 1)
        stretch = stdtrit(freedom, _LEVEL) / ndtri(_LEVEL)
        below = _reach(variance * stretch**2, -skew, max(-moves.min(), 0))
        above = _reach(variance * stretch**2, skew, max(moves.max(), 0))
        return self.value - float(np.hypot(below, self.margin)), self.value + float(
            np.hypot(above, self.margin)
        )


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(np.abs(weights).sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def _typical(weights: np.ndarray) -> float:
    """The mean weight, with each row counted by its share of the variance."""
    return float(np.sum(weights**3) / (weights @ weights)) if weights.any() else 0.0


def _reach(variance: float, third_moment: float, unseen: float) -> float:
    """The upper quantile of an error with these moments, plus `unseen` times a Gamma variable."""
    variance, third_moment = variance + _UNSEEN * unseen**2, third_moment + 2 * _UNSEEN * unseen**3
    if variance == 0:
        return 0.0
    skewness, quantile = min(third_moment / variance**1.5, 3.0), ndtri(_LEVEL)
    if skewness > 1e-3:  # a short tail earns no credit
        shape = 4 / skewness**2
        quantile = (gammaincinv(shape, _LEVEL) - shape) / shape**0.5
    return float(_UNSEEN * unseen + quantile * variance**0.5)
