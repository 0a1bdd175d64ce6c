"""Our algorithms in the RL Zoo (the `zoo` extra), which is used as installed."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec

from sb3_vac.inputs.checks import missing_extra

__all__ = ["enjoy", "register", "train", "tune"]

_COMMON_FLAGS = """\
  --env ID                  a Gymnasium id (default: CartPole-v1)
  --algo NAME               vac (default), vac_paper, discrete_sac, npg, or one of the Zoo's
  -n STEPS                  environment steps
  -f FOLDER                 the folder of the runs (default: logs)
  --env-kwargs KEY=VALUE    arguments of the env; KEY:VALUE works too
  --gym-packages MODULE     modules that register envs
"""
_TRAINING_FLAGS = """\
  --hyperparams KEY=VALUE   arguments of the algorithm
  --conf-file FILE          your own config
"""
_FLAGS = {
    "train": _TRAINING_FLAGS + "  -i MODEL.zip              go on training this model\n",
    "tune": _TRAINING_FLAGS + "  --n-trials N              settings to try\n",
    "enjoy": "  --no-render               open no window\n  --video FILE              record a video\n",
}


def register() -> None:
    """Add `vac`, `vac_paper`, `discrete_sac` and `npg` to the Zoo, with their configs and search spaces.

    Call it before the Zoo's `train()` or `enjoy()`. Calling it again does nothing.
    """
    if find_spec("rl_zoo3") is None:
        raise ImportError(missing_extra("zoo", "register()"))
    from sb3_vac.zoo.commands import register_algorithms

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
    arguments = list(sys.argv[1:] if argv is None else argv)
    if find_spec("rl_zoo3") is not None:
        from sb3_vac.zoo.commands import run

        return run(command, arguments)
    missing = missing_extra("zoo", "This command")
    if {"-h", "--help"} & set(arguments):
        print(f"usage: sb3-vac {command} [FLAGS]\n\nRuns the RL Zoo's script. Its most used flags:")
        print(f"{_COMMON_FLAGS}{_FLAGS[command]}\n{missing}\nThis help will then list every flag.")
        return 0
    print(f"sb3-vac {command}: error: {missing}", file=sys.stderr)
    return 1
