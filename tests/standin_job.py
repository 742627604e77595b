"""What training/test_standin.py runs on the stand-in device: python standin_job.py REPORT CASE...

The report is JSON, and has each case's traceback, or null if it passed. With SECOND_DEVICE=real_cuda, the
cases run on a GPU instead.
"""

import gc
import importlib
import json
import os
import sys
import tempfile
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import layer_support
import lightning.pytorch as pl
import numpy as np
import pytest
import torch
import yaml

import qsclearn
from experiments import bursts
from experiments.equaliser import Link
from experiments.equaliser import record_of as record_of_link
from experiments.own_models import Bursts, DrivenQubit
from qsclearn.checking import cases, comparing
from qsclearn.engine import likelihood
from qsclearn.rates import bounds, scoring
from qsclearn.training import accelerator, lbfgs, probe

standin = importlib.import_module(os.environ.get("SECOND_DEVICE", "standin"))

SETTINGS = {"starts": 1, "max_steps": 2, "delay": 0, "progress": False}
CLASSICAL = {"model": "classical", "size": 2}
QUBIT = {"model": "quantum", "size": 2}
# torch.use_deterministic_algorithms lists these as adding in no fixed order on CUDA.
UNORDERED = {"index_add", "scatter_add", "scatter_reduce", "convolution", "convolution_backward"}


def record_of(example, uses=400, shots=1, pilots=False, losses=False, seed=0, **parameters):
    rng, channel = np.random.default_rng(seed), qsclearn.example(example, **parameters)
    x = rng.integers(channel.inputs, size=uses).astype(np.uint8)
    if pilots:
        x[::4] = 1
    with torch.no_grad():
        drawn = channel.distribution().sample(x, np.full(shots, uses // shots), rng)
    coding = channel.metadata.coding
    y = drawn.y.astype(float) if drawn.samples is None else coding.outputs.decode(drawn.samples)
    if losses:
        y[rng.random(uses) < 0.1] = np.nan
    x = np.array(channel.input_labels)[x]
    return (
        qsclearn.Record(x, y) if shots == 1 else qsclearn.Record(x.reshape(shots, -1), y.reshape(shots, -1))
    )


def bursty_record(seed=0):
    link = bursts.Link("pam2", (1, 0.5), 10, (bursts.State(0.2, 20, 15, 0.5),))
    return qsclearn.Record(*link.draw(np.random.default_rng(seed), 1000))


def fit(record, kind, **settings):
    return qsclearn.fit(record, accelerator=kind, **SETTINGS | settings)


def assert_same_figures(found, expected, tolerance=1e-6):
    for name in "lower_bound", "log_likelihood", "memoryless_bound":
        assert getattr(found, name).value == pytest.approx(getattr(expected, name).value, abs=tolerance), name
    assert found.warnings == expected.warnings


def assert_serves_on_the_device(result, record):
    def on_both(function, channel, *arguments, **options):
        return [
            function(each, *arguments, **options) for each in (channel.copy().to(standin.DEVICE), channel)
        ]

    found, expected = on_both(qsclearn.score, result.channel, record)
    assert found.lower_bound.value == pytest.approx(expected.lower_bound.value, abs=1e-8)
    found, expected = on_both(qsclearn.decode, result.channel, record)
    np.testing.assert_allclose(found.posteriors, expected.posteriors, atol=1e-8)
    found, expected = on_both(qsclearn.simulate, result.likelihood_channel, 50, seed=0)
    np.testing.assert_allclose(found.y, expected.y, atol=1e-8)


def off_the_device(function):
    def watched(*arguments):
        before = standin.operations
        found = function(*arguments)
        assert standin.operations == before, "a reported figure came from the device"
        return found

    return watched


def a_fit(make_record, holds=None, **settings):
    """The same figures as on the CPU, with the test part scored there; then the model on the device."""
    record = make_record()
    expected = fit(record, "cpu", **settings)
    assert holds is None or holds(expected), "the record no longer gives the model that it was meant for"
    before = standin.operations
    with (
        mock.patch.object(bounds, "by_stream", off_the_device(bounds.by_stream)),
        mock.patch.object(scoring, "terms", off_the_device(scoring.terms)),
    ):
        found = fit(record, "cuda", **settings)
    assert standin.operations > before + 1000
    assert not standin.names & UNORDERED
    assert_same_figures(found, expected)
    assert_serves_on_the_device(found, make_record(seed=1))


def models(chosen, uses):
    with mock.patch.object(probe, "seconds_of", return_value=0.0):
        rows = [comparing.compare_model(case._replace(uses=uses), "cuda") for case in chosen]
    assert [row for row in rows if not row.passed] == []


class Interrupt(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        if module.name.endswith("lower-bound"):
            raise KeyboardInterrupt


def resuming():
    """A run that "auto" put on the device stays there without a new timing, or goes on on the CPU."""
    record, settings = record_of("gilbert-elliott", shots=40, losses=True), CLASSICAL
    expected = fit(record, "cpu", **settings)
    timings = [1.0, 0.01]  # on the CPU, and on the device

    def seconds_of(work):
        work()
        return timings.pop(0)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(probe, "seconds_of", seconds_of):
        run = partial(fit, record, out=folder, resume=True, **settings)
        with pytest.raises(KeyboardInterrupt):
            run("auto", callbacks=Interrupt())
        assert yaml.safe_load(Path(folder, "config.yaml").read_text())["accelerator"] == "cuda"
        gone = mock.patch.object(accelerator, "cuda_devices", return_value=0)
        with gone, pytest.raises(qsclearn.InputError, match="This run trained on 1 CUDA"):
            run("auto")
        before = standin.operations
        found = run("auto")
        assert standin.operations > before + 1000
        assert sum("chose CUDA" in note for note in found.notes) == 1
        assert_same_figures(found, expected)
        assert_same_figures(run("cpu"), expected)
    assert_serves_on_the_device(found, record)


def a_series():
    """A warm start from a model that is on the device already, and the blocks of `track`."""
    start, record = qsclearn.example("qubit-iq-readout"), record_of("qubit-iq-readout", 600)
    settings = {"starts": None, "max_steps": 2}
    found = fit(record, "cuda", start=start.copy().to(standin.DEVICE), **settings)
    assert_same_figures(found, fit(record, "cpu", start=start, **settings))
    record = record_of("gilbert-elliott", 600)
    tracks = [qsclearn.track(record, 3, accelerator=kind, **SETTINGS | CLASSICAL) for kind in ("cuda", "cpu")]
    assert tracks[0].blocks[2].lower_bound.value == pytest.approx(tracks[1].blocks[2].lower_bound.value)


def an_equaliser():
    """It computes on the CPU, beside a trellis on the device or alone."""
    for link in Link(4, False, 20, ((0, 1), (60, 0.4))), Link(2, True, 8, streams=2, turn=1e-3):
        record = record_of_link(*link.draw(0, 2000)[:2])
        found, expected = (fit(record, kind) for kind in ("cuda", "cpu"))
        assert found.model == "equaliser" and found.warnings == expected.warnings
        scored = qsclearn.score(found.channel.copy().to(standin.DEVICE), record)
        for bound in found.lower_bound, scored.lower_bound:
            assert bound.value == pytest.approx(expected.lower_bound.value)


def an_own_model():
    """Its function builds on constants that are on the CPU."""
    record = qsclearn.simulate(DrivenQubit(), 2000, seed=0)
    for model in Bursts(), DrivenQubit():
        found, expected = (fit(record, kind, model=model, max_steps=8) for kind in ("cuda", "cpu"))
        assert_same_figures(found, expected, 1e-4)


def a_wrong_device():
    """A device that miscounts gets a warning, and doesn't change the figure that the saved model scores."""
    record, scan = record_of("binary-symmetric"), likelihood.scan

    def miscounting(*arguments):
        value, *gradients = scan(*arguments)
        return [1.01 * value, *gradients]

    with mock.patch.object(likelihood, "scan", miscounting):
        found = fit(record, "cuda", model="classical", size=1)
    assert sum("the device that trained the model" in warning for warning in found.warnings) == 1
    scored = qsclearn.score(found.channel, record)
    assert found.lower_bound.value == pytest.approx(scored.lower_bound.value, abs=1e-12)


def stray_tensors():
    """The stand-in itself catches what CUDA would. Both mistakes are right on the CPU."""
    ones = torch.ones(3, device=standin.DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        ones @ torch.ones(3)
    with pytest.raises(TypeError):
        ones.numpy()


def has_pilots(result):
    return result.test_part.pilots is not None


def layers(*kinds):
    for kind in kinds:
        layer_support.assert_same_on(standin.DEVICE, kind)


CASES = {
    "layers": partial(layers, "quantum", "readout, losses", "wide phase, more columns, losses"),
    "all layers": partial(layers, *layer_support.KINDS),
    "stray tensors": stray_tensors,
    "models": partial(models, cases.SMALL, 200),
    "large models": partial(models, cases.LARGE, 2000),
    "classical, shots, losses, resumed": resuming,
    "a series": a_series,
    "an equaliser": an_equaliser,
    "an own model": an_own_model,
    "a wrong device": a_wrong_device,
    "quantum, pilots": partial(
        a_fit, partial(record_of, "quantum-gilbert-elliott", 1000, pilots=True), has_pilots, **QUBIT
    ),
    "readout, losses": partial(
        a_fit, partial(record_of, "qubit-iq-readout", losses=True), constraint="normalize", **QUBIT
    ),
    "trellis, pilots, losses": partial(
        a_fit,
        partial(record_of, "dicode", 1000, pilots=True, losses=True),
        has_pilots,
        model="trellis",
        size=2,
    ),
    "metric": partial(
        a_fit,
        partial(record_of, "gaussian-interference", 1000, taps=(0.3, 1, 0.5), snr_db=12),
        lambda result: not result.channel.is_law,
        model="trellis",
        size=1,
    ),
    "carrier phase": partial(
        a_fit,
        partial(record_of, "phase-noise", snr_db=10),
        lambda result: result.channel.shape.phases > 1,
        model="trellis",
        size=1,
    ),
    "bursts": partial(
        a_fit, bursty_record, lambda result: result.channel.shape.states > 1, model="trellis", size=2
    ),
    "rolling, adam": partial(
        a_fit, partial(record_of, "dicode"), model="trellis", size=1, scoring="rolling", batch_size=100
    ),
    "cvxpylayers, unital": partial(
        a_fit, partial(record_of, "quantum-gilbert-elliott"), subject_to="unital", **QUBIT
    ),
    "em": partial(a_fit, partial(record_of, "gilbert-elliott"), optimizer="em", **CLASSICAL),
    "projected gradient": partial(
        a_fit, partial(record_of, "quantum-gilbert-elliott"), optimizer="projected-gradient", **QUBIT
    ),
    "no settings, discrete": partial(a_fit, partial(record_of, "ising", 1000), delay="auto"),
    "no settings, analogue": partial(a_fit, partial(record_of, "qubit-iq-readout", 1000), delay="auto"),
}


def main(report, *names):
    standin.install()
    gc.freeze()  # or each full collection would visit all that torch and Lightning have imported
    # Three evaluations in an epoch, not ten: each takes thousands of operations, all through Python.
    lbfgs.STEP = 3
    lbfgs.LBFGS.__init__.__defaults__ = (lbfgs.STEP,)
    warnings.simplefilter("ignore")
    failures = {}
    for name in names:
        standin.names.clear()
        try:
            CASES[name]()
            failures[name] = None
        except (Exception, pytest.fail.Exception):
            failures[name] = traceback.format_exc()
        Path(report).write_text(json.dumps(failures))


if __name__ == "__main__":
    main(*sys.argv[1:])
