"""Running plans: lists of bound calls, which compiled code walks without the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sb3_vac.kernels.jit import MOST_ARGUMENTS, Bound, Call, Intrinsic, Ints, Step, intrinsic
from sb3_vac.kernels.matmul import TILE_ROWS

_WIDTH = 1 + MOST_ARGUMENTS  # of a row of a table: a step's address, then its arguments
# Waking a thread costs about as much as a few million multiplications.
_MULTIPLICATIONS_A_LANE = 8_000_000


@intrinsic
def _call_row(_: object, address: types.Type) -> Intrinsic:
    """Call the step in the row at `address`, as numba calls its own functions, and return its result.

    All arguments are 64 bits wide, and the caller clears them away. So a step never notices the spare ones.
    """

    def generate(_: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        row = builder.inttoptr(arguments[0], word.as_pointer())
        step, *words = (builder.load(builder.gep(row, [word(k)])) for k in range(_WIDTH))
        result, error = (cgutils.alloca_once_value(builder, word(0)) for _ in range(2))
        kind = ir.FunctionType(ir.IntType(32), [word.as_pointer()] * 2 + [word] * MOST_ARGUMENTS)
        builder.call(builder.inttoptr(step, kind.as_pointer()), [result, error, *words])
        return builder.load(result)

    return types.int64(types.int64), generate


@Step
def _walk(tables: Annotated[Ints, "1"]) -> int:
    """`tables` holds their number, then the address and the length of each."""
    for k in range(tables[0]):
        for row in range(tables[2 + 2 * k]):
            if _call_row(tables[1 + 2 * k] + 8 * _WIDTH * row):
                return 1
    return 0


class Plan:
    """Calls to make in order. It stops at a step that returns other than 0, and then returns True.

    Each run of steps becomes one table, which is walked in one call. Any other call stays in Python.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls, self._tables = calls, list[np.ndarray]()  # both keep memory alive
        self._parts: list[Call] = []
        for is_step, group in groupby(calls, lambda call: isinstance(call, Bound)):
            run = list(group)
            self._parts += [self._tabulate(run)] if is_step else run
        whole = len(self._tables) == len(self._parts) == 1
        self.table = (self._tables[0].ctypes.data, len(calls)) if whole else None

    def _tabulate(self, steps: list[Any]) -> Call:
        rows = [(step.address, *step.args, *[0] * (MOST_ARGUMENTS - len(step.args))) for step in steps]
        self._tables.append(table := np.array(rows, np.int64))
        return _walk(np.array([1, table.ctypes.data, len(table)], np.int64))

    def __call__(self) -> bool:
        return any(part() for part in self._parts)


class PlanQueue:
    """Runs up to `capacity` plans one after another, in a single call if each is a single table."""

    def __init__(self, capacity: int) -> None:
        self._tables = np.zeros(1 + 2 * capacity, np.int64)
        self._walk = _walk(self._tables)

    def __call__(self, plans: list[Plan]) -> bool:
        """Whether a plan stopped. No later one has run then."""
        words = [len(plans)]
        for plan in plans:
            if plan.table is None:
                return any(plan() for plan in plans)
            words += plan.table
        self._tables[: len(words)] = words
        return bool(self._walk())


class Lanes:
    """As many of `threads` as pay for themselves on `rows` rows through `weights` weights.

    Work is split so that the result is the same for any number of them.
    """

    def __init__(self, threads: int, rows: int, weights: int) -> None:
        useful = min(rows * weights // _MULTIPLICATIONS_A_LANE, rows // (4 * TILE_ROWS))
        self.count = max(min(threads, useful), 1)
        self._pool = ThreadPoolExecutor(self.count - 1, "sb3-vac") if self.count > 1 else None

    def by_rows(self, *jobs: tuple[Callable[[slice, int], list[Call]], int]) -> list[Call]:
        """A plan in which each lane takes its share of each job: a maker of plans, and its number of rows."""

        def share(rows: int, lane: int) -> slice:
            return slice(rows * lane // self.count, rows * (lane + 1) // self.count)

        return self.each(lambda lane: [call for make, rows in jobs for call in make(share(rows, lane), lane)])

    def each(self, make: Callable[[int], list[Call]]) -> list[Call]:
        """A plan that runs `make(lane)` for all lanes at once."""
        if self._pool is None:
            return make(0)
        return [partial(_run_together, self._pool, [Plan(make(lane)) for lane in range(self.count)])]


def _run_together(pool: ThreadPoolExecutor, plans: list[Plan]) -> None:
    others = [pool.submit(plan) for plan in plans[1:]]
    try:
        plans[0]()
    finally:
        for other in others:
            other.result()
