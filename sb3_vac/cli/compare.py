"""`sb3-vac compare`."""

import argparse
import math
import shlex
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from sb3_vac.cli import show

_EXAMPLES = """\
A variant is [LABEL=]ALGO[@SETTINGS][:KEY=VALUE,...]:
  vac                                    the tuned entry for the env, or else the default entry
  clip=vac:residual_mode=clip            the same with an override, and a label for the report
  vac@defaults                           the library's defaults
  dqn@my_settings.yml                    an entry from your own RL Zoo config
  "ppo:policy_kwargs.net_arch=[32,32]"   one part of a nested argument

On an env with action_masks(), choose from vac, discrete_sac, npg and ppo_mask (MaskablePPO).

Example:
  sb3-vac compare --env CartPole-v1 Acrobot-v1 --algos vac dqn ppo --seeds 5 --steps 50000
"""


def main(argv: Sequence[str]) -> int:
    """Return 0, or 1 if a run failed, 2 for bad input and 130 after Ctrl-C."""
    args = make_parser().parse_args(argv)
    try:
        return _run(args, shlex.join(["sb3-vac", "compare", *argv]))
    except KeyboardInterrupt:
        print("Interrupted. The finished runs are saved; the same command does the rest.", file=sys.stderr)
        return 130


def _run(args: argparse.Namespace, command: str) -> int:
    # Late, so that --help is instant.
    from sb3_vac.experiments.compare.planning import Request
    from sb3_vac.experiments.compare.records import CompareError
    from sb3_vac.experiments.compare.report import caveats, env_verdict
    from sb3_vac.experiments.compare.running import compare
    from sb3_vac.experiments.compare.sheets import as_text, summary_table

    try:
        comparisons, aggregate, page = compare(Request(**vars(args)), command)
    except (CompareError, OSError) as error:
        print(f"sb3-vac compare: error: {error}", file=sys.stderr)
        return 2
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for comparison in comparisons:
        show("", *[comparison.task.env] * (aggregate is not None), as_text(summary_table(comparison), width))
        show("", env_verdict(comparison), *caveats(comparison))
    if aggregate is not None:
        show("", as_text(aggregate.score_table(), width), "", aggregate.verdict())
    show(f"Report: {page}")
    failed = any(entrant.failures for comparison in comparisons for entrant in comparison.entrants)
    if failed:
        print("The report has the tracebacks. The same command tries the failed runs again.", file=sys.stderr)
    return int(failed)


def _number(wanted: str, accepts: Callable[[float], bool], whole: bool = False) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or not accepts(value) or (whole and value != int(value)):
            raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")
        return int(value) if whole else value

    return convert


def make_parser() -> argparse.ArgumentParser:
    count = {"type": _number("a whole number of 1 or more", lambda n: n >= 1, whole=True), "metavar": "N"}
    parser = argparse.ArgumentParser(
        prog="sb3-vac compare",
        description="Train algorithms on the same seeds and budget, evaluate them alike, and write a report.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )

    def add(name: str, text: str, *groups_of_options: dict, **options: object) -> None:
        for group in groups_of_options:
            options |= group
        if options.get("default"):
            text += " (default: %(default)s)"
        parser.add_argument(name, help=text, **options)  # type: ignore[arg-type]

    many = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--env", "Gymnasium ids; for your own env, my_env.py:MyEnv or my_module:MyEnv-v0", many, required=True
    )
    add("--env-kwargs", "arguments of the env; KEY:VALUE works too", many, metavar="KEY=VALUE")
    add("--gym-packages", "modules that register envs", many, metavar="MODULE")
    add("--algos", "the algorithms or variants; see below", many, required=True, metavar="VARIANT")
    add("--seeds", "how many seeds", count, default=5)
    seed = _number("a whole number from 0 to 2**31", lambda n: 0 <= n <= 2**31, whole=True)
    add("--first-seed", "seeds count up from this (default: 0)", type=seed, default=0, metavar="N")
    add("--steps", "environment steps a run", count, default=50_000)
    discount = _number("a discount from 0 to below 1", lambda gamma: 0 <= gamma < 1)
    add(
        "--gamma",
        "one discount for all variants and the value gap (default: each its own; 0.99)",
        type=discount,
    )
    add("--eval-freq", "steps between the points of a curve (default: a twentieth of --steps)", count)
    add("--eval-episodes", "episodes a point", count, default=10)
    add("--final-episodes", "episodes for the final policy", count, default=20)
    add("--eval-max-steps", "cut evaluation episodes here (default: the env's time limit, or 1000)", count)
    finite = _number("a return", lambda _: True)
    add(
        "--threshold",
        "the return that solves the task (default: the env's own)",
        type=finite,
        metavar="RETURN",
    )
    add(
        "--references",
        "for several envs, a table with the columns env and reference: the returns that score 1",
        type=Path,
        metavar="FILE",
    )
    add("--clock", "which training time the report shows", choices=("wall", "cpu"), default="wall")
    add("--out", "where runs and report go (default: logs/compare/ENV)", type=Path, metavar="FOLDER")
    add("--keep", "reuse these variants' runs even if other code made them", many, metavar="LABEL")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", help="runs at a time (default: one a core)", **count)  # type: ignore[arg-type]
    where.add_argument("--scheduler", help="train on this Dask cluster", metavar="ADDRESS")
    where.add_argument(
        "--report-only", help="train nothing; report on the finished runs", action="store_true"
    )
    return parser
