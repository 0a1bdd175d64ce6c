"""Runs over all cores. The kernels release the GIL, so threads do."""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sb3_vac.experiments.paper.figures import FIGURES
from sb3_vac.experiments.paper.folder import Folder
from sb3_vac.experiments.paper.setups import Measures, Setup, load


def reproduce(folder: Folder, numbers: list[int], jobs: int) -> None:
    """Bring these figures in the folder up to date. Progress goes to stderr."""
    stored = {number: folder.stored(number, FIGURES[number]) for number in numbers}
    # Some curves appear in two figures.
    known: dict[Setup, Measures] = {}
    for number, curves in stored.items():
        if curves:
            print(f"Figure {number}: using the runs already in {folder.path}.", file=sys.stderr)
            known |= {setup: curves[name] for name, setup in FIGURES[number].setups.items()}
    missing = {setup for number in numbers for setup in FIGURES[number].setups.values()} - known.keys()
    seeds = range(folder.seed, folder.seed + folder.runs)
    total = folder.runs * sum(setup.steps for setup in missing)
    interval = 0.2 if sys.stderr.isatty() else 10  # A log file gets every refresh.
    with tqdm(total=total, unit="step", unit_scale=True, mininterval=interval, disable=not total) as bar:
        for number in numbers:
            setups = FIGURES[number].setups
            bar.set_description(f"Figure {number}")
            new = [setup for setup in setups.values() if setup not in known]
            known |= simulate(new, seeds, jobs, lambda setup: bar.update(setup.steps))
            folder.save(number, FIGURES[number], {name: known[setup] for name, setup in setups.items()})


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
