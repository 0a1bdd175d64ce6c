"""Files from anywhere: refuse one that is too large before it is loaded, and never unpickle."""

import gzip
import os
import tokenize
import zipfile
import zlib

import numpy as np

CELL_BYTES = 8
_BLOCK = 2**22
# After this much of a file has been seen, the rest is taken to be like it.
_SAMPLE = 2**25

DEFAULT_MAX_BYTES = 4 * 2**30

# What zipfile, zlib and numpy raise on damaged or encrypted input.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError)


def check_size(path: os.PathLike[str] | str, size: float, max_bytes: float, what: str = "unpacks to") -> None:
    if size > max_bytes:
        raise ValueError(
            f"{path} {what} about {size:,.0f} bytes, past the limit of {max_bytes:,.0f}. "
            "Use a part of it, or raise max_bytes if you trust the file and have the memory."
        )


def check_cells(path: os.PathLike[str], cells: float, max_bytes: int) -> None:
    check_size(path, cells * CELL_BYTES, max_bytes, f"has about {cells:,.0f} cells, which need")


def check_text(path: os.PathLike[str], packed: bool, width: int, max_bytes: int) -> None:
    """Count the bytes and lines of a text file. A gzip file's own record of its size cannot be trusted."""
    stored = os.path.getsize(path)
    check_size(path, stored, max_bytes, "holds")
    if not packed and stored * width * CELL_BYTES <= max_bytes:
        return
    size = feeds = returns = 0
    with open(path, "rb") as file:
        stream = gzip.GzipFile(fileobj=file) if packed else file
        try:
            while block := stream.read(_BLOCK):
                size += len(block)
                feeds += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
                returns += 0 if b"\n" in block else block.count(b"\r")
                whole = stored / file.tell() if size >= _SAMPLE else 1
                check_size(path, size * whole, max_bytes)
                check_cells(path, (feeds + returns) * width * whole, max_bytes)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise damaged(path, error) from None


def damaged(path: os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or incomplete ({error}). Copy or export it again.")


def read_npz(path: str | os.PathLike[str], max_bytes: int = DEFAULT_MAX_BYTES) -> dict[str, np.ndarray]:
    """Return every array of an `.npz` file by name.

    :param path: A file written by `numpy.savez` or `numpy.savez_compressed`.
    :param max_bytes: A file that declares more than this, unpacked, is refused before any array is read.
    :raises ValueError: If the file is too large, damaged, not an `.npz` or holds pickled objects.
    """
    if not max_bytes > 0:
        raise ValueError(f"max_bytes must be positive, got {max_bytes!r}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_members(archive.infolist(), max_bytes)
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (*_DAMAGE, MemoryError, OverflowError) as error:
            raise ValueError(
                f"{path} is damaged or not an .npz file ({error}). Write it with numpy.savez."
            ) from error
        except (ValueError, TypeError) as error:
            objects = " Unpickling could run code, so save plain numeric arrays." * ("pickle" in str(error))
            raise ValueError(f"Cannot read {path}: {error}.{objects}") from error


def _check_members(members: list[zipfile.ZipInfo], max_bytes: int) -> None:
    if (declared := sum(member.file_size for member in members)) > max_bytes:
        raise ValueError(
            f"it unpacks to {declared:,} bytes, past the limit of {max_bytes:,}. "
            "Raise max_bytes if you trust the file"
        )
    if len({member.filename for member in members}) < len(members):
        raise ValueError("it holds two arrays of one name")
    for member in members:
        # zipfile inflates bzip2 and LZMA without a bound, whatever size the member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename!r} uses a compression that numpy.savez does not write")
        if not member.filename.endswith(".npy"):
            raise ValueError(f"{member.filename!r} is not an array. Write the file with numpy.savez")
