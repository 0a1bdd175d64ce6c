"""Write files so that a failure or an interruption spares what was there."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path with the suffix of `path`, whose file takes its place if the block succeeds.

    As with writing in place, a link is followed, and a file keeps its permissions and is bound by them.
    """
    named = Path(path).expanduser()
    if named.exists() and not named.is_file() and not named.is_dir():  # a pipe or a device holds nothing
        yield named
        return
    target = Path(os.path.realpath(named))
    exists = target.is_file()
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(named))
    beside = not exists or os.access(target.parent, os.W_OK)
    folder = target.parent if beside else Path(tempfile.gettempdir())
    partial = folder / f".{named.stem[:50]}.{secrets.token_hex(4)}.partial{named.suffix}"
    try:
        if exists:
            partial.touch(0o600)
        yield partial
        if not beside:  # nothing can be renamed in that folder
            shutil.copyfile(partial, target)
            return
        with partial.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        if exists:
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
