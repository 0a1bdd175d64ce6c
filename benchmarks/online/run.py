"""What VAC's defaults reach, and variants of them: the final deterministic policy. Prints Markdown rows."""

import argparse
import ast
import json
import resource
import statistics
import time
from pathlib import Path
from typing import Any

import torch as th
from stable_baselines3.common.callbacks import BaseCallback

from benchmarks.online.tasks import TASKS, Task
from benchmarks.online.variants import VARIANTS
from benchmarks.scoring import show


class Evaluations(BaseCallback):
    """Scores the policy at the start and at even intervals, and keeps the time that this takes."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, self.scores, self.mebibytes, self.seconds = task, [], [], 0.0

    def look(self) -> None:
        start = time.process_time()
        self.scores.append(round(float(self.task.score(self.model)), 4))
        self.mebibytes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
        self.seconds += time.process_time() - start

    _on_training_start = _on_training_end = look

    def _on_step(self) -> bool:
        done = len(self.scores)
        if done < self.task.looks and self.num_timesteps >= done * self.task.steps / self.task.looks:
            self.look()
        return True


def run(task: Task, variant: str, seed: int, overrides: dict[str, Any]) -> dict[str, Any]:
    settings = {"policy": "MlpPolicy", "device": "cpu", "seed": seed} | task.settings | overrides
    start, looks = time.process_time(), Evaluations(task)
    model = VARIANTS[variant](task.env, settings).learn(task.steps, looks)
    record = {"scores": looks.scores, "seconds": round(time.process_time() - start - looks.seconds, 1)}
    if task.spread and hasattr(model, "q_values"):
        record["spread"] = round(float(task.spread(model)), 3)
    return record | ({"mebibytes": looks.mebibytes} if task.steps >= 10**6 else {})


def kept(scores: list[float], sign: int) -> bool:
    """Whether the last score is within a tenth of the climb from the best."""
    best = max(sign * score for score in scores)
    return best - sign * scores[-1] <= 0.1 * (best - sign * scores[0])


def row(name: str, variant: str, records: list[dict[str, Any]]) -> str:
    finals = [record["scores"][-1] for record in records]
    cells = [
        name,
        variant,
        f"{TASKS[name].steps:,}",
        show(statistics.median(finals)),
        ", ".join(map(show, finals)),
    ]
    cells.append(f"{sum(kept(record['scores'], TASKS[name].sign) for record in records)}/{len(records)}")
    cells.append(f"{statistics.median(record['seconds'] for record in records):.0f}")
    cells.append(", ".join(f"{record['spread']:.2f}" for record in records if "spread" in record))
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), help="default: all that the record holds")
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=["defaults"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(400, 405)))
    parser.add_argument("--set", type=ast.literal_eval, default={}, help="VAC's arguments, as a Python dict")
    parser.add_argument(
        "--record", type=Path, help="a file of runs, one a line; those in it are not run again"
    )
    args = parser.parse_args()
    if args.set and args.record:
        parser.error("a record holds named variants only: leave out --set or --record")
    th.set_num_threads(1)
    lines = args.record.read_text().splitlines() if args.record and args.record.exists() else []
    done = {(run["task"], run["variant"], run["seed"]): run for run in map(json.loads, lines)}
    wanted = [
        (name, variant, seed)
        for name in args.only or TASKS
        for variant in args.variants
        for seed in args.seeds
    ]
    if done and not args.only:
        wanted = sorted(
            done, key=lambda key: (list(VARIANTS).index(key[1]), list(TASKS).index(key[0]), key[2])
        )

    print(
        "| Task | Variant | Steps | Median | Each seed | Kept | CPU seconds | Q's spread |\n"
        + "|---" * 8
        + "|"
    )
    for name, variant in dict.fromkeys(key[:2] for key in wanted):
        keys = [key for key in wanted if key[:2] == (name, variant)]
        for key in (key for key in keys if key not in done):
            done[key] = {"task": name, "variant": variant, "seed": key[2]} | run(
                TASKS[name], variant, key[2], args.set
            )
            if args.record:
                with args.record.open("a") as file:
                    file.write(json.dumps(done[key]) + "\n")
        print(row(name, variant, [done[key] for key in keys]), flush=True)


if __name__ == "__main__":
    main()
