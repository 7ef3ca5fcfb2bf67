"""The vector instructions against NumPy, on rows that are shorter and longer than a vector."""

import numpy as np
import pytest
from numba import njit

from stopewatch.simd import (
    LANES,
    WIDE,
    any_positive,
    load,
    load_wide,
    maximum,
    minimum,
    store,
    take,
    where_positive,
)


@njit
def middle_row(a, b, numbers, table, narrow, wide):
    positive = False
    for column in range(0, a.shape[1], LANES):
        x, y = load(a, 1, column), load(b, 1, column)
        chosen = where_positive(x, minimum(x * y, 0.5), maximum(2 - y, x))
        store(narrow, 1, column, chosen + take(table, load(numbers, 1, column)))
        positive |= any_positive(x * x * -1)
    for column in range(0, a.shape[1], WIDE):
        store(wide, 1, column, 3 * load_wide(a, 1, column) - load_wide(b, 1, column))
    return positive, any_positive(load(a, 1, 0))


@pytest.mark.parametrize("columns", [1, 7, 8, 9, 32, 45])
def test_vectors_give_what_numpy_does_and_touch_no_other_row(columns):
    rng = np.random.default_rng(columns)
    a, b = rng.normal(size=(2, 3, columns)).astype("f4")
    a[2] = np.inf  # A load that ran over the end of its row would show this.
    numbers, table = rng.integers(5, size=(3, columns), dtype="i4"), rng.normal(size=5).astype("f4")
    narrow, wide = np.full((2, 3, columns), 7, dtype="f4")
    flags = middle_row(a, b, numbers, table, narrow, wide)
    exact = np.where(a > 0, np.minimum(a * b, 0.5), np.maximum(2 - b, a)) + table[numbers]
    assert narrow[1] == pytest.approx(exact[1], abs=1e-5)
    assert wide[1] == pytest.approx(3 * a[1] - b[1], abs=1e-5)
    assert np.all(narrow[::2] == 7) and np.all(wide[::2] == 7)
    assert flags == (False, (a[1, :LANES] > 0).any())
