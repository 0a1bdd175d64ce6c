"""Equal rows: hash them, group them in a minibatch, and find another stored one in constant time."""

import numpy as np

from sb3_vac.kernels.jit import kernel

# Columns of the key table. A key owns a segment of the pool, which lists the slots that hold it.
_HASH, _START, _COUNT, _ROOM = range(4)


@kernel
def _mix_rows(hashes: np.ndarray, rows: np.ndarray) -> None:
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


def hash_rows(parts: list[np.ndarray]) -> np.ndarray:
    """One 64-bit identity per row of the given arrays. Collisions are too rare to matter."""
    hashes = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        # VecNormalize turns whole-number observations into floats; their bits still tell them apart.
        words = part.astype(np.float64).view(np.int64) if part.dtype.kind == "f" else part
        _mix_rows(hashes, np.ascontiguousarray(words, dtype=np.int64).reshape(len(part), -1))
    return hashes


class RevisitIndex:
    """The slots of a ring buffer, listed by key.

    :param capacity: slots in the buffer
    :param expected: slots in use. There is room for about twice as many insertions, or more.
    """

    def __init__(self, capacity: int, expected: int) -> None:
        expected = max(expected, 256)
        self._keys = np.zeros((1 << (4 * expected).bit_length(), 4), np.int64)
        self._pool = np.zeros(8 * expected, np.int64)
        self._places = np.zeros((capacity, 2), np.int64)  # a slot's key + 1, and its rank in the segment
        self._used = np.zeros(2, np.int64)  # keys, pool entries

    def insert(self, slots: np.ndarray, hashes: np.ndarray, usable: np.ndarray) -> bool:
        """Replace what `slots` held. False means that the index is full and must be built anew."""
        keys = hashes.view(np.int64)
        return _insert(self._keys, self._pool, self._places, self._used, slots, keys, usable)

    def draw(self, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """For each slot a uniformly drawn other slot with its key, or -1."""
        return _draw(self._keys, self._pool, self._places, slots, uniforms)


@kernel
def _insert(
    keys: np.ndarray,
    pool: np.ndarray,
    places: np.ndarray,
    used: np.ndarray,
    slots: np.ndarray,
    hashes: np.ndarray,
    usable: np.ndarray,
) -> bool:
    for i in range(len(slots)):
        slot = slots[i]
        key = places[slot, 0] - 1
        if key >= 0:  # the segment's last entry fills the gap
            keys[key, _COUNT] -= 1
            moved = pool[keys[key, _START] + keys[key, _COUNT]]
            pool[keys[key, _START] + places[slot, 1]] = moved
            places[moved, 1] = places[slot, 1]
            places[slot, 0] = 0
        if not usable[i]:
            continue
        key = hashes[i] & (len(keys) - 1)
        while keys[key, _ROOM] > 0 and keys[key, _HASH] != hashes[i]:
            key = (key + 1) & (len(keys) - 1)
        count = keys[key, _COUNT]
        if count == keys[key, _ROOM]:  # move to a segment twice the size
            room = max(2 * count, 1)
            used[0] += count == 0
            if 2 * used[0] > len(keys) or used[1] + room > len(pool):
                return False
            for rank in range(count):
                pool[used[1] + rank] = pool[keys[key, _START] + rank]
            keys[key, _HASH], keys[key, _START], keys[key, _ROOM] = hashes[i], used[1], room
            used[1] += room
        pool[keys[key, _START] + count] = slot
        places[slot, 0], places[slot, 1] = key + 1, count
        keys[key, _COUNT] += 1
    return True


@kernel
def _draw(
    keys: np.ndarray, pool: np.ndarray, places: np.ndarray, slots: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    others = np.empty(len(slots), np.int64)
    for i in range(len(slots)):
        key = places[slots[i], 0] - 1
        others[i] = -1
        if key >= 0 and keys[key, _COUNT] > 1:
            rank = int(uniforms[i] * (keys[key, _COUNT] - 1))
            others[i] = pool[keys[key, _START] + rank + (rank >= places[slots[i], 1])]
    return others
