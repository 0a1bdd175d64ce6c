"""Import what an extra provides, or say how to install it: the package is on no index."""

from importlib import import_module
from types import ModuleType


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
