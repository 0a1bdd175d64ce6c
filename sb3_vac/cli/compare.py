"""`sb3-vac compare`: plan the runs, do those that the folder lacks, and report."""

import re
import shlex
import shutil
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryFile

from tqdm import tqdm

from sb3_vac.experiments.compare.cluster import run_on_cluster
from sb3_vac.experiments.compare.errors import CompareError
from sb3_vac.experiments.compare.flags import make_parser
from sb3_vac.experiments.compare.local import run_locally, usable_cores
from sb3_vac.experiments.compare.planning import check_buildable, plan
from sb3_vac.experiments.compare.records import Run, load_result, read_record, save_result
from sb3_vac.experiments.compare.report import SETTINGS_FILE, caveats, write_report
from sb3_vac.experiments.compare.summary import Comparison
from sb3_vac.experiments.compare.tables import as_text, summary_table
from sb3_vac.experiments.compare.worker import Failure


def main(argv: Sequence[str]) -> int:
    """Return 0, or 1 if a run failed, 2 for bad input and 130 after Ctrl-C."""
    args = make_parser().parse_args(argv)
    try:
        return _compare(args, shlex.join(["sb3-vac", "compare", *argv]))
    except (CompareError, OSError) as error:
        _say(f"sb3-vac compare: error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("Interrupted. The finished runs are saved, and the same command goes on from them.")
        return 130


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def _compare(args: Namespace, command: str) -> int:
    comparison = plan(args, command)
    folder = (args.out or Path("logs", "compare", re.sub(r"[^\w.-]", "_", comparison.task.env))).expanduser()
    if folder.exists() and not folder.is_dir():
        raise CompareError(f"--out {folder} is a file; give a folder.")
    pending = _load_finished(comparison, folder)
    if args.report_only:
        if not comparison.finished:
            raise CompareError(f"{folder} holds no finished run with these settings. Drop --report-only.")
    elif pending:
        check_buildable(comparison)
        _check_writable(folder)
        _train(comparison, pending, folder, args)
    page = write_report(comparison, folder)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    print(
        "", as_text(summary_table(comparison), width), "", *caveats(comparison), f"Report: {page}", sep="\n"
    )
    failed = any(entrant.failures for entrant in comparison.entrants)
    if failed:
        _say("The report has the tracebacks. The same command tries the failed runs again.")
    return int(failed)


def _load_finished(comparison: Comparison, folder: Path) -> list[Run]:
    """Fill in the results that the folder holds, and return the runs left to do."""
    read_record(folder / SETTINGS_FILE)  # refuses the folder of a newer release
    wanted: set[Path] = set()
    pending: dict[Path, Run] = {}  # variants with equal settings share their runs
    # Seed by seed, so that an interrupted comparison has something on every variant.
    for position in range(len(comparison.entrants[0].runs)):
        for entrant in comparison.entrants:
            run = entrant.runs[position]
            path = run.path(folder)
            wanted.add(path)
            if result := load_result(folder, run):
                entrant.results[run.seed] = result
                continue
            pending[path] = run
            if path.exists():
                _say(f"{path} is damaged; that run counts as not done.")
    for entrant in comparison.entrants:
        _say(f"{entrant.variant.label}: settings from {entrant.variant.source}")
    others = len(set(folder.glob("runs/*.json")) - wanted)
    _say(
        f"{len(wanted) - len(pending)} of {len(wanted)} runs are already in {folder}."
        + (f" Runs there with other settings or seeds, left out: {others}." if others else "")
    )
    return list(pending.values())


def _check_writable(folder: Path) -> None:
    try:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder / "runs").close()
    except OSError as error:
        raise CompareError(f"cannot write to {folder}: {error.strerror}. Choose another --out.") from None


class _Progress:
    """One bar over the steps of all runs. A log file gets a line a run instead."""

    def __init__(self, runs: list[Run]) -> None:
        self.bar = tqdm(
            desc=f"0/{len(runs)} runs",
            total=sum(run.steps for run in runs),
            unit="step",
            unit_scale=True,
            smoothing=0,
            disable=None,
        )
        self._steps = {run.digest: 0 for run in runs}
        self._ended = 0
        self._lock = threading.Lock()

    def advance(self, run: Run, step: int) -> None:
        with self._lock:
            self.bar.update(step - self._steps[run.digest])
            self._steps[run.digest] = step

    def end(self, run: Run, news: str) -> None:
        self.advance(run, run.steps)
        self._ended += 1
        count = f"{self._ended}/{len(self._steps)}"
        self.bar.set_description_str(f"{count} runs")
        _say(f"[{count}] {news}")


def _train(comparison: Comparison, runs: list[Run], folder: Path, args: Namespace) -> None:
    progress = _Progress(runs)
    if args.scheduler is not None:
        outcomes = run_on_cluster(runs, args.scheduler)
    else:
        outcomes = run_locally(runs, args.jobs or usable_cores(), progress.advance)
    with progress.bar, closing(outcomes):
        for run, outcome in outcomes:
            owners = [entrant for entrant in comparison.entrants if run in entrant.runs]
            if isinstance(outcome, Failure):
                news = f"FAILED, {outcome.reason}"
                for entrant in owners:
                    entrant.failures[run.seed] = outcome
            else:
                save_result(folder, run, outcome)
                news = f"final return {sum(outcome['final_returns']) / run.final_episodes:.5g}"
                for entrant in owners:
                    entrant.results[run.seed] = outcome
            progress.end(run, f"{owners[0].variant.label}, seed {run.seed}: {news}")
