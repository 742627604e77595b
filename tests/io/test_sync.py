"""Finding a sent pattern in a free-running capture."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_support import QAM16, noise
from scipy.signal import lfilter, max_len_seq

from qsclearn.errors import InputError
from qsclearn.io.reading import read_record
from qsclearn.records import synchronising

PAM4 = np.random.default_rng(0).choice([-3, -1, 1, 3], 1000)


def synchronised(x, y, **options):
    return read_record({"x": x}, {"y": y}, sync=True, **options)


def said(record, words):
    return any(words in note for note in record.notes)


@given(st.integers(0, 2999), st.integers(400, 3500), st.integers(1, 3), st.sampled_from([1, -1]))
def test_a_looping_pattern_gives_one_contiguous_period_at_most(begin, uses, samples, sign):
    clean = np.tile(np.repeat(PAM4, samples), 8)[begin : begin + uses * samples]
    capture = sign * clean + 0.1 * noise(0, len(clean)).real + 7
    record = synchronised(np.tile(PAM4, 3)[:2400], capture, samples=samples)
    y = record.y.reshape(len(record), -1)
    start = int(np.flatnonzero(capture == y[0, 0])[0])
    assert (y.ravel() == capture[start : start + y.size]).all()
    assert (np.repeat(record.x, samples) == clean[start : start + y.size]).all()
    assert min(uses, 1000) - 40 <= len(record) <= 1000  # a few uses past the pattern's end can't be verified
    assert said(record, "inverted") == (sign < 0) and said(record, f"sample {start:,} ")
    assert said(record, "repeats itself after 1,000") and not said(record, "fades")


@pytest.mark.parametrize(
    ("start", "stop", "first", "uses"), [(0, 4000, 0, 1000), (1300, 3000, 300, 700), (0, 1600, 0, 600)]
)
def test_a_pattern_sent_once_is_not_paired_with_what_surrounds_it(start, stop, first, uses):
    rng = np.random.default_rng(1)
    capture = np.r_[rng.permutation(PAM4), PAM4, rng.choice(PAM4, 2000)] + noise(0, 4000).real
    record = synchronised(PAM4, capture[start:stop])
    assert (record.x == PAM4[first : first + uses]).all() and (
        record.y == capture[1000 + first :][:uses]
    ).all()
    assert not said(record, "loops")


@pytest.mark.parametrize("gap", [0, 137])
def test_the_first_repeat_is_kept_and_not_the_cleanest(gap):
    bursts = [
        np.r_[np.zeros(gap), PAM4] + sigma * noise(n, gap + 1000).real for n, sigma in enumerate([1, 0.1, 1])
    ]
    assert (synchronised(PAM4, np.concatenate(bursts)).y == bursts[0][gap:]).all()


@pytest.mark.parametrize("points", [QAM16, np.array([1, 1j, -1, -1j]), np.array([-1, 1])])
@pytest.mark.parametrize(("offset", "samples"), [(0, 1), (0.2, 1), (0.03, 2)])
def test_a_rotated_capture(points, offset, samples):
    x = np.random.default_rng(0).choice(points, 1500)
    clean = np.roll(np.tile(np.repeat(x, samples), 2), 333)
    capture = clean * np.exp(1j * (2 + offset * np.arange(len(clean)))) + 0.15 * noise(0, len(clean))
    record = synchronised(x, capture, samples=samples)
    assert (record.x == x).all() and (record.y.ravel() == capture[333:][: 1500 * samples]).all()


def test_text_labels_drift_outliers_and_gaps():
    capture = np.roll(np.tile(PAM4, 2), 77) + 2 * noise(0, 2000).real.cumsum()
    capture[::101], capture[::53] = 1e9, np.nan
    record = synchronised(np.array(list("cadb"))[(PAM4 + 3) // 2], capture)
    assert said(record, "use 0 of the pattern is at sample 77 ") and record.missing.sum() == 19
    bits = np.where(PAM4 > 0, "on", "off")
    assert (synchronised(bits, np.roll(bits, 50)).y == np.roll(bits, 50)).all()


def test_the_periods_of_a_short_pattern_add_up():
    bits = max_len_seq(7)[0]
    capture = np.roll(np.tile(bits, 100), 40) + noise(0, 12_700).real
    record = synchronised(bits, capture)
    assert (record.x == bits).all() and np.flatnonzero(capture == record.y[0])[0] % 127 == 40


def test_a_burst_in_a_quiet_capture():
    capture = 0.01 * noise(0, 12_000).real
    capture[7000:8000] += PAM4 + 9
    assert (synchronised(PAM4, capture).y == capture[7000:8000]).all()


def test_a_marker_at_both_ends_is_no_repeat():
    frame = np.r_[PAM4, PAM4[:80]]
    assert len(synchronised(frame, np.tile(frame, 2)[500:1580])) == 1080


def test_a_lost_sample_is_noted():
    x = np.random.default_rng(0).integers(2, size=4000)
    assert said(synchronised(x, np.delete(np.r_[x, x], 3000) + 0.1 * noise(0, 7999).real), "clocks")


def test_a_pattern_that_shows_only_in_the_test_part_is_refused():
    with pytest.raises(InputError, match="capture 'y' does not contain the pattern 'x'"):
        synchronised(PAM4, np.r_[noise(0, 800).real, PAM4[800:]])


def test_false_alarms_stay_below_the_nominal_rate(monkeypatch):
    monkeypatch.setattr(synchronising, "FALSE_ALARM", 0.1)
    alarms = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = [rng.integers(2, size=600), np.repeat(rng.integers(4, size=100), 6), rng.random(600) < 0.05][
            seed % 3
        ]
        white = rng.standard_t(2, 1500)
        y = [
            white,
            lfilter([1], [1, -0.98], white),
            np.tile(rng.permutation(x), 3),
            noise(seed, 900).cumsum(),
        ]
        try:
            synchronised(x, y[seed % 4])
            alarms += 1
        except InputError:
            pass
    assert alarms <= 6


def test_the_measured_capture(measured):
    folder = measured / "optical-raw"
    record = read_record(folder / "sent.csv", folder / "chan1-2.bin", dtype="int8", sync=True)
    assert (record.x == np.loadtxt(folder / "sent.csv")).all() and said(record, "loops")
    assert (record.y == np.fromfile(folder / "chan1-2.bin", np.int8)[72_950:][:196_608]).all()


def test_two_files_notes_say_which_file_and_swapped_files_are_pointed_out(tmp_path):
    np.savetxt(sent := tmp_path / "sent.txt", PAM4, "%d")
    np.repeat(np.tile(PAM4, 2), 2)[301:].astype(np.int8).tofile(scope := tmp_path / "scope.bin")
    options = {"dtype": "int8", "samples": 2, "sync": True}
    first, second, third, *_ = read_record(sent, scope, **options).notes
    assert first.startswith("First file: No header") and third.startswith("Synchronised")
    assert second == "Second file: The bytes are read as 3,699 raw samples of int8."
    with pytest.raises(InputError, match="the sent symbols come first") as refusal:
        read_record(scope, sent, **options)
    assert "A pattern needs" not in str(refusal.value)
    with pytest.raises(InputError, match="this one has 20"):
        synchronised(PAM4[:20], noise(0, 500).real)
