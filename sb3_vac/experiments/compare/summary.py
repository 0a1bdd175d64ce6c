"""The statistics of a comparison. The seed is the unit: episodes are averaged within a run first."""

from dataclasses import dataclass, field

import numpy as np

from sb3_vac.experiments.compare.records import Result, Run
from sb3_vac.experiments.compare.statistics import estimate
from sb3_vac.experiments.compare.task import Task
from sb3_vac.experiments.compare.variants import Variant
from sb3_vac.experiments.compare.worker import Failure

CLOCK_NAMES = {"wall": "wall-clock seconds", "cpu": "CPU seconds"}


@dataclass
class Entrant:
    """A variant, its runs, and what became of them by seed."""

    variant: Variant
    runs: list[Run]
    results: dict[int, Result] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)

    def curves(self, column: str) -> np.ndarray:
        """One row a finished seed."""
        return np.array([self.results[seed]["curve"][column] for seed in sorted(self.results)], dtype=float)

    @property
    def final_returns(self) -> list[float]:
        """Of each finished seed."""
        return [float(np.mean(self.results[seed]["final_returns"])) for seed in sorted(self.results)]

    def has(self, column: str) -> bool:
        return bool(self.results) and all(column in result["curve"] for result in self.results.values())

    def code_of(self, run: Run) -> str | None:
        """The fingerprint of the code that made the run's result, or that will make it."""
        return self.results.get(run.seed, {}).get("settings", run.settings).get("code_fingerprint")

    def status(self, seed: int) -> str:
        return "finished" if seed in self.results else "failed" if seed in self.failures else "not run"


@dataclass
class Comparison:
    task: Task
    entrants: list[Entrant]
    threshold: float | None
    clock: str
    command: str

    @property
    def shared(self) -> Run:
        """Any one run, for the settings that all have in common."""
        return self.entrants[0].runs[0]

    @property
    def finished(self) -> list[Entrant]:
        return [entrant for entrant in self.entrants if entrant.results]

    @property
    def has_gap(self) -> bool:
        return any(entrant.has("value_gap") for entrant in self.entrants)


def untrained_points(result: Result) -> int:
    """How many points at the start of the curve show a policy that has had no update yet."""
    if "untrained_points" in result:
        return result["untrained_points"]
    # Format 1 did not record it.
    warm_up = result.get("settings", {}).get("hyperparams", {}).get("learning_starts", 0)
    return sum(step <= warm_up for step in result["curve"]["steps"])


def passes_untrained(result: Result, threshold: float | None) -> bool:
    returns = result["curve"]["return"][: untrained_points(result)]
    return threshold is not None and any(value >= threshold for value in returns)


def run_scores(result: Result, threshold: float | None) -> dict[str, float]:
    """One run's figures. A threshold that is never reached takes infinitely long."""
    curve = result["curve"]
    scores = {"final_return": float(np.mean(result["final_returns"]))}
    if "final_lengths" in result:
        scores["episode_length"] = float(np.mean(result["final_lengths"]))
    scores |= {
        name: curve[name][-1] for name in ("value_gap", "wall_seconds", "cpu_seconds") if name in curve
    }
    if threshold is not None:
        trained = range(untrained_points(result), len(curve["return"]))  # a lucky start earns nothing
        first = next((i for i in trained if curve["return"][i] >= threshold), None)
        for name in ("steps", "wall_seconds", "cpu_seconds"):
            scores[f"{name}_to_threshold"] = np.inf if first is None else curve[name][first]
    return scores


def summarise(entrant: Entrant, threshold: float | None) -> dict[str, object]:
    """One row of the table: interquartile means of the scores, and medians of the costs."""
    row: dict[str, object] = {"variant": entrant.variant.label, "seeds": len(entrant.runs)}
    row["finished"] = len(entrant.results)
    scores = [run_scores(entrant.results[seed], threshold) for seed in sorted(entrant.results)]
    for name in scores[0] if scores else ():
        values = [score[name] for score in scores if name in score]
        if name in ("final_return", "value_gap"):
            row[name], row[f"{name}_low"], row[f"{name}_high"] = map(float, estimate(values))
            continue
        if name == "steps_to_threshold":
            row["reached_threshold"] = int(np.isfinite(values).sum())
        if name.endswith("_to_threshold"):
            values += [np.inf] * len(entrant.failures)
        # Over all seeds: leaving out those that never got there would flatter an unreliable algorithm.
        row[name] = float(np.median(values))
    return row
