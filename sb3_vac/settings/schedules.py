"""The defaults that change in the course of training. Saved models name these classes."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class LinearDecay:
    """`peak` for the first `hold` of a run, then a straight fall that reaches `end` at `until`.

    It follows `RunClock`. SB3's own progress would never move in a run with no known end, and would keep a
    loop of short calls at the end of the schedule.
    """

    peak: float
    end: float
    hold: float = 0.5
    until: float = 1.0

    def __call__(self, progress_remaining: float) -> float:
        left = (progress_remaining - (1 - self.until)) / (self.until - self.hold)
        return self.end + (self.peak - self.end) * min(max(left, 0), 1)


@dataclass(frozen=True)
class Falling:
    """The step size on a log, which falls from `start`, when `progress` remains, to 0."""

    start: float
    progress: float
    power: int

    def __call__(self, progress_remaining: float) -> float:
        return self.start * min(progress_remaining / self.progress, 1) ** self.power


@dataclass
class RunClock:
    """How much of its training a model has before it, as `LinearDecay` counts.

    That is the share of the run that is left, but no more than 1 / sqrt(1 + steps / `decay_steps`), so a run
    with no known end decays too. A short call that adds to earlier ones is no run of its own.
    """

    steps: int = 0  # transitions collected, over all calls to `learn`
    start: int | None = None  # the timestep at which the run began; None in a loop of short calls
    remaining: float = 1.0

    def begin(self, timestep: int, length: int, adds_to_others: bool, decay_steps: float | None) -> None:
        is_short = adds_to_others and decay_steps is not None and length < decay_steps
        self.start = None if is_short else timestep

    def update(self, timestep: int, total: int, decay_steps: float | None) -> None:
        of_run = 1.0 if self.start is None else 1 - (timestep - self.start) / max(total - self.start, 1)
        self.remaining = of_run
        self.count_in(0, decay_steps)

    def count_in(self, stored: int, decay_steps: float | None) -> None:
        """The model has seen at least the `stored` steps of its buffer."""
        self.steps = max(self.steps, stored)
        self.remaining = min(self.remaining, 1 / math.sqrt(1 + self.steps / (decay_steps or math.inf)))
