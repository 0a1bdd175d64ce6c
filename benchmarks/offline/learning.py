"""Offline RL: VAC beside the behaviour policy, and beside what `peers.py` has fitted. Prints Markdown."""

import argparse
import ast
import json
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch as th

from benchmarks.offline.logs import CACHE, TASKS, Policy, load, published_seeds
from benchmarks.scoring import show
from sb3_vac import VAC
from sb3_vac.offline import read_log

UPDATES, PEER_UPDATES, LONGER = 5000, 2500, 50_000  # the last on each log's first seed
D3RLPY, ECONML = ("BC", "CQL", "CQL-short", "TD3+BC"), ("DR-tree", "DR-forest")

Run = dict[str, Any]  # log, seed, learner, updates, score and seconds


def as_policy(model: VAC) -> Policy:
    return lambda observations: model.predict(observations, deterministic=True)[0]


def run_vac(name: str, seed: int, updates: int, settings: dict[str, Any]) -> Run:
    task, settings = TASKS[name], dict(settings)
    log, conservatism = (
        read_log(load(name, seed)[0], *task.spaces(), verbose=False),
        settings.pop("conservatism", "auto"),
    )
    model = VAC.from_log(task.policy, log, gamma=task.gamma, seed=seed, device="cpu", **settings)
    start = time.process_time()
    model.learn_offline(log, updates, conservatism=conservatism)
    seconds = round(time.process_time() - start, 1)
    return {"learner": "VAC", "updates": updates, "seconds": seconds, "score": task.score(as_policy(model))}


def other_runs(name: str, seed: int, known: set[str]) -> Iterator[Run]:
    """The behaviour policy, the optimum and the peers' saved policies, but for the `known` learners."""
    task = TASKS[name]
    if "behaviour" not in known:
        yield {"learner": "behaviour", "score": load(name, seed)[1]}
    if task.best and "optimum" not in known:
        yield {"learner": "optimum", "score": task.score(task.best())}
    for path in sorted(CACHE.glob(f"{name}-{seed}-*.json")):
        if (run := json.loads(path.read_text()))["learner"] not in known:
            yield run | {"score": task.score(_saved_policy(path))}


def _saved_policy(path: Path) -> Policy:
    if path.with_suffix(".npy").exists():
        return lambda _: np.load(path.with_suffix(".npy"))
    network = th.jit.load(path.with_suffix(".pt"))
    return lambda observations: network(th.tensor(observations, dtype=th.float32)).detach().numpy()


def read_runs(path: Path) -> list[Run]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def tables(runs: list[Run]) -> list[str]:
    """VAC's scores, then those beside d3rlpy's and beside EconML's."""

    def select(name: str, learner: str, updates: int | None = None) -> list[Run]:
        found = [run for run in runs if (run["log"], run["learner"]) == (name, learner)]
        return sorted((r for r in found if r.get("updates") in (None, updates)), key=lambda run: run["seed"])

    def median(name: str, learner: str) -> str:
        scores = [run["score"] for run in select(name, learner)]
        return show(statistics.median(scores)) if scores else ""

    def each_seed(name: str, learner: str, updates: int) -> str:
        if not (found := select(name, learner, updates)):
            return ""
        seconds = statistics.median(run["seconds"] for run in found)
        return f"{', '.join(show(run['score']) for run in found)} ({seconds:.0f} s)"

    def table(references: tuple[str, ...], peers: tuple[str, ...], updates: int) -> str:
        names = [
            name for name in TASKS if any(select(name, learner, updates) for learner in peers or ["VAC"])
        ]
        peers = tuple(peer for peer in peers if any(select(name, peer, updates) for name in names))
        rows = [["Log", *map(str.capitalize, references), "VAC", *(peers or ["Ten times the budget"])]]
        for name in names:
            scores = [each_seed(name, learner, updates) for learner in ("VAC", *peers)]
            scores += [] if peers else [each_seed(name, "VAC", LONGER)]
            rows.append([name, *(median(name, reference) for reference in references), *scores])
        lines = ["| " + " | ".join(row) + " |" for row in rows]
        return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])

    return [
        table(("behaviour", "optimum"), (), UPDATES),
        table((), D3RLPY, PEER_UPDATES),
        table(("optimum",), ECONML, UPDATES),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--longer", action="store_true", help="give every seed ten times the budget too")
    one_of = parser.add_mutually_exclusive_group()
    one_of.add_argument("--set", type=ast.literal_eval, default={}, help="VAC's arguments, as a Python dict")
    one_of.add_argument("--record", type=Path, help="a file of runs, to which the missing ones are added")
    args = parser.parse_args()
    th.set_num_threads(1)
    runs = read_runs(args.record) if args.record and args.record.exists() else []

    def add(run: Run) -> None:
        runs.append({"log": name, "seed": seed} | run | {"score": round(run["score"], 4)})
        if args.record:
            with args.record.open("a", encoding="utf-8") as file:
                file.write(json.dumps(runs[-1]) + "\n")

    def done() -> list[Run]:
        return [run for run in runs if (run["log"], run["seed"]) == (name, seed)]

    for name in args.only:
        for seed in args.seeds or published_seeds(name):
            for run in other_runs(name, seed, {run["learner"] for run in done()}):
                add(run)
            wanted = {UPDATES, *[LONGER] * (args.longer or seed % 100 == 0)} | {
                run["updates"] for run in done() if run["learner"] in D3RLPY
            }
            for updates in sorted(wanted - {run["updates"] for run in done() if run["learner"] == "VAC"}):
                add(run_vac(name, seed, updates, args.set))
    print("\n\n".join(tables(runs)))


if __name__ == "__main__":
    main()
