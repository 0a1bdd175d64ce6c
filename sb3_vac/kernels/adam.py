"""Adam and AdamW on flat float32 arrays, and what follows their step."""

from typing import Annotated

import numpy as np

from sb3_vac.kernels.jit import Doubles, Floats, Step

# Moments of dead units decay into denormal numbers, which slow some CPUs a hundredfold.
_NEGLIGIBLE, _ZERO = np.float32(1e-30), np.float32(0)
_SHORTEST = np.float32(1e-12)


@Step
def is_not_finite(values: Annotated[Floats, "count"], count: int) -> int:
    """1 if a value is not finite, or if the squares overflow as they would in Adam."""
    total = _ZERO
    for k in range(count):
        total += values[k] * values[k]
    return 0 if total < np.inf else 1


@Step
def adam(
    values: Annotated[Floats, "count"],
    grads: Annotated[Floats, "count"],
    first: Annotated[Floats, "count"],
    second: Annotated[Floats, "count"],
    count: int,
    steps: Annotated[Floats, "max(tensors, 1)"],
    tensors: int,
    c: Annotated[Doubles, "6"],
) -> None:
    """`c` holds the learning rate, both betas, eps, Adam's weight decay and AdamW's."""
    for k in range(tensors):
        steps[k] += 1
    size = np.float32(c[0] / (1 - c[1] ** np.float64(steps[0])))
    correction = np.float32(1 / np.sqrt(1 - c[2] ** np.float64(steps[0])))
    new1, new2, floor = np.float32(1 - c[1]), np.float32(1 - c[2]), np.float32(c[3])
    penalty, kept = np.float32(c[4]), np.float32(1 - c[0] * c[5])
    for k in range(count):
        grad = grads[k] + penalty * values[k]
        m = first[k] + new1 * (grad - first[k])
        v = second[k] + new2 * (grad * grad - second[k])
        m = m if abs(m) > _NEGLIGIBLE else _ZERO
        v = v if v > _NEGLIGIBLE else _ZERO
        value = kept * values[k] - size * m / (np.sqrt(v) * correction + floor)
        first[k], second[k], values[k] = m, v, _ZERO if abs(value) < _NEGLIGIBLE else value


@Step
def unit_rows(weight: Annotated[Floats, "rows * n"], rows: int, n: int) -> None:
    """Bring each unit's incoming weights back to length 1."""
    for i in range(rows):
        total = _ZERO
        for j in range(n):
            total += weight[i * n + j] * weight[i * n + j]
        factor = np.float32(1) / max(np.sqrt(total), _SHORTEST)
        for j in range(n):
            weight[i * n + j] *= factor
