"""The command line and the table of a small study: tasks, and ways to learn each."""

import argparse
import ast
import json
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm

from benchmarks.scoring import mean_return
from sb3_vac import VAC


class Entry(NamedTuple):
    """One way to learn a task."""

    env: Callable[[], gym.Env]
    steps: int
    settings: Mapping[str, Any] = {}
    build: Callable[..., BaseAlgorithm] = lambda env, **settings: VAC("MlpPolicy", env(), **settings)
    episodes: int = 100


Study = Mapping[str, Mapping[str, Entry]]


def run(entry: Entry, seed: int, overrides: Mapping[str, Any]) -> dict[str, float]:
    start = time.process_time()
    model = entry.build(entry.env, seed=seed, device="cpu", **{**entry.settings, **overrides})
    model.learn(entry.steps)
    seconds = time.process_time() - start
    return {"score": round(mean_return(entry.env, entry.episodes)(model), 3), "seconds": round(seconds, 1)}


def table(study: Study, records: list[dict[str, Any]]) -> list[str]:
    """The lines of a Markdown table."""
    rows = ["| Task | Variant | Steps | Median return | Each seed | CPU seconds |", "| --- " * 6 + "|"]
    for task, variants in study.items():
        for variant, entry in variants.items():
            if runs := [each for each in records if (each["task"], each["variant"]) == (task, variant)]:
                scores = [each["score"] for each in sorted(runs, key=lambda each: each["seed"])]
                seconds = statistics.median(each["seconds"] for each in runs)
                show = "{:.4g}".format
                summary = show(statistics.median(scores)), ", ".join(map(show, scores)), f"{seconds:.0f}"
                rows.append("| " + " | ".join([task, variant, f"{entry.steps // 1000}k", *summary]) + " |")
    return rows


def read(path: Path | None) -> list[dict[str, Any]]:
    return list(map(json.loads, path.read_text("utf-8").splitlines())) if path and path.exists() else []


def main(description: str | None, study: Study) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(study), default=[], help="the tasks to run")
    parser.add_argument("--variants", nargs="+", help="(default: all)")
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(400, 403)))
    parser.add_argument("--set", type=ast.literal_eval, default={}, help="more settings, as a Python dict")
    parser.add_argument("--record", type=Path, help="a file of runs to add to; those in it are not run again")
    args = parser.parse_args()
    if args.record and args.set:
        parser.error("--record keeps the variants as they are named. Leave --set out.")
    th.set_num_threads(1)
    records = read(args.record)
    done = {(each["task"], each["variant"], each["seed"]) for each in records}
    for task in args.only:
        for variant, entry in study[task].items():
            for seed in args.seeds if variant in (args.variants or [variant]) else ():
                if (task, variant, seed) not in done:
                    records.append(
                        {"task": task, "variant": variant, "seed": seed} | run(entry, seed, args.set)
                    )
                    if args.record:
                        with args.record.open("a", encoding="utf-8") as file:
                            print(json.dumps(records[-1]), file=file)
    print(*table(study, records), sep="\n")
