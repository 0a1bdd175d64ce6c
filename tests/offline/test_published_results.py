"""The tables of offline RL results follow from the stored runs."""

from collections import defaultdict
from pathlib import Path

from benchmarks.offline.learning import LONGER, read_runs, tables

ROOT = Path(__file__).parents[2]
RUNS = read_runs(ROOT / "results" / "offline.jsonl")


def test_the_page_has_each_table_whole():
    page = (ROOT / "docs" / "logged-results.md").read_text(encoding="utf-8")
    for table in tables(RUNS):
        assert table.count("\n") > 2 and f"\n\n{table}\n\n" in page


def test_all_learners_on_a_log_have_the_same_three_seeds_and_vac_has_the_peers_updates():
    seeds = defaultdict(list)
    for run in RUNS:
        seeds[run["log"], run["learner"], run.get("updates")].append(run["seed"])
    for (log, _, updates), own in seeds.items():
        assert len(set(own)) == 3 or updates == LONGER
        assert sorted(own) == sorted(seeds[log, "VAC", updates or 5000])
