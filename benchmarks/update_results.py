"""Bring the published comparisons up to date: `python -m benchmarks.update_results [NAME ...]`.

This package's algorithms are trained again where their code or settings have changed. The stored runs of
DQN, QR-DQN, PPO and SAC are kept. Each comparison's full report goes to logs/results/NAME.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
from pathlib import Path

from sb3_vac.cli import show
from sb3_vac.cli.compare import make_parser
from sb3_vac.experiments.compare.planning import Request
from sb3_vac.experiments.compare.records import CompareError, Run, load_any_code, write_atomically
from sb3_vac.experiments.compare.report import SETTINGS_FILE, caveats, write_suite_report
from sb3_vac.experiments.compare.running import compare
from sb3_vac.experiments.compare.sheets import summary_table
from sb3_vac.experiments.compare.suite import Aggregate, scale_of
from sb3_vac.experiments.compare.summary import Comparison, Entrant, run_scores, summarise
from sb3_vac.tables import write_csv

ROOT = Path(__file__).resolve().parents[1]
COMMON = "--seeds 5 --first-seed 100 --clock cpu"
BASELINES = ("dqn", "qrdqn_compiled", "ppo", "sac")

_VAC = "vac=vac@defaults"
_DISCRETE = (
    f"{_VAC} discrete_sac dqn qrdqn_compiled=benchmarks.fast_qrdqn.FastQRDQN@results/qrdqn.yml ppo npg"
)
_FINITE = "vac discrete_sac npg dqn=dqn@results/dqn_finite.yml"
_PENDULUM = "--env Pendulum-v1 --eval-freq 1000 --final-episodes 100 --threshold -200"
# name: the flags of `sb3-vac compare`, beside COMMON
COMPARISONS = {
    "cartpole": f"--env CartPole-v1 --steps 50000 --eval-freq 2000 --algos {_DISCRETE}",
    "acrobot": f"--env Acrobot-v1 --steps 100000 --algos {_DISCRETE}",
    "lunarlander": f"--env LunarLander-v3 --steps 100000 --algos {_DISCRETE}",
    "mountaincar": f"--env MountainCar-v0 --steps 120000 --eval-freq 5000 --algos {_DISCRETE}",
    "pendulum": f"{_PENDULUM} --steps 20000 --algos {_VAC} sac ppo",
    "mountaincar-continuous": f"--env MountainCarContinuous-v0 --steps 20000 --algos {_VAC} sac ppo",
    "inverted-pendulum": (
        f"--env InvertedPendulum-v5 --steps 10000 --algos {_VAC} sac=sac@defaults ppo=ppo@results/ppo.yml"
    ),
    "circle": f"--env vac/Circle-v0 --env-kwargs n=55 sigma=0.5 --gamma 0.9 --steps 50000 --algos {_FINITE}",
    "grid": f"--env vac/Grid-v0 --gamma 0.9 --steps 50000 --algos {_FINITE}",
}
# Each gets one report, which opens with the aggregate over its comparisons.
SUITES = {
    "discrete": ("cartpole", "acrobot", "lunarlander", "mountaincar"),
    "box": ("pendulum", "mountaincar-continuous", "inverted-pendulum"),
}


def unpack(stored: Path, folder: Path) -> None:
    """Add the stored settings and runs to a folder of `sb3-vac compare`."""
    if not stored.exists():
        return
    for number, line in enumerate(stored.read_text(encoding="utf-8").splitlines()):
        path = Run(**json.loads(line)["settings"]).path(folder) if number else folder / SETTINGS_FILE
        if not path.exists():
            write_atomically(path, line)


def _processor(entrant: Entrant) -> str:
    return "; ".join(sorted({result["processor"] for result in entrant.results.values()}))


def publish(comparison: Comparison, folder: Path, target: Path) -> None:
    """Keep the runs that the comparison used, its summary, and the pictures that the docs show."""
    records = [json.loads((folder / SETTINGS_FILE).read_bytes())]
    records += [load_any_code(folder, run) for entrant in comparison.finished for run in entrant.runs]
    lines = dict.fromkeys(json.dumps(record, separators=(",", ":")) for record in records if record)
    write_atomically(target / "runs.jsonl", "\n".join(lines) + "\n")

    rows = [summarise(e, comparison.threshold) | {"processor": _processor(e)} for e in comparison.entrants]
    header = list(max(rows, key=len))
    cells = ([row.get(name, "") for name in header] for row in rows)
    rounded = ([round(cell, 6) if isinstance(cell, float) else cell for cell in row] for row in cells)
    write_csv(target / "summary.csv", header, rounded)

    docs = "".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    for picture in folder.glob("*.svg"):
        if f"results/{target.name}/{picture.name}" in docs:
            shutil.copy(picture, target)
        else:
            (target / picture.name).unlink(missing_ok=True)


def as_markdown(comparison: Comparison) -> list[str]:
    header, *rows = summary_table(comparison)
    table = [[*header, "Each seed", "Processor"], ["---"] * (len(header) + 2)]
    for row, entrant in zip(rows, comparison.entrants, strict=True):
        scores = [run_scores(entrant.results[seed], None) for seed in sorted(entrant.results)]
        each = [
            f"{100 * s['value_gap']:.2g}%" if "value_gap" in s else f"{s['final_return']:.0f}" for s in scores
        ]
        table.append([*row, ", ".join(each), _processor(entrant)])
    return [f"| {' | '.join(row)} |" for row in table]


def update(name: str, keep: list[str], flags: list[str], work: Path, results: Path) -> Comparison:
    argv = shlex.split(f"{COMMON} {COMPARISONS[name]}")
    args = make_parser().parse_args([*argv, *flags])
    labels = [variant.partition("=")[0] for variant in args.algos]
    args.keep, args.out = [label for label in labels if label in keep], work / name
    unpack(results / name / "runs.jsonl", args.out)
    (comparison,), *_ = compare(Request(**vars(args)), shlex.join(["sb3-vac", "compare", *argv]))
    publish(comparison, args.out, results / name)
    return comparison


def publish_suite(comparisons: list[Comparison], folder: Path, target: Path) -> None:
    """Keep the report of several comparisons, and its aggregate, for the variants that all of them have."""
    shared = set.intersection(*({entrant.variant.label for entrant in each.entrants} for each in comparisons))
    for each in comparisons:
        each.entrants = [entrant for entrant in each.entrants if entrant.variant.label in shared]
    comparisons[0].command = "python -m benchmarks.update_results"
    write_suite_report(Aggregate(comparisons, [scale_of(each, None) for each in comparisons]), folder)
    target.mkdir(exist_ok=True)
    for name in ("report.html", "aggregate.csv"):
        shutil.copy(folder / name, target)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(COMPARISONS)} (default: all)")
    parser.add_argument(
        "--keep", nargs="+", default=[], metavar="LABEL", help="keep these variants' runs too"
    )
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--report-only", action="store_true", help="train nothing")
    how.add_argument("--jobs", metavar="N", help="runs at a time (default: one a core)")
    args = parser.parse_args()
    if unknown := set(args.names) - set(COMPARISONS):
        parser.error(f"there is no comparison called {', '.join(sorted(unknown))}")
    os.chdir(ROOT)
    flags = ["--report-only"] if args.report_only else ["--jobs", args.jobs] if args.jobs else []
    failed, done = False, {}
    for name in args.names or COMPARISONS:
        try:
            comparison = update(name, [*BASELINES, *args.keep], flags, Path("logs/results"), Path("results"))
        except CompareError as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed = True
            continue
        show(f"\n## {name}\n", *as_markdown(comparison), "", *caveats(comparison))
        failed |= any(entrant.failures for entrant in comparison.entrants)
        done[name] = comparison
    for suite, names in SUITES.items():
        if done.keys() >= set(names):
            publish_suite([done[name] for name in names], Path("logs/results", suite), Path("results", suite))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
