"""Writes the tables of docs/results.md from the runs in results/."""

import csv
import json
import re
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks.online.tasks import TASKS
from benchmarks.scoring import show

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "results.md"
Runs = dict[tuple[str, str], list[dict[str, Any]]]

SMALL = {
    "cartpole": "CartPole-v1",
    "cartpole-x100": "the same, with rewards × 100",
    "cartpole-units": "the same, in odd units",
    "cartpole-fined": "the same, with a needless action that costs 100",
    "cartpole-glitch": "the same, with one reading of 9999",
    "acrobot": "Acrobot-v1",
    "lunarlander": "LunarLander-v3, where 200 counts as solved",
    "pendulum": "Pendulum-v1",
    "mountaincar-continuous": "MountainCarContinuous-v0",
    "double-pendulum": "InvertedDoublePendulum-v5",
    "contexts": "one step, 10 contexts, 4 actions: contexts right",
    "her-bits": "10 bits to flip, with `HerReplayBuffer`: share solved",
    "table-taxi": "`TabularPolicy`, Taxi-v4: exact return",
    "table-cliffwalking": "`TabularPolicy`, CliffWalking-v1: exact return",
    "table-frozenlake": "`TabularPolicy`, FrozenLake-v1: exact return",
    "v-table": '`TabularPolicy`, `formulation="v"`, circle, n=5, γ=0.9: gap',
}
# task: its name, and the published returns at 100k steps of SAC and of the best algorithm
ROBOTS = {
    "halfcheetah": ("HalfCheetah-v5", 6156, 9815),
    "hopper": ("Hopper-v5", 1103, 2828),
    "walker2d": ("Walker2d-v5", 690, 4151),
    "ant": ("Ant-v4", 747, 4116),
    "humanoid": ("Humanoid-v4", 632, 6138),
}
# (the departure's number, what the variant does, the variant, its tasks)
DEPARTURES = [
    ("", '`residual_mode="vanilla"`', "vanilla", "cartpole-6k"),
    ("", '`residual_mode="clip"`', "clip", "cartpole-6k"),
    ("", "an unweighted actor", "unweighted", "cartpole-6k pendulum-3k"),
    ("1", "φ = 0", "phi-0", "cartpole-6k pendulum-3k"),
    ("1", "φ = 1", "phi-1", "cartpole-6k pendulum-3k"),
    ("2", "the actor's plain gradient", "gradient-actor", "table-taxi"),
    ("3", "`n_steps=1`", "single-steps", "pendulum-3k"),
    ("3", "n-step returns go on through random actions", "uncut", "cartpole-fined"),
    ("4", "no start states", "no-start-states", "contexts"),
    ("5", "β = 30, λ = 0, values unscaled", "fixed-scale", "cartpole-x100"),
    ("6", "no LayerNorm", "no-layer-norm", "pendulum-3k"),
    ("6", "batch norm on a small task", "batch-norm", "cartpole-6k pendulum-3k"),
    ("6", "LayerNorm in place of batch norm", "no-batch-norm", "acrobot lunarlander halfcheetah"),
    ("6", "Adam's β₁ at 0.5 with many inputs too", "short-momentum", "humanoid"),
    ("6", "β₁ at 0.9", "long-momentum", " ".join(ROBOTS)),
    ("6", "that, with untempered weights and λ from 0.25", "untempered", "ant humanoid"),
    ("6", "those, with batches of 64", "untempered-64", "halfcheetah hopper walker2d"),
    ("7", "SGD, with steps of 1e-6", "sgd", "cartpole-6k"),
    ("8", "consecutive batches", "in-sequence", "table-taxi"),
    ("9", "uniformly random behaviour", "uniform-behavior", "cartpole-6k"),
    ("10", "no random actions", "no-random-actions", "table-frozenlake mountaincar-continuous"),
    ("11", '`second_sample="bff"`', "bff", "pendulum-3k"),
    ("12", "no steps per visit", "no-per-visit", "table-taxi"),
    ("13", "`v_baseline=False`", "no-v-baseline", "v-network"),
    ("14", "raw observations", "raw-observations", "cartpole-units"),
    ("15", "a constant step size", "constant-step", "pendulum-3k walker2d-50k"),
    ("16", "every transition drawn alike", "no-recency", "pendulum-3k walker2d-50k"),
    ("17", "one critic", "one-critic", "pendulum-3k"),
    ("18", "a fixed λ", "fixed-entropy", "pendulum-3k walker2d-50k"),
    ("19", "hindsight successes go on", "goals-go-on", "her-bits"),
    ("all", "`VAC.paper`", "paper", "cartpole-6k"),
]
COMPARISONS = {
    "cartpole": "CartPole-v1, 50k, 475",
    "acrobot": "Acrobot-v1, 100k, −100",
    "lunarlander": "LunarLander-v3, 100k, 200",
    "mountaincar": "MountainCar-v0, 120k, −110",
    "pendulum": "Pendulum-v1, 20k, −200",
}
ALGORITHMS = {"vac": "**VAC**", "discrete_sac": "DiscreteSAC", "qrdqn_compiled": "QR-DQN, compiled"}


def _table(header: str, rows: list[list[Any]]) -> str:
    lines = [
        header,
        " | ".join(["---"] * (header.count("|") + 1)),
        *(" | ".join(map(str, row)) for row in rows),
    ]
    return "".join(f"| {line} |\n" for line in lines)


def _scores(runs: list[dict[str, Any]]) -> list[str]:
    finals = [run["scores"][-1] for run in runs]
    return [show(statistics.median(finals)), ", ".join(map(show, finals))]


def _summary(task: str, runs: list[dict[str, Any]]) -> list[str]:
    seconds = statistics.median(run["seconds"] for run in runs)
    return [f"{TASKS[task].steps / 1000:g}k", *_scores(runs), f"{seconds:.0f}"]


def _large_preset(runs: Runs) -> list[list[Any]]:
    rows, ratios = [], []
    for task, (name, _, best) in ROBOTS.items():
        large = runs[task, "zoo"]
        ratios.append(statistics.mean(run["scores"][-1] for run in large) / best)
        rows.append([name, *_summary(task, large), f"{ratios[-1]:.2f}"])
    return [*rows, ["mean", "", "", "", "", f"{statistics.mean(ratios):.2f}"]]


def _long_runs(runs: Runs) -> list[list[Any]]:
    return [
        [
            ROBOTS[task][0],
            run["seed"],
            *map(show, run["scores"][1:]),
            f"{run['scores'][-1] / max(run['scores']):.2f}",
        ]
        for task in ("hopper", "walker2d")
        for run in runs[f"{task}-1m", "defaults"]
    ]


def _comparison(name: str) -> list[list[str]]:
    def finite(cell: str, form: str) -> str:
        return "not reached" if cell == "inf" else format(float(cell), form)

    with (ROOT / "results" / name / "summary.csv").open(encoding="utf-8-sig") as file:
        return [
            [
                "" if index else COMPARISONS[name],
                ALGORITHMS.get(row["variant"], row["variant"].upper()),
                "{} ({} to {})".format(
                    *(show(float(row[f"final_return{end}"])) for end in ("", "_low", "_high"))
                ),
                finite(row["steps_to_threshold"], ",.0f"),
                finite(row["cpu_seconds_to_threshold"], ".1f"),
            ]
            for index, row in enumerate(csv.DictReader(file))
        ]


def tables() -> dict[str, str]:
    runs: Runs = defaultdict(list)
    lines = (ROOT / "results" / "learning.jsonl").read_text(encoding="utf-8").splitlines()
    for run in sorted(map(json.loads, lines), key=lambda run: run["seed"]):
        runs[run["task"], run["variant"]].append(run)
    columns = "Task | Steps | Median | Each seed | Seconds"
    return {
        "small": _table(
            columns, [[name, *_summary(task, runs[task, "defaults"])] for task, name in SMALL.items()]
        ),
        "robots": _table(
            f"{columns} | SAC, published | Best published",
            [
                [name, *_summary(task, runs[task, "defaults"]), *others]
                for task, (name, *others) in ROBOTS.items()
            ],
        ),
        "large": _table(f"{columns} | Mean / best published", _large_preset(runs)),
        "long": _table("Task | Seed | 250k | 500k | 750k | 1M | Last / best", _long_runs(runs)),
        "noise": _table(
            "Variant | Spread of each seed | Score | Each seed",
            [
                [
                    name,
                    ", ".join(f"{run['spread']:.2f}" for run in runs["ring", variant]),
                    *_scores(runs["ring", variant]),
                ]
                for variant, name in {"defaults": "the defaults", "same": '`second_sample="same"`'}.items()
            ],
        ),
        "departures": _table(
            "Departure | Variant | Task | The defaults | The variant | Each seed",
            [
                [number, name, task, _scores(runs[task, "defaults"])[0], *_scores(runs[task, variant])]
                for number, name, variant, tasks in DEPARTURES
                for task in tasks.split()
            ],
        ),
        "tuned": _table(
            "Task, steps, threshold | Algorithm | Final return | Steps to threshold | Seconds to it",
            [row for name in COMPARISONS for row in _comparison(name)],
        ),
    }


def filled(page: str) -> str:
    """`page` with each table written anew below its `<!-- table: name -->`."""
    known = tables()
    return re.sub(r"(<!-- table: (\w+) -->\n\n)(\|.*\n)*", lambda found: found[1] + known[found[2]], page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
