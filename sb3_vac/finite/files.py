"""The `.npz` layout of a model."""

import os
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np
from scipy import sparse

from sb3_vac.finite.linear import Matrix
from sb3_vac.inputs.npz import read_npz
from sb3_vac.saving.atomic import replacing
from sb3_vac.tables import is_table_file

FORMAT_VERSION = 1
_CSR = ("data", "indices", "indptr")
_OPTIONAL = ("gamma", "termination", "initial_distribution", "action_masks")


def write_model(path: str | os.PathLike[str], transitions: Matrix, **arrays: Any) -> None:
    """Write the arguments of `FiniteMDP`."""
    if isinstance(transitions, np.ndarray):
        arrays["transitions"] = transitions.reshape(*arrays["rewards"].shape, -1)
    else:
        arrays.update({name: getattr(transitions, name) for name in _CSR})
    write_npz(path, **arrays)


def write_npz(path: str | os.PathLike[str], **arrays: Any) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def is_table(path: str | os.PathLike[str]) -> bool:
    """`write_model` takes any name, so an archive called x.csv is no table."""
    return is_table_file(path) and (Path(path).suffix.lower().startswith(".xls") or not is_zipfile(path))


def read_model(path: str | os.PathLike[str], gamma: float | None, max_bytes: int) -> dict[str, Any]:
    """The arguments of `FiniteMDP` that a file holds."""
    arrays: dict[str, Any] = read_npz(path, max_bytes)
    version = arrays.pop("format_version", np.array(FORMAT_VERSION)).tolist()
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade sb3-vac."
        )
    if set(arrays) - set(_OPTIONAL) not in ({"rewards", "transitions"}, {"rewards", *_CSR}):
        raise ValueError(
            f"{path} holds the arrays {sorted(arrays)}. A model has 'rewards' and either 'transitions' or a "
            f"CSR matrix's {list(_CSR)}; it may also have {list(_OPTIONAL)}, and nothing else."
        )
    if gamma is not None:
        arrays["gamma"] = gamma
    elif "gamma" not in arrays:
        raise ValueError(f"{path} holds no 'gamma', so pass one (--gamma on the command line)")
    elif arrays["gamma"].size == 1:
        arrays["gamma"] = arrays["gamma"].item()

    if "transitions" not in arrays:
        data, indices, indptr = (arrays.pop(name) for name in _CSR)
        rewards = arrays["rewards"]
        try:
            if rewards.ndim != 2 or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
                raise ValueError("'rewards' must be (states, actions), and 'indices' and 'indptr' integers")
            arrays["transitions"] = sparse.csr_array((data, indices, indptr), (rewards.size, len(rewards)))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{path} does not hold an (S·A, S) CSR matrix for rewards of shape {rewards.shape}: {error}"
            ) from None
    return arrays
