"""Read `.npz` files from anywhere: no pickle, and no more memory than a stated limit."""

import os
import tokenize
import zipfile
import zlib

import numpy as np

DEFAULT_MAX_BYTES = 4 * 2**30

# What zipfile, zlib and numpy raise on damaged or encrypted input.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError)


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
