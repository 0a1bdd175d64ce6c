"""Learning from logged data: read a log, learn from it, and estimate what the policy is worth."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_vac.offline.data.log import Log
    from sb3_vac.offline.io.reading import read_log
    from sb3_vac.offline.ope.estimation import Estimate, estimate_value

__all__ = ["Estimate", "Log", "estimate_value", "read_log"]

# Resolved on first use, since VAC imports from this package.
_HOMES = {
    "read_log": "io.reading",
    "Log": "data.log",
    "estimate_value": "ope.estimation",
    "Estimate": "ope.estimation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
