"""The tables and pictures of online learning, from the runs in results/."""

import csv
import statistics
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.online.study import read
from benchmarks.online.tasks import CONTROL, HELD_OUT, MINATAR, ROBOTS, TASKS
from benchmarks.scoring import show
from sb3_vac.experiments.compare.plots import as_svg, draw_intervals
from sb3_vac.experiments.compare.statistics import Interval, bootstrap, mean_over_tasks

ROOT = Path(__file__).resolve().parents[2]
Run = dict[str, Any]
Runs = dict[tuple[str, str], list[Run]]

SUITES = {
    "12 Control Suite tasks": CONTROL,
    "5 more, never tuned on": HELD_OUT,
    "5 Gymnasium robots": tuple(ROBOTS),
}
SMALL = {
    "cartpole": "CartPole-v1",
    "cartpole-x100": "CartPole, rewards × 100",
    "cartpole-units": "CartPole, in odd units",
    "cartpole-fined": "CartPole, with a needless action that costs 100",
    "cartpole-glitch": "CartPole, with one reading of 9999",
    "acrobot": "Acrobot-v1",
    "mountaincar": "MountainCar-v0",
    "lunarlander": "LunarLander-v3; 200 solves it",
    "doorkey": "MiniGrid-DoorKey-6x6-v0",
    "inventory": "a shop's stock",
    "stepped-pendulum": "Pendulum with discrete torques",
    "pendulum": "Pendulum-v1",
    "mountaincar-continuous": "MountainCarContinuous-v0",
    "her-bits": "10 bits to flip, with `HerReplayBuffer`: share solved",
    "table-taxi": "`TabularPolicy`, Taxi-v4",
    "table-cliffwalking": "`TabularPolicy`, CliffWalking-v1",
    "table-frozenlake": "`TabularPolicy`, FrozenLake-v1",
}
REPORTS = {
    "discrete": "[CartPole, Acrobot, LunarLander, MountainCar](../results/discrete/report.html)",
    "box": "[Pendulum, MountainCarContinuous, InvertedPendulum](../results/box/report.html)",
}
# The variants that are judged on whole suites.
CHANGES = {
    "phi-0": "φ = 0",
    "unweighted": "an unweighted actor",
    "clip": '`residual_mode="clip"`',
    "vanilla": '`residual_mode="vanilla"`',
    "linear-recency": "`recency=1`",
    "white-noise": "white noise",
    "single-steps": "`n_steps=1`",
    "large": "the large preset",
}
# The departure, why it is made, what switches it off, that variant, and the task that it is measured on.
DEPARTURES = [
    (
        "φ is below 1",
        "the full gradient spreads values slowly",
        "`bootstrap_grad_weight=1`",
        "phi-1",
        "pendulum-3k",
    ),
    (
        "a discrete actor moves toward softmax(Q/λ)",
        "a saturated softmax has no gradient",
        '`actor_update="gradient"`',
        "gradient-actor",
        "table-taxi",
    ),
    ("n-step returns", "values spread faster", "`n_steps=1`", "single-steps", "doorkey"),
    (
        "the actor learns at first states too",
        "a one-step task has no others",
        "`train_start_states=False`",
        "no-start-states",
        "contexts",
    ),
    (
        "β, λ and values follow the rewards' scale",
        "any unit will do",
        "numbers; `scale_values=False`",
        "fixed-scale",
        "cartpole-x100",
    ),
    (
        "observations are normalised",
        "any unit will do",
        "`normalize_observations=False`",
        "raw-observations",
        "cartpole-units",
    ),
    (
        "LayerNorm",
        "it steadies a critic with no target network",
        "`layer_norm=False`",
        "no-layer-norm",
        "pendulum-3k",
    ),
    (
        "a constant input",
        "LayerNorm forgets its input's size",
        "`constant_input=False`",
        "no-constant-input",
        "cheetah-run",
    ),
    (
        "weights of length 1",
        "growing weights shrink the step",
        "`unit_weights=False`",
        "free-weights",
        "cheetah-run",
    ),
    ("Adam", "SGD diverges or crawls", "`optimizer_class=SGD`", "sgd", "cartpole-6k"),
    (
        "a short momentum",
        "the targets move at every step",
        "`adam_beta1=0.9`",
        "long-momentum",
        "cheetah-run",
    ),
    (
        "linear decay of the step size",
        "the last policy is the one used",
        "a number for `learning_rate`",
        "constant-step",
        "cheetah-run",
    ),
    (
        "random minibatches",
        "consecutive steps are correlated",
        "`sequential=True`",
        "in-sequence",
        "mountaincar",
    ),
    (
        "recent steps are drawn more often",
        "they describe the present policy",
        "`recency=0`",
        "no-recency",
        "cheetah-run",
    ),
    (
        "far more often with `Box` actions",
        "a robot's early steps mislead",
        "`recency=1`",
        "linear-recency",
        "ant",
    ),
    (
        "the actor collects the data",
        "random play never sees later states",
        '`behavior="uniform"`',
        "uniform-behavior",
        "mountaincar",
    ),
    (
        "tables take random actions",
        "their actor gives actions up early",
        "`exploration_eps=0`",
        "no-random-actions",
        "table-frozenlake",
    ),
    ("coloured noise", "independent pushes cancel out", "`slow_noise`", "white-noise", "hopper-hop"),
    ("a novelty bonus", "sparse rewards have to be found", "`novelty_coef=0`", "no-novelty", "mountaincar"),
    (
        "entropy tuning",
        "a fixed λ stops exploring early",
        "a number for `ent_coef`",
        "fixed-entropy",
        "cheetah-run",
    ),
    (
        "two critics for `Box` actions",
        "the actor seeks out one's errors",
        "`n_critics=1`",
        "one-critic",
        "cheetah-run",
    ),
    (
        "tempered weights for `Box` actions",
        "a few large residuals would rule",
        '`actor_update="gradient"`',
        "untempered",
        "cheetah-run",
    ),
    ("a delayed actor", "it saves time", "`policy_delay=1`", "no-delay", "pendulum-3k"),
    (
        "another second sample",
        "the paper's borrows another action's step",
        '`second_sample="bff"`',
        "bff",
        "cheetah-run",
    ),
    (
        "tables step per visit",
        "rare states learn as fast as common ones",
        "`per_visit=False`",
        "no-per-visit",
        "table-taxi",
    ),
    (
        "τ multiplies V(s) too",
        "the same mean, less variance",
        "`v_baseline=False`",
        "no-v-baseline",
        "v-table",
    ),
    (
        "a hindsight success ends its episode",
        "SB3 relabels rewards but not endings",
        "`goals_end`",
        "goals-go-on",
        "her-bits",
    ),
    ("all of them", "", "`VAC.paper`", "paper", "cartpole-6k"),
]
COMPARISONS = {
    "cartpole": "CartPole-v1, 50k, 475",
    "acrobot": "Acrobot-v1, 100k, −100",
    "lunarlander": "LunarLander-v3, 100k, 200",
    "mountaincar": "MountainCar-v0, 120k, −110",
    "pendulum": "Pendulum-v1, 20k, −200",
    "mountaincar-continuous": "MountainCarContinuous-v0, 20k, 90",
    "inverted-pendulum": "InvertedPendulum-v5, 10k, 950",
}
ALGORITHMS = {"vac": "**VAC**", "discrete_sac": "DiscreteSAC", "qrdqn_compiled": "QR-DQN, compiled"}


def table(header: str, rows: list[list[Any]]) -> str:
    rule = " | ".join(["---"] * (header.count("|") + 1))
    return "".join(f"| {line} |\n" for line in (header, rule, *(" | ".join(map(str, row)) for row in rows)))


def _runs() -> Runs:
    runs: Runs = defaultdict(list)
    for run in sorted(read(ROOT / "results" / "learning.jsonl"), key=lambda run: run["seed"]):
        runs[run["task"], run["variant"]].append(run)
    return runs


def _published() -> dict[str, dict[str, float]]:
    """By task and method."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    with (ROOT / "results" / "published.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            found[row["task"]][row["method"]] = float(row["return"])
    return found


def _finals(runs: list[Run]) -> list[float]:
    return [run["scores"][-1] for run in runs]


def _each(runs: list[Run]) -> str:
    return ", ".join(map(show, _finals(runs)))


def _seconds(runs: list[Run]) -> str:
    return f"{statistics.median(run['seconds'] for run in runs):.0f}"


def _ratios(runs: Runs, tasks: tuple[str, ...], variant: str = "defaults") -> list[np.ndarray]:
    published = _published()
    return [np.array(_finals(runs[task, variant])) / max(published[task].values()) for task in tasks]


def _with_ends(found: Interval, sign: str = "") -> str:
    return "{:{s}.2f} ({:{s}.2f} to {:{s}.2f})".format(*found, s=sign)


def _methods(tasks: tuple[str, ...]) -> dict[str, float]:
    """The mean ratio of each method that has a figure for all the tasks."""
    returns = [_published()[task] for task in tasks]
    complete = [method for method in returns[0] if all(method in each for each in returns)]
    return {
        method: statistics.mean(each[method] / max(each.values()) for each in returns) for method in complete
    }


def _headline(runs: Runs) -> list[list[Any]]:
    rows = []
    for name, tasks in SUITES.items():
        methods = _methods(tasks)
        best = max(methods, key=methods.__getitem__)
        own = _with_ends(mean_over_tasks(_ratios(runs, tasks)))
        others = (f"{methods[method]:.2f}" for method in ("SAC", "SimbaV2"))
        rows.append(
            [f"{name}, {TASKS[tasks[0]].steps // 1000}k steps", own, *others, f"{methods[best]:.2f}, {best}"]
        )
    return rows


def _changes(runs: Runs) -> list[list[Any]]:
    """A variant has few seeds, so the interval is over the tasks."""
    rows = []
    for (variant, name), (suite, tasks) in product(CHANGES.items(), SUITES.items()):
        if all(runs[task, variant] for task in tasks):
            own = _ratios(runs, tasks, variant)
            changes = [a.mean() - b.mean() for a, b in zip(own, _ratios(runs, tasks), strict=True)]
            found = bootstrap(lambda tasks: tasks[0].mean(axis=0), [changes])
            mean = f"{mean_over_tasks(own).value:.2f}"
            rows.append([name, suite, min(map(len, own)), mean, _with_ends(found, "+")])
    return rows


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
            ]
            for index, row in enumerate(csv.DictReader(file))
        ]


def _suite(name: str) -> list[list[str]]:
    with (ROOT / "results" / name / "aggregate.csv").open(encoding="utf-8-sig") as file:
        return [
            [
                "" if index else REPORTS[name],
                ALGORITHMS.get(row["variant"], row["variant"].upper()),
                _with_ends(Interval(*(float(row[f"score{end}"]) for end in ("", "_low", "_high")))),
            ]
            for index, row in enumerate(csv.DictReader(file))
        ]


def _fine_tuning() -> list[list[Any]]:
    by_task, rows = defaultdict(list), []
    for run in read(ROOT / "results" / "fine_tuning.jsonl"):
        by_task[run["task"]].append(run)
    for task, runs in sorted(by_task.items()):
        curves = [list(run["curve"].values()) for run in sorted(runs, key=lambda run: run["seed"])]
        falls = [f"{(c[0] - min(c)) / (c[0] - runs[0]['random']):.2f}" for c in curves]
        figures = (
            [c[0] for c in curves],
            [c[-1] for c in curves],
            [[*run["scratch"].values()][-1] for run in runs],
        )
        start, end, scratch = (show(statistics.median(each)) for each in figures)
        rows.append(
            [
                task,
                show(runs[0]["random"]),
                start,
                "" if "reversed" in task else ", ".join(falls),
                end,
                scratch,
            ]
        )
    return rows


def tables() -> dict[str, str]:
    runs, published = _runs(), _published()
    hard = [task for tasks in SUITES.values() for task in tasks]
    made = {
        "headline": table(
            "Tasks | VAC, with its defaults | SAC | SimbaV2 | The best single method", _headline(runs)
        ),
        "hard": table(
            "Task | Each seed | Best published | CPU seconds",
            [
                [ROBOTS.get(task, task), _each(own), show(max(published[task].values())), _seconds(own)]
                for task, own in ((task, runs[task, "defaults"]) for task in hard)
            ],
        ),
        "small": table(
            "Task | Steps | Each seed | CPU seconds",
            [
                [
                    name,
                    f"{TASKS[task].steps / 1000:g}k",
                    _each(runs[task, "defaults"]),
                    _seconds(runs[task, "defaults"]),
                ]
                for task, name in SMALL.items()
            ],
        ),
        "minatar": table(
            "Game | VAC | CPU seconds | DQN | CPU seconds",
            [
                [game, *(cell(runs[game, who]) for who in ("defaults", "dqn") for cell in (_each, _seconds))]
                for game in MINATAR
            ],
        ),
        "endless": table(
            "Task | `learn(50_000)` | `learn(10**9)`, stopped there",
            [
                [task, _each(runs[task, "defaults"]), _each(runs[task, "endless"])]
                for task in CONTROL
                if runs[task, "endless"]
            ],
        ),
        "long": table(
            "Task | Seed | Best evaluation | Last | Share",
            [
                [ROBOTS[task], run["seed"], show(best), show(last), f"{last / best:.2f}"]
                for task in ROBOTS
                for run in runs[f"{task}-1m", "defaults"]
                for best, last in [(max(run["scores"]), run["scores"][-1])]
            ],
        ),
        "noisy": table(
            "Second sample | Value of each seed's policy | Q's spread, over the true one",
            [
                [name, _each(own), ", ".join(f"{run['spread']:.2f}" for run in own)]
                for name, own in (("the default", runs["drift", "defaults"]), ("BFF", runs["drift", "bff"]))
            ],
        ),
        "changes": table("Variant | Tasks | Seeds a task | Mean ratio | Less the defaults'", _changes(runs)),
        "departures": table(
            "Departure | Why | Off with | Task | With | Without",
            [
                [
                    name,
                    why,
                    how,
                    task,
                    _each(runs[task, "defaults"][:3]),
                    _each(runs[task, variant]) or "not run",
                ]
                for name, why, how, variant, task in DEPARTURES
            ],
        ),
        "tuned": table(
            "Task, steps, threshold | Algorithm | Final return | Steps to threshold",
            [row for name in COMPARISONS for row in _comparison(name)],
        ),
        "suites": table("Tasks | Algorithm | Score", [row for name in REPORTS for row in _suite(name)]),
        "fine_tuning": table(
            "Task | Random | Start | Deepest fall of each seed | End | From scratch", _fine_tuning()
        ),
    }
    return {name: text for name, text in made.items() if text.count("\n") > 2}  # those that have runs


def methods_picture() -> str:
    """VAC among the published methods, on all the tasks of the Control Suite."""
    tasks = (*CONTROL, *HELD_OUT)
    rows = {method: Interval(ratio, ratio, ratio) for method, ratio in _methods(tasks).items()}
    rows["VAC"] = mean_over_tasks(_ratios(_runs(), tasks))
    rows = dict(sorted(rows.items(), key=lambda row: -row[1].value))
    colours = ["#D55E00" if name == "VAC" else "#666666" for name in rows]
    return as_svg(
        partial(draw_intervals, rows, f"share of the best published return, on {len(tasks)} tasks", colours)
    )


def tasks_picture() -> str:
    """Each hard task's mean, with a bar from its worst seed to its best."""
    tasks = tuple(task for tasks in SUITES.values() for task in tasks)
    rows = {
        ROBOTS.get(task, task): Interval(seeds.mean(), seeds.min(), seeds.max())
        for task, seeds in zip(tasks, _ratios(_runs(), tasks), strict=True)
    }
    colours = [
        c for c, own in zip(("#D55E00", "#0072B2", "#009E73"), SUITES.values(), strict=True) for _ in own
    ]
    return as_svg(partial(draw_intervals, rows, "share of the best published return", colours))
