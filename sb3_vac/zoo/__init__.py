"""Our algorithms in the RL Zoo (the `zoo` extra), which is used as installed."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec

__all__ = ["enjoy", "register", "train", "tune"]

_MISSING = 'The RL Zoo is not installed. Install it with: pip install "sb3-vac[zoo]"'


def register() -> None:
    """Add `vac`, `vac_paper`, `discrete_sac` and `npg` to the Zoo, with their configs and search spaces.

    Call it before the Zoo's `train()` or `enjoy()`. Calling it again does nothing.
    """
    if find_spec("rl_zoo3") is None:
        raise ImportError(_MISSING)
    from sb3_vac.zoo.registry import register_algorithms

    register_algorithms()


def train(argv: Sequence[str] | None = None) -> int:
    """Run `sb3-vac train` with the Zoo's flags, and return the exit status."""
    return _run("train", argv)


def enjoy(argv: Sequence[str] | None = None) -> int:
    """Run `sb3-vac enjoy` with the Zoo's flags, and return the exit status."""
    return _run("enjoy", argv)


def tune(argv: Sequence[str] | None = None) -> int:
    """Run `sb3-vac tune`, which is `train --optimize-hyperparameters`, and return the exit status."""
    return _run("tune", argv)


def _run(command: str, argv: Sequence[str] | None) -> int:
    if find_spec("rl_zoo3") is None:
        print(f"sb3-vac {command}: error: {_MISSING}", file=sys.stderr)
        return 1
    from sb3_vac.zoo.commands import run

    return run(command, list(sys.argv[1:] if argv is None else argv))
