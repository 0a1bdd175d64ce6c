"""An estimate in plain words, for the page and the terminal alike."""

import math
import re

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.ope.scores import Estimate

NEW, BEHAVIOR = "the new policy", "the logged decisions"


def is_single_step(log: Log) -> bool:
    """Whether each row is a whole episode, so that nothing is discounted."""
    return log.starts is not None and bool(log.starts.all() and log.terminations.all())


def case_name(log: Log) -> str:
    """What one episode is, in the log's own word: "patient" for an id column `patient_id`."""
    if is_single_step(log):
        return "decision"
    column = log.source.used.get("episode_id", [""])[0]
    name = re.sub(r"[\s_.-]+(id|no|number|index)$|I[dD]$|^id$", "", column, flags=re.I * column.islower())
    return name.replace("_", " ").strip() if name and not name.lower().startswith("episode") else "history"


def scope(log: Log, gamma: float, held_out: bool = False) -> str:
    """What an estimate was made on."""
    which = "held-out " * held_out
    if is_single_step(log):
        return f"On {len(log):,} {which}decisions:"
    return f"On {len(log.returns()):,} {which}episodes, with gamma {gamma:g}:"


def shows_gain(estimate: Estimate) -> bool:
    return estimate.reliable and estimate.gain_low > 0


def verdict(estimate: Estimate, policy: str = NEW, baseline: str = BEHAVIOR) -> str:
    """Only the paired interval of the gain decides."""
    if not estimate.reliable:
        return f"The log cannot tell how good {policy} is."
    if shows_gain(estimate):
        return f"The log shows that {policy} is better than {baseline}."
    if estimate.gain_high < 0:
        return f"The log shows that {policy} is worse than {baseline}."
    return f"The log does not show that {policy} is better or worse than {baseline}."


def decimals(estimate: Estimate) -> int:
    """Enough for two digits of the narrowest interval's width, and no more than six of the return."""
    size = max(abs(estimate.value), abs(estimate.logged)) or 1
    widths = (
        estimate.high - estimate.low,
        estimate.gain_high - estimate.gain_low,
        estimate.logged_high - estimate.logged_low,
    )
    finest = max(min([size, *filter(None, widths)]), 1e-4 * size)
    return max(1 - math.floor(math.log10(finest)), 0) if math.isfinite(finest) else 2


def number(value: float, places: int, sign: str = "") -> str:
    """With more places where rounding would hide on which side of 0 the value lies."""
    if value and not round(value, places) and abs(value) > 10 ** -(places + 3):
        places = -math.floor(math.log10(abs(value)))
    return f"{round(value, places) + 0:{sign}.{places}f}"


def interval(low: float, high: float, places: int, sign: str = "") -> str:
    return f"{number(low, places, sign)} to {number(high, places, sign)}"


def figures(estimate: Estimate, policy: str = NEW, baseline: str = BEHAVIOR) -> list[tuple[str, str]]:
    places = decimals(estimate)

    def with_interval(value: float, low: float, high: float, sign: str = "") -> str:
        return f"{number(value, places, sign)} (95% interval {interval(low, high, places, sign)})"

    found = [
        (
            f"{policy.removeprefix('the ')}'s return",
            with_interval(estimate.value, estimate.low, estimate.high),
        ),
        ("logged return", with_interval(estimate.logged, estimate.logged_low, estimate.logged_high)),
    ]
    if baseline != BEHAVIOR:
        found.append(("baseline's return", number(estimate.baseline, places)))
    found.append(("gain", with_interval(estimate.gain, estimate.gain_low, estimate.gain_high, "+")))
    found.append(("method", f"{estimate.method}, on {estimate.effective_rows:,.0f} rows in effect"))
    if estimate.unsupported >= 0.0005:
        found.append(("unsupported decisions", f"{estimate.unsupported:.1%}"))
    return found


def percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    if 1e-9 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 - 1e-9 else f"{share:.0%}"
