"""Read `.npz` files from anywhere: no pickle, and no more memory than a stated limit."""

import math
import os
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

DEFAULT_MAX_BYTES = 4 * 2**30

# What zipfile, zlib and numpy's header parser raise on damaged or encrypted input.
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
                return _read_archive(archive, max_bytes)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged or not an .npz file ({error}). Write it with numpy.savez."
            ) from error
        except (ValueError, TypeError) as error:
            raise ValueError(f"Cannot read {path}: {error}") from error


def _read_archive(archive: zipfile.ZipFile, max_bytes: int) -> dict[str, np.ndarray]:
    members = archive.infolist()
    declared = sum(member.file_size for member in members)
    if declared > max_bytes:
        raise ValueError(
            f"it unpacks to {declared:,} bytes, past the limit of {max_bytes:,}. "
            "Raise max_bytes if you trust the file."
        )
    for member in members:
        # zipfile inflates bzip2 and LZMA without a bound, whatever size the member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename!r} uses a compression that numpy.savez does not write")
        if not member.filename.endswith(".npy"):
            raise ValueError(f"{member.filename!r} is not an array. Write the file with numpy.savez.")
        with archive.open(member) as stream:
            _check_header(stream, member)

    arrays = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        if name in arrays:
            raise ValueError(f"it holds two arrays called {name!r}")
        with archive.open(member) as stream:
            arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _check_header(stream: IO[bytes], member: zipfile.ZipInfo) -> None:
    """numpy allocates what the header declares, so that must fit in the size already checked."""
    name = member.filename.removesuffix(".npy")
    if npy.read_magic(stream) != (1, 0):  # later versions exist for large record types only
        stream.seek(npy.MAGIC_LEN)
        if int.from_bytes(stream.read(4), "little") > 2**16:
            raise ValueError(f"array {name!r} has an oversized header")
        stream.seek(npy.MAGIC_LEN)
        shape, _, dtype = npy.read_array_header_2_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_1_0(stream)
    if dtype.hasobject:
        raise ValueError(
            f"array {name!r} holds Python objects, and unpickling them could run code. "
            "Save plain numeric arrays: no dicts, ragged lists or scipy matrices."
        )
    # Items of no size, or an empty axis, would let the rest of the shape be arbitrarily large.
    needed = math.prod(shape) * max(dtype.itemsize, 1)
    if needed > member.file_size or not all(0 <= size < 2**32 + needed for size in shape):
        raise ValueError(
            f"array {name!r} declares shape {shape} of {dtype}, but holds {member.file_size:,} bytes. "
            "The file is damaged."
        )
