import json
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch

import qsclearn
from qsclearn import InputError, Record, Source
from qsclearn.records.coding import Alphabet, Coding

QUANTUM, CLASSICAL = (oracles.random_model(kind, 0) for kind in ("quantum", "classical"))


@pytest.fixture
def write(tmp_path):
    """Writes a model file with NumPy alone. None leaves a key out."""

    def written(model=QUANTUM, **changes):
        if model is QUANTUM:
            keys = {"kind": "quantum", "choi": oracles.choi_matrices(model.kraus)}
        else:
            keys = {"kind": "classical", "law": model.law}
        keys = {"format_version": 1, "initial_state": model.state, **keys, **changes}
        np.savez(tmp_path / "model.npz", **{key: value for key, value in keys.items() if value is not None})
        return tmp_path / "model.npz"

    return written


@pytest.mark.parametrize("model", [QUANTUM, CLASSICAL], ids=["quantum", "classical"])
@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"meta": "{}", "format_version": [1.0]},
        {"meta": b'{"input_law": "uniform", "delay": null}'},
        {"meta": json.dumps({"lab": "B12", "fitted_on": "Monday", "labels": {"x": [0, 1]}})},
        {"notes": np.array([{"never": "unpickled"}])},
    ],
)
def test_a_file_written_by_someone_else_loads(write, model, extra):
    oracles.assert_same_law(qsclearn.load(write(model, **extra)), model.probability, 2)


def test_a_file_without_labels_reads_numbers_in_ascending_order(write):
    found = oracles.probability(qsclearn.load(write()), [-1, 1, 1], [4, 2, 4])
    assert found == pytest.approx(QUANTUM.probability([0, 1, 1], [1, 0, 1]))


def test_a_saved_file_follows_the_format(tmp_path):
    QUANTUM.channel().save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz", allow_pickle=False) as saved:
        assert (saved["format_version"], saved["kind"], saved["choi"].dtype) == (1, "quantum", np.complex128)
        np.testing.assert_allclose(saved["choi"], oracles.choi_matrices(QUANTUM.kraus), atol=1e-12)
        np.testing.assert_allclose(saved["initial_state"], QUANTUM.state, atol=1e-12)


@pytest.mark.parametrize("source", [Source([0.25, 0.75]), oracles.random_source(0, 2).source()])
def test_labels_cuts_delay_and_input_law_survive(source, tmp_path):
    channel = CLASSICAL.channel()
    channel.metadata = replace(
        channel.metadata, coding=Coding(Alphabet(("off", "ön")), Alphabet((0, 1), (0.25,)), -1)
    )
    channel.source = source
    channel.save(tmp_path / "model.npz")
    loaded = qsclearn.load(tmp_path / "model.npz")
    assert (loaded.input_labels, loaded.delay) == (("off", "ön"), -1)
    np.testing.assert_allclose(loaded.source.law, source.law)
    np.testing.assert_allclose(loaded.source.initial_state, source.initial_state)
    found = loaded(Record(["ön", "off", "off"], [9.0, 0.2, 0.3])).item()
    assert found == pytest.approx(np.log2(CLASSICAL.probability([1, 0], [0, 1])) / 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "format_version is 4"),
        ({"format_version": None}, "no 'format_version'"),
        ({"kind": "other"}, "kind is 'other'"),
        ({"kind": ["quantum", "classical"]}, "single value"),
        ({"choi": None}, "no 'choi'"),
        ({"choi": np.ones((2, 2, 4, 4))}, "not trace-preserving"),
        ({"choi": np.full((2, 2, 4, 4), np.nan)}, "NaN"),
        ({"choi": np.array([{}])}, "damaged"),
        ({"initial_state": np.eye(3) / 3}, "2 x 2"),
        ({"meta": "{"}, "'meta' is damaged"),
        ({"meta": "[]"}, "JSON object"),
        ({"meta": '{"input_labels": [1, 2, 3]}'}, "numbers of labels"),
        ({"meta": '{"input_labels": "ab"}'}, "must be a list"),
        ({"meta": '{"output_cuts": [1, 0]}'}, "increasing cuts"),
        ({"meta": '{"delay": 0.5}'}, "whole number"),
        ({"meta": '{"input_law": [1]}'}, "1 symbols"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(write, changes, message):
    with pytest.raises(InputError, match=rf"model\.npz.*{message}"):
        qsclearn.load(write(**changes))


def test_damaged_bytes_are_refused_or_change_nothing(write):
    path, rng = write(), np.random.default_rng(0)
    whole, choi = path.read_bytes(), qsclearn.load(path).choi()
    for place in rng.integers(len(whole), size=60):
        path.write_bytes(whole[:place])
        with pytest.raises(InputError, match="damaged"):
            qsclearn.load(path)
        path.write_bytes(whole[:place] + rng.bytes(1) + whole[place + 1 :])
        try:
            assert torch.equal(qsclearn.load(path).choi(), choi)
        except InputError as error:
            assert path.name in str(error)


def test_an_absent_file_and_a_folder_are_refused(tmp_path):
    for path, message in (tmp_path / "none.npz", "no such file"), (tmp_path, "is a folder, not"):
        with pytest.raises(InputError, match=message):
            qsclearn.load(path)


def test_broken_parameters_leave_the_old_file(write):
    path = write()
    before, channel = path.read_bytes(), qsclearn.load(path)
    channel.factor.data.zero_()
    with pytest.raises(InputError, match="was not written"):
        channel.save(path)
    assert path.read_bytes() == before
