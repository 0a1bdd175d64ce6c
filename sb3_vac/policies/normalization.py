"""The running scales of observations, and of the rewards and returns that set the critic's unit."""

import math
from collections.abc import Collection
from dataclasses import astuple, dataclass
from operator import is_not
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from torch import nn

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.jit import kernel

LIMIT = 10.0  # normalised values are clipped to ± this
_LOW, _HIGH = np.array(-LIMIT, np.float32), np.array(LIMIT, np.float32)
_USUAL_SHARE = 0.97  # of a component's changes; the rest may be a sensor's error codes
_FIRST_ROWS = 32  # fewer cannot tell an outlier
_MINIBATCH = 64  # fewer rows are left to NumPy, so that a single `predict` compiles nothing
_GOALS = ("achieved_goal", "desired_goal")
_ENTRIES_PER_PASS = 1_000_000  # bounds the float64 copies made of a large log

_WINDOW = 200_000  # samples; a plain mean up to here, so that a scale is steady and can still follow
_MOST_SPREADS = 5.0  # that the largest return may be


class Scaler(nn.Module):
    """Running moments of one Box, and the map `clip((x − mean) / spread)`. The identity until fitted.

    The spread is the standard deviation, divided by the root of the share of observations that differ from
    the component's commonest value. So a flag or a contact force that is rarely on has a size of about 1
    when it is. A component that has never changed gives 0, since no weight has been trained on it.
    """

    shift: th.Tensor
    scale: th.Tensor

    def __init__(self, space: spaces.Box) -> None:
        super().__init__()
        self._shape = space.shape
        # float32 holds the difference of two close float32s exactly; wider types need float64.
        self._dtype = np.result_type(space.dtype, np.float32)
        self._resolution = 4 * float(np.finfo(self._dtype).eps)
        # Rows: the count, the mean, the sum of squared deviations, the commonest value and its count.
        self._moments = np.zeros((5, int(np.prod(space.shape))))
        for name in ("shift", "scale"):
            self.register_buffer(name, th.zeros(0), persistent=False)
        self._publish()

    def update(self, observations: np.ndarray) -> None:
        """Merge a batch into the moments (Chan, Golub and LeVeque's pairwise update)."""
        count, mean, squares, commonest, hits = self._moments
        observations = observations.reshape(-1, len(mean))
        step = max(_ENTRIES_PER_PASS // len(mean), 1)
        for first in range(0, len(observations), step):
            rows = observations[first : first + step].astype(np.float64)
            size = len(rows)
            # A value that most rows hold is also the median of a sample of them.
            sample = np.sort(rows[:: max(size // 15, 1)], axis=0)
            median = sample[len(sample) // 2]
            self._replace_outliers(rows, median)
            hits += (rows == commonest).sum(axis=0)
            rival = (rows == median).sum(axis=0)
            commonest[:], hits[:] = np.where(rival > hits, median, commonest), np.maximum(rival, hits)
            rows -= median  # sums of small numbers keep the digits that a large offset would take
            center = rows.mean(axis=0)
            rows -= center
            gap = median - mean + center
            with np.errstate(over="ignore"):
                squares += np.einsum("ij,ij->j", rows, rows) + gap * (gap * (count * size / (count + size)))
            count += size
            mean += gap * (size / count)
        self._publish()

    def _spread(self) -> np.ndarray:
        count, _, squares, _, hits = self._moments
        return np.sqrt(np.abs(squares) / np.maximum(count - hits, 1))

    def _replace_outliers(self, rows: np.ndarray, median: np.ndarray) -> None:
        """Put the median in place of a rare value that is far beyond both the others and the known spread."""
        count, *_, hits = self._moments
        spread, distances = self._spread(), np.abs(rows - median)
        for column in np.flatnonzero(distances.max(axis=0) > LIMIT * spread):
            moved = np.sort(distances[distances[:, column] > 0, column])
            alone = len(moved) == 1 and hits[column] < count[column]
            usual = max(spread[column], 0 if alone else moved[int(_USUAL_SHARE * (len(moved) - 1))])
            rows[distances[:, column] > LIMIT * usual, column] = median[column]

    def _publish(self) -> None:
        count, mean, *_, hits = self._moments
        self.fitted = bool(count.any())
        # Rounding jitter around a constant is no signal.
        spread = np.maximum(self._spread(), np.maximum(self._resolution * np.abs(mean), 1e-30))
        self._shift = mean.astype(self._dtype)[None]
        self._scale = ((hits < count) / spread).astype(self._dtype)[None]
        device = self.shift.device
        dtype = th.float32 if device.type == "mps" else None  # which has no float64
        self.shift = th.as_tensor(self._shift.reshape(self._shape), dtype=dtype, device=device)
        self.scale = th.as_tensor(self._scale.reshape(self._shape), dtype=dtype, device=device)

    def forward(self, observations: th.Tensor) -> th.Tensor:
        if not self.fitted:
            return observations
        return ((observations - self.shift) * self.scale).float().clamp(-LIMIT, LIMIT)

    def transform(self, rows: np.ndarray) -> np.ndarray:
        """`forward` for an (N, size) array."""
        return _scaled(rows, self._shift, self._scale) if self.fitted else rows

    def get_extra_state(self) -> th.Tensor:
        return th.tensor(self._moments)

    def set_extra_state(self, state: th.Tensor) -> None:
        self._moments[:] = state.cpu().numpy()
        self._publish()

    def _apply(self, *args: object, **kwargs: object) -> "Scaler":
        super()._apply(*args, **kwargs)
        self._publish()  # `.float()` must not round the shift
        return self


class JoinedScalers:
    """The scalers of all the parts of a Dict as one, so that a row costs the same however it is divided."""

    def __init__(self, scalers: list[Scaler]) -> None:
        self._scalers, self._shifts = scalers, list[np.ndarray]()

    @classmethod
    def of(cls, scalers: list[Scaler | None]) -> "JoinedScalers | None":
        """None unless there are several parts, and all are scaled in one precision."""
        present = [each for each in scalers if each is not None]
        is_alike = len(present) == len(scalers) > 1 and len({each._dtype for each in present}) == 1
        return cls(present) if is_alike else None

    def follow(self) -> bool:
        """Take up the scalers' latest moments. Returns whether all of them are fitted."""
        shifts = [each._shift for each in self._scalers]  # a change makes new arrays
        if not self._shifts or any(map(is_not, shifts, self._shifts)):
            self._shift, self._scale = np.hstack(shifts), np.hstack([each._scale for each in self._scalers])
            self._fitted, self._shifts = all(each.fitted for each in self._scalers), shifts
        return self._fitted

    def transform(self, rows: np.ndarray) -> np.ndarray:
        return _scaled(rows, self._shift, self._scale)


class Normalizer(nn.Module):
    """A `Scaler` for each of the given parts of an observation. The key of a lone Box is None."""

    def __init__(self, boxes: dict[str | None, spaces.Box]) -> None:
        super().__init__()
        self.by_key = {key: Scaler(box) for key, box in boxes.items()}
        self.scalers = nn.ModuleList(self.by_key.values())
        # Hindsight replay puts achieved goals in the place of desired ones, so the two share their moments.
        goals = all(key in boxes for key in _GOALS) and len({boxes[key].shape for key in _GOALS}) == 1
        self._sources = {key: _GOALS if goals and key in _GOALS else (key,) for key in boxes}
        self._waiting: list[Any] = []
        self.count = 0  # observations merged so far

    @property
    def is_new(self) -> bool:
        return not self.count and not self._waiting

    def forward(self, obs: Any) -> Any:
        if None in self.by_key:
            return self.by_key[None](obs)
        return {key: self.by_key[key](part) if key in self.by_key else part for key, part in obs.items()}

    def update(self, observations: Any, skip: Collection[str | None] = ()) -> None:
        """Merge a batch of observations, but for the parts in `skip`."""
        parts = observations if isinstance(observations, dict) else {None: observations}
        for key, scaler in self.by_key.items():
            if key not in skip:
                for source in self._sources[key]:
                    scaler.update(parts[source])
        self.count += len(next(iter(parts.values())))

    def observe(self, observations: Observations, rows: int, skip: Collection[str | None] = ()) -> None:
        """`update`, put off until enough rows are waiting to be worth it. Keeps a reference to them."""
        self._waiting.append(observations)
        if len(self._waiting) * rows < min(max(self.count // 4, _FIRST_ROWS), 512):
            return
        waiting, self._waiting = self._waiting, []
        if isinstance(observations, dict):
            self.update({key: np.concatenate([each[key] for each in waiting]) for key in self.by_key}, skip)
        else:
            self.update(np.concatenate(waiting), skip)

    def get_extra_state(self) -> th.Tensor:
        return th.tensor([self.count], dtype=th.float64)

    def set_extra_state(self, state: th.Tensor) -> None:
        self.count, self._waiting = int(state.item()), []


@dataclass
class RewardScales:
    """Moving statistics, in the order in which a policy saves them."""

    size: float = 0.0  # mean |r| of single steps in the training batches
    count: float = 0.0
    least_unit: float = 0.0
    # Of the discounted sums of the rewards so far in an episode, over the stored steps.
    returns: float = 0.0
    return_mean: float = 0.0
    return_variance: float = 0.0
    largest_return: float = 0.0
    divisor: float = 1.0  # what `VecNormalize` divides the stored rewards by
    # A log settles these for good: Q is `offset` plus `unit` times the critic's output.
    unit: float = 0.0  # 0 while it follows the statistics
    offset: float = 0.0

    fixed = False  # while a log is learned, `size` stands still

    def add_rewards(self, mean_size: float, count: int) -> None:
        if not self.fixed:
            self.count = min(self.count + count, _WINDOW)
            self.size += (mean_size - self.size) * min(count / self.count, 1)

    def add_returns(self, count: int, mean: float, variance: float, largest: float) -> None:
        self.returns = min(self.returns + count, _WINDOW)
        share, gap = min(count / self.returns, 1), mean - self.return_mean
        self.return_mean += share * gap
        self.return_variance += share * (variance - self.return_variance + (1 - share) * gap * gap)
        self.largest_return = max(self.largest_return * math.exp(-count / _WINDOW), largest)

    def fix(self, size: float | None) -> None:
        """Hold `size`, until None lets it follow the rewards again."""
        self.fixed = size is not None
        if size is not None:
            self.size, self.count = size, _WINDOW  # at full count, so that it moves away slowly

    @property
    def return_spread(self) -> float:
        """The returns' standard deviation. Where they are rare that is tiny, and the largest one decides."""
        return max(math.sqrt(self.return_variance), self.largest_return / _MOST_SPREADS) / self.divisor

    def state(self) -> np.ndarray:
        return np.array(astuple(self))

    def load(self, state: list[float]) -> None:
        vars(self).update(vars(RewardScales(*state)))


def _scaled(rows: np.ndarray, shift: np.ndarray, scale: np.ndarray) -> np.ndarray:
    if len(rows) >= _MINIBATCH and rows.dtype == shift.dtype and rows.shape[1] == shift.size:
        scaled = np.empty(rows.shape, np.float32)
        _scale_rows(rows, scale, shift, LIMIT, scaled)
        return scaled
    rows = rows - shift
    rows *= scale
    return np.maximum(np.minimum(rows, _HIGH, out=rows), _LOW, out=rows)


@kernel
def _scale_rows(
    rows: np.ndarray, scale: np.ndarray, shift: np.ndarray, limit: float, out: np.ndarray
) -> None:
    """`clip((rows − shift) · scale, ±limit)`. NumPy is slow to broadcast along short rows."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = (rows[i, j] - shift[0, j]) * scale[0, j]
            out[i, j] = limit if value > limit else -limit if value < -limit else value
