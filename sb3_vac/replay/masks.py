"""Action masks at one bit an action."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from sb3_vac.replay.frames import Index


class PackedMasks(NDArrayOperatorsMixin):
    """Reads and assigns like a (rows, envs, actions) array of bools, at first all True.

    What a read returns is a read-only copy: write with one index, as in `masks[row, env, action] = False`.
    """

    dtype = np.dtype(bool)
    ndim = 3

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = tuple(shape)
        # A set bit forbids, so that unwritten rows are zeros, which take no memory yet.
        self._bits = np.zeros((*shape[:-1], (shape[-1] + 7) // 8), np.uint8)

    @classmethod
    def of(cls, masks: ArrayLike) -> "PackedMasks | None":
        if masks is None or isinstance(masks, cls):
            return masks
        packed = cls(np.shape(masks))
        packed[:] = masks
        return packed

    @property
    def nbytes(self) -> int:
        return self._bits.nbytes

    def _unpack(self, bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(~bits, axis=-1, count=self.shape[-1]).view(bool)

    def at_slots(self, slots: np.ndarray) -> np.ndarray:
        """The masks of `row * envs + env`."""
        return self._unpack(self._bits.reshape(-1, self._bits.shape[-1]).take(slots, axis=0))

    def __getitem__(self, index: Index) -> np.ndarray:
        masks = self._unpack(self._bits[index] if _spares_last_axis(index) else self._bits)
        masks.flags.writeable = False
        return masks if _spares_last_axis(index) else masks[index]

    def __setitem__(self, index: Index, masks: ArrayLike) -> None:
        if not _spares_last_axis(index):
            whole = self._unpack(self._bits)
            whole[index] = masks
            index, masks = slice(None), whole
        forbidden = np.logical_not(masks)
        if forbidden.shape[-1:] != self.shape[-1:]:
            forbidden = np.broadcast_to(forbidden, (*forbidden.shape[:-1], self.shape[-1]))
        self._bits[index] = np.packbits(forbidden, axis=-1)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self._unpack(self._bits).astype(dtype or bool, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(isinstance(out, PackedMasks) for out in kwargs.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*(np.asarray(each) for each in inputs), **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[:], name)


def _spares_last_axis(index: object) -> bool:
    if isinstance(index, (int, slice)):
        return True
    parts = index if isinstance(index, tuple) else (index,)
    if any(part is None or part is Ellipsis for part in parts):
        return False
    return sum(np.ndim(part) if np.asarray(part).dtype == bool else 1 for part in parts) <= 2
