"""Fits of captures with a free clock, and their models on other captures."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import qsclearn
from experiments.timing import NAMED, Capture, measure
from qsclearn import Record
from qsclearn.cli import main
from qsclearn.records.coding import Alphabet, Coding, Samples
from qsclearn.records.inputs.feedback import is_own_pulse

LINK = Capture("pam2", 7, ppm=400, uses=5000)
QUICK = {"model": "trellis", "size": 1, "progress": False}


def rows(capture, seed, start):
    x, y, _, ideal = capture.draw(seed, start)
    return Record(x, y.reshape(len(x), -1)), ideal


@pytest.fixture(scope="module", params=[400, 0])
def fitted(request, tmp_path_factory):
    record, ideal = rows(LINK._replace(ppm=request.param), 0, -0.2)
    result, path = qsclearn.fit(record, **QUICK), tmp_path_factory.mktemp("captures") / "model.npz"
    result.channel.save(path)
    return result, qsclearn.load(path), record, ideal


def test_the_bound_is_the_ideal_receivers_and_the_saved_model_repeats_it(fitted):
    result, model, record, ideal = fitted
    assert result.lower_bound.value == pytest.approx(LINK.exact_rate(record.x, ideal), abs=0.02)
    assert qsclearn.score(model, record).lower_bound == result.lower_bound
    assert result.gmi is not None and not any("carrier" in note for note in result.notes)


@pytest.mark.parametrize("start", [-0.6, 0.45, 1.1])
def test_a_model_reads_a_capture_on_another_clock(fitted, start):
    record, ideal = rows(LINK._replace(ppm=-250), 1, start)
    exact = 1 - np.log2(1 + np.exp(-2 * 10**0.7 * record.x * ideal)).mean()
    score, decoded = qsclearn.score(fitted[1], record), qsclearn.decode(fitted[1], record)
    assert score.lower_bound.value == pytest.approx(exact, abs=0.02) and "ppm" in score.notes[0]
    assert decoded.error_rate < np.mean(record.x * ideal < 0) + 0.005


def test_a_capture_is_decoded_without_inputs_or_past_its_end(fitted):
    x, y, *_ = LINK._replace(ppm=900).draw(2, 0)
    blind = qsclearn.decode(fitted[1], qsclearn.read_record({"y": y}, samples=2)).decisions
    known = qsclearn.decode(fitted[1], Record(x, y.reshape(-1, 2)))
    assert len(blind) == len(x) and (blind == known.decisions).all() and np.mean(blind != x) < 0.02
    assert known.posteriors[-1] == pytest.approx(0.5, abs=0.05)


def test_other_inputs_get_no_rate_from_the_clock(fitted):
    record = Record(LINK.draw(3)[0], rows(LINK, 4, 0)[0].y)
    assert qsclearn.score(fitted[1], record).lower_bound.value < 0
    assert qsclearn.fit(record, **QUICK).lower_bound.interval()[0] < 0


@pytest.mark.slow
def test_the_command_reports_the_clock_and_resumes(tmp_path, capsys):
    x, y, *_ = LINK._replace(samples=3.2, sync=True).draw(0)
    np.savez(file := tmp_path / "scope.npz", x=x, y=y)
    command = [
        "fit",
        str(file),
        "--samples",
        "3.2",
        "--sync",
        "--out",
        str(out := tmp_path / "run"),
        "--quiet",
    ]
    main(command)
    keys = json.loads((out / "result.json").read_text())
    assert keys["clock"]["ppm"] == pytest.approx(400, abs=8)
    assert f"{keys['clock']['ppm']:+.1f} ppm" in capsys.readouterr().out
    assert "Slip of the clock" in (out / "report.html").read_text()
    main([*command, "--resume"])
    assert qsclearn.load_run(out).to_dict()["clock"] == keys["clock"]
    assert qsclearn.load_run(out).lower_bound.value == keys["lower_bound"]


@pytest.mark.slow
@pytest.mark.parametrize("link", ["20 ppm", "3.2 samples, sync", "-500 ppm, wander"])
def test_whole_fits_reach_the_exact_rate(link):
    assert abs(measure(NAMED[link], 1)["gap"]) < 0.01


def test_a_pulse_that_begins_a_row_early_is_no_feedback():
    result = qsclearn.fit(
        rows(Capture(snr_db=25, samples=4, ppm=0, square=0.7, uses=3000), 0, 0.4)[0], **QUICK
    )
    assert not any("feedback" in text for text in result.warnings)
    assert any("feedback" in text for text in result.notes)


@pytest.mark.parametrize("pole", [0, 0.5, 0.9])
def test_inputs_that_follow_a_waveform_are_not_its_pulses(pole):
    y = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=16_000)).reshape(-1, 4)
    record = Record(np.roll(y.sum(1) > 0, 1).astype(int), y)
    assert not is_own_pulse(Coding(Alphabet((0, 1)), Samples(4, False)).encode(record), 1, False)
    if pole == 0.5:
        assert any("feedback" in text for text in qsclearn.fit(record, **QUICK).warnings)
