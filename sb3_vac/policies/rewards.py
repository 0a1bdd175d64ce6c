"""The running scales of the rewards and returns, which set the critic's unit and the automatic β and λ."""

import math
from dataclasses import astuple, dataclass

import numpy as np

_WINDOW = 200_000  # samples; a plain mean up to here, so that a scale is steady and can still follow
_MOST_SPREADS = 5.0  # that the largest return may be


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
