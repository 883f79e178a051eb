import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reflexd.core.ring import Ring


@given(st.integers(1, 20), st.lists(st.integers(0, 50), max_size=20))
def test_the_newest_samples_come_back_in_order_as_a_view(capacity, sizes):
    ring, pushed = Ring(capacity, 2), 0
    for size in sizes:
        t = np.arange(pushed, pushed + size, dtype=float)
        ring.push(t, np.column_stack([t, -t]))
        pushed += size
        latest = ring.latest(min(pushed, capacity))
        assert latest.t.tolist() == list(range(max(pushed - capacity, 0), pushed))
        assert (latest.x[:, 1] == -latest.t).all()
        assert latest.x.flags.c_contiguous and not latest.x.flags.owndata


def test_a_cleared_ring_has_nothing_to_give():
    ring = Ring(4, 1)
    ring.push(np.zeros(3), np.zeros((3, 1)))
    ring.clear()
    with pytest.raises(ValueError, match="holds 0"):
        ring.latest(1)
