"""A fit must read codes, declared alphabets and counts as their owner means them."""

import json
import shutil

import numpy as np
import oracles
import pytest
from devices import Recording, interference

import qsclearn
from qsclearn import InputError, Record
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings

PAM4 = np.array([-3, -1, 1, 3])


def fit(record, **settings):
    return qsclearn.fit(record, progress=False, **settings)


def test_a_converters_codes_are_fitted_as_a_waveform(rng):
    x = rng.choice(PAM4, 10_000)
    y = x + 0.6 * np.roll(x, 1) + 0.3 * np.roll(x, 2) + 0.6 * rng.normal(size=10_000)
    coded = fit(Record(x, np.digitize(y, np.linspace(-7, 7, 33)[1:-1])))
    assert (coded.model, coded.size) == ("trellis", 16)
    assert coded.lower_bound.value == pytest.approx(fit(Record(x, y)).lower_bound.value, abs=0.04)
    assert {"classical", "trellis"} <= {tried.model for tried in coded.candidates}
    assert any("converter" in note for note in coded.notes)


def test_labels_whose_order_means_nothing_stay_labels(rng):
    x = rng.integers(0, 2, 4000)
    y = rng.permutation(12)[6 * x + rng.integers(0, 6, 4000)]
    found = fit(Record(x, y))
    assert found.channel.output_labels == tuple(range(12)) == found.likelihood_channel.output_labels
    assert found.lower_bound.value == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "settings",
    [{"model": "classical"}, {"size": 2}, {"levels": 4}, {"y_alphabet": list(range(-9, 10))}],
    ids=str,
)
def test_codes_stay_labels_where_the_settings_ask_for_those(settings, rng):
    record = Recording().record(interference(), 2000, rng)
    codes = Record(record.x, np.round(2 * record.y).astype(int))
    assert prepare(codes, Settings.of({})).as_samples is not None
    assert prepare(codes, Settings.of(settings)).as_samples is None


def test_bit_labels_and_the_law_follow_the_declared_alphabet(rng):
    labels, law, bits = np.array([3, -1, -3, 1]), np.array([0.1, 0.4, 0.2, 0.3]), ["00", "01", "10", "11"]
    sent = rng.choice(4, 10_000, p=law)
    y = labels[sent] + 0.7 * rng.normal(size=10_000)
    declared = {"x_alphabet": labels, "bit_labels": bits, "input_law": law}
    found = fit(Record(labels[sent], y), model="trellis", size=1, **declared)
    posteriors = law * np.exp(-((y[:, None] - labels) ** 2) / (2 * 0.7**2))
    posteriors /= posteriors.sum(1, keepdims=True)
    table = np.array([list(word) for word in bits]).T
    right = sum(np.log2((posteriors * (bit == bit[sent, None])).sum(1)) for bit in table)
    assert found.gmi.value == pytest.approx((right - np.log2(law[sent]))[8000:].mean(), abs=0.005)
    assert found.channel.input_labels == (-3, -1, 1, 3)
    assert found.channel.source.law.ravel() == pytest.approx([0.2, 0.4, 0.3, 0.1])


@pytest.mark.parametrize("form", [list, qsclearn.Source])
def test_a_markov_law_follows_the_declared_alphabet_also_from_a_config(form):
    rows = [[0.9, 0.1], [0.4, 0.6]]
    x = 1 - qsclearn.simulate(qsclearn.example("binary-symmetric"), 5000, input_law=rows, seed=0).x
    settings = Settings.of({"x_alphabet": [1, 0], "input_law": form(rows)})
    for each in settings, Settings.of(settings.as_dict()):
        law = prepare(Record(x, x), each).law
        assert law.refusal is None and law.source.frequencies() == pytest.approx([0.2, 0.8])


def test_an_older_run_resumes_with_the_reading_that_it_began_with(here):
    record = counted(0)
    record = Record(
        record.x.reshape(-1, 3), np.ma.masked_equal(record.y, 1).reshape(-1, 3), counts=record.counts
    )
    options = {"model": "classical", "size": 1, "out": "run"}
    fit(record, **options)
    manifest = json.loads((here / "run/checkpoints/run.json").read_text())
    del manifest["run"]["losses"]
    shutil.rmtree(here / "run/checkpoints/steps")
    (here / "run/checkpoints/run.json").write_text(json.dumps(manifest))
    resumed = fit(record, resume=True, **options).channel
    assert resumed.output_labels == (0,) and resumed.metadata.provenance.seed == 0


def counted(seed, shots=10_000):
    """A binary symmetric channel that flips a tenth of its inputs, in shots of three uses."""
    x, y = np.hsplit(np.arange(64)[:, None] >> np.arange(6) & 1, 2)
    counts = np.random.default_rng(seed).multinomial(shots, np.where(x == y, 0.9, 0.1).prod(1) / 8)
    return Record(x, y, counts=counts)


def test_the_split_of_counts_has_no_fixed_offset_under_one_seed():
    deviations = []
    for seed in range(200):
        prepared = prepare(counted(seed), Settings.of({}))
        test = prepared.split.parts(prepared.whole).test
        flips = np.average(test.x != test.y, weights=test.use_weights())
        deviations.append((flips - 0.1) / np.sqrt(0.09 / test.uses))
    assert np.mean(deviations) == pytest.approx(0, abs=0.25)
    assert np.std(deviations) == pytest.approx(1, abs=0.2)


def test_score_finds_the_test_part_of_counts_again(tmp_path):
    found = fit(counted(0), model="classical", size=1)
    found.channel.save(tmp_path / "model.npz")
    again = qsclearn.score(qsclearn.load(tmp_path / "model.npz"), counted(0)).lower_bound
    assert again.value == pytest.approx(found.lower_bound.value)
    assert again.value == pytest.approx(1 - oracles.entropy([0.1, 0.9]), abs=0.05)


def test_too_many_samples_a_use_are_refused_with_the_remedy(rng):
    record = Record(rng.integers(0, 2, 200), rng.integers(-99, 99, (200, 20_000), dtype=np.int8))
    with pytest.raises(InputError, match=r"20000 real samples a use, and the limit is [\d,]+ .* decimate"):
        fit(record)
