"""Do the runs that a comparison's folder lacks, and write its report."""

import re
import sys
import threading
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from sb3_vac.experiments import usable_cores
from sb3_vac.experiments.compare.folder import check_own, check_writable, load_finished, trained_by
from sb3_vac.experiments.compare.planning import Request, check_buildable, plan
from sb3_vac.experiments.compare.pools import run_locally, run_on_cluster
from sb3_vac.experiments.compare.records import CompareError, Run, save_result
from sb3_vac.experiments.compare.report import write_report, write_suite_report
from sb3_vac.experiments.compare.suite import Aggregate, read_references, scale_of
from sb3_vac.experiments.compare.summary import Comparison
from sb3_vac.experiments.compare.worker import Failure


class Findings(NamedTuple):
    comparisons: list[Comparison]  # one for each env
    aggregate: Aggregate | None  # if there are several
    page: Path


def compare(request: Request, command: str) -> Findings:
    """Train what is missing, and write the report. Progress goes to stderr.

    :param command: what the report gives as the way to repeat it
    """
    comparisons = plan(request, command)
    envs = [comparison.task.env for comparison in comparisons]
    references = {} if request.references is None else read_references(request.references, envs)
    names = [re.sub(r"[^\w.-]", "_", env) for env in envs]
    top = (request.out or Path("logs", "compare", "+".join(names)[:200])).expanduser()
    folders = [top] if len(envs) == 1 else [top / name for name in names]
    pending = []
    for comparison, folder in zip(comparisons, folders, strict=True):
        everything = [entrant.variant.label for entrant in comparison.entrants] * request.report_only
        pending.append(load_finished(comparison, folder, [*request.keep, *everything], _say))
        check_own(folder)
        if request.report_only:
            if not comparison.finished:
                raise CompareError(f"{folder} holds no finished run with these settings. Drop --report-only.")
            comparison.command = trained_by(folder) or command.replace(" --report-only", "")
        elif pending[-1]:
            check_buildable(comparison)
            check_writable(folder)
    check_own(top)
    for comparison, folder, runs in zip(comparisons, folders, pending, strict=True):
        if runs and not request.report_only:
            _train(comparison, runs, folder, request)
        page = write_report(comparison, folder)
    if len(envs) == 1:
        return Findings(comparisons, None, page)
    aggregate = Aggregate(
        comparisons, [scale_of(each, references.get(each.task.env)) for each in comparisons]
    )
    return Findings(comparisons, aggregate, write_suite_report(aggregate, top))


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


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


def _train(comparison: Comparison, runs: list[Run], folder: Path, request: Request) -> None:
    progress = _Progress(runs)
    if request.scheduler is not None:
        outcomes = run_on_cluster(runs, request.scheduler)
    else:
        outcomes = run_locally(runs, request.jobs or usable_cores(), progress.advance)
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
