"""The two ways that this package compiles a function: on arrays, and on bare pointers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NewType, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.datamodel import models
from numba.extending import NativeValue, register_model, unbox

from sb3_vac.kernels.cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])
# A call with all its arguments bound. A list of them is a plan.
Call = Callable[[], Any]
# numba's own annotation counts the typing context among a caller's arguments.
intrinsic: Any = numba.extending.intrinsic

# Enough freedom to vectorise sums. Full fastmath would assume that NaN and infinity never occur,
# and the kernels must notice both.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"fastmath": _FASTMATH, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = cache_for(function)
    return dispatcher


def kernel(function: F) -> F:
    """Compile on first call, and cache on disk where some cache folder is writable."""
    return cast(F, _compile(function))


class _Address(types.CPointer):
    """A pointer that Python passes as an integer."""


register_model(_Address)(models.PointerModel)


@unbox(_Address)
def _unbox_address(kind: Any, number: Any, c: Any) -> NativeValue:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(number), c.context.get_value_type(kind)))


# The arguments of a `Step`. Each is the address of an array's first entry, and takes one flat index.
Floats = NewType("Floats", np.ndarray)
Doubles = NewType("Doubles", np.ndarray)
Ints = NewType("Ints", np.ndarray)
Bytes = NewType("Bytes", np.ndarray)
_DTYPES: dict[Any, Any] = {Floats: np.float32, Doubles: np.float64, Ints: np.int64, Bytes: np.uint8}


class Step:
    """A kernel on pointers and integers. Calling it binds its arguments, and gives a `Call`.

    numba compiles loops over pointers several times as fast as loops over arrays, and compiles a callee
    again inside each caller. So steps call no other kernel, and Python strings them into plans. A bound
    call costs a fraction of a microsecond. Nothing checks bounds.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._dtypes = [
            _DTYPES.get(kind) for name, kind in function.__annotations__.items() if name != "return"
        ]
        self._function = function
        self._entry: Any = None

    def __call__(self, *arguments: Any) -> Call:
        if self._entry is None:
            kinds = [
                types.intp if kind is None else _Address(numba.from_dtype(kind)) for kind in self._dtypes
            ]
            self._dispatcher = _compile(self._function, _nrt=False)
            self._entry = self._dispatcher.compile(tuple(kinds))
        values = []
        for dtype, argument in zip(self._dtypes, arguments, strict=True):
            if dtype is not None and argument.dtype != dtype:
                raise TypeError(f"{self._function.__name__} takes {dtype.__name__}, not {argument.dtype}.")
            values.append(int(argument) if dtype is None else argument.ctypes.data)
        call: Any = partial(self._entry, *values)
        call.arrays = arguments  # keeps the memory alive
        return cast(Call, call)


def run(plan: list[Call]) -> None:
    for call in plan:
        call()


def aligned(*shape: int) -> np.ndarray:
    """float32 zeros that begin on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(shape)
