"""A disk cache of compiled kernels that follows every source that went into them.

numba's own cache looks at a kernel's file alone, so it misses a change to a callee or a constant. It also
keeps an index that processes which start together can corrupt. Here each result is one file, named by all
that it depends on and written atomically. It begins with a checksum, since damaged machine code would run.
"""

import hashlib
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rb"^from sb3_vac\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# numba's settings that change the code and are missing from its key, which has the target's features.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def vector_shape() -> tuple[int, int]:
    """Floats in a register, and registers across a tile, on the processor that numba compiles for.

    That is not the host under NUMBA_CPU_NAME=generic, whose cache is meant to move between machines.
    """
    chosen = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = (get_host_cpu_features() if chosen is None else chosen).split(",")
    if platform.machine() in ("aarch64", "arm64"):  # NEON and its 32 registers are always there
        return 4, 4
    return (16, 4) if "+avx512f" in features else (8, 2) if "+avx" in features else (4, 2)


def _toolchain() -> tuple[object, ...]:
    settings = [getattr(config, name, None) for name in _SETTINGS]
    return vector_shape(), llvmlite.__version__, np.__version__, *settings


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so a file that was copied over another does not pass."""
    return hashlib.sha256(path.name.encode() + payload).digest()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A source file's text, and the files of this package that it imports."""
    text, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        imported.append(base.with_suffix(".py"))
        if base.is_dir():
            imported += [base / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names.decode())]]
    return text, [file for file in imported if file.is_file()]


@cache
def _stamp(path: Path) -> str:
    files, digest = [path], hashlib.sha256(numba.__version__.encode())
    for file in files:
        text, imported = _read(file)
        digest.update(text)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return digest.hexdigest()[:16]


class _Files:
    """In place of numba's `IndexDataCacheFile`."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def _path(self, key: object) -> Path:
        variant = hashlib.sha256(repr((key, _toolchain())).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{self._stamp}.{variant}.nbc"

    def load(self, key: Hashable) -> Any:
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(payload) if checksum == _checksum(path, payload) else None

    def save(self, key: object, data: object) -> None:
        path, payload = self._path(key), dumps(data)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        with suppress(OSError):  # a full disk costs only the next run's compile
            try:
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.chmod(0o644)  # an image built by one user is often run by another
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            self.flush(keep=self._stamp)

    def flush(self, keep: str = "") -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if path.name.split(".")[-3] != keep:
                path.unlink(missing_ok=True)


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print("sb3-vac: compiling its kernels for this machine, which takes a few seconds.", file=sys.stderr)


class _DiskCache(FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename).resolve()
        name = f"{source.stem}.{function.__name__}.py{sys.version_info[0]}{sys.version_info[1]}"
        self._cache_file = _Files(Path(self.cache_path), name, _stamp(source))

    def load_overload(self, sig: object, target_context: object) -> Any:
        loaded = super().load_overload(sig, target_context)
        if loaded is None:
            _announce()
        return loaded


class _NoCache(NullCache):
    def load_overload(self, sig: object, target_context: object) -> None:
        _announce()


def cache_for(function: Callable[..., object]) -> Any:
    """The cache to give a numba dispatcher of `function`."""
    try:
        return _DiskCache(function)
    except (RuntimeError, OSError):  # no writable folder, as with a read-only install and home, or no source
        return _NoCache()
