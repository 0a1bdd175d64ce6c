"""Do runs on this machine's cores."""

import queue
import re
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed

from sb3_vac.experiments.compare.records import Run
from sb3_vac.experiments.compare.worker import Outcome, Worker, pack_job


def _user_code(run: Run) -> set[str]:
    """The dotted names in a variant, each of which may be imported."""
    return set(re.findall(r"\b(?!nn\.)[A-Za-z_]\w*[.:][A-Za-z_][\w.]*", f"{run.algo} {run.hyperparams}"))


def run_locally(
    runs: list[Run], jobs: int, on_progress: Callable[[Run, int], None]
) -> Generator[tuple[Run, Outcome], None, None]:
    """Yield each run as it ends. Closing the generator ends the others."""
    workers = [Worker() for _ in range(min(jobs, len(runs)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    imported: dict[Worker, set[str]] = {}
    for worker in workers:
        idle.put(worker)

    def attend(run: Run, job: bytes) -> tuple[Run, Outcome]:
        worker = idle.get()
        if imported.setdefault(worker, code := _user_code(run)) != code:  # an import can change anything
            worker.restart()
            imported[worker] = code
        try:
            return run, worker.run(job, lambda step: on_progress(run, step))
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(len(workers)) as threads:
        try:
            for future in as_completed([threads.submit(attend, run, pack_job(run)) for run in runs]):
                yield future.result()
        finally:
            for worker in workers:
                worker.close()
