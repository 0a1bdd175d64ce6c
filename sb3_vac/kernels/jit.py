"""The two ways that this package compiles a function: on arrays, and on bare pointers."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple, NewType, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from numba import types
from numba.core.datamodel import models
from numba.core.typing import Signature
from numba.extending import NativeValue, register_model, unbox

from sb3_vac.kernels.cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])
# A call with all its arguments bound. It returns None or 0, or else stops the `Plan` that it is in.
Call = Callable[[], int | None]
MOST_ARGUMENTS = 16  # of a `Step`
# numba's own annotation counts the typing context among a caller's arguments.
intrinsic: Any = numba.extending.intrinsic
# What an intrinsic returns: its signature, and the function that writes its LLVM code.
Intrinsic = tuple[Signature, Callable[..., object]]

# Enough freedom to vectorise sums. Full fastmath would assume that NaN and infinity never occur,
# and the kernels must notice both.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: Callable[..., object], cache: Any, **options: Any) -> Any:
    options |= {"fastmath": _FASTMATH, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = cache
    return dispatcher


def kernel(function: F) -> F:
    """Compile on first call, and cache on disk where some cache folder is writable."""
    return cast(F, _compile(function, cache_for(function)))


class _Address(types.CPointer):
    """A pointer that Python passes as an integer."""


register_model(_Address)(models.PointerModel)


@unbox(_Address)
def _unbox_address(kind: object, number: object, c: Any) -> NativeValue:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(number), c.context.get_value_type(kind)))


# The arguments of a `Step`. Each is the address of an array's first entry, and takes one flat index.
Floats = NewType("Floats", np.ndarray)
Doubles = NewType("Doubles", np.ndarray)
Ints = NewType("Ints", np.ndarray)
Bytes = NewType("Bytes", np.ndarray)
_DTYPES: dict[object, type] = {Floats: np.float32, Doubles: np.float64, Ints: np.int64, Bytes: np.uint8}
# Marks that may follow a pointer's extent. See `Step`.
READ_ONLY, STRIDED = "read-only", "strided"


class _Pointer(NamedTuple):
    """What a step declares about one of its array arguments."""

    position: int
    name: str
    dtype: np.dtype
    extent: str
    marks: tuple[str, ...]

    @classmethod
    def declared(cls, position: int, name: str, annotation: object) -> "_Pointer":
        is_annotated = get_origin(annotation) is Annotated
        kind, extent, *marks = get_args(annotation) if is_annotated else (annotation, "0", STRIDED)
        if kind not in _DTYPES or not set(marks) <= {READ_ONLY, STRIDED}:
            raise TypeError(f"{name} must be an int or a pointer such as Floats, not {annotation}.")
        return cls(position, name, np.dtype(_DTYPES[kind]), extent, tuple(marks))

    def locate(self, array: np.ndarray) -> tuple[int, int]:
        """The address of an array that is empty, read-only or strided, and how many entries it spans."""
        if not array.size:
            return array.ctypes.data, 0
        if not array.flags.writeable and READ_ONLY not in self.marks:
            raise ValueError(f"{self.name} must be writable")
        if not array.flags.c_contiguous and STRIDED not in self.marks:
            raise ValueError(f"{self.name} must be contiguous")
        reaches = [(size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)]
        if any(reach < 0 or reach % array.itemsize for reach in reaches):
            raise ValueError(f"{self.name} must run forwards by whole entries, not by {array.strides} bytes")
        return array.ctypes.data, sum(reaches) // array.itemsize + 1


def span(rows: int, row_stride: int, columns: int, column_stride: int = 1) -> int:
    """The extent of a strided matrix: the entries from its first to its last."""
    if rows <= 0 or columns <= 0:
        return 0
    if (rows > 1 and row_stride < 0) or (columns > 1 and column_stride < 0):
        raise ValueError("a stride is negative")
    return (rows - 1) * row_stride + (columns - 1) * column_stride + 1


class Bound(partial[int | None]):
    """A `Step` with its arguments, as integers."""

    address: int  # of the step's machine code
    arrays: tuple[object, ...]  # keeps the memory alive


class Step:
    """A kernel on pointers and integers. Calling it binds its arguments, and gives a `Call`.

    numba compiles loops over pointers several times as fast as loops over arrays, and compiles a callee
    again inside each caller. So steps call no other kernel, and are strung into a `Plan`. A bound
    call checks nothing. Binding does the checking::

        @Step
        def add_bias(y: Annotated[Floats, "rows * n"], bias: Annotated[Floats, "n"], rows: int, n: int): ...

    The text is the pointer's extent: how many entries the step may touch, as an expression of its integer
    arguments, its module's globals and `span`. The array must hold that many, and be of the pointer's dtype.
    It must be writable unless `READ_ONLY` follows the extent, and contiguous unless `STRIDED` does.
    Indices that a step reads from an array are for its caller to keep in range.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        annotations = {name: kind for name, kind in function.__annotations__.items() if name != "return"}
        self._count = function.__code__.co_argcount
        if len(annotations) != self._count:
            raise TypeError(f"Every argument of {function.__name__} needs an annotation.")
        if self._count > MOST_ARGUMENTS or function.__annotations__.get("return") not in (None, int):
            raise TypeError(f"A step takes up to {MOST_ARGUMENTS} arguments, and returns None or an int.")
        places = list(enumerate(annotations.items()))
        self._integers = [position for position, (_, kind) in places if kind is int]
        self._pointers = [_Pointer.declared(at, name, kind) for at, (name, kind) in places if kind is not int]
        extents = ", ".join(pointer.extent for pointer in self._pointers)
        self._extents = eval(
            f"lambda {', '.join(annotations)}, span=span: [{extents}]", function.__globals__, {"span": span}
        )
        self._function = function
        self._cache = cache_for(function)  # now, while the source on disk is the one that was imported
        self._entry: Any = None

    def __call__(self, *arguments: np.ndarray | int | np.integer) -> Call:
        try:
            values = self._checked(arguments)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot bind the kernel {self._function.__name__}: {error}.") from None
        call = Bound(self._entry or self._compile(), *values)
        call.address, call.arrays = self._address, arguments
        return call

    def _checked(self, arguments: tuple[Any, ...]) -> list[int]:
        """The integers, and the address of each array."""
        if len(arguments) != self._count:
            raise TypeError(f"it takes {self._count} arguments, not {len(arguments)}")
        values = list(arguments)
        for position in self._integers:
            values[position] = int(values[position])  # NumPy's small integers would wrap in an extent
        for pointer, extent in zip(self._pointers, self._extents(*values), strict=True):
            array = values[pointer.position]
            if array.dtype != pointer.dtype:
                raise TypeError(f"{pointer.name} must be {pointer.dtype}, not {array.dtype}")
            try:  # faster than `array.ctypes`, and takes only what is writable and contiguous
                address, held = ctypes.addressof(ctypes.c_char.from_buffer(array)), array.size
            except (TypeError, ValueError):
                address, held = pointer.locate(array)
            if held < extent:
                raise ValueError(f"{pointer.name} holds {held} entries, and {pointer.extent} is {extent}")
            if address % array.itemsize:
                raise ValueError(f"{pointer.name} must be aligned")
            values[pointer.position] = address
        return values

    def _compile(self) -> Any:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise RuntimeError(
                "sb3-vac's kernels work on pointers, so they cannot run as plain Python. "
                "Unset NUMBA_DISABLE_JIT for this process."
            )
        kinds: list[object] = [types.intp] * self._count
        for pointer in self._pointers:
            kinds[pointer.position] = _Address(numba.from_dtype(pointer.dtype))
        self._dispatcher = _compile(self._function, self._cache, _nrt=False)
        entry = self._dispatcher.compile(tuple(kinds))
        compiled = self._dispatcher.overloads[tuple(kinds)]
        self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self._entry = entry
        return self._entry


def aligned(*shape: int) -> np.ndarray:
    """float32 zeros that begin on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(shape)
