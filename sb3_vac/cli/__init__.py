"""The `sb3-vac` command. Each subcommand lives in its own module and parses its own flags."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from sb3_vac import __version__

# name: (module, function, summary). Imported on demand, so `--help` is instant.
_COMMANDS = {
    "train": ("sb3_vac.zoo", "train", "train an agent with the RL Zoo"),
    "enjoy": ("sb3_vac.zoo", "enjoy", "run an agent trained with the RL Zoo"),
    "tune": ("sb3_vac.zoo", "tune", "search hyperparameters with the RL Zoo and Optuna"),
    "fit": ("sb3_vac.cli.fit", "main", "learn a policy from a log (offline RL)"),
    "evaluate": ("sb3_vac.cli.evaluate", "main", "estimate a model's return from a log"),
    "predict": ("sb3_vac.cli.predict", "main", "choose an action for each row of a table"),
    "export": ("sb3_vac.cli.export", "main", "write a model's policy for deployment"),
    "compare": ("sb3_vac.cli.compare", "main", "compare algorithms and write a report"),
    "reproduce": ("sb3_vac.cli.reproduce", "main", "redraw the paper's figures"),
    "solve": ("sb3_vac.cli.solve", "main", "solve a finite MDP from its model"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="sb3-vac",
        description="Variational Actor-Critic for Stable-Baselines3.",
        epilog="Run `sb3-vac COMMAND --help` for a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"sb3-vac {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, _, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    module, function, _ = _COMMANDS[parser.parse_args(arguments[:1]).command]
    return getattr(import_module(module), function)(arguments[1:]) or 0


def show(*lines: str) -> None:
    """Not every console has Greek letters, or those of a user's labels."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))
