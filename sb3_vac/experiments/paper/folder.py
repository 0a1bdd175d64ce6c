"""The output folder, and the runs that fill it.

`results.json` lists its finished figures; each has a PNG, an NPZ and a CSV.
"""

import csv
import io
import json
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sb3_vac import __version__
from sb3_vac.experiments.paper.claims import Curves
from sb3_vac.experiments.paper.figures import FIGURES, Figure
from sb3_vac.experiments.paper.page import draw, render
from sb3_vac.experiments.paper.setups import BATCH_SIZE, GAMMA, Measures, Setup, load
from sb3_vac.saving.atomic import replacing

FORMAT_VERSION = 1
_KIND = "sb3-vac reproduce"
_REMEDY = "Choose another folder with --out."


class FolderError(Exception):
    """The folder cannot take the results without losing something."""


class Folder:
    """Results of `runs` runs a curve, seeded from `seed` up. Other figures in the folder are kept."""

    def __init__(self, path: Path, runs: int, seed: int) -> None:
        self.path, self.runs, self.seed = path, runs, seed
        self.page = path / "index.html"
        self._index = path / "results.json"
        if path.exists() and not path.is_dir():
            raise FolderError(f"{path} is a file. {_REMEDY}")
        if self._index.exists():
            self.records = self._read_index()
            return
        taken = sorted([*path.glob("index.html"), *path.glob("figure[0-9].*")])
        if taken:
            raise FolderError(f"{taken[0]} is not from this command and would be overwritten. {_REMEDY}")
        self.records = {}
        # Now, so that a folder that cannot be written fails before the work.
        path.mkdir(parents=True, exist_ok=True)
        self._write_index()

    def stored(self, number: int, figure: Figure) -> Curves | None:
        """The figure's curves if the folder has them already; None if they must be computed."""
        record = self.records.get(str(number))
        if record is None:
            return None
        if record["seed"] != self.seed or record["runs"] > self.runs:
            raise FolderError(
                f"{self.path} holds figure {number} with --runs {record['runs']} --seed {record['seed']}, "
                f"and those runs would be lost. {_REMEDY}"
            )
        if record["settings"] != _settings(figure):
            raise FolderError(
                f"{self.path} holds figure {number} with other settings, from sb3-vac "
                f"{record['sb3_vac_version']}, and those runs would be lost. {_REMEDY}"
            )
        curves: dict[str, Measures] = {}
        try:
            with (self.path / f"figure{number}.npz").open("rb") as file, np.load(file) as arrays:
                for key, array in arrays.items():
                    name, measure = key.split("/")
                    curves.setdefault(name, {})[measure] = array
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            return None  # The seeds give the same data again.
        whole = curves.keys() == figure.setups.keys()
        return curves if whole and all(len(c["error"]) == self.runs for c in curves.values()) else None

    def save(self, number: int, figure: Figure, curves: Curves) -> None:
        """Write a figure's files, judge its claims and bring the page up to date."""
        arrays: dict[str, Any] = {f"{n}/{m}": array for n, c in curves.items() for m, array in c.items()}
        packed = io.BytesIO()
        np.savez_compressed(packed, **arrays)
        _write(self.path / f"figure{number}.npz", packed.getvalue())
        # The byte-order mark lets spreadsheets read the Greek letters.
        _write(self.path / f"figure{number}.csv", _summary(curves).encode("utf-8-sig"))
        _write(self.path / f"figure{number}.png", draw(figure, curves))
        # Another command may have added a figure meanwhile.
        self.records = self._read_index()
        self.records[str(number)] = {
            "title": figure.title,
            "caption": figure.caption,
            "runs": self.runs,
            "seed": self.seed,
            "sb3_vac_version": __version__,
            "claims": [asdict(claim) for claim in figure.judge(curves)],
            "settings": _settings(figure),
        }
        self.records = dict(sorted(self.records.items()))
        self._write_index()
        _write(self.page, render(self.records).encode())

    def _write_index(self) -> None:
        index = {"kind": _KIND, "format_version": FORMAT_VERSION, "figures": self.records}
        _write(self._index, json.dumps(index, indent=1).encode() + b"\n")

    def _read_index(self) -> dict[str, dict[str, Any]]:
        try:
            index = json.loads(self._index.read_bytes())
            if index["kind"] == _KIND:
                if index["format_version"] > FORMAT_VERSION:
                    raise FolderError(
                        f"{self.path} has format version {index['format_version']}, and this release reads "
                        f"up to {FORMAT_VERSION}. Upgrade sb3-vac, or choose another folder with --out."
                    )
                records = index["figures"]
                render(records)  # Reads every field, so damage shows before the work and not after.
                return records
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise FolderError(f"{self._index} is damaged or not from this command. {_REMEDY}")


def _settings(figure: Figure) -> dict[str, Any]:
    """As they come back from JSON."""
    curves = {name: {"algorithm": type(s).__name__, **asdict(s)} for name, s in figure.setups.items()}
    return json.loads(json.dumps({"gamma": GAMMA, "batch_size": BATCH_SIZE, "curves": curves}))


def _summary(curves: Curves) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["curve", "measure", "step", "mean", "min", "median", "max"])
    for name, curve in curves.items():
        for measure, runs in curve.items():
            if measure != "steps":
                runs = runs.astype(float)
                columns = np.vstack([runs.mean(axis=0), np.quantile(runs, [0, 0.5, 1], axis=0)])
                for step, row in zip(curve["steps"], columns.T, strict=True):
                    writer.writerow([name, measure, step, *(f"{value:.6g}" for value in row)])
    return text.getvalue()


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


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
    """Run each setup once for each seed. The result does not depend on `jobs`.

    The kernels release the GIL, so threads use all cores.
    """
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
