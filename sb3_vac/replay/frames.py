"""Images in a replay buffer, with each frame stored once."""

from types import EllipsisType

import numpy as np
from gymnasium import spaces
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first

Index = int | slice | np.ndarray | EllipsisType


class Frames(NDArrayOperatorsMixin):
    """Stands in for a (buffer_size, n_envs, *image) array of uint8, and is indexed by its first two axes.

    Each channel of an image is one `bytes` object, which all images that show it share: a frame stack repeats
    three of its four, and an observation is the step before's next one. Python frees a frame with its last
    row, and pickle writes it once.

    :param recent: the frames of the last write, shared by the observations and the next observations
    """

    dtype = np.dtype(np.uint8)

    def __init__(self, rows: tuple[int, int], space: spaces.Box, recent: dict[bytes, bytes]) -> None:
        self.shape, self.ndim = (*rows, *space.shape), 5
        self._axis = -3 if is_image_space_channels_first(space) else -1
        channels, *self._size = np.moveaxis(space.low, self._axis, 0).shape
        self._frames = np.empty((*rows, channels), object)
        self._frames.fill(bytes(space.low.size // channels))
        self._recent = recent

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: Index | tuple[Index, Index]) -> np.ndarray:
        images = self._images(self._frames[index])
        images.flags.writeable = False  # it is a copy, so a change would be lost
        return images

    def __getattr__(self, name: str) -> object:
        """An array's other attributes, which take the memory of all the images."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[...], name)

    def __setitem__(self, index: Index | tuple[Index, Index], images: ArrayLike) -> None:
        shape = self._frames[index].shape
        images = np.broadcast_to(np.asarray(images, np.uint8), (*shape[:-1], *self.shape[2:]))
        written: dict[bytes, bytes] = {}
        frames = np.empty(shape, object)
        planes = np.moveaxis(images, self._axis, -3)
        for place in np.ndindex(shape):
            frame = planes[place].tobytes()
            frames[place] = written.setdefault(frame, self._recent.get(frame, frame))
        self._frames[index] = frames
        self._recent.clear()
        self._recent.update(written)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._images(self._frames), dtype)

    def at_slots(self, slots: np.ndarray) -> np.ndarray:
        return self._images(self._frames.reshape(-1, self._frames.shape[2])[slots])

    def _images(self, frames: np.ndarray) -> np.ndarray:
        pixels = np.frombuffer(bytearray().join(frames.flat), np.uint8)
        return np.ascontiguousarray(np.moveaxis(pixels.reshape(*frames.shape, *self._size), -3, self._axis))


def without_images(space: spaces.Space) -> spaces.Space:
    """`space` with a single number for each image, so that SB3's buffer sets no memory aside for them."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, without_images(part)) for key, part in space.items()])
    return spaces.Discrete(1) if is_image_space(space) else space
