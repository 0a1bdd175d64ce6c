"""Find a comparison's finished runs in its folder."""

import re
import shlex
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from sb3_vac.experiments.compare.records import CompareError, Run, load_any_code, load_result, read_record
from sb3_vac.experiments.compare.report import FILES, SETTINGS_FILE
from sb3_vac.experiments.compare.summary import Comparison, Entrant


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


def _load(entrant: Entrant, folder: Path, load: Callable[[Path, Run], dict[str, object] | None]) -> None:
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
