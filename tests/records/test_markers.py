"""Finding a pattern again, against a direct comparison."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qsclearn.records.markers import Markers


@given(
    st.integers(0, 99),
    st.integers(0, 700),
    st.integers(0, 500),
    st.integers(0, 900),
    st.sampled_from([2, 256]),
)
def test_the_stretch_that_is_called_new_is_the_longest_beside_the_pattern(
    seed, before, skipped, after, symbols
):
    rng = np.random.default_rng(seed)
    pattern, head, tail = (
        rng.integers(symbols, size=size).astype(np.uint8) for size in (1000, before, after)
    )
    markers, x = Markers.of(pattern), np.concatenate([head, pattern[skipped:], tail])
    assert set(markers.offsets(x)) == {before - skipped}
    start, stop = markers.rows(x, 1000, 0).complement(len(x)).longest()
    assert stop - start == max(before - skipped, after) and (stop <= before or start >= len(x) - after)
    assert not markers.rows(tail, 1000, 0)


def test_idle_stretches_mark_nothing():
    assert (
        Markers.of(np.zeros(5000, np.uint8)).places == Markers.of(np.arange(5, dtype=np.uint8)).places == ()
    )
