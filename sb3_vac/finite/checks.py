"""Validation of models and solver arguments. Errors name the state and action at fault."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from sb3_vac.finite.linear import Matrix

# Wide enough for probabilities that were normalised in float32.
SUM_TOLERANCE = 1e-6


def number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a finite, positive float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not finite or value < 0 or (value == 0 and not allow_zero):
        kind = "finite number of at least 0" if allow_zero else "positive, finite number"
        raise ValueError(f"{name} must be a {kind}, got {value!r}")
    return float(value)


def count(name: str, value: Any) -> int:
    """`value` as a positive integer. `1e6` will do."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def discount(gamma: Any) -> float:
    """`gamma` as a float in [0, 1)."""
    try:
        if number("gamma", gamma, allow_zero=True) < 1:
            return float(gamma)
    except ValueError:
        pass
    raise ValueError(f"gamma must be a number in [0, 1), got {gamma!r}")


def floats(name: str, value: object) -> np.ndarray:
    """A C-ordered float64 copy of `value`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be an array of real numbers, got {array.dtype} items")
    return np.array(array, dtype=np.float64, order="C")


def finite_array(name: str, value: object, shape: tuple[int, ...], *, signed: bool = True) -> np.ndarray:
    """A float64 copy of an array that is indexed by state, or by state and action."""
    array = floats(name, value)
    if array.shape != shape:
        axes = "(states,)" if len(shape) == 1 else "(states, actions)"
        raise ValueError(f"{name} must have shape {axes} = {shape}, got {array.shape}")
    good = np.isfinite(array) if signed else np.isfinite(array) & (array >= 0)
    if not good.all():
        index = np.unravel_index(good.argmin(), shape)
        place = ", ".join(f"{axis} {i}" for axis, i in zip(("state", "action"), index, strict=False))
        rule = "finite" if signed else "finite and not negative"
        raise ValueError(f"{name} must be {rule}, but has {array[index]} at {place}")
    return array


def masked_rewards(rewards: object, action_masks: object, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """(S, A) rewards with 0 for each unavailable action, and whether each action is available."""
    array = floats("rewards", rewards)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"rewards must have shape (states, actions), both at least 1, got {array.shape}")
    largest = 1e300 * (1 - gamma)
    available = ~(array <= -largest)  # the lowest float often stands in for -inf
    if action_masks is not None:
        masks = finite_array("action_masks", action_masks, array.shape)
        if (other := (masks != 0) & (masks != 1)).any():
            state, action = np.argwhere(other)[0]
            raise ValueError(
                f"action_masks must be True where an action is available and False elsewhere, "
                f"but has {masks[state, action]:g} at state {state}, action {action}"
            )
        available &= masks == 1
    if not available.all():
        if (stuck := ~available.any(axis=1)).any():
            raise ValueError(
                f"There is no available action in state {stuck.argmax()} ({stuck.sum():,} of {len(array):,} "
                "states have none). Give such a state one action; if the episode ends there, let that "
                "action lead back to the state with a reward of 0."
            )
        array[~available] = 0
    array = finite_array("rewards", array, array.shape)
    if array.max() >= largest:
        raise ValueError("rewards are so large that the values would overflow; scale them down")
    return array, available


def distributions(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    """As `finite_array`, with a probability distribution along the last axis."""
    array = finite_array(name, value, shape, signed=False)
    sums = array.sum(axis=-1, keepdims=True)
    worst = int(abs(sums - 1).argmax())
    if abs(sums.flat[worst] - 1) > SUM_TOLERANCE:
        place = f" at state {worst}" if len(shape) == 2 else ""
        raise ValueError(f"{name} sums to {sums.flat[worst]:.9g}{place}, not to 1")
    array /= sums
    return array


def transition_matrix(transitions: object, termination: np.ndarray, available: np.ndarray) -> Matrix:
    """A checked (S·A, S) copy of `transitions`, whose rows sum to `1 - termination`. Sparse stays sparse.

    The row of an unavailable action may hold anything, and becomes 0.
    """
    n_states, n_actions = termination.shape
    rows = (n_states * n_actions, n_states)
    matrix: Any = transitions if sparse.issparse(transitions) else floats("transitions", transitions)
    if matrix.shape not in (rows, (n_states, n_actions, n_states)):
        raise ValueError(
            f"transitions has shape {matrix.shape}, but rewards has {n_states} states and {n_actions} "
            f"actions: expected (S, A, S) = {(n_states, n_actions, n_states)} or (S·A, S) = {rows}"
        )
    matrix = matrix.reshape(rows)
    is_sparse = sparse.issparse(matrix)
    if is_sparse:
        matrix = _compact_csr(matrix)
    unused = ~available.ravel()
    if is_sparse and unused.any():
        matrix.data[np.repeat(unused, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    elif unused.any():
        matrix[unused] = 0

    def place(row: int) -> str:
        return f"state {row // n_actions}, action {row % n_actions}"

    entries = matrix.data if is_sparse else matrix.ravel()
    if entries.size and not (entries.min() >= 0 and entries.max() < np.inf):
        k = int((np.isfinite(entries) & (entries >= 0)).argmin())
        row = int(np.searchsorted(matrix.indptr, k, "right")) - 1 if is_sparse else k // n_states
        successor = matrix.indices[k] if is_sparse else k % n_states
        raise ValueError(
            f"transitions must be finite and not negative, but {place(row)} "
            f"leads to state {successor} with probability {entries[k]}"
        )

    sums = matrix @ np.ones(n_states) + termination.ravel() + unused
    errors = abs(sums - 1)
    if errors.max() > SUM_TOLERANCE:
        wrong = errors > SUM_TOLERANCE
        row = int(wrong.argmax())
        raise ValueError(
            f"The transition probabilities of {place(row)} sum to {sums[row]:.9g}, not to 1 "
            f"({wrong.sum():,} of {wrong.size:,} rows are off). Normalise each row; "
            "the chance that a step ends the episode goes in `termination`, "
            "and an unavailable action has a reward of -inf."
        )
    if errors.max() > 1e-14:
        # Left alone, a surplus would act as a larger gamma.
        termination /= sums.reshape(termination.shape)
        entries /= np.repeat(sums, np.diff(matrix.indptr) if is_sparse else n_states)
    return matrix


def _compact_csr(matrix: sparse.sparray | sparse.spmatrix) -> sparse.csr_array:
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"transitions must hold real numbers, got {matrix.dtype} items")
    if matrix.format in ("csr", "csc", "bsr"):
        # scipy and our kernels follow indices without looking.
        try:
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # scipy skips this when there are no entries
                raise ValueError("indptr must not decrease")
        except ValueError as error:
            raise ValueError(f"transitions is not a valid sparse matrix: {error}") from None
    csr = matrix.tocsr()
    index = np.int32 if max(csr.nnz, *csr.shape) < 2**31 else np.int64
    parts = (csr.data.astype(np.float64), csr.indices.astype(index), csr.indptr.astype(index))
    return sparse.csr_array(parts, shape=csr.shape)
