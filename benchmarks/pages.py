"""Writes the tables and pictures of the docs from the runs in results/."""

import re
from collections import defaultdict
from functools import partial

from scipy.stats import binomtest

from benchmarks.offline import estimates, learning
from benchmarks.online import actions, memory, study
from benchmarks.online import tables as online
from benchmarks.online.tables import ROOT
from sb3_vac.experiments.compare.plots import as_svg, draw_intervals
from sb3_vac.experiments.compare.statistics import Interval

RESULTS = ROOT / "results"
PAGES = [ROOT / "README.md", RESULTS / "tables.md", *sorted(ROOT.glob("docs/*.md"))]


def _read(name: str) -> list[online.Run]:
    return study.read(RESULTS / f"{name}.jsonl")


def tables() -> dict[str, str]:
    made = online.tables() | dict(
        zip(("logs", "d3rlpy", "econml"), learning.tables(_read("offline")), strict=True)
    )
    made["coverage"] = estimates.table(_read("estimates"))
    for name, module in (("memory", memory), ("actions", actions)):
        made[name] = "\n".join(study.table(module.STUDY, _read(name)))
    avx512 = {case["case"]: case["ratio"] for case in _read("speed_avx512")}
    made["speed"] = online.table(
        "Against | VAC | Yardstick | Ratio | Ratio with AVX-512",
        [[*case.values(), avx512.get(case["case"], "")] for case in _read("speed")],
    )
    made["features"] = online.table(
        "Against | VAC | Yardstick | Ratio", [[*case.values()] for case in _read("features")]
    )
    return {name: text.rstrip("\n") + "\n" for name, text in made.items()}


def coverage_picture() -> str:
    """How often each kind of log's interval held the true gain, with an exact 95% interval of that share."""
    held = defaultdict(list)
    for run in _read("estimates"):
        if run["reliable"]:
            held[run["kind"].replace("`", "")].append(run["gain_low"] <= run["true_gain"] <= run["gain_high"])
    tests = {kind: binomtest(sum(each), len(each)) for kind, each in held.items()}
    rows = {kind: Interval(test.statistic, *test.proportion_ci()) for kind, test in tests.items()}
    return as_svg(partial(draw_intervals, rows, "share of the intervals that held the gain", ["#0072B2"]))


PICTURES = {
    "control_suite.svg": online.methods_picture,
    "hard_tasks.svg": online.tasks_picture,
    "coverage.svg": coverage_picture,
}


def filled(page: str, known: dict[str, str]) -> str:
    """`page` with each table written anew below its `<!-- table: name -->`."""
    return re.sub(r"(<!-- table: (\w+) -->\n\n)(\|.*\n)*", lambda found: found[1] + known[found[2]], page)


if __name__ == "__main__":
    current = tables()
    for path in PAGES:
        path.write_text(filled(path.read_text(encoding="utf-8"), current), encoding="utf-8")
    for file, draw in PICTURES.items():
        (RESULTS / file).write_text(draw(), encoding="utf-8")
