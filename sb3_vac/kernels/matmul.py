"""Single-threaded float32 matrix products for the sizes that small MLPs have.

At these sizes a BLAS call spends much of its time outside the arithmetic, its speed depends on the build
that happens to be installed, and its thread pool ignores `torch.set_num_threads`. numba cannot keep a tile
of the result in vector registers by itself, so the innermost loop is written in LLVM's vector types.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sb3_vac.kernels.jit import kernel


def _vector_shape() -> tuple[int, int]:
    """Floats in a register, and registers across a tile. Any values give the same results."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        features = {}
    return (16, 4) if features.get("avx512f") else (8, 2) if features.get("avx") else (4, 2)


_LANES, _VECTORS = _vector_shape()
_PANEL = _LANES * _VECTORS
_ROWS = 6  # a tile of 6 rows leaves just enough registers for the operands


def _make_tile(vectors: int) -> Any:
    """An intrinsic that sets a 6-row tile of C to 6 rows of A times a panel of B. It takes addresses."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        a, a_row, a_step, panel, depth, c, c_row = arguments
        scalar, index = ir.FloatType(), depth.type
        vector = ir.VectorType(scalar, _LANES)
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

        def at(address: Any, kind: Any, *terms: tuple[Any, Any]) -> Any:
            pointer = builder.inttoptr(address, scalar.as_pointer())
            for count, stride in terms:
                pointer = builder.gep(pointer, [builder.mul(count, stride)])
            return builder.bitcast(pointer, kind.as_pointer())

        cells = [(i, v) for i in range(_ROWS) for v in range(vectors)]
        sums = {cell: cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for cell in cells}
        with cgutils.for_range(builder, depth) as loop:
            row = (loop.index, index(_PANEL))
            b = [
                builder.load(at(panel, vector, row, (index(v), index(_LANES))), align=4)
                for v in range(vectors)
            ]
            for i in range(_ROWS):
                value = builder.load(at(a, scalar, (index(i), a_row), (loop.index, a_step)))
                single = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
                spread = builder.shuffle_vector(single, single, zeros)
                for v in range(vectors):
                    product = builder.fmul(spread, b[v], flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(sums[i, v]), product, flags=["contract"]), sums[i, v]
                    )
        for i, v in cells:
            target = at(c, vector, (index(i), c_row), (index(v), index(_LANES)))
            builder.store(builder.load(sums[i, v]), target, align=4)

    def tile(_: Any, a: Any, a_row: Any, a_step: Any, panel: Any, depth: Any, c: Any, c_row: Any) -> Any:
        return types.void(*[types.intp] * 7), generate

    return intrinsic(tile)


_wide_tile, _narrow_tile = _make_tile(_VECTORS), _make_tile(1)


@kernel
def matmul(a: np.ndarray, transpose_a: bool, b: np.ndarray, transpose_b: bool, c: np.ndarray) -> None:
    """Set `c` to the product of `a` and `b`, either of them transposed. All are C-contiguous."""
    rows, columns = c.shape
    depth = a.shape[0] if transpose_a else a.shape[1]
    a_row, a_step = (1, rows) if transpose_a else (depth, 1)
    if rows < _ROWS:
        _few_rows(a, transpose_a, b, transpose_b, c)
        return
    # One panel of B at a time is copied next to a spare tile, on a cache-line boundary.
    memory = np.empty((depth + _ROWS + 1) * _PANEL + 16, np.float32)
    skip = -np.intp(memory.ctypes.data) % 64 // 4
    panel = memory[skip : skip + (depth + _ROWS) * _PANEL].reshape((depth + _ROWS, _PANEL))
    packed = np.intp(panel.ctypes.data)
    for j in range(0, columns, _PANEL):
        width = min(columns - j, _PANEL)
        padded = _LANES if width <= _LANES else _PANEL
        for k in range(depth):
            line = panel[k]
            if transpose_b:
                for n in range(width):
                    line[n] = b[np.uintp(j + n), k]
            else:
                for n in range(width):
                    line[n] = b[k, np.uintp(j + n)]
            for n in range(np.uintp(width), np.uintp(padded)):
                line[n] = 0
        for top in range(0, rows, _ROWS):
            i = min(top, rows - _ROWS)  # the last tile overlaps the one before it
            source = np.intp(a.ctypes.data) + 4 * i * a_row
            target, stride = np.intp(c.ctypes.data) + 4 * (i * columns + j), columns
            if width < padded:
                target, stride = packed + 4 * depth * _PANEL, _PANEL
            if padded == _LANES:
                _narrow_tile(source, a_row, a_step, packed, depth, target, stride)
            else:
                _wide_tile(source, a_row, a_step, packed, depth, target, stride)
            if width < padded:
                for m in range(_ROWS):
                    for n in range(width):
                        c[np.uintp(i + m), np.uintp(j + n)] = panel[np.uintp(depth + m), n]
    memory[0] = 0  # a last use, so that numba does not free what the tiles reach by address


@kernel
def _few_rows(a: np.ndarray, transpose_a: bool, b: np.ndarray, transpose_b: bool, c: np.ndarray) -> None:
    for i in range(c.shape[0]):
        if transpose_b:
            for j in range(c.shape[1]):
                total = np.float32(0)
                for k in range(b.shape[1]):
                    total += (a[k, i] if transpose_a else a[i, k]) * b[j, k]
                c[i, j] = total
        else:
            c[i] = 0
            for k in range(b.shape[0]):
                factor = a[k, i] if transpose_a else a[i, k]
                for j in range(c.shape[1]):
                    c[i, j] += factor * b[k, j]
