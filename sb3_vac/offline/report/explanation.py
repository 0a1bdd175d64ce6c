"""A small decision tree that imitates a policy, and how often the two agree."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.schema import Variable, choice_names, decode, variables_of
from sb3_vac.offline.report.departures import Departures, commonest

if TYPE_CHECKING:
    from sklearn.tree import BaseDecisionTree

_MOST_ROWS = 20_000  # to fit on
_MOST_LEAVES = 8
_MOST_LABELS = 30  # of one column, or of the actions; a rarer one cannot explain much
_MOST_COLUMNS = 200  # of an array; more are an image
_LEAST_SHARE = 0.01  # of the rows, that a leaf must hold and that a split must put right

_Columns = list[tuple[Variable, np.ndarray]]


class Leaf(NamedTuple):
    action: str
    rows: int
    """Of those that were checked."""
    agreeing: int


Branches = list[tuple[str, "Leaf | Branches"]]
"""Each condition, and what follows from it."""


class Explanation(NamedTuple):
    tree: Leaf | Branches
    agreement: float


def explain(log: Log, checked: Departures) -> Explanation | None:
    """Fit a tree to the policy's actions in `log`, and check it on `checked`. None for images."""
    if len(log) > _MOST_ROWS:
        log = log.take(np.sort(np.random.default_rng(0).choice(len(log), _MOST_ROWS, replace=False)))
    if not (columns := _columns(log)):
        return None
    root = _Grower(columns, Departures(checked.model, log)).grow()
    tree, agreeing = _check(root, _columns(checked.log), checked, np.arange(len(checked.log)))
    return Explanation(tree, agreeing / len(checked.log))


def _observed(log: Log) -> _Columns:
    """Each observation column and its values, NaN where blank. Images have none."""
    variables, space = variables_of(log.schema, "observations"), log.observation_space
    assert space is not None
    if variables and not any(variable.nested for variable in variables):
        return list(zip(variables, decode(log.observations, variables, space, blanks=True), strict=True))
    parts = log.observations if isinstance(log.observations, dict) else {"observation": log.observations}
    return [
        (Variable(key if part[0].size == 1 else f"{key} {i}"), values)
        for key, part in parts.items()
        if part[0].size <= _MOST_COLUMNS
        for i, values in enumerate(part.reshape(len(part), -1).T)
    ]


def _columns(log: Log) -> _Columns:
    """What the policy goes by: each observation column with its values, and which actions are allowed."""
    columns = _observed(log)
    if columns and log.action_masks is not None and log.action_masks.shape[1] <= _MOST_LABELS:
        choices = choice_names(variables_of(log.schema, "actions"), log.action_space)
        for label, allowed in zip(chain(*choices), log.action_masks.T, strict=True):
            columns.append((Variable(f"the action {label}", ["not allowed", "allowed"]), allowed.astype(int)))
    return columns


@dataclass(frozen=True)
class _Test:
    """Whether a column has the label numbered `bound`, or else whether its number is at most `bound`."""

    column: int
    bound: float
    blanks_pass: bool | None = None  # None if the column has no blanks

    def passes(self, columns: _Columns, rows: np.ndarray) -> np.ndarray:
        variable, values = columns[self.column][0], columns[self.column][1][rows]
        if variable.labels:
            return values == self.bound
        return np.where(np.isnan(values), bool(self.blanks_pass), values <= self.bound)

    def conditions(self, columns: _Columns) -> tuple[str, str]:
        variable, values = columns[self.column]
        name, labels = variable.name, variable.labels
        if labels:
            code = int(self.bound)
            other = labels[1 - code] if len(labels) == 2 else f"not {labels[code]}"
            return f"{name} is {labels[code]}", f"{name} is {other}"
        if math.isinf(self.bound):
            return f"{name} is given", f"{name} is blank"
        if self.bound == 0 and np.isin(values, (0, 1)).all():
            return f"{name} is 0", f"{name} is 1"
        low, high = (", or blank" * (self.blanks_pass is side) for side in (True, False))
        return f"{name} is at most {self.bound:.10g}{low}", f"{name} is over {self.bound:.10g}{high}"


class _Node(NamedTuple):
    action: np.ndarray
    errors: float  # in the rows that it was fitted on
    split: "tuple[_Test, _Node, _Node] | None" = None


class _Grower:
    """Reads scikit-learn's tree as tests with round numbers, and drops the splits that change little."""

    def __init__(self, columns: _Columns, chosen: Departures) -> None:
        self.columns, self.chosen, self.rows = columns, chosen, np.arange(len(chosen.log))
        self.least = max(_LEAST_SHARE * len(self.rows), 1)
        # The tree's inputs: each column of numbers, and for each common label whether a row has it.
        self.inputs: list[tuple[int, int | None]] = []
        for column, (variable, values) in enumerate(columns):
            codes = commonest(values[:, None], _MOST_LABELS)[:, 0].tolist() if variable.labels else [None]
            self.inputs += [(column, code) for code in codes]
        if chosen.is_box:
            centred = (chosen.actions - chosen.actions.mean(axis=0)) / np.maximum(chosen.tolerance, 1e-30)
            self.targets = centred / max(np.sqrt(np.square(centred).sum(axis=1).mean()), 1)
        else:  # the tree keeps a count for each class, so the rare actions become one
            self.targets = np.full(len(self.rows), -1)
            for rank, action in enumerate(commonest(chosen.actions, _MOST_LABELS)):
                self.targets[chosen.agree(action)] = rank

    def grow(self) -> _Node:
        from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

        inputs = np.empty((len(self.rows), len(self.inputs)), np.float32, order="F")
        for i, (column, code) in enumerate(self.inputs):
            inputs[:, i] = self.columns[column][1] if code is None else self.columns[column][1] == code
        kind = DecisionTreeRegressor if self.chosen.is_box else DecisionTreeClassifier
        tree = kind(max_leaf_nodes=_MOST_LEAVES, min_samples_leaf=int(self.least), random_state=0)
        return self._read(tree.fit(inputs, self.targets), 0, self.rows)

    def _read(self, fitted: "BaseDecisionTree", index: int, rows: np.ndarray) -> _Node:
        tree, leaf = fitted.tree_, self._leaf(rows)
        children = [tree.children_left[index], tree.children_right[index]]
        if children[0] < 0 or self.chosen.agree(leaf.action, rows).all():
            return leaf
        column, code = self.inputs[tree.feature[index]]
        if code is None:
            values = self.columns[column][1][rows]
            blanks_pass = bool(tree.missing_go_to_left[index]) if np.isnan(values).any() else None
            test = _Test(column, _rounded(tree.threshold[index], values[~np.isnan(values)]), blanks_pass)
        else:
            test, children = _Test(column, code), children[::-1]
        passes = test.passes(self.columns, rows)
        if passes.all() or not passes.any():
            return leaf
        first, second = (
            self._read(fitted, children[0], rows[passes]),
            self._read(fitted, children[1], rows[~passes]),
        )
        errors = first.errors + second.errors
        return (
            leaf if leaf.errors - errors < self.least else _Node(leaf.action, errors, (test, first, second))
        )

    def _leaf(self, rows: np.ndarray) -> _Node:
        actions = self.chosen.actions[rows]
        if self.chosen.is_box:
            is_choice = [bool(labels) for labels in self.chosen.labels]
            if any(is_choice):  # the commonest choice, and the mean of the continuous entries beside it
                actions = actions[(actions[:, is_choice] == commonest(actions[:, is_choice], 1)).all(axis=1)]
            return _Node(actions.mean(axis=0), float(self.targets[rows].var(axis=0).sum() * len(rows)))
        action = commonest(actions, 1)[0]
        return _Node(action, float((actions != action).any(axis=1).sum()))


def _rounded(threshold: float, values: np.ndarray) -> float:
    """The shortest number that moves at most one value in 200 to the other side."""
    if math.isinf(threshold) or len(values) == 0:
        return math.inf
    below = values <= threshold
    if (values == np.rint(values)).all():
        return math.floor(threshold)
    first = -math.floor(math.log10(abs(threshold) or 1))
    for places in range(first, first + 8):
        if np.mean((values <= (bound := round(float(threshold), places))) != below) <= 0.005:
            return bound + 0.0
    return threshold


def _check(
    node: _Node, columns: _Columns, checked: Departures, rows: np.ndarray
) -> tuple[Leaf | Branches, int]:
    """The tree in words, and in how many of `rows` it takes the policy's action."""
    if node.split is None:
        agreeing = int(checked.agree(node.action, rows).sum())
        return Leaf(checked.describe(node.action), len(rows), agreeing), agreeing
    test, *children = node.split
    passes = test.passes(columns, rows)
    found = [
        _check(child, columns, checked, rows[side])
        for child, side in zip(children, (passes, ~passes), strict=True)
    ]
    trees, counts = zip(*found, strict=True)
    return list(zip(test.conditions(columns), trees, strict=True)), sum(counts)
