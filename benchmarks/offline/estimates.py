"""How often the intervals of `estimate_value` hold the truth, and how wide they are.

Writes a line for each log, and prints their table.
"""

import argparse
import json
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sb3_vac.saving.atomic import replacing

RESULTS = Path(__file__).parents[2] / "results" / "estimates.jsonl"
_HEADER = (
    "| Kind | Rows | Worthless | Value held | Gain held | False gains | Gains found | Half width | RMS error "
    "| CPU s |"
)
Run = dict[str, Any]


def measure(kinds: list[str] | None, seeds: range) -> list[Run]:
    from benchmarks.offline import business_logs, estimate_logs
    from sb3_vac.offline import estimate_value

    runs, known = [], estimate_logs.KINDS | business_logs.KINDS
    for kind in kinds or known:
        for seed in seeds:
            case, start = known[kind](seed), time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the notes are kept
                estimate = estimate_value(case.policy, case.log, gamma=case.gamma, seed=seed)
            run = {"kind": kind, "seed": seed, "rows": len(case.log), "seconds": time.process_time() - start}
            run |= {"true_value": case.value, "true_gain": case.value - case.logged, **asdict(estimate)}
            runs.append({key: float(f"{x:.6g}") if isinstance(x, float) else x for key, x in run.items()})
    return runs


def _row(name: str, runs: list[Run], sizes: bool = True) -> str:
    """An estimate that was called worthless is only counted, since its interval holds everything."""
    worthless, runs = sum(not run["reliable"] for run in runs), [run for run in runs if run["reliable"]]
    if not runs:
        return f"| {name} | | {worthless} |" + " |" * 7
    c = {key: np.array([run[key] for run in runs]) for key in runs[0] if key != "notes"}
    value_held = (c["low"] <= c["true_value"]) & (c["true_value"] <= c["high"])
    gain_held = (c["gain_low"] <= c["true_gain"]) & (c["true_gain"] <= c["gain_high"])
    declared, real = c["gain_low"] > 0, c["true_gain"] > 0
    shares = (value_held, gain_held, declared[~real], declared[real])
    counts = [str(worthless), *(f"{each.sum()}/{len(each)}" if len(each) else "" for each in shares)]
    error = np.sqrt(np.mean((c["value"] - c["true_value"]) ** 2))
    figures = [f"{np.median(c['high'] - c['low']) / 2:.3g}", f"{error:.3g}", f"{np.median(c['seconds']):.1f}"]
    cells = [f"{np.median(c['rows']):,.0f}", *counts, *figures] if sizes else ["", *counts, "", "", ""]
    return f"| {name} | {' | '.join(cells)} |"


def table(runs: list[Run]) -> str:
    kinds = dict.fromkeys(run["kind"] for run in runs)
    rows = [_row(kind, [run for run in runs if run["kind"] == kind]) for kind in kinds]
    return "\n".join([_HEADER, "|---" * 10 + "|", *rows, _row("**all**", runs, sizes=False)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="KIND", help="as the table names them")
    parser.add_argument("--seeds", nargs=2, type=int, default=(500, 530), metavar=("FIRST", "END"))
    parser.add_argument("--output", type=Path, help=f"for the runs; the published ones are {RESULTS.name}")
    args = parser.parse_args()
    runs = measure(args.only, range(*args.seeds))
    if args.output:
        with replacing(args.output) as path:
            path.write_text("".join(json.dumps(run) + "\n" for run in runs), encoding="utf-8")
    print(table(runs))


if __name__ == "__main__":
    main()
