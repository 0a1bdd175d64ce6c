"""A policy's actions beside the logged ones, and beside the best single action for everyone."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import Categories
from sb3_vac.inputs.text import Label
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.schema import choice_names, only_amounts, variables_of
from sb3_vac.offline.data.summary import action_names
from sb3_vac.offline.models.policies import Decisions, as_policy
from sb3_vac.offline.ope.evaluator import Evaluator
from sb3_vac.offline.ope.scores import Estimate, Scores
from sb3_vac.offline.report.wording import is_single_step

if TYPE_CHECKING:
    from sb3_vac.vac import VAC

BOX_TOLERANCE = 0.1
"""Two Box actions agree if no entry differs by more than this share of its range."""
_MOST_ENTRIES = 6  # of an action that is put in words

# How many are judged. Single decisions share one fitted model; longer episodes need one for each action.
_MOST_SINGLE, _MOST_SEQUENTIAL = 40, 8


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def commonest(actions: np.ndarray, most: int) -> np.ndarray:
    """The distinct rows of `actions`, the commonest first."""
    distinct, counts = np.unique(actions, axis=0, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")[:most]]


class Departures:
    """The action of a model, or of any other policy, in each row of a log."""

    def __init__(self, model: "VAC", log: Log) -> None:
        self.model, self.log, self.names = model, log, action_names(log)
        space: Any = log.action_space
        self.actions = as_policy(model).decide(log).actions
        self.is_box = isinstance(space, spaces.Box)
        self.tolerance = BOX_TOLERANCE * (space.high - space.low).ravel() if self.is_box else 0
        self.tolerance = np.where(getattr(space, "is_choice", False), 0.5, self.tolerance)
        self.departs = ~self.agree(log.actions)
        self._first = np.broadcast_to(np.ravel(getattr(space, "start", 0)), len(self.names))
        self.labels: list[list[Label]] = [[] for _ in self.names]  # none for a continuous entry
        if not only_amounts(space):
            self.labels = choice_names(variables_of(log.schema, "actions"), space)

    def agree(self, actions: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Whether the policy takes `actions`: one action, or one for each of `rows`."""
        chosen = self.actions[rows]
        return (np.abs(chosen - actions) <= self.tolerance if self.is_box else chosen == actions).all(axis=1)

    def describe(self, action: np.ndarray) -> str:
        """One action in the log's own words."""
        words = [
            shortened(str(self.labels[i][int(entry) - self._first[i]]), 80)
            if self.labels[i]
            else f"{entry:.3g}"
            for i, entry in enumerate(action[:_MOST_ENTRIES])
        ]
        if len(action) == 1 and not self.is_box and not words[0].lstrip("-").replace(".", "").isdigit():
            return words[0]
        named = ", ".join(f"{name} {word}" for name, word in zip(self.names, words, strict=False))
        return named + ", …" * (len(action) > _MOST_ENTRIES)


class Fixed(NamedTuple):
    name: str
    estimate: Estimate
    """Of always taking the action."""
    policy: Estimate
    """Of the new policy, with the action as its baseline."""
    is_policy: bool
    """Whether the new policy takes it in every row."""


def judge_fixed_actions(evaluator: Evaluator, chosen: Departures, scores: Scores) -> list[Fixed]:
    """The policy's favourite action and the log's commonest, if they are always allowed. The best first.

    :param scores: the evaluator's, of the policy
    """
    if chosen.is_box:
        return []
    log, found = chosen.log, []
    most = _MOST_SINGLE if is_single_step(log) else _MOST_SEQUENTIAL
    candidates = np.concatenate([commonest(chosen.actions, 1), commonest(log.actions, len(log))])
    if log.action_masks is not None and log.action_space is not None:
        always = np.ravel(log.action_masks.all(axis=0))
        candidates = candidates[always[Categories(log.action_space).columns(candidates)].all(axis=1)]
    for action in list(dict.fromkeys(map(tuple, candidates[: most + 1].tolist())))[:most]:
        actions = np.tile(action, (len(log), 1))
        is_policy = bool(chosen.agree(actions).all())
        scored = scores if is_policy else evaluator.scores(Decisions(actions, actions))
        name = chosen.describe(actions[0])
        found.append(Fixed(name, evaluator.estimate(scored), evaluator.estimate(scores, scored), is_policy))
    return sorted(found, key=lambda fixed: (not fixed.estimate.reliable, -fixed.estimate.value))


def fixed_verdict(actions: list[Fixed]) -> str:
    """How the policy compares with them, by the paired intervals. Empty if there is nothing to say."""
    if same := next((fixed for fixed in actions if fixed.is_policy), None):
        return f"It makes the same choice in every case: {same.name!r}."
    judged = [fixed for fixed in actions if fixed.policy.reliable]
    if not judged:
        return ""
    if unbeaten := next((fixed for fixed in judged if fixed.policy.gain_low <= 0), None):
        if unbeaten.policy.gain_high < 0:
            return f"Always choosing {unbeaten.name!r} looks better than the new policy."
        return f"The log does not show that it beats always choosing {unbeaten.name!r}."
    if len(judged) == 1:
        return f"It beats always choosing {judged[0].name!r}, the only fixed action that was judged."
    return f"It beats each of the {len(judged)} fixed actions that were judged."
