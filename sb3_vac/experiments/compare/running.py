"""Find the finished runs in a comparison's folder, do those that it lacks, and write its report."""

import re
import shlex
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

from tqdm import tqdm

from sb3_vac.experiments import usable_cores
from sb3_vac.experiments.compare.planning import Request, check_buildable, plan
from sb3_vac.experiments.compare.pools import run_locally, run_on_cluster
from sb3_vac.experiments.compare.records import (
    CompareError,
    Result,
    Run,
    load_any_code,
    load_result,
    read_record,
    save_result,
)
from sb3_vac.experiments.compare.report import FILES, SETTINGS_FILE, write_report, write_suite_report
from sb3_vac.experiments.compare.suite import Aggregate, read_references, scale_of
from sb3_vac.experiments.compare.summary import Comparison, Entrant
from sb3_vac.experiments.compare.worker import Failure


def load_finished(
    comparison: Comparison, folder: Path, keep: Collection[str], say: Callable[[str], None]
) -> list[Run]:
    """Fill in the results that the folder holds, and return the runs left to do.

    :param keep: labels of the variants whose runs count even if other code made them
    """
    if folder.exists() and not folder.is_dir():
        raise CompareError(f"--out {folder} is a file; give a folder.")
    labels = [entrant.variant.label for entrant in comparison.entrants]
    if unknown := sorted(set(keep) - set(labels)):
        raise CompareError(f"--keep takes labels of --algos ({', '.join(labels)}), not {', '.join(unknown)}.")
    earlier = read_record(folder / SETTINGS_FILE) or {}  # refuses the folder of a newer release
    for entrant in comparison.entrants:
        if entrant.variant.label in keep:
            _load(entrant, folder, load_any_code)
            if not entrant.results:
                _load_as_recorded(entrant, folder, earlier, comparison.command)
        else:
            _load(entrant, folder, load_result)
        say(f"{entrant.variant.label}: settings from {entrant.variant.source}")

    wanted: set[Path] = set()
    pending: dict[Path, Run] = {}  # variants with equal settings share their runs
    # Seed by seed, so that an interrupted comparison has something on every variant.
    for position in range(len(comparison.entrants[0].runs)):
        for entrant in comparison.entrants:
            run = entrant.runs[position]
            made = replace(run, code_fingerprint=entrant.code_of(run))
            wanted.add(made.path(folder))
            if run.seed not in entrant.results:
                pending[run.path(folder)] = run
    for path in filter(Path.exists, pending):
        say(f"{path} is damaged; that run counts as not done.")
    others = len(set(folder.glob("runs/[!.]*.json")) - wanted)
    say(
        f"{len(wanted) - len(pending)} of {len(wanted)} runs are already in {folder}."
        + (f" Runs there with other settings, seeds or code, left out: {others}." if others else "")
    )
    if stale := sum(load_any_code(folder, run) is not None for run in pending.values()):
        say(f"{stale} of them differ only in the code that made them; --keep LABEL would use those.")
    return list(pending.values())


def _load(entrant: Entrant, folder: Path, load: Callable[[Path, Run], Result | None]) -> None:
    entrant.results = {run.seed: result for run in entrant.runs if (result := load(folder, run))}


def _load_as_recorded(entrant: Entrant, folder: Path, earlier: dict[str, Any], command: str) -> None:
    """An upgrade can change a shipped entry. The folder knows what the same words meant when it was made."""
    variant, then = entrant.variant, str(earlier.get("command", ""))
    if not variant.shipped or _gamma(then) != _gamma(command):
        return
    if not any(word in (variant.text, f"--algos={variant.text}") for word in shlex.split(then)):
        return
    for recorded in earlier.get("variants", []):
        if recorded["label"] == variant.label:
            runs = [replace(run, hyperparams=recorded["hyperparams"]) for run in entrant.runs]
            if any(load_any_code(folder, run) for run in runs):
                source = f"{variant.source}, as it was when the runs were made"
                entrant.variant = replace(variant, hyperparams=recorded["hyperparams"], source=source)
                entrant.runs = runs
                _load(entrant, folder, load_any_code)


def _gamma(command: str) -> list[str]:
    return re.findall(r" --gamma[ =](\S+)", command)[-1:]


def check_own(folder: Path) -> None:
    """Refuse a folder in which a report would replace someone else's files."""
    if read_record(folder / SETTINGS_FILE) is None and not any(folder.glob("runs/*.json")):
        for path in filter(Path.exists, (folder / name for name in FILES)):
            raise CompareError(f"{path} is not from an earlier comparison. Move it, or choose another --out.")


def trained_by(folder: Path) -> str | None:
    """The command that the folder's last report gave."""
    return (read_record(folder / SETTINGS_FILE) or {}).get("command")


def check_writable(folder: Path) -> None:
    try:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder / "runs").close()
    except OSError as error:
        raise CompareError(f"cannot write to {folder}: {error.strerror}. Choose another --out.") from None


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
