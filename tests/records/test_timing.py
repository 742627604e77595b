"""A capture's clock, against the instants at which it was simulated."""

import numpy as np
import pytest
from scipy.signal import max_len_seq

from experiments.timing import Capture
from qsclearn import InputError, Record, read_record
from qsclearn.records.retiming import retimed
from qsclearn.records.waveforms import interpolated, waveform_of

SHORT = Capture(uses=5000, snr_db=25, ppm=300)


def eye_error(record, ideal):
    """The rms distance of each use's middle sample from the ideal receiver's output, away from the ends."""
    middle = record.y[:, record.y.shape[1] // 2]
    return np.std((middle - ideal[: len(middle)])[20:-20])


@pytest.mark.parametrize(
    "changes",
    [
        {"ppm": 8},
        {"ppm": -4000},
        {"samples": 1.3},
        {"samples": 80 / 28, "ppm": -100},
        {"roll_off": 0.08},
        {"wander": 0.6, "samples": 4},
        {"constellation": "qam16", "carrier": 0.15},
    ],
)
def test_the_clock_is_followed(changes):
    capture = SHORT._replace(**changes)
    _, y, t, _ = capture.draw(0)
    timing = waveform_of(y, None, capture.samples).timing
    errors = timing.count_at(np.arange(len(y))) - t
    assert timing.drifts and np.sqrt(np.mean((errors - round(errors.mean())) ** 2)) < 0.015


@pytest.mark.parametrize("spread", [25, 100])
def test_the_clock_and_the_eye_are_found_under_dispersion(spread):
    _, y, t, _ = SHORT._replace(constellation="qam16", uses=20_000, ppm=60).draw(0)
    dispersed = np.fft.ifft(np.fft.fft(y) * np.exp(1j * np.pi * spread * np.fft.fftfreq(len(y), 1 / 2) ** 2))
    errors = waveform_of(dispersed, None, 2).timing.count_at(np.arange(len(y))) - t
    assert np.std(errors) < 0.015 and abs(errors.mean() - round(errors.mean())) < 0.05


def test_the_clock_of_a_long_capture_is_followed_beyond_its_first_chunk(monkeypatch):
    monkeypatch.setattr("qsclearn.records.timing._CHUNK", 1)
    monkeypatch.setattr("qsclearn.records.timing._FEWEST_BLOCKS", 30)
    _, y, t, _ = SHORT._replace(samples=3.217).draw(0)
    assert np.std(waveform_of(y, None, 3.217).timing.count_at(np.arange(len(y))) - t) < 0.005


def test_interpolation_gives_the_tones_that_were_sampled():
    def tones(t):
        return np.cos(2.6 * t) + np.sin(0.3 * t + 1)

    places = np.random.default_rng(0).uniform(30, 170, (50, 2))
    assert interpolated(tones(np.arange(200.0))[:, None], None, places).values == pytest.approx(
        tones(places), abs=2e-3
    )


def test_rows_are_resampled_without_their_inputs():
    x, y, _, ideal = SHORT.draw(0)
    record = retimed(Record(x, y.reshape(-1, 2)))
    assert record.clock.ppm == pytest.approx(300, abs=3) and len(record) == 4999
    # Before its matched filter, the pulse leaves some interference.
    assert (record.x == x[:4999]).all() and eye_error(record, ideal) < 0.25
    assert (retimed(Record(x[::-1], y.reshape(-1, 2))).y == record.y).all()


@pytest.mark.parametrize("samples", [2, 3.2, "16/5"])
@pytest.mark.parametrize("sync", [False, True])
def test_the_reader_pairs_each_input_with_its_eye(samples, sync):
    x, y, _, ideal = SHORT._replace(samples=2 if samples == 2 else 3.2, sync=sync, ppm=-900).draw(1)
    record = read_record({"x": x}, {"y": (40 * y[:-3]).round()}, samples=samples, sync=sync)
    assert (record.x == x).all() and eye_error(record, 40 * ideal) < 10
    assert any(f"{record.clock.ppm:+.1f} ppm" in note for note in record.notes)
    assert record.clock.ppm == pytest.approx(-900, abs=3)


def test_interleaved_i_and_q_are_one_signal():
    x, y, *_ = SHORT._replace(constellation="qam4", carrier=0.01).draw(0)
    as_complex, as_real = (retimed(Record(x, each.reshape(len(x), -1))) for each in (y, y.view(float)))
    assert as_real.y.view(np.complex64) == pytest.approx(as_complex.y, abs=0.05)


def test_gaps_stay_gaps_and_spikes_stay_put():
    x, y, *_ = SHORT.draw(0)
    clean = retimed(Record(x, y.reshape(-1, 2)))
    y[4000:4400], y[7001] = np.nan, 1e9
    record = retimed(Record(x, y.reshape(-1, 2)))
    assert record.missing.sum() in (200, 201) and record.missing[2001:2198].all()
    assert (np.abs(record.y - clean.y)[~record.missing].max(1) > 0.2).sum() < 8


def test_each_sequence_has_its_own_clock():
    captures = [SHORT._replace(ppm=ppm).draw(0, start=-0.2) for ppm in (-300, 0)]
    record = retimed(Record([x for x, *_ in captures], [y.reshape(-1, 2) for _, y, *_ in captures]))
    assert record.y[20:4900] == pytest.approx(record.y[5020:9900], abs=0.1)


def _unclocked(name, rng, uses=5000):
    noise, bits = 0.3 * rng.normal(size=(uses, 2)), rng.choice([-1, 1], uses)
    turns = np.exp(1j * (1 + np.linspace(0, 0.4, uses)))[:, None]
    if name == "I and Q of a link with an echo":
        return (np.convolve(bits, [1, 0.6], "same")[:, None] * turns).view(float) + noise
    if name == "I and Q of a lasting state":
        return (np.cumsum(rng.random(uses) < 0.01)[:, None] % 2 * turns).view(float) + noise
    if name == "traces whose pulse moves":
        centres = np.linspace(3, 4, uses)[:, None]
        return bits[:, None] * np.exp(-((np.arange(8) - centres) ** 2)) + 0.1 * rng.normal(size=(uses, 8))
    if name == "a tone":
        smooth = np.convolve(noise.ravel(), np.ones(3), "same")
        return (smooth + 0.2 * np.sin(0.5005 * np.pi * np.arange(2 * uses))).reshape(-1, 2)
    return SHORT._replace(ppm=0).draw(0)[1].reshape(-1, 2)


@pytest.mark.parametrize(
    "name",
    [
        "steady",
        "I and Q of a link with an echo",
        "I and Q of a lasting state",
        "traces whose pulse moves",
        "a tone",
    ],
)
def test_what_has_no_drifting_clock_is_left_as_it_is(name):
    y = _unclocked(name, np.random.default_rng(0))
    record = retimed(Record(np.resize(max_len_seq(9)[0], len(y)), y))
    assert record.clock is None and (record.y == y).all()


def test_a_steady_capture_with_spare_samples_is_only_cut():
    x, y, *_ = SHORT._replace(ppm=0).draw(0)
    record = read_record({"x": x}, {"y": np.r_[y, y[:3]]}, samples=2)
    assert record.clock is None and (record.y.ravel() == y).all()


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"samples": 0.8}, "fewer than one sample a symbol"),
        ({"samples": 1.003}, {"samples": 1.003}, "no timing line"),
        ({}, {"samples": "nan"}, "must be a number"),
        ({}, {"samples": "1/0"}, "must be a number"),
        ({"samples": 2.5, "roll_off": 1e-6}, {"samples": 2.5}, "no timing line"),
        ({"samples": 2.5, "roll_off": 1e-6}, {"samples": 2.5, "sync": True}, "no timing line"),
        ({"samples": 2.002, "roll_off": 1e-6}, {"samples": 2}, "no timing line"),
        ({"samples": 2.5, "ppm": 14_000}, {"samples": 2.5}, "no timing line within 0.5%"),
        ({"samples": 2.5, "sync": True}, {"samples": 2.5}, "Unequal lengths.*--sync"),
    ],
)
def test_a_refusal_names_its_cause(changes, options, cause):
    x, y, *_ = SHORT._replace(**changes).draw(0)
    with pytest.raises(InputError, match=cause):
        read_record({"x": x}, {"y": y}, **options)
