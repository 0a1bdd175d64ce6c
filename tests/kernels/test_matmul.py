import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sb3_vac.kernels.matmul import matmul, new_panel

sizes = st.integers(1, 20) | st.sampled_from([31, 32, 63, 64, 65, 80, 81, 128, 131])


@settings(max_examples=300)
@given(sizes, sizes, sizes, st.sampled_from(["plain", "turned a", "turned b", "scaled"]))
def test_equals_numpy_and_writes_nowhere_else(rows, depth, columns, form):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((rows, depth), np.float32), rng.standard_normal((depth, columns), np.float32)
    memory = np.full(rows * columns + 200, np.nan, np.float32)
    c = memory[100:-100].reshape(rows, columns)
    factors = rng.standard_normal(depth, np.float32) if form == "scaled" else None
    left = a.T.copy().T if form in ("turned a", "scaled") else a
    matmul(left, b.T.copy().T if form == "turned b" else b, c, new_panel(depth), factors)()
    np.testing.assert_allclose(c, a.astype(float) * (1 if factors is None else factors) @ b, atol=1e-4)
    assert np.isnan(memory[:100]).all() and np.isnan(memory[-100:]).all()
