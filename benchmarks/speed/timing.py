"""Time two sides in turn, on the same cores."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch as th
from threadpoolctl import threadpool_limits


class Seconds(NamedTuple):
    cpu: float
    wall: float


Timer = Callable[[], Seconds]  # does a stretch of work, and returns its time for each unit


def timer(work: Callable[[], Any], units: int) -> Timer:
    def run() -> Seconds:
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        return Seconds((time.process_time() - cpu) / units, (time.perf_counter() - wall) / units)

    return run


def take_turns(ours: Timer, theirs: Timer, repeats: int, warm_up: bool) -> tuple[Seconds, Seconds, Seconds]:
    """The medians of both sides, and of their time over ours in turns taken back to back."""
    if warm_up:
        ours(), theirs()
    turns = [(ours(), theirs()) for _ in range(repeats)]
    rows = [(a, b, (_ratio(b.cpu, a.cpu), _ratio(b.wall, a.wall))) for a, b in turns]
    first, second, ratio = (
        Seconds(*map(statistics.median, zip(*side, strict=True))) for side in zip(*rows, strict=True)
    )
    return first, second, ratio


def _ratio(theirs: float, ours: float) -> float:
    return 1.0 if theirs == ours else theirs / ours  # two runs that never reach their goal are level


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Hold this thread and those that it starts to some cores, since JAX takes no limit on its threads."""
    threads, cores = th.get_num_threads(), getattr(os, "sched_getaffinity", lambda _: None)(0)
    th.set_num_threads(1)
    if cores:
        os.sched_setaffinity(0, sorted(cores)[-count:])
    try:
        with threadpool_limits(1):
            yield
    finally:
        th.set_num_threads(threads)
        if cores:
            os.sched_setaffinity(0, cores)
