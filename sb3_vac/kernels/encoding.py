"""Work on rows of observations: scale them, turn them into identities, and group the equal ones."""

import numpy as np

from sb3_vac.kernels.jit import kernel


@kernel
def scale_rows(rows: np.ndarray, scale: np.ndarray, shift: np.ndarray, limit: float, out: np.ndarray) -> None:
    """`clip((rows − shift) · scale, ±limit)`. NumPy is slow to broadcast along short rows."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = (rows[i, j] - shift[0, j]) * scale[0, j]
            out[i, j] = limit if value > limit else -limit if value < -limit else value


@kernel
def mix_rows(hashes: np.ndarray, rows: np.ndarray) -> None:
    """Fold each row of 64-bit words into its hash, with the SplitMix64 finaliser."""
    for i in range(rows.shape[0]):
        h = hashes[i]
        for j in range(rows.shape[1]):
            h += np.uint64(rows[i, j]) + np.uint64(0x9E3779B97F4A7C15)
            h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            h ^= h >> np.uint64(31)
        hashes[i] = h


@kernel
def group_rows(hashes: np.ndarray, batch_size: int) -> np.ndarray:
    """For each row, the position in its minibatch of the first row there with the same hash."""
    groups = np.empty(len(hashes), np.int64)
    size = 4
    while size < 2 * batch_size:
        size *= 2
    table = np.empty(size, np.int64)
    for first in range(0, len(hashes), batch_size):
        table[:] = -1
        for i in range(batch_size):
            slot = np.int64(hashes[first + i] & np.uint64(size - 1))
            while table[slot] >= 0 and hashes[first + table[slot]] != hashes[first + i]:
                slot = (slot + 1) & (size - 1)
            if table[slot] < 0:
                table[slot] = i
            groups[first + i] = table[slot]
    return groups
