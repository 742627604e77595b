"""What is found in the inputs before a law is tested: generators, idle stretches, pilots."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_support import PRBS_TAPS, gray_levels, prbs
from scipy.signal import max_len_seq

from qsclearn import InputError, Record, Source
from qsclearn.records.inputs.screening import screen_inputs
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols


def screened(values, lengths=None, **options):
    labels, x = np.unique(values, return_inverse=True)
    x, lengths = x.ravel().astype(np.uint8), np.array([x.size] if lengths is None else lengths)
    return screen_inputs(Symbols(x, x, lengths, None, len(labels), len(labels)), labels.tolist(), **options)


def assert_near(rows, *stretches, slack=12):
    """Random inputs go on with a rule for a few uses by chance."""
    assert len(rows.starts) == len(stretches), rows.pairs()
    assert np.abs(np.array(rows.pairs()) - stretches).max() <= slack, rows.pairs()


@given(
    st.sampled_from([15, 20, 23, 31]), st.none() | st.integers(0, 99), st.booleans(), st.integers(300, 5000)
)
def test_a_prbs_is_named(degree, seed, inverted, length):
    found = screened(prbs(degree, length + 3000 * (seed is None), seed) ^ inverted)
    polynomial = f"x^{degree} + x^{PRBS_TAPS[degree]} + 1"
    assert found.generator.name == f"PRBS{degree} ({polynomial})" + ", inverted" * inverted
    assert (found.generator.span, found.refusal, found.left_out) == (degree, None, {})


@pytest.mark.parametrize("degree", range(3, 25))
def test_scipys_sequences_stand_in_from_degree_15(degree):
    found = screened(np.resize(max_len_seq(degree, length=40_000)[0], 40_000))
    if degree >= 15:
        assert (found.generator.degree, found.period) == (degree, 2**degree - 1)
        assert found.distinct == (32_767 if degree == 15 else None)
    else:
        assert f"period {2**degree - 1:,}" in found.refusal and "degree 15 or more" in found.refusal


MAPPINGS = {
    "Gray PAM4": (2, gray_levels),
    "natural PAM4, the low bit first": (2, lambda bits: bits @ [1, 2]),
    "PAM8": (3, gray_levels),
    "8-PSK": (3, lambda bits: np.exp(2j * np.pi * (gray_levels(bits) + 7) / 16).round(6)),
    "16-QAM": (4, lambda bits: gray_levels(bits[:, ::2]) - 1j * gray_levels(bits[:, 1::2])),
    "64-QAM": (6, lambda bits: gray_levels(bits[:, :3]) + 1j * gray_levels(1 - bits[:, 3:])),
}


@pytest.mark.parametrize(("width", "mapped"), MAPPINGS.values(), ids=MAPPINGS)
@pytest.mark.parametrize("degree", [11, 15, 31])
def test_a_prbs_is_recognised_in_symbols(width, mapped, degree):
    found = screened(mapped(prbs(degree, 3000 * width, 1).reshape(-1, width)))
    if degree < 15:
        assert "PRBS11" in found.refusal
    else:
        assert (found.generator.degree, found.generator.span) == (degree, degree // width)


def test_i_and_q_from_one_generator_need_a_long_delay():
    bits = prbs(23, 6000, 1)
    assert screened(bits[:5000] + 1j * bits[500:5500]).generator.degree == 23
    assert "copies of others" in screened(bits[:5000] + 1j * bits[2:5002]).refusal


@pytest.mark.parametrize("memory", [0, 1, 2])
@pytest.mark.parametrize("tap", [1, 14])
def test_a_filter_stops_before_the_first_level_that_the_register_predicts(memory, tap):
    """Over a whole period, a conditional mean is 0 or plainly not."""
    values = gray_levels(prbs(15, 2 * 32_767, tap=tap).reshape(-1, 2))
    ahead, back = screened(values).generator.reach(memory, np.array([[-3.0], [-1], [1], [3]]))
    state = sum(4**lag * (np.roll(values, lag) + 3) // 2 for lag in range(memory + 1))
    predicted = [
        lag
        for lag in range(-63, 64)
        if not 0 <= lag <= memory
        and np.abs(np.bincount(state, np.roll(values, lag)) / np.bincount(state)).max() > 0.1
    ]
    assert ahead == min([64, *(-lag for lag in predicted if lag < 0)]) - 1
    assert back == min([64, *(lag for lag in predicted if lag > 0)]) - 1


def test_a_generator_that_is_started_again_is_a_short_pattern(rng):
    x = np.concatenate([prbs(31, length, 1) for length in rng.integers(1500, 2000, 20)])
    assert "uses of it, repeated" in screened(x).refusal


STRETCHES = {
    "zeros": lambda rng: np.zeros(64, int),
    "a clock": lambda rng: np.resize([0, 1], 90),
    "a comma word": lambda rng: np.resize([0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 1], 400),
    "most of the record": lambda rng: np.ones(30_000, int),
}


@pytest.mark.parametrize("payload", ["random", "PRBS31"])
@pytest.mark.parametrize("place", [0, 3000, 10_000])
@pytest.mark.parametrize("make", STRETCHES.values(), ids=STRETCHES)
def test_an_idle_stretch_costs_its_rows(make, place, payload, rng):
    x, idle = rng.integers(2, size=10_000) if payload == "random" else prbs(31, 10_000, 3), make(rng)
    found = screened(np.insert(x, place, idle))
    assert_near(found.rows, (place, place + len(idle)))
    assert (found.generator is not None) == (payload == "PRBS31") and found.refusal is None


def test_many_gaps_between_bursts_are_left_out(rng):
    bursts = [np.r_[np.zeros(rng.integers(100, 300)), rng.choice([-3, -1, 1, 3], 200)] for _ in range(60)]
    x = np.concatenate(bursts)
    assert screened(x).rows.pairs() == Rows.where(x == 0).pairs()


@pytest.mark.parametrize("payload", ["random", "PRBS23"])
def test_a_short_prbs_at_either_end_is_left_out(payload, rng):
    x = rng.integers(2, size=8000) if payload == "random" else prbs(23, 8000, 3)
    assert_near(screened(np.r_[prbs(7, 127), x, prbs(9, 300)]).rows, (0, 127), (8127, 8427))


def test_a_biased_stretch_and_a_copy_are_left_out(rng):
    x = rng.integers(2, size=30_000)
    x[5000:5800], x[25_000:27_000] = rng.random(800) < 0.93, x[100:2100]
    assert_near(screened(x).rows, (5000, 5800), (25_000, 27_000), slack=40)


def test_shots_that_come_again_go_whole(rng):
    x = rng.integers(2, size=(100, 150))
    x[90] = x[3]
    assert screened(x, [150] * 100).rows.holds(np.arange(90 * 150, 91 * 150)).all()


@pytest.mark.parametrize(
    "law",
    [
        [0.5, 0.5],
        [0.998, 0.002],
        [0.9, 0.1],
        [[0.999, 0.001], [0.001, 0.999]],
        [[0.1, 0.9], [0.9, 0.1]],
        [1 / 32] * 32,
    ],
)
def test_nothing_is_found_in_draws_from_a_law(law):
    for seed, length in enumerate([300, 3000, 30_000] * 3):
        found = screened(Source(law).sample(np.array([length]), np.random.default_rng(seed)))
        assert (found.left_out, found.frame, found.generator, found.refusal) == ({}, None, None, None)


@pytest.mark.parametrize(("period", "word"), [(10, 1), (400, 4), (97, 13), (1000, 100)])
@pytest.mark.parametrize("payload", ["random", "PRBS31"])
def test_pilots_are_marked(period, word, payload, rng):
    x = rng.integers(2, size=40_000) if payload == "random" else prbs(31, 40_000, 3)
    pilots = (np.arange(40_000) + 5) % period < word
    x[~pilots], x[pilots] = (
        x[: (~pilots).sum()].copy(),
        rng.integers(2, size=period)[np.flatnonzero(pilots) % period],
    )
    found = screened(np.r_[np.zeros(200, int), x])
    kept = ~found.rows.holds(np.arange(200, 40_200))
    assert kept.mean() > 0.99 and np.array_equal(found.pilots[200:][kept], pilots[kept])
    assert (found.generator is not None) == (payload == "PRBS31")


def test_a_header_in_every_shot_is_known(rng):
    x = np.where(np.arange(12) < 2, 1, rng.integers(2, size=(500, 12)))
    assert screened(x, [12] * 500).frame.places.tolist() == [True] * 2 + [False] * 10


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.lists(st.booleans(), min_size=30, max_size=30))
def test_rows_are_sets(first, second):
    mask, other = np.array(first), np.array(second[: len(first)])
    rows, places = Rows.where(mask), np.arange(len(first))
    assert np.array_equal((rows | Rows.where(other)).holds(places), mask | other)
    assert np.array_equal(rows.complement(len(mask)).holds(places), ~mask)
    assert np.array_equal(rows.dropped_from(places), places[~mask])
    assert np.array_equal(rows.in_record(np.arange((~mask).sum())), places[~mask])


def test_rows_to_skip_are_read_as_messages_name_them():
    record = Record(None, np.zeros(1000))
    rows = Rows.parsed("64, 101-200,-50", record)
    assert rows.described(1000) == "the first 64 rows, rows 101 to 200 and the last 50 rows"
    assert Rows.parsed(64, record).pairs() == Rows.parsed([64], record).pairs() == ((0, 64),)
    for bad, cause in ("1.5", "takes N"), ("900-1001", "rows are 1 to 1,000"), (1000, "all 1,000 rows"):
        with pytest.raises(InputError, match=cause):
            Rows.parsed(bad, record)


@pytest.mark.parametrize("payload", ["random", "PRBS31"])
@pytest.mark.parametrize("gap", [100, 400])
def test_every_shot_may_open_idle(payload, gap, rng):
    x = (rng.integers(2, size=9000) if payload == "random" else prbs(31, 9000)).reshape(30, 300)
    found = screened(np.hstack([np.zeros((30, gap), int), x]), [gap + 300] * 30)
    unused = found.rows.holds(np.arange(found.length)) | (False if found.pilots is None else found.pilots)
    assert unused.reshape(30, -1)[:, :gap].all() and unused.reshape(30, -1)[:, gap:].mean() < 0.03
    assert found.refusal is None


@pytest.mark.parametrize(("before", "after"), [(0, 500), (2000, 0), (97_000, 0)])
def test_idle_at_a_level_of_its_own_is_left_out(before, after, rng):
    x = np.r_[np.zeros(before), rng.choice([-1, 1], 3000), np.zeros(after)]
    assert screened(x).rows.pairs() == Rows.where(x == 0).pairs()


def test_a_looped_prbs_with_slips_has_no_frame(rng):
    """Every 1,057th bit of PRBS15, from some places, is always 0."""
    x = prbs(15, 100_000)
    x[rng.choice(100_000, 8)] ^= 1
    found = screened(x)
    assert (found.generator.degree, found.frame, found.refusal) == (15, None, None)


@pytest.mark.parametrize("trouble", ["a dropped row", "an idle gap", "other phases"])
def test_frames_are_followed_through_slips(trouble, rng):
    pilots = np.arange(51_200) % 512 < 32
    x, lengths = (
        np.where(pilots, np.resize(rng.integers(2, size=512), 51_200), rng.integers(2, size=51_200)),
        None,
    )
    if trouble == "an idle gap":
        x, pilots = np.insert(x, 20_100, np.zeros(777, int)), np.insert(pilots, 20_100, np.zeros(777, bool))
    else:
        lost = [20_100] if trouble == "a dropped row" else np.r_[17_000:17_100, 34_000:34_300]
        x, pilots = np.delete(x, lost), np.delete(pilots, lost)
        lengths = None if trouble == "a dropped row" else [17_000, 16_900, 16_900]
    found = screened(x, lengths)
    kept = ~found.rows.holds(np.arange(len(x)))
    assert found.pilots[pilots & kept].mean() > 0.98 and found.pilots[~pilots & kept].mean() < 0.004


@pytest.mark.parametrize(("width", "period", "word"), [(1, 20, 1), (1, 512, 32), (4, 32, 1)])
def test_pilots_may_be_written_over_a_prbs(width, period, word, rng):
    x = MAPPINGS["16-QAM"][1](prbs(15, 80_000).reshape(-1, 4)) if width == 4 else prbs(15, 100_000)
    pilots = np.arange(len(x)) % period < word
    found = screened(np.where(pilots, np.resize(x[100 : 100 + period], len(x)), x))
    assert found.generator.degree == 15 and np.array_equal(found.pilots, pilots) and not found.rows
