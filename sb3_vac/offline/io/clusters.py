"""Find the episodes that hang together, such as those of one customer."""

import numpy as np
from scipy.special import fdtrc

from sb3_vac.inputs.arrays import refuse_rows
from sb3_vac.offline.data.fields import Draft, Unchecked

_LEAST_CLUSTERS = 5  # fewer are a feature of the cases, or envs side by side, and no sample of anything
_SIGNIFICANCE = 0.02


def find_clusters(draft: Draft, found: Unchecked) -> Draft:
    """Sets `clusters`: by the user's column, by an id that episodes share, or by a test of the others."""
    rows, used = draft.rows, found.source.used
    given, ids = rows.get("cluster"), rows.get("episode_id")
    draft = draft.with_parts(cluster=None, episode_id=None)
    if "starts" not in rows or (given is None and found.groupings is None):
        return draft
    starts, firsts = rows["starts"], rows["source"][rows["starts"]]
    if given is not None:
        clusters = given[starts]
        moved = np.zeros(rows["source"].max() + 1, bool)
        moved[rows["source"]] = given != clusters[rows["episodes"]]
        refuse_rows(found.name("cluster"), moved, moved, "differs from that of its episode's first row")
    elif ids is not None and _LEAST_CLUSTERS <= len(np.unique(ids[starts])) < len(firsts):
        clusters = ids[starts]
        draft = draft.noting(f"The episodes that share a `{used['episode_id'][0]}` count as one cluster.")
    else:
        groupings = {name: column[firsts] for name, column in (found.groupings or {}).items()}
        if "times" in rows:
            groupings[used["time"][0]] = rows["times"][starts]
        if (name := strongest_grouping(np.bincount(rows["episodes"], rows["rewards"]), groupings)) is None:
            return draft
        clusters = groupings[name]
        draft = draft.noting(
            f"Outcomes with the same `{name}` are alike, so they count as one cluster. Set `cluster` to "
            "another column, or to False, if that is wrong."
        )
    return draft.with_parts(clusters=np.unique(clusters, return_inverse=True)[1][rows["episodes"]])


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
