"""A bonus for reaching rarely seen states. It joins the rewards of a minibatch, and is never stored."""

from collections.abc import Callable

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import Observations, arrays, is_categorical
from sb3_vac.replay.revisits import hash_rows

_FREQUENCIES = 64  # each gives a cosine and a sine
_SHARPNESS = 2.0  # the kernel's width is the spread of the observations, over this
_MOST_ROWS, _MOST_ENTRIES = 8192, 8_000_000  # of the sample that stands for a large buffer
_GROWTH = 1 / 20  # of the buffer, after which visits are counted again

Encode = Callable[[Observations], np.ndarray]


class VisitCounts:
    """The novelty of discrete observations: one over the root of their visits.

    :param weight: how many stored observations each of `sample` stands for
    """

    def __init__(self, sample: Observations, weight: float) -> None:
        self._hashes, self._weight = np.sort(hash_rows(arrays(sample))), weight

    def __call__(self, observations: Observations) -> np.ndarray:
        hashes = hash_rows(arrays(observations))
        visits = self._hashes.searchsorted(hashes, "right") - self._hashes.searchsorted(hashes)
        return 1 / np.sqrt(1 + self._weight * visits)


class NearbyVisits:
    """The novelty of any observation: about one over the root of the visits near it.

    That is sqrt(zᵀ (ZᵀZ + I)⁻¹ z), for its random Fourier features z and those of all stored rows Z.

    :param directions: (inputs, frequencies) standard normal numbers
    """

    def __init__(self, sample: Observations, weight: float, encode: Encode, directions: np.ndarray) -> None:
        self._encode, rows = encode, encode(sample)
        spread = float(np.sqrt(rows.var(axis=0, dtype=np.float64).sum())) or 1.0
        self._frequencies = directions * np.float32(_SHARPNESS / spread)
        features = self._features(rows)
        visits = weight * (features.T @ features).astype(np.float64)
        # Rounding can leave an unvisited direction slightly negative.
        sizes, axes = np.linalg.eigh(visits)
        self._whitening = (axes / np.sqrt(1 + sizes.clip(0))).astype(np.float32)

    def _features(self, rows: np.ndarray) -> np.ndarray:
        phases = rows @ self._frequencies
        return np.hstack([np.cos(phases), np.sin(phases)]) * np.float32(_FREQUENCIES**-0.5)

    def __call__(self, observations: Observations) -> np.ndarray:
        whitened = self._features(self._encode(observations)) @ self._whitening
        return np.sqrt(np.einsum("ij,ij->i", whitened, whitened))


class Novelty:
    """Scores observations against a sample of the buffer, which it renews as the buffer changes.

    :param space: of the observations as the policy takes them
    """

    def __init__(self, space: spaces.Space, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._directions: np.ndarray | None = None
        self._score: VisitCounts | NearbyVisits | None = None
        self._counted_at = 0

    def follow(self, rows: int, added: int, sample: Callable[[int], Observations], encode: Encode) -> None:
        """Count the visits again if that is due.

        :param rows: the transitions in the buffer
        :param added: those that were ever collected, which goes on growing when the buffer is full
        :param sample: draws so many of the buffer's observations
        """
        if self._score is not None and abs(added - self._counted_at) < _GROWTH * rows:
            return
        self._counted_at = added
        if is_categorical(self._space):
            self._score = VisitCounts(sample(rows), 1.0)
            return
        inputs = spaces.flatdim(self._space)
        if self._directions is None:
            self._directions = self._rng.standard_normal((inputs, _FREQUENCIES), np.float32)
        count = min(rows, _MOST_ROWS, max(_MOST_ENTRIES // inputs, _FREQUENCIES))
        self._score = NearbyVisits(sample(count), rows / count, encode, self._directions)

    def bonus(self, observations: Observations) -> np.ndarray:
        """Each one's novelty over their mean, less 1: so it pays nothing for merely staying alive."""
        assert self._score is not None
        scores = self._score(observations)
        return (scores / scores.mean() - 1).astype(np.float32)
