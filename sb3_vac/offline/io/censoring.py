"""Next states for the last rows of episodes that were cut off.

Such a row has its reward, and is known not to have terminated. To drop it would lose that outcome, and
overstate how often episodes end, since a terminal last row stays. So it borrows the next state of the most
similar row that went on (hot-deck imputation).
"""

import numpy as np

from sb3_vac.inputs.spaces import Observations, arrays
from sb3_vac.replay.revisits import hash_rows

_MOST_ENTRIES, _MOST_DONORS, _BLOCK = 64, 4000, 2048


def find_donors(
    observations: Observations, actions: np.ndarray, cut: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    """For each of the rows `cut`, one of the rows `donors`: an equal one at random, or else the nearest."""
    rng, parts = np.random.default_rng(0), [*arrays(observations), actions]

    def entries(rows: np.ndarray) -> np.ndarray:
        flat = (part.reshape(len(part), -1) for part in parts)
        return np.hstack([part[:, :: -(-part.shape[1] // _MOST_ENTRIES)][rows] for part in flat], dtype=float)

    wanted, keys = hash_rows([entries(cut)]), hash_rows([entries(donors)])
    order = np.argsort(keys)
    first, end = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    drawn = first + (rng.random(len(cut)) * (end - first)).astype(int)
    chosen = donors[order[np.minimum(drawn, len(donors) - 1)]]

    sample = rng.permutation(donors)[:_MOST_DONORS]
    known = entries(sample)
    mean, unit = known.mean(axis=0), np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)
    unit[-actions.shape[1] :] /= 3  # another action tells less than another observation
    known = (known - mean) / unit
    unmatched = np.flatnonzero(first == end)
    for block in np.split(unmatched, range(_BLOCK, len(unmatched), _BLOCK)):
        closeness = 2 * (entries(cut[block]) - mean) / unit @ known.T - (known**2).sum(axis=1)
        chosen[block] = sample[closeness.argmax(axis=1)]
    return chosen
