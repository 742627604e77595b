"""The likelihood fit must be the channel, under `rate`, `simulate` and `capacity` alike."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from devices import Recording, bursts, interference
from fit_support import fitter_for

import qsclearn
from qsclearn import Record
from qsclearn.fitting import links
from qsclearn.fitting.links import selection

RECORDINGS = {
    "long": Recording(),
    "shots": Recording(6),
    "shots with latency": Recording(6, latency=1),
    "pilots": Recording(frame=5),
    "shots with pilots": Recording(6, frame=3),
    "counts": Recording(4, counted=True),
}
DEVICES = {
    "classical": (bursts(), {"model": "classical", "size": 2, "starts": 4}),
    "quantum": (bursts(), {"model": "quantum", "size": 2, "starts": 4, "constraint": "normalize"}),
    "readout": (bursts(0.4), {"model": "classical", "size": 2, "starts": 4}),
    "trellis": (interference(), {"model": "trellis"}),
}
CASES = [
    (kind, layout, lossy)
    for kind in DEVICES
    for layout in RECORDINGS
    for lossy in (False, True)
    if (layout != "counts" or not DEVICES[kind][0].noise) and (not lossy or layout == "shots with latency")
]
USES = 18_000


def fit(record, **settings):
    return qsclearn.fit(record, progress=False, **settings)


def marked(kind, layout, lossy):
    """Every layout with the quickest kind, and every kind with the hardest layout. The others are slow."""
    is_quick = kind == "classical" or lossy or (kind, layout) == ("trellis", "shots with pilots")
    return pytest.param(kind, layout, lossy, marks=[] if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "layout", "lossy"), [marked(*case) for case in CASES])
def test_the_rate_of_a_fit_is_the_true_rate(kind, layout, lossy):
    rng = np.random.default_rng(CASES.index((kind, layout, lossy)))
    (device, settings), recording = DEVICES[kind], RECORDINGS[layout]
    device = device.losing(0.3) if lossy else device
    found = fit(recording.record(device, USES, rng), **settings)
    rate = qsclearn.rate(found.likelihood_channel, length=100_000)
    if (kind, layout) == ("trellis", "shots with pilots"):
        # A trellis draws the input before a shot as often as the record has it, pilots included: a misfit.
        assert all("the shot has just begun" in warning for warning in rate.warnings)
    else:
        assert rate.warnings == ()
    # The model's error, from the training part, is about 0.008, and that of the two simulations 0.004.
    assert rate.rate.value == pytest.approx(recording.rate(device, rng, 200_000), abs=0.03)


def flipped_then_read(rng, echo=0.0, uses=12_000):
    x = rng.integers(0, 2, uses)
    sent = 2.0 * (x ^ (rng.random(uses) < 0.04)) - 1
    return Record(x, sent + echo * np.roll(sent, 1) + 0.15 * rng.normal(size=uses))


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """A trellis gives the bound of this record, and a mixture describes it."""
    for seed in range(10):
        found = fit(flipped_then_read(np.random.default_rng(seed)), out=tmp_path_factory.mktemp("run"))
        if found.model == "trellis":
            return found
    raise AssertionError("a trellis never gave the bound")


def test_the_likelihood_fit_is_the_best_density_of_any_kind(twins):
    assert twins.likelihood_channel.kind == "classical"
    assert twins.log_likelihood.value >= twins.memoryless_log_likelihood.value - 1e-3
    rate = qsclearn.rate(qsclearn.load(twins.out / "likelihood.npz"), length=100_000)
    assert rate.rate.value == pytest.approx(1 - oracles.entropy([0.04, 0.96]), abs=0.03)
    assert rate.warnings == ()


def test_all_three_replace_a_tuned_model_by_its_likelihood_fit_and_say_so(twins):
    tuned, own = qsclearn.load(twins.out / "model.npz"), twins.likelihood_channel
    rate = qsclearn.rate(tuned, length=5000)
    assert rate.rate == qsclearn.rate(own, length=5000).rate
    with pytest.warns(UserWarning, match="tuned for the bound"):
        record = qsclearn.simulate(tuned, 100, seed=0)
    assert np.array_equal(record.y, qsclearn.simulate(own, 100, seed=0).y)
    best = qsclearn.capacity(tuned, order=0, length=5000, progress=False)
    assert best.channel.kind == own.kind
    assert rate.warnings == record.notes and rate.warnings[0] in best.warnings


def test_a_model_that_is_not_the_channel_warns_wherever_it_stands_in(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "calls_for_states", lambda *arguments: False)
    found = fit(flipped_then_read(rng), model="trellis")  # one Gaussian can't hold the flips
    assert found.warnings == () and any("does not reproduce" in note for note in found.notes)
    found.likelihood_channel.save(tmp_path / "model.npz")
    model = qsclearn.load(tmp_path / "model.npz")
    rate = qsclearn.rate(model, length=20_000)
    assert rate.rate.value > 0.85 and "does not reproduce" in rate.warnings[0]
    assert rate.warnings[0] in qsclearn.capacity(model, order=0, length=5000, progress=False).warnings
    with pytest.warns(UserWarning, match="does not reproduce"):
        qsclearn.simulate(model, 10)


def test_a_model_of_inputs_that_gave_no_bound_warns(rng):
    x = np.arange(2000) % 2
    found = fit(Record(x, x ^ (rng.random(2000) < 0.1)), model="classical", size=1)
    assert "can't confirm" in qsclearn.rate(found.likelihood_channel, length=1000).warnings[0]


@pytest.fixture(scope="module")
def framed():
    """A fit to shots of 6 with a latency of 1, in which every third input is a pilot."""
    record = Recording(6, latency=1, frame=3).record(bursts(), USES, np.random.default_rng(0))
    return fit(record, model="classical", size=2, starts=4, delay=-1).likelihood_channel


@pytest.mark.filterwarnings("error")
def test_simulated_shots_have_the_pilots_and_the_latency(framed):
    record = qsclearn.simulate(framed, 6, shots=2000, seed=0)
    x, y = record.x.reshape(-1, 6), record.y.reshape(-1, 6)
    assert x.mean(0) == pytest.approx([1, 0.5, 0.5] * 2, abs=0.04) and x[:, ::3].all()
    assert np.mean(y[:, 1] > 0) == pytest.approx(0.99, abs=0.015)


def test_a_sequence_longer_than_the_shots_gets_a_warning(framed):
    with pytest.warns(UserWarning, match="fitted to shots of 6 uses"):
        assert "extrapolation" in qsclearn.simulate(framed, 7).notes[0]


def test_a_law_with_memory_leaves_the_pilots_out_and_says_so(framed):
    found = qsclearn.rate(framed, input_law=[[0.5, 0.5], [0.5, 0.5]], length=100_000)
    assert found.input_entropy.value == pytest.approx(1) and "left out" in found.warnings[0]


def test_the_capacity_of_a_fit_to_shots_is_for_those_shots(framed, rng):
    best = qsclearn.capacity(framed, order=0, length=100_000, progress=False)
    assert best.uniform_rate.value == pytest.approx(Recording(6, latency=1).rate(bursts(), rng), abs=0.03)
    assert "shots of 6 uses" in best.warnings[-2] and "no pilots" in best.warnings[-1]
    assert best.upper_bound is None and "each shot starts afresh" in best.notes[-1]


def test_auxiliary_and_backward_bounds_hold_on_the_fitted_layout(framed):
    plain = qsclearn.example("binary-symmetric", p=0.1)
    own = qsclearn.rate(framed, auxiliary=framed, length=30_000)
    other = qsclearn.rate(framed, auxiliary=plain, backward=plain, length=30_000)
    assert own.lower_bound.value == pytest.approx(own.rate.value) == own.upper_bound.value
    assert other.upper_bound is None
    assert max(other.lower_bound.value, other.backward_bound.value) < own.rate.value


def test_shots_of_unequal_lengths_keep_their_shares(rng):
    lengths = rng.choice([2, 10], 1000, p=[0.8, 0.2])
    x = [rng.integers(0, 2, length) for length in lengths]
    y = [np.append(0, sent[:-1]) for sent in x]  # so each shot's last input is lost
    found = fit(Record(x, y), model="classical", size=1)
    rate = qsclearn.rate(found.likelihood_channel, length=100_000)
    assert rate.rate.value == pytest.approx(1 - 1 / lengths.mean(), abs=0.02)
    assert "shots of 2 to 10 uses" in rate.notes[0]


def test_score_reads_a_carried_likelihood_fit_at_its_own_delay(rng):
    x = rng.integers(0, 2, 4000)
    record = Record(x, np.roll(2.0 * x - 1, 2) + 0.3 * np.roll(x, 1) + 0.3 * rng.normal(size=4000))
    law = fit(record, model="classical", size=1, delay=-2).likelihood_channel
    metric = links.linear_equaliser(fitter_for(record))
    metric.metadata = replace(metric.metadata, likelihood=law, provenance=None)
    law.metadata = replace(law.metadata, provenance=None)
    found = qsclearn.score(metric, record, baseline=metric)
    assert found.log_likelihood.value == pytest.approx(law.log_likelihood(record).item())
    plain = fit(record, model="classical", size=1, delay=0).likelihood_channel
    plain.metadata = replace(plain.metadata, provenance=None)
    gain = qsclearn.score(metric, record, baseline=plain).log_likelihood_gain.value
    assert gain == pytest.approx(
        (law.log_likelihood(record) - plain.log_likelihood(record)).item(), abs=0.005
    )
