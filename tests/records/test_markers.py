"""Finding a pattern again, against a direct comparison."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qsclearn.records.markers import Markers
from qsclearn.records.probes import Probes
from qsclearn.records.rows import Rows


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
    assert {offset for offset, _ in markers.matches(x)} == {before - skipped}
    start, stop = markers.rows(x, 1000, 0).complement(len(x)).longest()
    assert stop - start >= max(before - skipped, after) and (stop <= before or start >= len(x) - after)
    assert not markers.rows(tail, 1000, 0)


def test_idle_stretches_mark_nothing():
    assert (
        Markers.of(np.zeros(5000, np.uint8)).places == Markers.of(np.arange(5, dtype=np.uint8)).places == ()
    )


def pattern_of(rng, chance, length=4000):
    return (rng.random(length) < chance).astype(np.uint8) * 2 + (rng.random(length) < chance / 2)


@given(st.integers(0, 99), st.sampled_from([0.5, 0.03]))
def test_probes_find_edited_rows_and_no_others(seed, chance):
    rng = np.random.default_rng(seed)
    pattern, fresh = pattern_of(rng, chance), pattern_of(rng, chance, 20_000)
    probes = Probes.of(pattern)
    edited = np.delete(pattern, np.arange(0, 4000, 3 * probes.window // 2))
    found = probes.rows(np.append(edited, fresh), Rows())
    assert found.holds(np.arange(len(edited))).mean() > 0.9 and not found.holds(np.array(8000))
    assert not probes.rows(fresh, Rows())


def test_a_sync_word_that_all_records_share_is_no_probe(rng):
    word = pattern_of(rng, 0.5, 100)
    first, second = (
        np.concatenate([np.append(word, pattern_of(rng, 0.5, 150)) for _ in range(30)]) for _ in "ab"
    )
    assert not Probes.of(first).rows(second, Rows())
