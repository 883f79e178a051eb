import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from reflexd.analysis.digits import tabulated


def test_numbers_are_written_plainly():
    rows = np.array([[0, -1.5, 86399.000001], [np.nan, -np.inf, 2.5e-7], [1e15, 0.001, 1 / 3]])
    assert bytes(tabulated(rows)).decode().splitlines() == [
        "0\t-1.5\t86399.000001",
        "nan\t-inf\t2.5e-007",
        "1e+015\t0.001\t0.333333333333",
    ]


@given(st.lists(st.floats(-1e308, 1e308) | st.floats(-1e6, 1e6), min_size=1, max_size=200))
@example([9.9999999999999, 999999999999.9, -9.99999999999999e-5, -1.23456789012345e-4, 5e-324])
def test_any_number_reads_back_to_twelve_digits(values):
    text = bytes(tabulated(np.array([values])))
    np.testing.assert_allclose(list(map(float, text.split(b"\t"))), values, 6e-12, 1e-310)
