"""Statistics over seeds and tasks, as Agarwal et al. (2021) recommend them for few runs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

RESAMPLES = 2000
# With fewer seeds than this, a bootstrap interval is little more than the least and the most of them.
ENOUGH_SEEDS = 5
Suite = Sequence[ArrayLike]  # for each task, the scores of its seeds


class Interval(NamedTuple):
    """A figure, or an array of them, with the ends of its 95% interval."""

    value: float | np.ndarray
    low: Any
    high: Any


def interquartile_mean(values: ArrayLike) -> np.ndarray:
    """The mean along the first axis without its lowest and highest quarter, rounded down to whole values."""
    ordered = np.sort(values, axis=0)
    cut = len(ordered) // 4
    return ordered[cut : len(ordered) - cut].mean(axis=0)


def bootstrap(statistic: Callable[..., np.ndarray], *suites: Suite) -> Interval:
    """A percentile bootstrap that draws each task's seeds apart (stratified).

    :param statistic: takes, for each suite, a list of arrays with the seeds on the first axis and the draws
        on the second
    """
    rng = np.random.default_rng(0)
    # Sorted, so that the same scores get the same interval whichever seeds they came from.
    given = [[np.sort(np.asarray(seeds, float), axis=0) for seeds in suite] for suite in suites]
    drawn = [
        [seeds[rng.integers(len(seeds), size=(len(seeds), RESAMPLES))] for seeds in suite] for suite in given
    ]
    low, high = np.percentile(statistic(*drawn), [2.5, 97.5], axis=0)
    return Interval(statistic(*([seeds[:, None] for seeds in suite] for suite in given))[0], low, high)


def aggregate(suite: Suite) -> Interval:
    """The interquartile mean over all runs of all tasks."""
    return bootstrap(lambda tasks: interquartile_mean(np.concatenate(tasks)), suite)


def estimate(values: ArrayLike) -> Interval:
    """The interquartile mean over the seeds of one task, which are on the first axis."""
    return aggregate([values])


def mean_over_tasks(suite: Suite) -> Interval:
    return bootstrap(lambda tasks: np.mean([seeds.mean(axis=0) for seeds in tasks], axis=0), suite)


def performance_profile(suite: Suite, levels: np.ndarray) -> Interval:
    """The share of the runs that score above each level."""
    return bootstrap(
        lambda tasks: np.mean([(seeds[..., None] > levels).mean(axis=0) for seeds in tasks], axis=0), suite
    )


def probability_of_improvement(first: Suite, second: Suite) -> Interval:
    """The chance that a run of `first` beats one of `second` on a random task. A tie counts half."""

    def chance(first: list[np.ndarray], other: list[np.ndarray]) -> np.ndarray:
        signs = [np.sign(x[:, None] - y).mean(axis=(0, 1)) for x, y in zip(first, other, strict=True)]
        return (1 + np.mean(signs, axis=0)) / 2

    return bootstrap(chance, first, second)


def verdict(suites: dict[str, Suite], measure: str) -> str:
    """Who is ahead by `measure`, and of whom clearly, by the probability of improvement."""
    if not suites:
        return "No run has finished."
    best, *others = sorted(suites, key=lambda label: -aggregate(suites[label]).value)
    if not others:
        return f"Only {best} has finished runs, so there is nothing to compare."
    if (seeds := min(np.shape(each)[0] for suite in suites.values() for each in suite)) < ENOUGH_SEEDS:
        return (
            f"{best} has the highest {measure}, but {seeds} seed{'s are' if seeds > 1 else ' is'} too few to "
            f"tell. Run at least {ENOUGH_SEEDS}: until then an interval is little more than the seeds' range."
        )
    beaten = [label for label in others if probability_of_improvement(suites[best], suites[label]).low > 0.5]
    level = [label for label in others if label not in beaten]
    if not beaten:
        return f"The {measure} does not tell {best} from {', '.join(level)}."
    close = f" It cannot be told from {', '.join(level)}." * bool(level)
    return f"{best} has the highest {measure}, and is clearly ahead of {', '.join(beaten)}.{close}"
