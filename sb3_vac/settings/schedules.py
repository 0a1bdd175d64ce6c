"""The defaults that change in the course of a run. Saved models name these classes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settling:
    """`peak` for the first half of a call to `learn`, then a straight fall to `end`.

    It follows each call's own progress. SB3's counts all earlier calls too, and would keep a loop of short
    calls at the end of the schedule.
    """

    peak: float
    end: float

    def __call__(self, progress_remaining: float) -> float:
        return self.end + (self.peak - self.end) * min(max(2 * progress_remaining, 0), 1)
