"""The user's own modules: import them here, and pack them for machines that lack them."""

import sys
import sysconfig
from importlib import import_module
from pathlib import Path
from types import ModuleType

from sb3_vac.experiments.compare.errors import CompareError, describe

# Whoever runs a comparison has these already; a main script cannot be imported.
_NEVER_PACKED = ("sb3_vac", "vac_envs", "__main__", "__mp_main__")


def make_importable(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def import_user_module(name: str) -> ModuleType:
    """Import a module by its name or its .py file."""
    file = Path(name).expanduser().resolve() if name.endswith(".py") else None
    if file is not None:
        if not file.is_file():
            raise CompareError(f"there is no file {name}.")
        make_importable(file.parent)
    try:
        module = import_module(file.stem if file else name)
    except Exception as error:
        raise CompareError(f"cannot import {name}: {describe(error)}") from None
    if file is not None and source_file(module) != file:
        raise CompareError(f"{name} has the name of another module, {module.__name__}. Rename the file.")
    return module


def source_file(module: ModuleType | None) -> Path | None:
    """The module's .py file, unless it belongs to Python, an installed package or this project."""
    attributes = getattr(module, "__dict__", {})  # lazy modules import on attribute access
    name = attributes.get("__file__")
    if not isinstance(name, str) or not name.endswith(".py"):
        return None
    file = Path(name).resolve()
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    if installed or attributes["__name__"].partition(".")[0] in _NEVER_PACKED or not file.is_file():
        return None
    return None if file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()) else file


def pack_sources() -> dict[str, bytes]:
    """The .py files of the user's imported modules and packages, by their path below the import root."""
    sources = {}
    for name, module in list(sys.modules.items()):
        file = source_file(module)
        if file is None:
            continue
        place = Path(*name.split("."))
        if file.name != "__init__.py":
            sources[place.with_suffix(".py").as_posix()] = file.read_bytes()
            continue
        # The whole package, since an env may import parts of it only once it runs.
        for member in file.parent.rglob("*.py"):
            sources[(place / member.relative_to(file.parent)).as_posix()] = member.read_bytes()
    return sources


def unpack_sources(sources: dict[str, bytes], folder: Path) -> None:
    for name, code in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(code)
