"""A comparison over several envs: scores on one scale, from random play to a named reference."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from sb3_vac.experiments.compare import statistics
from sb3_vac.experiments.compare.records import CompareError
from sb3_vac.experiments.compare.sheets import Sheet
from sb3_vac.experiments.compare.statistics import Interval
from sb3_vac.experiments.compare.summary import Comparison
from sb3_vac.tables import read_table

_RANDOM_EPISODES = 50


class Scale(NamedTuple):
    """The returns that score 0 and 1 on one env."""

    random: float
    reference: float
    source: str  # of the reference, in words


def read_references(path: Path, envs: Sequence[str]) -> dict[str, float]:
    """From a table with the columns `env` and `reference`."""
    try:
        table = read_table(path, names=["env", "reference"], text=["env"])
        codes, labels = table.labels(table.require("env"))
        returns = table.numbers(table.require("reference")).tolist()
    except ValueError as error:
        raise CompareError(f"--references: {error}") from None
    pairs = [(str(labels[code]).casefold(), value) for code, value in zip(codes, returns, strict=True)]
    if len(dict(pairs)) != len(set(pairs)):
        raise CompareError(f"{path} gives one env two references. Keep one.")
    if not (found := {env: dict(pairs)[env.casefold()] for env in envs if env.casefold() in dict(pairs)}):
        raise CompareError(f"{path} names none of the envs {', '.join(envs)}. Check its `env` column.")
    return found


def random_return(comparison: Comparison) -> float:
    """The mean return of uniformly random actions, among those that the env's masks allow."""
    run, total = comparison.shared, 0.0
    with closing(gym.make(run.env, **run.env_kwargs)) as env:
        space = env.action_space
        space.seed(0)
        for episode in range(_RANDOM_EPISODES):
            env.reset(seed=episode)
            for _ in range(run.eval_max_steps):
                _, reward, terminated, truncated, _ = env.step(_random_action(env, comparison.task.masked))
                total += float(reward)
                if terminated or truncated:
                    break
    return total / _RANDOM_EPISODES


def _random_action(env: gym.Env, masked: bool) -> object:
    if not masked:
        return env.action_space.sample()
    from sb3_vac.inputs.spaces.actions import flat_mask, nest_actions
    from sb3_vac.policies.composite import make_action_head

    head, space = make_action_head(env.action_space), env.action_space
    masks = head.check_masks(flat_mask(env.get_wrapper_attr("action_masks")(), space), 1)
    return nest_actions(head.to_env(head.uniform(1, space.np_random, masks)), space)[0]


def scale_of(comparison: Comparison, given: float | None) -> Scale:
    random = random_return(comparison)
    if given is not None:
        if given <= random:
            raise CompareError(
                f"{comparison.task.env}'s reference {given:g} is no better than random play, {random:.4g}."
            )
        return Scale(random, given, "your file")
    if comparison.threshold is not None and comparison.threshold > random:
        return Scale(random, comparison.threshold, "the env's threshold")
    best = max((max(entrant.final_returns) for entrant in comparison.finished), default=random)
    if best > random:
        return Scale(random, best, "the best run")
    return Scale(random, random + max(abs(random), 1), "no run beat random play, so its own size above it")


@dataclass
class Aggregate:
    """The comparisons of the same variants on several envs."""

    comparisons: list[Comparison]
    scales: list[Scale]

    @property
    def scores(self) -> dict[str, statistics.Suite]:
        """Of each variant that has a run on every env. A run that failed scores as random play does."""
        suites: dict[str, list[np.ndarray]] = {}
        for comparison, (random, reference, _) in zip(self.comparisons, self.scales, strict=True):
            for entrant in comparison.entrants:
                returns = np.array([*entrant.final_returns, *[random] * len(entrant.failures)])
                suites.setdefault(entrant.variant.label, []).append((returns - random) / (reference - random))
        return {label: suite for label, suite in suites.items() if all(map(len, suite))}

    def verdict(self) -> str:
        return statistics.verdict(self.scores, f"score over {len(self.comparisons)} envs")

    def score_table(self) -> Sheet:
        header = ["Variant", "Score", *(comparison.task.env for comparison in self.comparisons)]
        rows = [
            [
                label,
                _with_ends(statistics.aggregate(suite)),
                *(f"{statistics.estimate(each).value:.2f}" for each in suite),
            ]
            for label, suite in self.scores.items()
        ]
        return [header, *rows]

    def improvement_table(self) -> Sheet:
        scores = self.scores
        rows = [
            [
                f"{first} over {second}",
                _with_ends(statistics.probability_of_improvement(scores[first], scores[second])),
            ]
            for first, second in combinations(scores, 2)
        ]
        return [["Pair", "Probability of improvement"], *rows]

    def reference_table(self) -> Sheet:
        rows = [
            [comparison.task.env, f"{scale.random:.4g}", f"{scale.reference:.4g}", scale.source]
            for comparison, scale in zip(self.comparisons, self.scales, strict=True)
        ]
        return [["Env", "Random play", "Reference", "The reference is"], *rows]

    def rows(self) -> list[dict[str, object]]:
        """For `aggregate.csv`."""
        return [
            dict(
                zip(
                    ("variant", "score", "score_low", "score_high"),
                    (label, *map(float, statistics.aggregate(suite))),
                    strict=True,
                )
            )
            for label, suite in self.scores.items()
        ]


def _with_ends(found: Interval) -> str:
    return f"{found.value:.2f} [{found.low:.2f}, {found.high:.2f}]"
