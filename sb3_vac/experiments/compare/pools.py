"""Do runs on this machine's cores, or on a Dask cluster, to which code goes out with each task."""

import logging
import queue
import re
import sys
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sb3_vac.experiments.compare.records import CompareError, Run, describe
from sb3_vac.experiments.compare.user_code import pack_sources, unpack_sources
from sb3_vac.experiments.compare.worker import Failure, Outcome, Worker, pack_job
from sb3_vac.inputs.checks import missing_extra

if TYPE_CHECKING:
    from distributed import Client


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


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise CompareError(missing_extra("dask", "--scheduler")) from None
    # Dask logs a traceback when it loses the scheduler; the runs report that themselves.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CompareError(
            f"cannot reach a Dask scheduler at {address} ({describe(error)}). "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None


def _check_workers(client: "Client") -> None:
    from importlib.util import find_spec

    # A lambda travels by value, so a worker without the package can still answer.
    equipped = client.run(lambda: find_spec("sb3_vac") is not None)
    if lacking := sorted(address for address, found in equipped.items() if not found):
        raise CompareError(f"install sb3-vac on the Dask workers {', '.join(lacking)}.")
    if not equipped:
        print("The cluster has no workers yet; waiting for one.", file=sys.stderr)


def _do_job(job: bytes, sources: dict[str, bytes]) -> Outcome:
    from distributed import get_worker

    host = get_worker()
    task = host.state.tasks[host.get_current_task()]
    with TemporaryDirectory() as folder, closing(Worker([folder])) as worker:
        unpack_sources(sources, Path(folder))
        # Dask cannot interrupt a task, so the task looks whether anyone still waits for it.
        return worker.run(job, lambda _: worker.close() if task.state == "cancelled" else None)


def run_on_cluster(runs: list[Run], address: str) -> Generator[tuple[Run, Outcome], None, None]:
    """Yield each run as it ends. Closing the generator cancels the others."""
    with _connect(address) as client:
        from distributed import as_completed

        _check_workers(client)
        sources = pack_sources()
        futures = {client.submit(_do_job, pack_job(run), sources, pure=False): run for run in runs}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # a lost worker or scheduler
                outcome = Failure(describe(error))
            yield futures[future], outcome
