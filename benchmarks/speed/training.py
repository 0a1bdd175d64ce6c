"""VAC's speed beside SB3, SBX and RLtools, as ratios within one run."""

import argparse
import json
import math
import platform
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch as th

from benchmarks.speed.cases import CASES as TRAINING
from benchmarks.speed.cases import Case
from benchmarks.speed.features import FEATURES
from benchmarks.speed.timing import on_cores, take_turns
from sb3_vac.cli import show
from sb3_vac.experiments import usable_cores

CASES = TRAINING | FEATURES
_PACKAGES = {"sbx": "sbx-rl", "rltools": "rltools", "mujoco": "gymnasium[mujoco]"}


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.training", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=7, help="turns for each side (default: 7)")
    parser.add_argument("--record", type=Path, help="a file to which each case adds a line")
    args = parser.parse_args(argv)
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    lacking = {name: reason for name in args.only or CASES if (reason := _obstacle(CASES[name]))}
    if args.only and lacking:
        parser.error("; ".join(f"{name} needs {reason}" for name, reason in lacking.items()))

    show(f"{platform.machine()}, Python {platform.python_version()}, torch {th.__version__}", "")
    show("| Against | VAC, CPU | Yardstick, CPU | By CPU time | By wall time |", "|---|---|---|---|---|")
    status = 0
    for name in (name for name in args.only or CASES if name not in lacking):
        try:
            show(_row(CASES[name], args.repeats, args.record))
        except ChildProcessError as error:  # the other cases need not suffer
            print(f"{parser.prog}: error: {name}: {error}", file=sys.stderr)
            status = 1
    for reason in dict.fromkeys(lacking.values()):
        show("", f"Left out, for want of {reason}: {', '.join(k for k in lacking if lacking[k] == reason)}.")
    return status


def _row(case: Case, repeats: int, record: Path | None) -> str:
    with on_cores(case.cores):
        repeats = min(repeats, 3) if case.fresh else repeats
        ours, theirs, ratios = take_turns(*case.build(), repeats, warm_up=not case.fresh)

    def time(seconds: float) -> str:
        if math.isinf(seconds):
            return "not reached"
        if seconds >= 0.01:
            return f"{seconds:.3g} s"
        return f"{seconds * 1e6:.0f} µs"

    def verdict(ratio: float) -> str:
        if not 0 < ratio < math.inf:
            return "only VAC reaches it" if ratio else "only the yardstick reaches it"
        return f"{ratio:.2f}× the speed" if case.speedup else f"{1 / ratio:.2f}× the time"

    verdicts = list(map(verdict, ratios))
    if record:
        line = {
            "case": case.title,
            "vac": time(ours.cpu),
            "yardstick": time(theirs.cpu),
            "ratio": verdicts[0],
        }
        with record.open("a", encoding="utf-8") as file:
            print(json.dumps(line, ensure_ascii=False), file=file)
    return f"| {' | '.join([case.title, time(ours.cpu), time(theirs.cpu), *verdicts])} |"


def _obstacle(case: Case) -> str:
    if case.cores > usable_cores():
        return f"{case.cores} cores"
    missing = [f'"{_PACKAGES[module]}"' for module in case.needs if find_spec(module) is None]
    return f"`pip install {' '.join(missing)}`" if missing else ""


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
