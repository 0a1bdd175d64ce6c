"""Runs over all cores. The kernels release the GIL, so threads do."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from sb3_vac.experiments.paper.setups import Measures, Setup
from sb3_vac.experiments.paper.tasks import load


def simulate(
    setups: Iterable[Setup], seeds: Sequence[int], jobs: int, on_run: Callable[[Setup], object]
) -> dict[Setup, Measures]:
    """Run each setup once for each seed. The result does not depend on `jobs`."""
    setups = list(dict.fromkeys(setups))
    for setup in setups:
        load(setup.task)
    curves = {}
    with threadpool_limits(1):
        pool = ThreadPoolExecutor(jobs)
        try:
            queued = {setup: [pool.submit(setup.run, seed) for seed in seeds] for setup in setups}
            for setup, futures in queued.items():
                runs = []
                for future in futures:
                    runs.append(future.result())
                    on_run(setup)
                curves[setup] = {name: _stack([run[name] for run in runs]) for name in runs[0]}
                curves[setup]["steps"] = setup.marks
        finally:
            # Ctrl-C must not wait for the whole queue.
            pool.shutdown(cancel_futures=True)
    return curves


def _stack(rows: list[np.ndarray]) -> np.ndarray:
    table = np.stack(rows)
    return table.astype(np.float32) if table.dtype.kind == "f" else table
