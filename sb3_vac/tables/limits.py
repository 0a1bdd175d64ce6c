"""Refuse a file that is too large before it is loaded."""

import gzip
import os
import zlib

import numpy as np

CELL_BYTES = 8
_BLOCK = 2**22
# After this much of a file has been seen, the rest is taken to be like it.
_SAMPLE = 2**25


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
