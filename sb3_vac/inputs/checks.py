"""Checks of arguments and of installed extras, whose errors name the cause and the remedy."""

import math
from collections.abc import Sequence
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np


def all_finite(array: np.ndarray) -> bool:
    if array.dtype.kind != "f":
        return True
    # On a handful of numbers Python is several times faster than NumPy.
    if array.size < 32 and math.isfinite(sum(array.ravel().tolist())):
        return True
    return np.count_nonzero(np.isfinite(array)) == array.size


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int. Whole floats pass, because people write 1e5."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, *, positive: bool = False, maximum: float = math.inf, also: str = ""
) -> float:
    """Return `value` as a finite float from 0 to `maximum`; `also` names the other accepted forms."""
    if type(value) is float and 0 < value < maximum:  # the usual case, met at every update
        return value
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not 0 <= value <= maximum or (positive and value == 0):
        if maximum < math.inf:
            expected = (
                f"a positive number up to {maximum:g}" if positive else f"a number from 0 to {maximum:g}"
            )
        else:
            expected = "a positive number" if positive else "a non-negative number"
        raise ValueError(f"{name} must be {expected}{also}, not {value!r}.")
    return float(value)


def scheduled(
    name: str,
    setting: object,
    progress_remaining: float,
    *,
    positive: bool = False,
    maximum: float = math.inf,
    also: str = " or a schedule",
) -> float:
    """The checked value of a number or a schedule."""
    if callable(setting):
        # The last rollout may overshoot the budget, which would turn a linear schedule negative.
        setting = float(setting(max(progress_remaining, 1e-8)))
        name, also = f"The value of the {name} schedule", ""
    return check_number(name, setting, positive=positive, maximum=maximum, also=also)


def check_format_version(what: str, found: int, known: int) -> None:
    if found > known:
        raise ValueError(
            f"This {what} was saved in format {found}, and this sb3-vac reads formats up to {known}. "
            "Upgrade sb3-vac to open it."
        )


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import `module`, which `extra` installs.

    :param needed_by: the subject of the error's sentence, such as "Reading Parquet"
    :raises ImportError: with a command that installs the extra
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(missing_extra(extra, needed_by), name=error.name) from error


def missing_extra(extra: str, needed_by: str) -> str:
    """The message for an extra that is not installed."""
    return f'{needed_by} needs the {extra} extra. In a clone of sb3-vac, run: pip install ".[{extra}]"'
