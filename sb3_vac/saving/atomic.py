"""Write files so that a failure or an interruption spares what was there."""

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_WRITERS = 1000  # at one time, in one folder


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path with the suffix of `path`, whose file takes its place if the block succeeds.

    The result is what writing in place would give: links are followed, and a file keeps its owner, its
    permissions and its open handles. Where a rename would lose any of those, the whole new file is copied in.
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
    with _staging(folder, named.suffix[:10], 0o600 if exists else 0o666) as (staged, handle):
        yield staged
        os.fsync(handle)  # or a power cut could leave the new name on an empty file
        if not exists:
            _rename(staged, handle, target)
            return
        if beside and _can_be_renamed_over(target, staged):
            with suppress(OSError):  # the file system has no modes, or the file is mounted by itself
                shutil.copymode(target, staged)
                _rename(staged, handle, target)
                return
        _copy_into(staged, target)


@contextmanager
def _staging(folder: Path, suffix: str, mode: int) -> Iterator[tuple[Path, int]]:
    """A new hidden file, and a handle that marks it as in use. One that a killed writer left is removed."""
    for number in range(_MOST_WRITERS):
        staged = folder / f".sb3-vac-{number}.partial{suffix}"
        with suppress(OSError), staged.open("rb") as left:
            if _lock(left.fileno(), staged):
                staged.unlink()
        with suppress(FileExistsError):
            handle = os.open(staged, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode)
            if _lock(handle, staged):
                break
            os.close(handle)
    else:
        raise FileExistsError(f"{folder} holds {_MOST_WRITERS} files named .sb3-vac-*.partial*. Remove them.")
    identity = os.fstat(handle)
    try:
        yield staged, handle
    finally:
        with suppress(OSError):
            if os.path.samestat(identity, staged.stat()):
                _release(handle)
                staged.unlink()
        os.close(handle)


def _lock(handle: int, path: Path) -> bool:
    """Whether no other writer holds this file. Windows needs no lock: it never removes an open file."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # the file system has no locks, so only a file that was just made is known to be free
        return fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR
    return path.exists() and os.path.samestat(os.fstat(handle), path.stat())


def _release(handle: int) -> None:
    """Windows cannot move an open file, so there the handle is pointed elsewhere."""
    if sys.platform == "win32":
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), handle)


def _rename(staged: Path, handle: int, target: Path) -> None:
    _release(handle)
    os.replace(staged, target)


def _can_be_renamed_over(target: Path, staged: Path) -> bool:
    old, new = target.stat(), staged.stat()
    for handle in os.listdir("/dev/fd") if os.path.isdir("/dev/fd") else ():
        with suppress(OSError):
            if os.path.samestat(os.fstat(int(handle)), old):
                return False
    return old.st_size > 0 and old.st_nlink == 1 and (old.st_uid, old.st_gid) == (new.st_uid, new.st_gid)


def _copy_into(staged: Path, target: Path) -> None:
    """The file first grows to its new size, so a full disk still leaves the old content."""
    with staged.open("rb") as source, target.open("rb+", buffering=0) as file:
        old_size = file.seek(0, os.SEEK_END)
        try:
            source.seek(old_size)
            with open(file.fileno(), "wb", closefd=False) as end:
                shutil.copyfileobj(source, end)
        except BaseException:
            file.truncate(old_size)
            raise
        source.seek(0)
        file.seek(0)
        with open(file.fileno(), "wb", closefd=False) as whole:
            shutil.copyfileobj(source, whole)
        file.truncate()
        os.fsync(file.fileno())
