"""A model's files: the `.npz` layout, and a table with one row for each transition."""

import os
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np
from scipy import sparse

from sb3_vac.finite.checks import SUM_TOLERANCE
from sb3_vac.finite.linear import Matrix
from sb3_vac.inputs.limits import read_npz
from sb3_vac.saving.atomic import replacing
from sb3_vac.tables import Table, is_table_file, read_table
from sb3_vac.tables.cells import Label

FORMAT_VERSION = 1
_CSR = ("data", "indices", "indptr")
_OPTIONAL = ("gamma", "termination", "initial_distribution", "action_masks")

_STATE = ("state", "s", "from_state", "from", "current_state")
_ACTION = ("action", "a")
_NEXT = ("next_state", "nextstate", "next", "to_state", "to", "s'", "s_next", "next_s", "new_state")
_PROBABILITY = ("probability", "prob", "p", "transition_probability")
_REWARD = ("reward", "r", "rewards")
_ENDS = ("terminated", "terminal", "done")
_BYTES_A_PAIR = 64  # what the solvers keep for each state and action, available or not


def write_model(path: str | os.PathLike[str], transitions: Matrix, **arrays: Any) -> None:
    """Write the arguments of `FiniteMDP`."""
    if isinstance(transitions, np.ndarray):
        arrays["transitions"] = transitions.reshape(*arrays["rewards"].shape, -1)
    else:
        arrays.update({name: getattr(transitions, name) for name in _CSR})
    write_npz(path, **arrays)


def write_npz(path: str | os.PathLike[str], **arrays: Any) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def is_table(path: str | os.PathLike[str]) -> bool:
    """`write_model` takes any name, so an archive called x.csv is no table."""
    return is_table_file(path) and (Path(path).suffix.lower().startswith(".xls") or not is_zipfile(path))


def read_model(path: str | os.PathLike[str], gamma: float | None, max_bytes: int) -> dict[str, Any]:
    """The arguments of `FiniteMDP` that a file holds."""
    arrays: dict[str, Any] = read_npz(path, max_bytes)
    version = arrays.pop("format_version", np.array(FORMAT_VERSION)).tolist()
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade sb3-vac."
        )
    if set(arrays) - set(_OPTIONAL) not in ({"rewards", "transitions"}, {"rewards", *_CSR}):
        raise ValueError(
            f"{path} holds the arrays {sorted(arrays)}. A model has 'rewards' and either 'transitions' or a "
            f"CSR matrix's {list(_CSR)}; it may also have {list(_OPTIONAL)}, and nothing else."
        )
    if gamma is not None:
        arrays["gamma"] = gamma
    elif "gamma" not in arrays:
        raise ValueError(f"{path} holds no 'gamma', so pass one (--gamma on the command line)")
    elif arrays["gamma"].size == 1:
        arrays["gamma"] = arrays["gamma"].item()

    if "transitions" not in arrays:
        data, indices, indptr = (arrays.pop(name) for name in _CSR)
        rewards = arrays["rewards"]
        try:
            if rewards.ndim != 2 or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
                raise ValueError("'rewards' must be (states, actions), and 'indices' and 'indptr' integers")
            arrays["transitions"] = sparse.csr_array((data, indices, indptr), (rewards.size, len(rewards)))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{path} does not hold an (S·A, S) CSR matrix for rewards of shape {rewards.shape}: {error}"
            ) from None
    return arrays


def read_transitions(
    source: Any, max_bytes: int, **options: Any
) -> tuple[dict[str, Any], list, list, list[str]]:
    """The arguments of `FiniteMDP` but for gamma, the states' and actions' labels, and the reader's notes."""
    labelled = (*_STATE, *_ACTION, *_NEXT)
    names = (*labelled, *_PROBABILITY, *_REWARD, *_ENDS)
    table = read_table(source, names=names, text=labelled, max_bytes=max_bytes, **options)
    columns = [table.require(*each) for each in (_STATE, _ACTION, _NEXT, _PROBABILITY, _REWARD)]
    state, action, successor, probability, reward = columns
    ending = table.find(*_ENDS)
    if unused := [name for name in table.columns if name not in (*columns, ending)]:
        table.notes.append(f"Columns not used: {', '.join(f'`{name:.60}`' for name in unused[:20])}.")

    rewards = table.numbers(reward, finite=False)
    table.refuse(reward, rewards == np.inf, "is not finite; -inf alone has a meaning, an unavailable action")
    chances = table.numbers(probability)
    table.refuse(probability, (chances < 0) | (chances > 1 + SUM_TOLERANCE), "is not between 0 and 1")
    ends = table.flags(ending) if ending else np.zeros(len(table), dtype=bool)
    origins, states = table.labels(state)
    choices, actions = table.labels(action)
    shape = (len(states), len(actions))
    if shape[0] * shape[1] * _BYTES_A_PAIR > max_bytes:
        raise ValueError(
            f"{table.name} has {shape[0]:,} states and {shape[1]:,} different actions, which need more than "
            f"the limit of {max_bytes:,} bytes. Reuse the actions' names across states, or raise max_bytes."
        )
    pairs = origins * shape[1] + choices

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(pairs, weights, shape[0] * shape[1])

    forbidden = np.isinf(rewards)
    available = (total(np.ones(len(table))) > 0) & (total(forbidden.astype(float)) == 0)
    stuck = ~available.reshape(shape).any(axis=1)
    table.refuse(state, stuck[origins], "has no available action: each of its actions has a reward of -inf")
    sums = total(chances)
    if (off := (available & (abs(sums - 1) > SUM_TOLERANCE))[pairs]).any():
        row = int(off.argmax())
        pair = f"state {states[origins[row]]!r:.80}, action {actions[choices[row]]!r:.80}"
        raise table.error(probability, row, f"the rows of {pair} sum to {sums[pairs[row]]:.9g}, not to 1.")

    goes_on = available[pairs] & ~ends & (chances > 0)
    targets = _successors(table, successor, states, goes_on)
    entries = (chances[goes_on], (pairs[goes_on], targets[goes_on]))
    expected = total(chances * np.where(forbidden, 0, rewards)) / np.where(available, sums, 1)
    model = {
        "transitions": sparse.csr_array(entries, shape=(len(sums), shape[0])),
        "rewards": expected.reshape(shape),
        "termination": total(chances * ends).reshape(shape),
        "action_masks": available.reshape(shape),
    }
    return model, states, actions, table.notes


def _successors(table: Table, column: str, states: list[Label], needed: np.ndarray) -> np.ndarray:
    codes, labels = table.labels(column, optional=~needed)
    # One column may hold numbers alone, and the other also words.
    numbers = {str(label): i for i, label in enumerate(states)} | {label: i for i, label in enumerate(states)}
    targets = np.array([*(numbers.get(label, numbers.get(str(label), -1)) for label in labels), -1])[codes]
    table.refuse(
        column,
        needed & (targets < 0),
        "is a state with no action, since no row starts from it. Check its spelling. If the episode ends "
        "there, mark such rows in a column `terminated`, or let the state lead to itself with a reward of 0",
    )
    return targets
