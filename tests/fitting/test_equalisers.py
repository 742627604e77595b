"""Long responses, several streams and moving gains, from the record to the report."""

import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import qsclearn
from experiments.equaliser import BENT, NAMED, Link, record_of
from qsclearn import InputError
from qsclearn.cli import main
from qsclearn.fitting.equalisers.design import design
from qsclearn.fitting.equalisers.offset import carrier_offset
from qsclearn.fitting.equalisers.response import Convolution, find_response, least_squares
from qsclearn.io.writing import write_record

TWO = NAMED["polarisations"]


def fit(x, y, **settings):
    return qsclearn.fit(record_of(x, y), **{"model": "equaliser", "progress": False} | settings)


def assert_near(bound, reference, gap=0.03):
    assert reference - gap < bound.value < reference + 3 * bound.stderr


def test_the_taps_are_those_of_dense_least_squares(rng):
    sent = rng.normal(size=(400, 2, 2)) @ [1, 1j]
    sent[1:] += 0.5 * sent[:-1]
    lags, read, kept = np.array([-7, 0, 1, 30]), rng.random(400) < 0.8, np.ones((4, 2), bool)
    dense = np.stack([np.pad(sent, ((30, 30), (0, 0)))[30 - lag : 430 - lag] for lag in lags], 1).reshape(
        400, 8
    )
    received = dense @ rng.normal(size=(8, 1)) + 0.1 * rng.normal(size=(400, 1))
    found = least_squares(Convolution(sent, 30), received, read, lags, kept)
    np.testing.assert_allclose(
        found.reshape(8, 1), np.linalg.lstsq(dense[read], received[read])[0], atol=5e-4
    )


def test_only_the_lags_that_the_link_has_get_a_tap(rng):
    sent = rng.choice([-1.0, 1.0], (21_000, 1))
    received = sent + 0.5 * np.roll(sent, 1) + 0.02 * np.roll(sent, 900) + 0.1 * rng.normal(size=sent.shape)
    found = find_response(sent[1000:], np.ones(20_000, bool), np.array([20_000]), 4000, received[1000:])
    assert found.lags.tolist() == [0, 1, 900]
    np.testing.assert_allclose(found.taps.ravel(), [1, 0.5, 0.02], atol=0.003)


def test_the_design_solves_the_wiener_equations_and_its_feedback_has_the_closed_form(rng):
    """For one echo, 1 + |H|**2 / noise is |1 + b D|**2 times a constant, where b solves a quadratic."""
    noise = 0.5 * rng.normal(size=(200_000, 1))
    made = design(np.array([0, 5]), np.reshape([1, 0.6], (2, 1, 1, 1)), np.eye(1), noise, len(noise))
    link = np.eye(201) + 0.6 * np.eye(201, k=-5)
    dense = np.linalg.solve(link @ link.T + noise.var() * np.eye(201), link[:, 100])
    np.testing.assert_allclose(
        made.taps.ravel(), dense[100 + made.lead - np.arange(len(made.taps))], atol=1e-5
    )
    middle = (1.36 + noise.var()) / 0.6
    np.testing.assert_allclose(
        made.feedback.ravel(), [0, 0, 0, 0, (np.sqrt(middle**2 - 4) - middle) / 2], atol=1e-5
    )


@pytest.mark.parametrize(
    ("link", "gap"),
    [
        pytest.param(NAMED["dispersion"], 0.04, id="dispersion"),
        pytest.param(NAMED["echo"], 0.01, id="echo"),
        pytest.param(NAMED["echo and interference"], 0.05, id="register"),
        pytest.param(NAMED["rayleigh"], 0.06, id="fading"),
        pytest.param(TWO._replace(turn=3e-4, dispersion=20), 0.08, id="turning"),
    ],
)
def test_the_bound_is_near_that_of_a_receiver_that_knows_the_link(link, gap):
    x, y, gains = link.draw(0, 20_000)
    result = fit(x, y)
    assert_near(result.lower_bound, link.reference(gains[-4000:]), gap)
    feeds_back = bool(link.doppler or link.turn)
    assert ("decision feedback" in str(result)) == feeds_back == (result.gmi is None)


@pytest.mark.parametrize("degree", [0, 15])
def test_outputs_that_are_independent_of_the_inputs_give_no_rate(degree, rng):
    link = Link(4, False, 15, ((0, 1), (40, 0.5)), doppler=1e-3, rice=4)
    (x, y, _), other = link.draw(0, 8000, degree), link.draw(1, 8000)[1]
    tracker = fit(x, y).channel
    assert tracker.tracks_over < 1000
    fresh = record_of(link.inputs(8000, rng, degree), other)
    assert qsclearn.score(tracker, fresh).lower_bound.value < 0
    assert fit(x, other).lower_bound.interval()[0] <= 0


def test_bursts_on_two_streams_are_described_saved_decoded_and_kept_by_rolling_scoring(tmp_path):
    link = NAMED["polarisations in bursts"]
    x, y, gains = link.draw(0, 20_000)
    result = fit(x, y, out=tmp_path)
    assert_near(result.lower_bound, link.reference(gains[-4000:]), 0.05)
    quiet, burst = qsclearn.load_run(tmp_path).hidden_states.states
    assert (quiet.noise, burst.noise) == pytest.approx((10**-0.8, 4 * 10**-0.8), rel=0.05)
    assert burst.share == pytest.approx(np.mean(gains[:14_000] < 1), abs=0.02)
    assert result.lower_bound.value - 0.3 < result.gmi.value < result.lower_bound.value + 0.02
    scored = qsclearn.score(qsclearn.load(tmp_path / "model.npz"), record_of(x, y))
    assert scored.lower_bound.value == pytest.approx(result.lower_bound.value)
    assert "Hidden states along the record" in (tmp_path / "report.html").read_text()
    assert_near(fit(x, y, scoring="rolling").lower_bound, link.reference(gains[6000:]), 0.08)


def test_a_quick_tracker_gets_no_bound_on_a_prbs():
    link = Link(2, True, 25, doppler=5e-3)
    (x, y, _), generated = link.draw(0, 5000), link.draw(1, 5000, 31)[:2]
    scored = qsclearn.score(fit(x, y).channel, record_of(*generated))
    assert scored.lower_bound is None and "could follow the inputs' PRBS" in scored.warnings[0]
    assert fit(*generated).lower_bound.value > 1


@pytest.mark.parametrize(
    ("link", "degree"), [(Link(2, False, 3, ((0, 1), (1, 1)), bend=1.5), 15), (BENT["bent dispersion"], 15)]
)
def test_the_ghosts_of_a_prbs_are_not_taken_for_echoes(link, degree):
    result = fit(*link.draw(0, 30_000, degree)[:2])
    on_random = qsclearn.score(result.channel, record_of(*link.draw(1, 30_000)[:2])).lower_bound
    assert result.lower_bound.value < on_random.value + 4 * result.lower_bound.stderr


@pytest.mark.parametrize("bend", [0, 0.3])
def test_a_long_filter_on_a_prbs_warns_only_if_the_link_is_nonlinear(bend):
    result = fit(*Link(2, True, 5, dispersion=60, bend=bend).draw(0, 10_000, 31)[:2])
    assert any("is nonlinear" in warning for warning in result.warnings) == bool(bend)


def test_the_test_part_has_no_say_in_the_model():
    x, y, _ = Link(2, True, 10, dispersion=60).draw(0, 6000)
    other = Link(2, True, 10).draw(1, 6000)[1]
    first, second = (fit(x, each).channel.arrays() for each in (y, np.vstack([y[:4800], other[4800:]])))
    assert all(np.array_equal(first[key], second[key]) for key in first)


def test_two_polarisations_from_the_file_to_the_report(here, capsys):
    link = Link(8, True, 20, streams=2)
    x, y, gains = link.draw(0, 10_000)
    np.savez("two.npz", tx=x, rx=y)
    assert main(["fit", "two.npz", "--layout", "columns", "--out", "run", "--quiet", "--json"]) == 0
    keys, result = json.loads(capsys.readouterr().out), qsclearn.load_run("run")
    assert result.to_dict() == keys and keys["log_likelihood"] is None
    assert sum(each["lower_bound"] for each in keys["streams"]) == pytest.approx(keys["lower_bound"])
    for stream in result.streams:
        assert_near(stream, link.reference(gains) / 2, 0.03 + 3 * stream.stderr)
    assert result.gmi.value == pytest.approx(result.lower_bound.value, abs=0.05)
    assert "sum over the streams" in (here / "run/report.html").read_text()

    record = qsclearn.read_record("two.npz", layout="columns")
    stored = qsclearn.ChannelModule.load_from_checkpoint("run/checkpoints/model.ckpt").channel
    assert qsclearn.score(stored, record).streams == result.streams
    assert qsclearn.fit(record, out="run", resume=True, progress=False).lower_bound == result.lower_bound
    decoded = qsclearn.decode(result.channel, record)
    assert decoded.error_rate == pytest.approx(np.mean(decoded.decisions != x)) and decoded.error_rate < 0.1
    for name in set(qsclearn.plots.__all__) - {"bloch_sphere", "rate_by_order", "source_table"}:
        getattr(qsclearn.plots, name)(result, ax=Figure().add_subplot())


def test_what_it_cannot_do_is_said():
    x, y, _ = TWO._replace(turn=1e-3).draw(0, 3000)
    channel, record = fit(x, y).channel, record_of(x, y)
    for call, message in (
        (lambda: qsclearn.decode(channel, record), "decision feedback"),
        (lambda: qsclearn.simulate(channel, 10), "no model of the channel"),
        (lambda: channel.log_likelihood(record), "has no likelihood"),
        (lambda: channel.posteriors(torch.zeros(1, 5, 4)), "has no posteriors"),
        (lambda: qsclearn.score(channel, qsclearn.Record(x[:, 0], y)), "1 stream of inputs"),
        (lambda: fit(x, y, model="trellis"), "only an equaliser reads"),
        (lambda: fit(x, y, objective="likelihood"), "leave objective out"),
        (lambda: fit(x[:100], y[:100]), "needs 200 outputs"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lambda own, other: np.roll(own, 137), "stream 2, 137 uses later"),
        (lambda own, other: 1j * np.roll(own, -1400).conj(), "1,400 uses earlier"),
        (lambda own, other: np.where((own.real > 0) == (other.real > 0), other, -other), "within a use"),
        (lambda own, other: np.resize(other[:127], len(own)), "In stream 2: The inputs are periodic"),
    ],
)
def test_streams_that_are_not_independent_and_random_get_no_bound(second, cause):
    x, y, _ = TWO.draw(0, 3000)
    sent = np.column_stack([x[:, 0], second(*x.T)])
    result = fit(sent, sent + 0.1 * y[::-1])
    assert result.lower_bound is None and not result.streams and cause in result.refusal


def test_a_stream_with_a_law_of_its_own_gets_no_more_than_its_entropy():
    x = np.column_stack([TWO.draw(0, 5000)[0][:, 0], Link(2, True, 0).draw(1, 5000)[0]])
    first, second = fit(x, x + 1e-3 * TWO.draw(2, 5000)[1]).streams
    assert 3.9 < first.value <= 4 and 1.9 < second.value <= 2


def test_streams_are_read_from_arrays_and_from_pairs_of_columns(here):
    x, y, _ = TWO.draw(0, 40)
    real_x, real_y = (np.ascontiguousarray(each).view(float) for each in (x, y))
    names = [f"{side}{number}_{part}" for side in ("tx", "rx") for number in "12" for part in "IQ"]
    columns = dict(zip(names, np.hstack([real_x, real_y]).T, strict=True))
    np.save("x.npy", x), np.save("y.npy", y), write_record("own.csv", record_of(x, y))
    for record in (
        qsclearn.read_record({"tx": x.T, "rx": y.T}, layout="rows"),
        qsclearn.read_record({"tx": real_x, "rx": real_y}, layout="columns"),
        qsclearn.read_record("x.npy", "y.npy", layout="columns"),
        qsclearn.read_record(columns),
        qsclearn.read_record(columns | {"shot": np.arange(40) // 20}, x=names[:4], y=names[4:]),
        qsclearn.read_record("own.csv"),
    ):
        assert np.allclose(record.x, x) and np.allclose(record.y, y) and record.x.shape == x.shape
    with pytest.raises(InputError, match="they have 40 and 35 values"):
        qsclearn.read_record(columns | {name: columns[name][:35] for name in names[2:4]})
    with pytest.raises(InputError, match="streams must have the same length"):
        qsclearn.read_record(columns | {"tx2_I": np.append(real_x[:35, 2], [np.nan] * 5)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dispersion", "echo and interference", "rician"])
def test_a_fit_with_no_flags_chooses_it_and_rolls_and_starts_from_it(name, here):
    (x, y, gains), link = NAMED[name].draw(3), NAMED[name]
    result = fit(x, y, model="auto", out="run")
    assert result.model == "equaliser" and result.likelihood_channel.is_law
    assert_near(result.lower_bound, link.reference(gains[-12_000:]), 0.05)
    assert "The equaliser" in (here / "run/report.html").read_text()
    assert qsclearn.score(qsclearn.load("run/model.npz"), record_of(x, y)).lower_bound == result.lower_bound
    assert_near(fit(x, y, model="auto", scoring="rolling").lower_bound, link.reference(gains[-42_000:]), 0.05)
    x, y, gains = link.draw(4)
    assert_near(fit(x, y, start=result).lower_bound, link.reference(gains[-12_000:]), 0.05)


@pytest.mark.slow
def test_a_short_response_is_left_to_the_trellis():
    x, y, _ = Link(4, False, 12, ((0, 1), (1, 0.6))).draw(0, 20_000)
    assert "equaliser" not in {tried.model for tried in fit(x, y, model="auto").candidates}


@pytest.mark.parametrize(("second", "warns"), [(2, True), (4, False)])
def test_streams_of_unlike_constellations_get_a_warning(rng, second, warns):
    x = np.hstack([Link(levels, True, 0).inputs(3000, rng) for levels in (4, second)])
    result = qsclearn.fit(record_of(x, x + 0.1 * rng.normal(size=(3000, 2, 2)) @ [1, 1j]), progress=False)
    assert any("unlike laws" in warning for warning in result.warnings) == warns


@pytest.mark.parametrize("carrier", [0, 0.002, -0.7])
def test_a_carriers_offset_shows_behind_a_latency_dispersion_and_mixing(carrier):
    x, y, _ = Link(4, True, 5, dispersion=100, streams=2, carrier=carrier).draw(0, 20_000)
    assert carrier_offset(x, np.roll(y, 300, 0)) == pytest.approx(carrier, abs=2e-4 if carrier else 0)
    assert carrier_offset(x, np.roll(y, 10_000, 0)[::-1]) == 0


def test_a_coherent_capture_is_tight_and_its_file_scores_another(tmp_path):
    link = Link(4, True, 15, dispersion=40, streams=2, carrier=-0.1)
    result = qsclearn.fit(record_of(*link.draw(0, 15_000)[:2]), progress=False)
    result.channel.save(tmp_path / "model.npz")
    later = qsclearn.score(qsclearn.load(tmp_path / "model.npz"), record_of(*link.draw(1, 15_000)[:2]))
    bounds = [result.lower_bound.value, later.lower_bound.value]
    assert bounds == pytest.approx([link.reference(np.ones(1))] * 2, abs=0.1)
