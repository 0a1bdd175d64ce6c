"""Find the episodes that hang together, such as those of one customer."""

import numpy as np
from scipy.special import fdtrc

_LEAST_CLUSTERS = 5  # fewer are a feature of the cases, and no sample of anything
_SIGNIFICANCE = 0.02


def analysis_of_variance(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The ratio of the variance between groups to that within them, and its p-value."""
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    freedom = len(sizes) - 1, len(values) - len(sizes)
    if min(freedom) < 1 or not np.ptp(values):
        return 1.0, 1.0
    means = np.bincount(groups, values) / sizes
    between, within = sizes @ (means - values.mean()) ** 2, np.sum((values - means[groups]) ** 2)
    ratio = between / freedom[0] / max(within / freedom[1], 1e-12 * between, 1e-300)
    return float(ratio), float(fdtrc(*freedom, ratio))


def strongest_grouping(returns: np.ndarray, groupings: dict[str, np.ndarray]) -> str | None:
    """The grouping of episodes whose returns hang together most, if that is beyond chance.

    The ratio of variances is about the factor by which independent episodes would understate the variance.
    """
    tests = {
        name: analysis_of_variance(returns, groups)
        for name, groups in groupings.items()
        if len(np.unique(groups)) >= _LEAST_CLUSTERS
    }
    ratios = {name: ratio for name, (ratio, chance) in tests.items() if chance < _SIGNIFICANCE}
    return max(ratios, key=ratios.__getitem__, default=None)
