"""A process that does runs, one at a time.

SB3 seeds global generators and the CPU clock is the process's, so runs cannot share a process as threads.
A process of its own also lets a run crash the interpreter and lose nothing else.
"""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import cloudpickle
import gymnasium as gym

from sb3_vac.experiments.compare.fingerprints import own_code
from sb3_vac.experiments.compare.records import Result, Run, describe, without_folders

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
# Ctrl-C is the parent's to handle, even during the imports.
_BOOTSTRAP = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)


@dataclass(frozen=True)
class Failure:
    reason: str
    traceback: str = ""


Outcome = Result | Failure


def pack_job(run: Run) -> bytes:
    """The run with its env's registration, which the worker may have no other way to learn."""
    return cloudpickle.dumps((run, gym.spec(run.env), own_code()))


class Worker:
    """The parent's end. The process starts with the first job, and again after a crash."""

    def __init__(self, extra_path: Sequence[str] = ()) -> None:
        self._path = [*extra_path, *sys.path]  # what was sent hides any copy that this machine has
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def run(self, job: bytes, on_progress: Callable[[int], None]) -> Outcome:
        with self._lock:
            if self._closed:
                return Failure("cancelled")
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-c", _BOOTSTRAP, *self._path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
            )
        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError, ValueError):  # the pipes break when the process dies or is closed
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            for line in process.stdout:
                kind, content = json.loads(line)
                if kind != "progress":
                    return content if kind == "result" else Failure(*content)
                on_progress(content)
        self._stop()
        status = process.returncode
        ending = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return Failure(f"the training process {ending}")

    def restart(self) -> None:
        """Have the next job start in a new process."""
        if self._process is not None:
            self._process.kill()
            self._stop()

    def close(self) -> None:
        """End the process, also in mid-run and from another thread."""
        self._closed = True
        self._stop()

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                # Popen's exit closes the pipes and waits.
                with suppress(OSError), process:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0 if self._closed else 5)
                    process.kill()


def serve() -> None:
    """The child's end: jobs come on standard input, and messages go out as lines of JSON."""
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever an env prints must not reach the parent as a message

    from sb3_vac.experiments.compare.training import train

    installed = own_code()

    def send(kind: str, content: object) -> None:
        try:
            print(json.dumps([kind, content]), file=outbox, flush=True)
        except BrokenPipeError:
            os._exit(0)

    def listen() -> None:
        # The pipe closes however the parent ends, so no run outlives it.
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                jobs.put(pickle.load(inbox))
        os._exit(0)

    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=listen, daemon=True).start()
    while True:
        job = jobs.get()
        try:
            run, spec, code = pickle.loads(job)
            if run.code_fingerprint is not None and code != installed:  # it would be filed as the sender's
                raise RuntimeError("this worker has other sb3-vac code than the command. Install the same.")
            if isinstance(spec.entry_point, str):  # its module may register the id too, and must not win
                gym.envs.registration.load_env_creator(spec.entry_point)
            gym.registry[run.env] = spec
            send("result", train(run, lambda step: send("progress", step)))
        except (Exception, SystemExit) as error:
            send("failure", [describe(error), without_folders(traceback.format_exc())])
