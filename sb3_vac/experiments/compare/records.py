"""What one run is, how it can fail, and the JSON file that holds its result."""

import hashlib
import json
import os
import re
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypedDict, cast

from sb3_vac.saving.atomic import replacing

# Format 1 lacks `code_fingerprint` and `untrained_points`.
FORMAT_VERSION = 2
_CURVE_COLUMNS = {"steps", "wall_seconds", "cpu_seconds", "return"}

_ROOT = r"(?:/|~[\w.-]*/|[A-Za-z]:[\\/]+|\\\\+)"
# In quotes a path may hold spaces.
_QUOTED = re.compile(rf"""(?<=['"]){_ROOT}[^'"\n]*[\\/](?=[^'"\n\\/]*['"])""")
_BARE = re.compile(rf"""(?<![\w.…/\\<~-]){_ROOT}(?:[^\s'"\\/,;<>]+[\\/]+)+""")


class CompareError(Exception):
    """The comparison cannot go ahead. The message names the cause and the remedy."""


class MaskError(CompareError):
    """An algorithm and an env disagree about action masks. The message follows the algorithm's name."""


def describe(error: BaseException) -> str:
    """An exception from other people's code, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


@dataclass(frozen=True)
class Run:
    """Every setting that decides a run's result, as plain data. Its digest names the result file."""

    env: str
    env_kwargs: dict[str, Any]
    algo: str
    hyperparams: dict[str, Any]
    seed: int
    steps: int
    eval_freq: int
    eval_episodes: int
    final_episodes: int
    eval_max_steps: int
    # The discount of the exact value gap; None where the env has no model.
    gap_gamma: float | None
    # Stands for what an id can hide: the env's registered arguments and, if it is the user's own, its code.
    env_fingerprint: str | None = None
    # Stands for our code and the rest of the user's, where the run uses any.
    code_fingerprint: str | None = None

    @property
    def settings(self) -> dict[str, Any]:
        # Changing what this returns for an existing run orphans every result folder.
        settings = as_json(asdict(self))
        for name in ("env_fingerprint", "code_fingerprint"):
            if settings[name] is None:
                del settings[name]
        return settings

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:16]

    def path(self, folder: Path) -> Path:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", self.algo)[-40:]
        return folder / "runs" / f"{name}-{self.seed}-{self.digest}.json"


class Result(TypedDict, total=False):
    """A finished run, as its file holds it. Files of earlier formats lack some keys."""

    format_version: int
    settings: dict[str, Any]  # `Run.settings`
    versions: dict[str, str]
    platform: str
    processor: str
    curve: dict[str, list[float]]  # "steps", "return" and the clocks, at each evaluation
    untrained_points: int  # of the curve, before the first update
    final_returns: list[float]
    final_lengths: list[int]
    model: dict[str, Any]  # its layers, parameters and updates


def as_json(value: object) -> Any:
    """As it comes back from a result file. JSON would make the keys 0 and "0" alike."""
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if all(isinstance(key, str) for key in value):
        return {key: as_json(item) for key, item in value.items()}
    return {"python": repr(value)}


def write_atomically(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def save_result(folder: Path, run: Run, result: Result) -> None:
    record = {"format_version": FORMAT_VERSION, "settings": run.settings, **result}
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    write_atomically(run.path(folder), "{\n" + ",\n".join(lines) + "\n}\n")


def read_record(path: Path) -> dict[str, Any] | None:
    """The file's contents, or None if it is missing or damaged. A newer format is refused."""
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format_version"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise CompareError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade sb3-vac, or choose another --out."
        )
    return record


def load_result(folder: Path, run: Run) -> Result | None:
    """The result of exactly this run, if the folder holds all of it."""
    record = read_record(run.path(folder))
    if record is None or record.get("settings") != run.settings:
        return None
    curve = record.get("curve")
    if not (isinstance(curve, dict) and curve.keys() >= _CURVE_COLUMNS):
        return None
    return cast(Result, record) if record.get("final_returns") and "versions" in record else None


def load_any_code(folder: Path, run: Run) -> Result | None:
    """The result of this run, or else the newest that differs from it in nothing but the code."""
    if result := load_result(folder, run):
        return result
    similar = folder.glob(f"runs/{run.path(folder).name.replace(run.digest, '*')}")
    for path in sorted(similar, key=lambda path: path.stat().st_mtime, reverse=True):
        settings = (read_record(path) or {}).get("settings")
        if isinstance(settings, dict):
            made = replace(run, code_fingerprint=settings.get("code_fingerprint"))
            if made.path(folder) == path and (result := load_result(folder, made)):
                return result
    return None


def without_folders(text: str) -> str:
    """Shorten each absolute path to its part below an import root, or else to its last name.

    A report is made to be passed on, and must not show the folders of this machine.
    """
    roots = {os.path.abspath(root) for root in [*sys.path, os.curdir]}
    roots |= {os.path.realpath(root) for root in roots}
    # Below a folder such as /home there is more to hide.
    roots = {root for root in roots if Path(root) not in Path(os.path.expanduser("~/x")).parents[1:]}
    for root in sorted(roots, key=len, reverse=True):
        text = re.sub(rf"(?<![\w.]){re.escape(root + os.sep)}", "", text)
    return _BARE.sub("…/", _QUOTED.sub("…/", text))
