"""Digests of the code behind a run, so that a run of other code is not taken for it."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import vac_envs
from sb3_vac.experiments.compare.records import CompareError, describe
from sb3_vac.experiments.compare.task import Task
from sb3_vac.experiments.compare.user_code import sources_reached
from sb3_vac.zoo.configs import OWN_ALGOS

_PACKAGE = Path(__file__).resolve().parents[2]
# Of the commands and experiments, only these have a say in a run's result.
_TRAINING = ("building.py", "training.py")


def _digest(sources: Mapping[str, bytes]) -> str:
    # A checkout on Windows has other line ends.
    each = {name: hashlib.sha256(code.replace(b"\r\n", b"\n")).hexdigest() for name, code in sources.items()}
    return hashlib.sha256(json.dumps(each, sort_keys=True).encode()).hexdigest()[:16]


@cache
def own_code() -> str:
    """Stands for the source of this package, wherever it is installed."""
    outside = (_PACKAGE / "cli", _PACKAGE / "experiments")
    ours = [file for file in _PACKAGE.rglob("*.py") if not any(map(file.is_relative_to, outside))]
    ours += [_PACKAGE / "experiments" / "compare" / name for name in _TRAINING]
    sources = {file.relative_to(_PACKAGE).as_posix(): file.read_bytes() for file in ours}
    sources |= {
        f"envs/{file.name}": file.read_bytes() for file in Path(vac_envs.__file__).parent.glob("*.py")
    }
    return _digest(sources)


def code_fingerprint(algo: str, task: Task) -> str | None:
    """Covers our code and the user's, where a run uses them. None for SB3's algorithms on most envs."""
    sources = sources_reached([task.module])
    sources.pop(f"{task.module.replace('.', '/')}.py", None)  # that one is in the env's own fingerprint
    is_ours = algo in OWN_ALGOS or task.masked  # it is our evaluation that passes the masks
    if "." in algo:
        try:
            builder = resolve_name(algo)
        except Exception as error:
            raise CompareError(f"cannot import {algo}: {describe(error)}") from None
        modules = [getattr(each, "__module__", "") for each in getattr(builder, "__mro__", [builder])]
        users = sources_reached(modules)
        is_ours |= any(name.startswith("sb3_vac") for name in modules)
        is_ours |= any(b"sb3_vac" in code for code in users.values())
        sources |= users
    if is_ours:
        sources["sb3_vac"] = own_code().encode()
    return _digest(sources) if sources else None
