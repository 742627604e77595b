"""Fits to the inputs that labs send: a PRBS, idle stretches, pilots, feedback, duplicated rows."""

import numpy as np
import pytest
from oracles import entropy
from record_support import gray_levels, prbs

import qsclearn
from qsclearn import InputError, Record

BSC = qsclearn.example("binary-symmetric", p=0.05)


def fit(x, y, **settings):
    given = {"model": "classical", "size": 1, "starts": 2} | settings
    return qsclearn.fit(Record(x, y), progress=False, **given)


def flipped(x, rng, share=0.05):
    return x ^ (rng.random(np.shape(x)) < share)


def exact(x, y):
    """The true channel's terms, under uniform inputs."""
    return 1 + np.log2(np.where(x == y, 0.95, 0.05))


def warns_of_feedback(result):
    return any("feedback" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("degree", "seed", "length"), [(31, None, 20_000), (23, 1, 20_000), (15, 2, 100_000)]
)
def test_a_prbs_gives_the_rate_under_uniform_inputs(degree, seed, length, rng):
    y = flipped(x := prbs(degree, length, seed), rng)
    result = fit(x, np.roll(y, 20))  # its changes would match at the delay -6 too
    assert result.lower_bound.value == pytest.approx(exact(x, y)[-length // 5 - 20 : -20].mean(), abs=0.001)
    assert (result.delay, result.warnings) == (-20, ())
    assert any(f"PRBS{degree}" in note and "uniform inputs" in note for note in result.notes)


def test_a_model_or_delay_that_could_follow_the_generator_gives_no_bound(rng):
    record = Record(x := prbs(15, 40_000), flipped(x, rng))
    small, large = (qsclearn.FiniteStateChannel(2, 2, size, seed=0) for size in (29, 30))
    assert qsclearn.score(small, record).lower_bound is not None
    assert "size of at most 29" in qsclearn.score(large, record).warnings[0]
    assert "next period" in fit(record.x, record.y, delay=-20_000).refusal


def test_a_filter_does_not_profit_from_a_generator(rng):
    """With x^15 + x + 1, each Gray-coded PAM4 level correlates with the one seven uses on."""
    x = gray_levels(prbs(15, 60_000, tap=1).reshape(-1, 2))
    assert abs(np.corrcoef(x[7:], x[:-7])[0, 1]) > 0.3
    y = x + 3 * rng.normal(size=len(x))
    densities = np.exp(-((y[-6000:, None] - np.array([-3, -1, 1, 3])) ** 2) / 18)
    true = np.log2(np.exp(-((y - x)[-6000:] ** 2) / 18) / densities.mean(1)).mean()
    assert fit(x, y, model="trellis").lower_bound.value == pytest.approx(true, abs=0.002)


def test_noise_that_repeats_with_the_pattern_is_not_taken_for_a_rate(rng):
    """The outputs ignore the inputs, but a large table can learn how they happen to pair."""
    x = prbs(15, 6 * 3 * 32_767).reshape(-1, 6) @ 2 ** np.arange(6)
    result = fit(x, np.tile(rng.integers(64, size=32_767), 3), delay=0)
    assert result.lower_bound.value + result.subtracted > 5 * result.lower_bound.stderr
    assert result.lower_bound.interval()[0] < 0 and "noise repeats with the pattern" in result.warnings[0]


def test_a_repeated_pattern_counts_once_in_the_error(rng):
    x, flips = prbs(15, 32_767), rng.random(32_767) < 0.05
    once, often, fresh = (
        qsclearn.score(BSC, Record(np.tile(x, times), np.tile(x, times) ^ noise)).lower_bound.stderr
        for times, noise in ((1, flips), (9, np.tile(flips, 9)), (9, rng.random(9 * 32_767) < 0.05))
    )
    assert often == pytest.approx(once, rel=0.35) and fresh < 0.6 * once


def test_a_second_capture_of_a_prbs_gets_a_bound(rng):
    x = 2.0 * prbs(15, 50_000) - 1
    result = fit(x, x + rng.normal(size=50_000), model="trellis")
    again = qsclearn.score(result.channel, Record(np.roll(x, 999)[999:], x[:-999] + rng.normal(size=49_001)))
    assert again.lower_bound.value == pytest.approx(0.486, abs=0.015)


def test_idle_rows_change_nothing_and_are_named(rng, tmp_path):
    y = flipped(x := np.r_[1, 1, rng.integers(2, size=10_000), 0, 0], rng)
    plain = fit(x, y)
    record = Record(*(np.r_[np.zeros(64, int), column, np.ones(5000, int)] for column in (x, y)))
    for skip, reason in (None, "as idle"), ("64,-5000", "as asked"):
        result = fit(record.x, record.y, skip=skip)
        assert result.lower_bound == plain.lower_bound
        assert any(
            reason in note and "the first 64 rows and the last 5,000 rows" in note for note in result.notes
        )
        result.channel.save(tmp_path / "model.npz")
        assert qsclearn.score(qsclearn.load(tmp_path / "model.npz"), record).lower_bound == plain.lower_bound
    with pytest.raises(InputError, match="rows are 1 to 15,068"):
        fit(record.x, record.y, skip=20_000)


def test_many_idle_gaps_do_not_make_shots(rng):
    x = np.concatenate(
        [np.r_[rng.integers(2, size=600), np.zeros(rng.integers(100, 200), int)] for _ in range(40)]
    )
    result = fit(x, flipped(np.roll(x, 30), rng))
    assert result.delay == -30 and result.n_test == pytest.approx(0.2 * 40 * 570, rel=0.03)
    assert abs(result.lower_bound.value - 0.7136) < 3 * result.lower_bound.stderr


@pytest.mark.parametrize("shape", [(20_000,), (2000, 10)], ids=["a long record", "shots"])
def test_pilots_carry_no_rate(shape, rng):
    pilots = np.arange(20_000) % 10 < 2
    y = flipped(x := np.where(pilots, 1, rng.integers(2, size=20_000)), rng)
    result = fit(x.reshape(shape), y.reshape(shape))
    assert result.lower_bound.value == pytest.approx((exact(x, y) * ~pilots)[-4000:].mean(), abs=0.002)
    assert any("fill 2 of every 10 uses" in note for note in result.notes)


def test_pilots_resolve_a_wandering_phase(rng):
    points = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))
    x = points[np.where(np.arange(6000) % 20, rng.integers(4, size=6000), 0)]
    y = x * np.exp(1j * np.cumsum(0.05 * rng.normal(size=6000))) + rng.normal(size=(6000, 2)) @ [0.15, 0.15j]
    result = fit(x, y, model="trellis")
    assert 1.88 < result.lower_bound.value <= 1.9 and result.symbol_error_rate < 0.003


def resent(rng, length, lag=1):
    """A bit that arrived wrong is sent again, over a binary symmetric channel of capacity 0.119."""
    x, flips = rng.integers(2, size=length), rng.random(length) < 0.3
    for t in lag + np.flatnonzero(flips[:-lag]):
        x[t] = x[t - lag]
    return x, x ^ flips


def test_retransmission_is_warned_of_with_its_share(rng):
    result = fit(*resent(rng, 20_000), size=2, delay=0)
    (warning,) = (each for each in result.warnings if "feedback" in each)
    # The inputs' entropy given earlier inputs, less that given earlier outputs too.
    directed = entropy(np.array([0.65, 0.35])) - 0.7
    said = float(warning.split("about ")[1].split()[0])
    assert said == pytest.approx(min(directed, result.lower_bound.value), abs=0.015)


def test_feedback_is_named_beside_a_refusal(rng):
    found = qsclearn.score(BSC, Record(*resent(rng, 20_000, lag=40)))
    assert found.lower_bound is None and "the output 40 rows before" in found.warnings[1]


@pytest.mark.parametrize(("delay", "shape"), [(None, (5000,)), (0, (5000,)), (None, (500, 10))])
def test_an_active_reset_is_warned_of(delay, shape, rng):
    y = rng.integers(2, size=5000)
    assert warns_of_feedback(fit(np.roll(y, 1).reshape(shape), y.reshape(shape), delay=delay))


def test_a_reset_on_iq_shots_is_a_warning_and_a_precursor_in_a_waveform_a_note(rng):
    state = rng.integers(2, size=(400, 10))
    y = 4 * state + rng.normal(size=(400, 10, 2)) @ [1, 1j]
    assert warns_of_feedback(fit(np.roll(y.real > 2, 1, axis=1), y))
    x = rng.choice([-1, 1], 4000)
    waveform = fit(x, x + 0.5 * np.roll(x, -1) + 0.3 * rng.normal(size=4000), model="trellis", size=2)
    assert not warns_of_feedback(waveform) and any("feedback" in note for note in waveform.notes)


@pytest.mark.parametrize("name", ["gilbert-elliott", "intersymbol-interference"])
@pytest.mark.parametrize(
    "law", [None, [[0.8, 0.2], [0.3, 0.7]], [[0.9, 0.1], [0.2, 0.8], [0.5, 0.5], [0.3, 0.7]]]
)
def test_open_loop_records_are_not_warned_of_feedback(name, law):
    channel = qsclearn.example(name)
    for seed, (length, shots) in enumerate([(300, 1), (10_000, 1), (6, 1500)]):
        record = qsclearn.simulate(channel, length, shots=shots, input_law=law, seed=seed)
        assert not warns_of_feedback(qsclearn.score(channel, record))


@pytest.mark.parametrize("analogue", [False, True])
def test_duplicated_rows_give_no_rate_and_a_warning(analogue, rng):
    x, y = rng.integers(16, size=1000), rng.normal(size=1000) if analogue else rng.integers(16, size=1000)
    rows = rng.permutation(np.tile(np.arange(1000), 5))
    result = fit(x[rows], y[rows])
    assert result.lower_bound.interval()[0] < 0 and "Rows are duplicated" in result.warnings[0]


@pytest.mark.parametrize("total", [128, 12_800, 10_000], ids=["as counted", "multiplied", "from frequencies"])
def test_counts_that_were_scaled_up_give_no_rate_and_a_warning(total, rng):
    table = rng.multinomial(128, np.full(16, 1 / 16), size=16)
    x, y = np.nonzero(table)
    record = Record(x[:, None], y[:, None], counts=np.round(table[x, y] * total / 128).astype(int))
    result = qsclearn.fit(record, model="classical", size=1, starts=1, progress=False)
    assert result.lower_bound.interval()[0] < 0
    assert any("not fresh data" in warning for warning in result.warnings) == (total > 128)


def test_the_values_of_a_converter_are_no_duplicates(rng):
    x, channel = rng.choice([-1, 1], 5000), qsclearn.example("gaussian-interference", taps=[1], snr_db=0)
    for step in 1 / 30, 1 / 500, 1 / 20_000, 1e-9:
        y = np.tanh(np.round((x + rng.normal(size=5000)).clip(-2, 2) / step) * step / 9) * 9
        assert not qsclearn.score(channel, Record(x, y)).warnings


@pytest.mark.slow
def test_the_measured_16_qam_link(measured):
    result = qsclearn.fit(measured / "radio-16qam" / "record.npz", progress=False)
    assert result.lower_bound.value > 3.99
    assert any("the first 100 rows" in note for note in result.notes)


def test_samples_that_were_rounded_unevenly_are_no_duplicates(rng):
    x, channel = rng.choice([-1, 1], 20_000), qsclearn.example("gaussian-interference", taps=[1], snr_db=0)
    y = x + rng.normal(size=20_000)
    captures = np.round(300 * y).reshape(10, -1)
    for saved in (captures / captures.std(1, keepdims=True)).ravel(), [float(f"{each:.3g}") for each in y]:
        assert not qsclearn.score(channel, Record(x, saved)).warnings


def test_a_reset_on_a_stream_of_photon_counts_is_a_warning(rng):
    y = rng.poisson(np.where(rng.random(5000) < 0.5, 60, 20))
    assert warns_of_feedback(fit(np.roll(y > 38, 1), y))


def test_a_slice_of_the_training_part_is_not_fresh(rng):
    x, y = rng.integers(32, size=(2, 10_000))
    found = qsclearn.score(fit(x, y, delay=0).channel, Record(x[1000:6000], y[1000:6000]))
    assert found.lower_bound.interval()[0] < 0 and "these same inputs" in found.warnings[0]


def test_a_sync_word_does_not_widen_the_error_of_a_looped_prbs(rng):
    word = np.tile(rng.integers(2, size=32), (300, 1))
    looped, fresh = (np.hstack([word, prbs(degree, 144_000).reshape(300, -1)]).ravel() for degree in (15, 31))
    errors = [qsclearn.score(BSC, Record(x, flipped(x, rng))).lower_bound.stderr for x in (looped, fresh)]
    assert errors[0] < 1.6 * errors[1]


def test_zero_padding_leaves_the_bits_of_a_constellation(rng):
    x = rng.choice([-3, -1, 1, 3], 4000)
    y = x + 0.7 * rng.normal(size=4000)
    plain, padded = fit(x, y, model="trellis"), fit(np.pad(x, 200), np.pad(y, 200), model="trellis")
    assert padded.bit_error_rate == pytest.approx(plain.bit_error_rate, abs=0.002)
    assert padded.gmi.value == pytest.approx(plain.gmi.value, abs=0.005)


def test_a_fit_that_pays_for_a_departure_writes_its_report(rng, tmp_path):
    x = (rng.random(20_000) < 0.46).astype(int)
    result = fit(x, flipped(x, rng), input_law="uniform", out=tmp_path / "run")
    assert result.subtracted == pytest.approx(1 - entropy(np.array([0.46, 0.54])), abs=0.003)
    assert "was therefore subtracted" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize(("degree", "analogue"), [(15, False), (31, False), (15, True)])
def test_outputs_that_ignore_a_prbs_give_no_significant_rate(degree, analogue, rng):
    y = rng.normal(size=70_000) if analogue else rng.integers(2, size=70_000)
    settings = {"model": "trellis", "size": 64} if analogue else {"size": 4, "max_steps": 40}
    assert fit(prbs(degree, 70_000), y, **settings).lower_bound.interval()[0] < 0
