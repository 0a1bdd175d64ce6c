"""The error that the command shows without a traceback."""


class CompareError(Exception):
    """The comparison cannot go ahead. The message names the cause and the remedy."""


class MaskError(CompareError):
    """An algorithm and an env disagree about action masks. The message follows the algorithm's name."""


def describe(error: BaseException) -> str:
    """An exception from other people's code, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
