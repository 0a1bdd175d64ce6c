"""Import what an extra provides, or say how to install it: the package is on no index."""

import json
import os
import re
import shlex
import shutil
import sys
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit
from urllib.request import url2pathname

_NAME = "sb3-vac"
_ROOT = Path(__file__).resolve().parents[2]


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import `module`, which `extra` installs.

    :param needed_by: the subject of the error's sentence, such as "Reading Parquet"
    :raises ImportError: with a command that installs the extra
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(missing_extra(extra, needed_by), name=error.name) from error


def missing_extra(extra: str, needed_by: str) -> str:
    """The message for an extra that is not installed."""
    return f"{needed_by} needs the {extra} extra. Install it with: {install_command(extra)}"


def install_command(extra: str) -> str:
    """A command that adds `extra` to this environment, from where the package itself came."""
    try:
        installed = metadata.distribution(_NAME)
    except metadata.PackageNotFoundError:
        installed = None
    if installed is None or _is_checkout(_ROOT):
        targets = ["-e", f"{_ROOT}[{extra}]"]
    else:
        targets = _from_origin(installed, extra) or _requirements(installed, extra)
    if installed is not None and (installed.read_text("INSTALLER") or "").strip() == "uv":
        pip = ["uv", "pip", "install", "--python", sys.executable]  # its environments have no pip
    else:
        pip = [
            "python" if shutil.which("python") == sys.executable else sys.executable,
            "-m",
            "pip",
            "install",
        ]
    return " ".join(map(_quote, [*pip, *targets]))


def _is_checkout(folder: Path) -> bool:
    return (folder / "pyproject.toml").is_file() and (folder / "envs" / "vac_envs").is_dir()


def _from_origin(installed: metadata.Distribution, extra: str) -> list[str]:
    """What to install according to the installer's record (PEP 610); nothing if the source is gone."""
    try:
        origin = json.loads(installed.read_text("direct_url.json") or "")
        url = origin["url"]
        if vcs := origin.get("vcs_info"):
            url = url.replace("file:///", "file://localhost/")  # older pip wants a host here
            return [f"{_NAME}[{extra}] @ {vcs['vcs']}+{url}@{vcs['commit_id']}"]
    except (ValueError, KeyError):
        return []
    if urlsplit(url).scheme != "file":
        return [f"{_NAME}[{extra}] @ {url}"]
    path = Path(url2pathname(urlsplit(url).path))
    return [f"{path}[{extra}]"] if path.is_file() or _is_checkout(path) else []


def _requirements(installed: metadata.Distribution, extra: str) -> list[str]:
    marker = re.compile(rf"extra\s*==\s*['\"]{re.escape(extra)}['\"]")
    return [line.partition(";")[0].strip() for line in installed.requires or [] if marker.search(line)]


def _quote(word: str) -> str:
    if re.fullmatch(r"[\w./:\\-]+" if os.name == "nt" else r"[\w./:-]+", word):
        return word
    # Double quotes suit every shell, unless a POSIX one would expand something inside them.
    return shlex.quote(word) if os.name != "nt" and re.search(r'["$`!\\]', word) else f'"{word}"'
