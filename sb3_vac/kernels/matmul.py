"""Single-threaded float32 matrix products for the sizes that small MLPs have.

At these sizes a BLAS call spends much of its time outside the arithmetic, its speed depends on the build
that happens to be installed, and its thread pool ignores `torch.set_num_threads`. numba cannot keep a tile
of the result in vector registers by itself, so the innermost loops are written in LLVM's vector types.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sb3_vac.kernels.cache import vector_shape
from sb3_vac.kernels.jit import READ_ONLY, STRIDED, Call, Floats, Intrinsic, Step, aligned, intrinsic

_LANES, _VECTORS = vector_shape()  # any values give the same results
PANEL = _LANES * _VECTORS
TILE_ROWS = 6  # leaves just enough registers for the operands
_SQUARE = 8
_STRIP = min(4 * PANEL, 64)  # the columns of a tile that has a single row
_THIN = 4  # up to this many columns, a tile would be nearly all padding


def _at(
    builder: ir.IRBuilder, pointer: ir.Value, kind: ir.Type, *terms: tuple[ir.Value, ir.Value]
) -> ir.Value:
    for count, stride in terms:
        pointer = builder.gep(pointer, [builder.mul(count, stride)])
    return builder.bitcast(pointer, kind.as_pointer())


def _indices(values: Iterable[int]) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


@intrinsic
def _shift(_: object, pointer: types.CPointer, count: types.Type) -> Intrinsic:
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


def _make_tile(rows: int, vectors: int) -> Any:
    """An intrinsic that sets a tile of C to some rows of A times some columns of B."""

    def generate(_: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]) -> None:
        a, a_row, a_step, b, b_step, depth, c, c_row = arguments
        scalar, index = ir.FloatType(), depth.type
        vector, first_lane = ir.VectorType(scalar, _LANES), _indices([0] * _LANES)
        zeros = ir.Constant(vector, None)
        cells = [(i, v) for i in range(rows) for v in range(vectors)]
        sums = {cell: cgutils.alloca_once_value(builder, zeros) for cell in cells}
        with cgutils.for_range(builder, depth) as loop:
            row = [
                builder.load(
                    _at(builder, b, vector, (loop.index, b_step), (index(v), index(_LANES))), align=4
                )
                for v in range(vectors)
            ]
            for i in range(rows):
                value = builder.load(_at(builder, a, scalar, (loop.index, a_step), (index(i), a_row)))
                single = builder.insert_element(zeros, value, ir.IntType(32)(0))
                spread = builder.shuffle_vector(single, single, first_lane)
                for v in range(vectors):
                    product = builder.fmul(spread, row[v], flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(sums[i, v]), product, flags=["contract"]), sums[i, v]
                    )
        for i, v in cells:
            target = _at(builder, c, vector, (index(i), c_row), (index(v), index(_LANES)))
            builder.store(builder.load(sums[i, v]), target, align=4)

    def tile(
        _: object,
        a: types.Type,
        a_row: types.Type,
        a_step: types.Type,
        b: types.Type,
        b_step: types.Type,
        depth: types.Type,
        c: types.Type,
        c_row: types.Type,
    ) -> Intrinsic:
        size = types.intp
        return types.void(a, size, size, b, size, size, c, size), generate

    return intrinsic(tile)


_wide_tile, _double_tile, _narrow_tile = (_make_tile(TILE_ROWS, vectors) for vectors in (_VECTORS, 2, 1))
_strip = _make_tile(1, _STRIP // _LANES)


@intrinsic
def _turn_square(_: object, source: types.Type, stride: types.Type, panel: types.Type) -> Intrinsic:
    """Copy 8 × 8 entries into a panel, transposed."""

    def generate(_: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]) -> None:
        source, stride, panel = arguments
        vector, index, half = ir.VectorType(ir.FloatType(), _SQUARE), stride.type, _SQUARE // 2
        rows = [
            builder.load(_at(builder, source, vector, (index(i), stride)), align=4) for i in range(_SQUARE)
        ]
        zips = [_indices(k + side for k in range(at, at + half) for side in (0, _SQUARE)) for at in (0, half)]
        for _ in range(3):  # three perfect shuffles are a transposition
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], lanes) for i in range(half) for lanes in zips
            ]
        for i, row in enumerate(rows):
            builder.store(row, _at(builder, panel, vector, (index(i), index(PANEL))), align=4)

    return types.void(source, types.intp, panel), generate


@Step
def _tiled(
    a: Annotated[Floats, "span(max(rows, TILE_ROWS), a_row, depth, a_step)", READ_ONLY, STRIDED],
    a_row: int,
    a_step: int,
    b: Annotated[Floats, "span(depth, b_step, columns, b_column)", READ_ONLY, STRIDED],
    b_step: int,
    b_column: int,
    c: Annotated[Floats, "span(max(rows, TILE_ROWS), c_row, columns)", STRIDED],
    c_row: int,
    rows: int,
    depth: int,
    columns: int,
    factors: Annotated[Floats, "depth", READ_ONLY],
    panel: Annotated[Floats, "(depth + TILE_ROWS) * PANEL"],
) -> None:
    spare = _shift(panel, depth * PANEL)
    for j in range(0, columns, PANEL):
        width, turned = min(columns - j, PANEL), 0
        padded = _LANES if width <= _LANES else 2 * _LANES if width <= 2 * _LANES else PANEL
        if width == PANEL and b_column == 1:
            for k in range(depth):
                factor = factors[k]
                for n in range(PANEL):
                    panel[k * PANEL + n] = b[k * b_step + j + n] * factor
        else:
            if width == PANEL and b_step == 1:
                turned = depth - depth % _SQUARE
                for n in range(0, PANEL, _SQUARE):
                    for k in range(0, turned, _SQUARE):
                        _turn_square(
                            _shift(b, (j + n) * b_column + k), b_column, _shift(panel, k * PANEL + n)
                        )
            for k in range(turned * padded, depth * padded):
                panel[k] = 0
            for n in range(width):
                for k in range(turned, depth):
                    panel[k * padded + n] = b[k * b_step + (j + n) * b_column] * factors[k]
        for top in range(0, rows, TILE_ROWS):
            i = min(top, rows - TILE_ROWS)  # the last tile overlaps the one before it
            source, corner = _shift(a, i * a_row), _shift(c, i * c_row + j)
            target, stride = (spare, PANEL) if width < padded else (corner, c_row)
            if padded == PANEL:
                _wide_tile(source, a_row, a_step, panel, PANEL, depth, target, stride)
            elif padded == _LANES:
                _narrow_tile(source, a_row, a_step, panel, _LANES, depth, target, stride)
            else:
                _double_tile(source, a_row, a_step, panel, 2 * _LANES, depth, target, stride)
            if width < padded:
                for n in range(width):
                    for m in range(TILE_ROWS):
                        corner[m * c_row + n] = spare[m * PANEL + n]


@Step
def _dots(
    a: Annotated[Floats, "span(rows, a_row, depth)", READ_ONLY, STRIDED],
    a_row: int,
    b: Annotated[Floats, "span(depth, b_step, columns, b_column)", READ_ONLY, STRIDED],
    b_step: int,
    b_column: int,
    c: Annotated[Floats, "span(rows, c_row, columns)", STRIDED],
    c_row: int,
    rows: int,
    depth: int,
    columns: int,
    factors: Annotated[Floats, "depth", READ_ONLY],
    panel: Annotated[Floats, "depth"],
) -> None:
    for j in range(columns):
        for k in range(depth):
            panel[k] = b[k * b_step + j * b_column] * factors[k]
        for i in range(rows):
            total = np.float32(0)
            for k in range(depth):
                total += a[i * a_row + k] * panel[k]
            c[i * c_row + j] = total


@Step
def _sums_of_rows(
    a: Annotated[Floats, "span(rows, a_row, depth, a_step)", READ_ONLY, STRIDED],
    a_row: int,
    a_step: int,
    b: Annotated[Floats, "span(depth, b_step, columns)", READ_ONLY, STRIDED],
    b_step: int,
    c: Annotated[Floats, "span(rows, c_row, columns, c_column)", STRIDED],
    c_row: int,
    c_column: int,
    rows: int,
    depth: int,
    columns: int,
    factors: Annotated[Floats, "depth", READ_ONLY],
    panel: Annotated[Floats, "_STRIP + depth"],
) -> None:
    scaled = _shift(panel, _STRIP)
    for i in range(rows):
        for k in range(depth):
            scaled[k] = a[i * a_row + k * a_step] * factors[k]
        for j in range(0, columns, _STRIP):
            width = min(columns - j, _STRIP)
            if width == _STRIP:
                _strip(scaled, 0, 1, _shift(b, j), b_step, depth, panel, 0)
            else:
                for n in range(width):
                    panel[n] = 0
                for k in range(depth):
                    factor = scaled[k]
                    for n in range(width):
                        panel[n] += factor * b[k * b_step + j + n]
            for n in range(width):
                c[i * c_row + (j + n) * c_column] = panel[n]


def new_panel(depth: int) -> np.ndarray:
    """Scratch memory for products up to this deep. Calls that run one after another can share it."""
    return aligned(depth + TILE_ROWS, PANEL)


def matmul(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, panel: np.ndarray, factors: np.ndarray | None = None
) -> Call:
    """A call that sets `c` to `a @ diag(factors) @ b`. The rows of `c` are contiguous.

    :param b: with contiguous rows; or the transpose of such a matrix, if there are no factors and the rows of
        `a` are contiguous
    """
    if not a.ndim == b.ndim == c.ndim == 2 or a.shape[1] != len(b) or c.shape != (len(a), b.shape[1]):
        raise ValueError(f"A product of {a.shape} and {b.shape} entries cannot be stored in {c.shape}.")
    (rows, columns), depth = c.shape, len(b)
    if not (c.size and depth):  # NumPy's strides of an empty array mean nothing
        return lambda: c.fill(0)
    (a_row, a_step), (b_step, b_column), (c_row, c_column) = (
        [stride // x.itemsize for stride in x.strides] for x in (a, b, c)
    )
    if c_column != 1 and columns > 1:
        raise ValueError("The rows of a product must be contiguous.")
    turned = b_column != 1 and columns > 1
    if turned and not (factors is None and all(x.flags.c_contiguous for x in (a[0], b[:, 0]))):
        raise ValueError("A transposed b needs contiguous columns and rows of a, and takes no factors.")
    rest = _ones(depth) if factors is None else factors, panel
    thin = columns <= _THIN
    # Dot products sum in another order. A thread's few columns of a gradient must round as the whole would.
    long_rows = a_step == 1 and depth >= 32 * columns and (factors is None or b_step == 1)
    if (thin and long_rows) or (turned and rows < TILE_ROWS):
        return _dots(a, a_row, b, b_step, b_column, c, c_row, rows, depth, columns, *rest)
    if rows < TILE_ROWS:
        return _sums_of_rows(a, a_row, a_step, b, b_step, c, c_row, 1, rows, depth, columns, *rest)
    if thin and a_row == 1 and rows % _STRIP == 0:  # the transposed product has few rows
        return _sums_of_rows(b, b_column, b_step, a, a_step, c, 1, c_row, columns, depth, rows, *rest)
    return _tiled(a, a_row, a_step, b, b_step, b_column, c, c_row, rows, depth, columns, *rest)


@lru_cache(maxsize=32)
def _ones(count: int) -> np.ndarray:
    return np.ones(count, np.float32)
