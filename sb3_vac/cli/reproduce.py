"""`sb3-vac reproduce`."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from sb3_vac.cli import show
from sb3_vac.experiments import usable_cores
from sb3_vac.experiments.paper.figures import FIGURES
from sb3_vac.experiments.paper.folder import Folder, FolderError, reproduce
from sb3_vac.experiments.paper.page import PAPER_RUNS, statement, verdict

_QUICK_RUNS = 10


def main(argv: Sequence[str] | None = None) -> int:
    """Redraw the figures and return the exit status, which does not depend on the verdicts."""
    arguments = _parser().parse_args(argv)
    runs = _QUICK_RUNS if arguments.quick else arguments.runs or PAPER_RUNS
    numbers = sorted(set(arguments.figure or FIGURES))
    try:
        folder = Folder(Path(os.path.expanduser(arguments.out)), runs, arguments.seed)
        reproduce(folder, numbers, arguments.jobs or usable_cores())
    except FolderError as error:
        print(f"sb3-vac reproduce: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"sb3-vac reproduce: error: cannot use the folder given by --out: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The finished figures are kept; the same command does the rest.", file=sys.stderr)
        return 130
    _print_verdicts(folder, numbers)
    return 0


def _print_verdicts(folder: Folder, numbers: list[int]) -> None:
    lines = []
    for number in numbers:
        record = folder.records[str(number)]
        lines.append(f"Figure {number}. {record['title']}")
        for claim in record["claims"]:
            lines += [f"  {verdict(claim):<13}  {statement(claim)}", f"{'':17}{claim['measured']}"]
    if folder.runs < PAPER_RUNS:
        lines.append(f"Runs a curve: {folder.runs}. The paper has {PAPER_RUNS}, so a verdict can differ.")
    lines.append(f"Pictures, data and claims: {folder.page}")
    show(*lines)


def _at_least(lowest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < lowest:
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {lowest}, got {text!r}")
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-vac reproduce",
        description="Redraw the figures of Zhu and Ying (arXiv 2108.01215) and test the paper's claims.",
        epilog="figures:\n" + "\n".join(f"  {number}  {figure.title}" for number, figure in FIGURES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--figure",
        type=int,
        choices=FIGURES,
        nargs="+",
        action="extend",
        metavar="N",
        help="draw only these figures (default: all)",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help=f"the same as --runs {_QUICK_RUNS}")
    size.add_argument("--runs", type=_at_least(1), help=f"runs a curve (default: {PAPER_RUNS})")
    parser.add_argument("--out", default="paper-results", help="the output folder (default: %(default)s)")
    parser.add_argument(
        "--seed", type=_at_least(0), default=100, help="the first run's seed (default: %(default)s)"
    )
    parser.add_argument("--jobs", type=_at_least(1), help="threads (default: one for each core)")
    return parser
