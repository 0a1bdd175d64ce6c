"""The stored runs of offline RL compare like with like."""

from collections import defaultdict
from pathlib import Path

from benchmarks.offline.learning import LONGER, read_runs

ROOT = Path(__file__).parents[2]
RUNS = read_runs(ROOT / "results" / "offline.jsonl")


def test_all_learners_on_a_log_have_the_same_three_seeds_and_vac_has_the_peers_updates():
    seeds = defaultdict(list)
    for run in RUNS:
        seeds[run["log"], run["learner"], run.get("updates")].append(run["seed"])
    for (log, _, updates), own in seeds.items():
        assert len(set(own)) == 3 or updates == LONGER
        assert sorted(own) == sorted(seeds[log, "VAC", updates or 5000])
