"""Activations other than ReLU. Each replaces its inputs in place, and writes its derivatives there."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from llvmlite import ir
from numba import types

from sb3_vac.kernels.jit import Floats, Intrinsic, Step, intrinsic

_ZERO, _HALF, _ONE, _TWO = map(np.float32, (0, 0.5, 1, 2))
_ROOT_HALF, _DENSITY = np.float32(0.5**0.5), np.float32((2 * np.pi) ** -0.5)
# erfc to 1.5e-7: Abramowitz and Stegun, 7.1.26.
_P, _A1, _A2, _A3, _A4, _A5 = map(
    np.float32, (0.3275911, 0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429)
)


@intrinsic
def fast_exp(_: object, x: types.Type) -> Intrinsic:
    """exp in plain arithmetic, which vectorises as libm's cannot. It saturates at ±20, far from denormals."""

    def generate(_: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]) -> ir.Value:
        (x,), real, whole = arguments, ir.FloatType(), ir.IntType(32)
        for comparison, bound in ((">", real(20)), ("<", real(-20))):
            x = builder.select(builder.fcmp_ordered(comparison, x, bound), bound, x)
        x = builder.fmul(x, real(float(np.log2(np.e))))
        biased = builder.fadd(x, real(2**23 + 127))  # its low bits are now the power's exponent field
        bits = builder.bitcast(biased, whole)
        nearest = builder.sitofp(builder.sub(builder.and_(bits, whole(255)), whole(127)), real)
        rest, series = builder.fmul(builder.fsub(x, nearest), real(float(np.log(2)))), real(1 / 720)
        for factorial in (120, 24, 6, 2, 1, 1):
            product = builder.fmul(series, rest, flags=["contract"])
            series = builder.fadd(product, real(1 / factorial), flags=["contract"])
        return builder.fmul(series, builder.bitcast(builder.shl(bits, whole(23)), real))

    return types.float32(types.float32), generate


@Step
def tanh(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    _: Annotated[Floats, "1"],
) -> None:
    for k in range(count):
        z = _ONE - _TWO / (fast_exp(_TWO * y[k]) + _ONE)
        y[k], derivatives[k] = z, _ONE - z * z


@Step
def sigmoid(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    _: Annotated[Floats, "1"],
) -> None:
    for k in range(count):
        z = _ONE / (_ONE + fast_exp(-y[k]))
        y[k], derivatives[k] = z, z * (_ONE - z)


@Step
def leaky_relu(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    negative_slope: Annotated[Floats, "1"],
) -> None:
    leak = negative_slope[0]
    for k in range(count):
        slope = _ONE if y[k] > _ZERO else leak
        y[k], derivatives[k] = y[k] * slope, slope


@Step
def elu(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    alpha: Annotated[Floats, "1"],
) -> None:
    size = alpha[0]
    for k in range(count):
        x, curve = y[k], size * fast_exp(y[k])
        y[k] = x if x > _ZERO else curve - size
        derivatives[k] = _ONE if x > _ZERO else curve


@Step
def silu(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    _: Annotated[Floats, "1"],
) -> None:
    for k in range(count):
        x, share = y[k], _ONE / (_ONE + fast_exp(-y[k]))
        y[k], derivatives[k] = x * share, share * (_ONE + x * (_ONE - share))


@Step
def mish(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    _: Annotated[Floats, "1"],
) -> None:
    for k in range(count):
        x, e = y[k], fast_exp(y[k])
        share = e * (e + _TWO) / (e * (e + _TWO) + _TWO)  # tanh(softplus(x))
        y[k], derivatives[k] = x * share, share + x * (_ONE - share * share) * (e / (_ONE + e))


@Step
def gelu(
    y: Annotated[Floats, "count"],
    derivatives: Annotated[Floats, "count"],
    count: int,
    _: Annotated[Floats, "1"],
) -> None:
    for k in range(count):
        x = y[k]
        t, bell = _ONE / (_ONE + _P * _ROOT_HALF * abs(x)), fast_exp(-_HALF * x * x)
        tail = _HALF * t * (_A1 + t * (_A2 + t * (_A3 + t * (_A4 + t * _A5)))) * bell
        share = _ONE - tail if x > _ZERO else tail
        y[k], derivatives[k] = x * share, share + x * bell * _DENSITY
