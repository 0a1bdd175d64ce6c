"""What a policy with `history` sees: its observation, its last steps, and fading traces of all its steps."""

import math
import threading
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_vac.inputs.spaces import Observations, has_images, leaves, map_observations
from sb3_vac.policies.actions import ActionHead, Array, constant
from sb3_vac.policies.encoding import Encoder
from sb3_vac.policies.normalization import LIMIT, Normalizer, Scaler

# Saved policies rely on these.
DECAYS, _CHANGES, _CHANGE_SIZE, _OLDER_SIZE = (0.8, 0.98), 2, 0.4, 0.6
_MOST_FEATURES = 100_000
_LARGE = 2.0**14  # float32 keeps three decimals up to here
_NO_STATE = (
    "This model has history, and predict() was called without the state of the step before, so it acts as "
    "if an episode had just begun. Write `action, state = model.predict(obs, state, episode_start)`."
)


class Memory:
    """Pure functions of a state and an observation, for NumPy arrays and tensors alike.

    A *step* is an action beside the observation that it answered, both encoded. A *stack* holds the present
    observation, the last `length` steps and a moving average of steps for each decay. A *state* is the next
    stack with ones in place of its observation; zeros mean that an episode begins. Before its first step
    stand copies of its first observation, with no action.
    """

    def __init__(self, observation_space: spaces.Space, actions: ActionHead, length: int) -> None:
        if has_images(observation_space):
            raise ValueError("history takes vectors, not images. Stack frames with VecFrameStack instead.")
        self.observation_space, self.length, self._actions = observation_space, length, actions
        self.encoder = Encoder(observation_space, False, None)
        parts, self.action_width = leaves(observation_space), math.prod(actions.space.shape)
        self.shape = rows, width = (
            1 + length + len(DECAYS),
            self.action_width + sum(map(spaces.flatdim, parts)),
        )
        if rows * width > _MOST_FEATURES:
            raise ValueError(
                f"history={length} makes {rows * width:,} inputs here. Lower it, or observe less."
            )
        self.space = spaces.Box(-np.inf, np.inf, (rows * width - self.action_width,), np.float32)
        self.decays = np.array(DECAYS, np.float32)[:, None]
        # A velocity is a tiny difference of two positions, which only shows once it is normalised by itself.
        # Older steps stay as they are, so that averaging them takes a sensor's noise out.
        is_box = np.repeat([isinstance(part, spaces.Box) for part in parts], list(map(spaces.flatdim, parts)))
        self.differenced = np.append(np.zeros(self.action_width), is_box).astype(np.float32)
        self.changes = min(length, _CHANGES)
        self._is_past = (np.arange(rows) > 0).astype(np.float32)[:, None]
        self._stateless: dict[
            int, np.ndarray
        ] = {}  # each thread's last observation, if it came without a state
        # Subtracted before an observation is rounded to float32. Replaced, and never changed in place.
        self.origin = np.zeros(width - self.action_width)

    def encode(self, observations: Observations) -> np.ndarray:
        return self.encoder.encode(observations, self.origin if self.origin.any() else None)

    def set_origin(self, observations: Observations) -> None:
        """From the first observation: its components that are too large for float32 to keep their digits."""
        first = map_observations(lambda part: part[:1], observations)
        values = self.encoder.encode(first)[0].astype(np.float64)
        wide_parts = [np.dtype(part.dtype).itemsize > 4 for part in leaves(self.observation_space)]
        is_wide = np.repeat(wide_parts, list(map(spaces.flatdim, leaves(self.observation_space))))
        self.origin = np.where(is_wide & (np.abs(values) > _LARGE), values, 0)

    def start(self, count: int) -> np.ndarray:
        return np.zeros((count, *self.shape), np.float32)

    def stack(self, encoded: Any, state: Any) -> Any:
        xp = _library(state)
        now = xp.concatenate([xp.zeros_like(state[:, 0, : self.action_width]), encoded], axis=1)
        return xp.where(state[:, :1, :1] * constant(self._is_past, state) > 0, state, now[:, None])

    def features(self, stack: Array) -> Array:
        """What the networks take: the stack, with each of its last steps less the next one in any Box."""
        stop = 1 + self.changes
        changes = stack[:, 1:stop] - stack[:, : stop - 1] * constant(self.differenced, stack)
        joined = _library(stack).concatenate([stack[:, :1], changes, stack[:, stop:]], axis=1)
        return joined.reshape(-1, math.prod(self.shape))[:, self.action_width :]

    def normalizer(self) -> Normalizer:
        """It makes the past small. Its many inputs would else let the critic learn each sample's noise."""
        sizes = np.full(self.shape, _OLDER_SIZE / math.sqrt(self.length))
        sizes[0], sizes[1 : 1 + self.changes] = 1, _CHANGE_SIZE
        normalizer = Normalizer({None: self.space})
        normalizer.by_key[None] = normalizer.scalers[0] = _Scaler(self, sizes.ravel()[self.action_width :])
        return normalizer

    def advance(self, stack: Array, stored: Array) -> Array:
        """The state after the actions, which are as a buffer stores them."""
        xp, traces = _library(stack), stack[:, 1 + self.length :]
        step = xp.concatenate([self._actions.levels(stored), stack[:, 0, self.action_width :]], axis=1)
        step = step[:, None]
        traces = step + constant(self.decays, stack) * (traces - step)
        return xp.concatenate([xp.ones_like(step), step, stack[:, 1 : self.length], traces], axis=1)

    def steps(self, observations: Observations, stored: np.ndarray) -> np.ndarray:
        return np.hstack([self._actions.levels(stored), self.encode(observations)])

    def resume(
        self, observations: Observations, state: tuple[np.ndarray, ...] | None, episode_start: ArrayLike
    ) -> np.ndarray:
        """The stack for a batch of observations, from `predict`'s other arguments."""
        encoded, thread = self.encode(observations), threading.get_ident()
        count, last = len(encoded), self._stateless.pop(thread, None)
        starts = None if episode_start is None else np.asarray(episode_start, bool).reshape(-1, 1, 1)
        if starts is not None and len(starts) not in (1, count):
            raise ValueError(f"episode_start needs a flag for each of the {count} observation(s).")
        if state is None:
            if starts is None and count * encoded.shape[1] <= _MOST_FEATURES:
                self._stateless[thread] = encoded.copy()
            moved_on = last is not None and not np.array_equal(last, encoded)
            if moved_on if starts is None else not starts.all():
                warnings.warn(_NO_STATE, stacklevel=7)
            return self.stack(encoded, self.start(count))
        if not (
            isinstance(state, tuple | list) and len(state) == 1 and np.shape(state[0]) == (count, *self.shape)
        ):
            raise ValueError(
                f"state must be None, or what predict() last returned for as many observations ({count})."
            )
        previous = np.asarray(state[0], np.float32)
        return self.stack(encoded, previous if starts is None else previous * ~starts)


class _Scaler(Scaler):
    """Gives each component a standard deviation of its own, and keeps the memory's origin."""

    def __init__(self, memory: Memory, sizes: np.ndarray) -> None:
        self._memory, self._sizes = memory, sizes.astype(np.float32)
        super().__init__(memory.space)

    def update(self, observations: np.ndarray) -> None:
        """One wild reading stays in the traces for too many steps to pass for an outlier there.

        So the past is held to the range of the present observation, which leaves its own outliers out.
        """
        memory, count = self._memory, len(self._memory.origin)
        present = Scaler(spaces.Box(-np.inf, np.inf, (count,)))
        present._moments[:] = self._moments[:, :count]
        present.update(observations[:, :count])
        middles, limits = np.zeros(memory.shape), np.full(memory.shape, np.inf)
        middles[1 + memory.changes :, -count:] = present._moments[1]
        limits[1:, -count:] = np.where(memory.differenced[-count:], 2 * LIMIT * present._spread(), np.inf)
        middles, limits = (each.ravel()[memory.action_width :] for each in (middles, limits))
        super().update(
            np.where(np.abs(observations - middles) > limits + 1e-5 * np.abs(middles), middles, observations)
        )

    def get_extra_state(self) -> th.Tensor:
        moments, origin = super().get_extra_state(), self._memory.origin
        if not origin.any():
            return moments
        return th.cat([moments, th.tensor(np.resize(origin, (1, moments.shape[1])))])

    def set_extra_state(self, state: th.Tensor) -> None:
        super().set_extra_state(state[:5])
        self._memory.origin = state[5:, : len(self._memory.origin)].sum(dim=0).cpu().numpy()

    def _publish(self) -> None:
        super()._publish()
        self._scale = self._scale * self._sizes
        self.scale = th.as_tensor(self._scale[0]).to(self.scale)


def _library(array: ArrayLike) -> ModuleType:
    return np if isinstance(array, np.ndarray) else th
