"""The user's own modules: import them here, and pack them for machines that lack them."""

import ast
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from sb3_vac.experiments.compare.records import CompareError, describe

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
    return _users_file(attributes.get("__name__", ""), attributes.get("__file__"))


def _users_file(module: str, name: object) -> Path | None:
    if not isinstance(name, str) or not name.endswith(".py") or module.partition(".")[0] in _NEVER_PACKED:
        return None
    file = Path(name).resolve()
    if {"site-packages", "dist-packages"} & set(file.parts) or not file.is_file():
        return None
    return None if file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()) else file


def _locate(name: str) -> Path | None:
    """The user's file for a module, found without running it."""
    if name in sys.modules:
        return source_file(sys.modules[name])
    top, *rest = name.split(".")
    folders = getattr(sys.modules.get(top), "__dict__", {}).get("__path__")
    if top not in sys.modules and (spec := PathFinder.find_spec(top)):
        if not rest:
            return _users_file(name, spec.origin)
        folders = spec.submodule_search_locations
    for folder in folders or ():
        place = Path(folder, *rest)
        if file := _users_file(name, str(place / "__init__.py")) or _users_file(name, f"{place}.py"):
            return file
    return None


def _imports(name: str, file: Path) -> Iterator[str]:
    """The names that the module may import, also inside its functions."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return
    package = name.split(".")[: None if file.name == "__init__.py" else -1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            parent = ".".join([*base, *filter(None, [node.module])])
            yield from (f"{parent}.{alias.name}" for alias in node.names if parent)


def sources_reached(modules: Iterable[str]) -> dict[str, bytes]:
    """The user's files among these modules and all that they import, by their path below the import root."""
    sources, visited, waiting = {}, set(), list(modules)
    while waiting:
        name = waiting.pop()
        if not name or name in visited:
            continue
        visited.add(name)
        waiting.append(name.rpartition(".")[0])
        if file := _locate(name):
            place = name.replace(".", "/") + ("/__init__.py" if file.name == "__init__.py" else ".py")
            sources[place] = file.read_bytes()
            waiting += _imports(name, file)
    return sources


def pack_sources() -> dict[str, bytes]:
    """All of the user's code that a run may come to import."""
    imported = {name: file for name, module in list(sys.modules.items()) if (file := source_file(module))}
    sources = sources_reached(imported)
    for name, file in imported.items():
        if file.name == "__init__.py":  # the whole package, since an env may import parts of it by name
            for member in file.parent.rglob("*.py"):
                sources[Path(*name.split("."), member.relative_to(file.parent)).as_posix()] = (
                    member.read_bytes()
                )
    # A folder without this file would lose to a worker's package of the same name, wherever that lies.
    for place in list(sources):
        for folder in Path(place).parents[:-1]:
            sources.setdefault((folder / "__init__.py").as_posix(), b"")
    return sources


def unpack_sources(sources: dict[str, bytes], folder: Path) -> None:
    for name, code in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(code)
