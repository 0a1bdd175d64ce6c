"""Going on from a policy that already works, with a critic that has not yet seen what other actions do."""

from dataclasses import dataclass

RAMP, WAIT, POWER = 10_000, 500, 2


@dataclass
class FineTuning:
    """Holds the actor back while the critic learns how the value changes with the action."""

    start: int  # the `RunClock`'s steps at its beginning

    def pace(self, steps: int) -> float:
        """The share of its step size that the actor takes."""
        return min(max(steps - self.start - WAIT, 0) / RAMP, 1.0) ** POWER
