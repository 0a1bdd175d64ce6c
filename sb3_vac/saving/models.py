"""The files of models and buffers: written whole, and looked into before SB3 opens them."""

import json
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file, open_path

from sb3_vac.saving.atomic import replacing

# A setting that each algorithm, and no other of ours, has saved in every format.
_MARKS = {"VAC": "residual_mode", "DiscreteSAC": "target_update_interval", "NPG": "critic_tolerance"}
File = str | Path | BufferedIOBase
_FIRST_BYTES = {"zip": b"PK", "pkl": b"\x80"}


def file_of_kind(path: File, suffix: str) -> File:
    """`path`; but with `suffix` added if a model's name is a buffer's file, or the other way round.

    SB3 adds no suffix to a name that has a dot, such as "gamma_0.99", so the two would share one file.
    """
    if isinstance(path, str | os.PathLike) and os.path.isfile(path) and Path(path).suffix != f".{suffix}":
        with open(path, "rb") as file:
            if file.read(2).startswith(_FIRST_BYTES["pkl" if suffix == "zip" else "zip"]):
                return Path(f"{os.fspath(path)}.{suffix}")
    return path


@contextmanager
def saving(path: File, suffix: str) -> Iterator[BufferedIOBase]:
    """A file to write to, which becomes the one that SB3 would make of `path` once it is whole."""
    if not isinstance(path := file_of_kind(path, suffix), str | os.PathLike):
        yield path
        return
    path = Path(path).absolute()  # SB3 takes "~" as it stands, in `load` too
    if not path.suffix:
        path = Path(f"{path}.{suffix}")
    while path.is_dir():
        warnings.warn(f"Path '{path}' is a folder. Will save instead to {path}_2", stacklevel=4)
        path = Path(f"{path}_2")
    if not path.parent.exists():
        warnings.warn(f"Path '{path.parent}' does not exist. Will create it.", stacklevel=4)
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(path) as partial, partial.open("wb") as file:
            yield file
    except Exception as error:
        # torch and zipfile fail again as they clean up, which would hide a Ctrl-C or a full disk.
        first: BaseException = error
        while not isinstance(first, KeyboardInterrupt | SystemExit | OSError) and first.__context__:
            first = first.__context__
        if isinstance(first, KeyboardInterrupt | SystemExit | OSError):
            raise first from None
        raise


def saved_attributes(path: File) -> dict[str, object]:
    """A saved model's attributes, with nothing unpickled. Empty if SB3 is going to refuse the file."""
    file = open_path(path, "r", suffix="zip")
    with nullcontext() if file is path else file:
        try:
            with zipfile.ZipFile(file) as archive:
                return json.loads(archive.read("data"))
        except (zipfile.BadZipFile, KeyError):
            return {}


def read_parameters(source: File | dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state dicts of a saved model or of `get_parameters()`, and the attributes that came with them."""
    if isinstance(source, dict):
        parameters, attributes = dict(source), {}
    else:
        attributes = saved_attributes(source)
        with names_of_format(attributes):  # on the CPU, as some devices have no float64
            parameters = dict(load_from_zip_file(source, load_data=False, device="cpu")[1])
    return parameters, attributes | parameters.pop("progress", {})


def check_saved_by(algorithm: str, saved: dict[str, object]) -> None:
    if not saved or ("format_version" in saved and _MARKS[algorithm] in saved):
        return
    if "format_version" not in saved:
        raise ValueError(f"This model was not saved by {algorithm}. Load it with the class that saved it.")
    for other, mark in _MARKS.items():
        if mark in saved:
            raise ValueError(f"This model was saved by {other}, not {algorithm}. Use {other}.load().")


def is_legacy(saved: dict[str, Any]) -> bool:
    """Whether these are the attributes of a model that `sb3_vac.saving.legacy` has to migrate."""
    return saved.get("format_version", 4) < 4


@contextmanager
def names_of_format(saved: dict[str, object]) -> Iterator[None]:
    """Within this, a file with these attributes can be unpickled."""
    if not is_legacy(saved):
        yield
        return
    from sb3_vac.saving import legacy

    with legacy.old_names():
        yield
