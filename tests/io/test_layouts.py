"""Arrays with two axes: shots by default, with a warning where they may be I and Q, and what layout= says."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from record_support import QAM16, noise, outputs

from qsclearn import InputError, Record, read_record
from qsclearn.records.doubts import doubts

N = 40
X = QAM16[np.random.default_rng(0).integers(16, size=N)]
Y = np.exp(0.6j) * X + 0.1 * noise(0, N)
TX, RX = np.c_[X.real, X.imag], np.c_[Y.real, Y.imag]
BITS = np.random.default_rng(1).integers(2, size=(400, 2))
NOISE = 0.2 * noise(2, BITS.shape)


def sources(kind, folder, tx, rx):
    """The arguments of read_record for two matrices in one kind of container."""
    path, arrays = folder / f"a.{kind}", {"tx": tx, "rx": rx}
    lists = {name: array.tolist() for name, array in arrays.items()}
    match kind:
        case "npz":
            np.savez(path, **arrays)
        case "mat":
            scipy.io.savemat(path, arrays, do_compression=True)
        case "h5":
            with h5py.File(path, "w") as file:
                file.update(arrays)
        case "nc":
            with scipy.io.netcdf_file(path, "w") as file:
                file.createDimension("a", len(tx))
                file.createDimension("b", tx.shape[1])
                for name, array in arrays.items():
                    file.createVariable(name, "d", ("a", "b"))[:] = array
        case "json":
            path.write_text(json.dumps(lists))
        case "parquet":
            pd.DataFrame(lists).to_parquet(path)
        case "fields":
            path = folder / "a.npy"
            np.save(
                path,
                np.array(list(zip(tx, rx, strict=True)), [(name, float, tx.shape[1:]) for name in arrays]),
            )
        case "npy" | "txt":
            paths = [folder / f"{name}.{kind}" for name in arrays]
            for path, array in zip(paths, arrays.values(), strict=True):
                (np.save if kind == "npy" else np.savetxt)(path, array)
            return paths
        case "lists":
            return [lists]
        case "tensors":
            return [{name: torch.tensor(array) for name, array in arrays.items()}]
    return [path]


KINDS = ["npz", "mat", "h5", "nc", "json", "parquet", "fields", "npy", "txt", "lists", "tensors"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_honours_every_layout(tmp_path, kind):
    for layout, tx, rx, x, y, lengths in (
        ("columns", TX, RX, X, Y, [N]),
        ("rows", TX.T, RX.T, X, Y, [N]),
        ("shots", TX, RX, TX.ravel(), RX.ravel(), [2] * N),
        ("shot-columns", TX, RX, TX.T.ravel(), RX.T.ravel(), [N, N]),
    ):
        record = read_record(*sources(kind, tmp_path, tx, rx), layout=layout)
        assert np.array_equal(record.x, x) and np.array_equal(record.y, y), layout
        assert record.lengths.tolist() == lengths and not doubts(record), layout


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"txt"}))
def test_the_default_is_shots_with_a_warning(tmp_path, kind):
    record = read_record(*sources(kind, tmp_path, TX, RX))
    (warning,) = doubts(record)
    assert record.lengths.tolist() == [2] * N
    assert "--layout columns" in warning and warning in record.notes


@pytest.mark.parametrize(
    ("x", "y", "advice"),
    [
        pytest.param(TX, RX, "--layout columns.", id="I and Q"),
        pytest.param(TX.T, RX.T, "--layout rows", id="I and Q in rows"),
        pytest.param(None, RX, "--layout columns --x none", id="no input"),
        pytest.param(2 * BITS - 1, np.rint(40 * (BITS + NOISE.real)), "--layout columns", id="a converter"),
        pytest.param(np.rint(TX * 10**0.5), np.sign(RX), "--layout columns", id="hard decisions"),
        pytest.param(
            BITS, BITS @ [[0.8, 0.6], [-0.6, 0.8]] + NOISE.real, "--layout columns", id="turned bits"
        ),
        pytest.param(X.reshape(-1, 2), Y.reshape(-1, 2), "--layout columns", id="polarisations"),
        pytest.param(np.c_[TX, TX[::-1]], np.c_[RX, RX[::-1]], "two polarisations", id="four columns"),
    ],
)
def test_arrays_that_may_be_signals_are_doubted(x, y, advice):
    (warning,) = doubts(Record(x, y))
    assert advice in warning


@pytest.mark.parametrize(
    "record",
    [
        pytest.param(Record(BITS, BITS[::-1]), id="bits"),
        pytest.param(Record(2 * BITS - 1, 1 - 2 * BITS), id="signs"),
        pytest.param(Record(BITS.cumsum(1), BITS.cumsum(1)), id="three labels"),
        pytest.param(Record(None, BITS), id="no input"),
        pytest.param(Record(BITS, BITS.cumsum(1) + NOISE.real), id="a readout with memory"),
        pytest.param(Record(BITS[:, [0, 0]], BITS[:, [0, 0]] + NOISE), id="one input twice"),
        pytest.param(Record(np.where(BITS, "H", "V"), NOISE), id="words"),
        pytest.param(Record(TX, RX, counts=np.arange(N) + 1), id="counted"),
        pytest.param(Record(X.reshape(2, -1), Y.reshape(2, -1)), id="two complex sequences"),
        pytest.param(Record(TX.reshape(16, 5), RX.reshape(16, 5)), id="longer shots"),
        pytest.param(Record(X, RX), id="two samples a use"),
    ],
)
def test_genuine_shots_are_not_doubted(record):
    assert doubts(record) == ()


def test_a_column_of_shot_numbers_leaves_no_doubt():
    record = read_record({"shot": np.arange(2 * N) // 2, "tx": TX.ravel(), "rx": RX.ravel()})
    assert record.lengths.tolist() == [2] * N and not doubts(record)


@pytest.mark.parametrize("others", [{}, {"monitor": np.ones(3)}])
def test_i_and_q_with_no_input_and_a_gap(others):
    rx = RX.copy()
    rx[1, 0] = np.nan
    record = read_record({"rx": rx} | others, layout="columns", x="none")
    assert outputs(record) == [Y[0], None, *Y[2:]]


def test_beside_a_real_input_the_columns_stay_samples():
    for layout, rx in ("columns", RX), ("rows", RX.T):
        assert np.array_equal(read_record({"tx": X.real, "rx": rx}, layout=layout).y, RX)


@pytest.mark.parametrize(
    ("source", "layout"),
    [
        ({"tx": X, "rx": Y}, "shots"),
        ({"tx": X, "rx": Y}, "rows"),
        ({"tx": X, "rx": RX}, "shots"),
        ({"tx": TX, "rx": np.stack([RX, RX], 2)}, "columns"),
        ({"rx": "0110101"}, "shot-columns"),
    ],
)
def test_a_layout_with_no_effect_is_noted(source, layout):
    assert f"--layout {layout} " in " ".join(read_record(source, layout=layout).notes)


@pytest.mark.parametrize(
    ("source", "layout", "message"),
    [
        ({"tx": X.reshape(2, -1), "rx": Y.reshape(2, -1)}, "columns", "20 complex values.*shot-columns"),
        ({"tx": TX, "rx": RX}, "rows", "40 values for each use"),
        ({"tx": [[0, 1], [1]], "rx": [[0, 1], [1]]}, "columns", "must have one length"),
        ({"tx": [[0, 1], [1]], "rx": [[0, 1], [1]]}, "shot-columns", "differ in length"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(source, layout, message):
    with pytest.raises(InputError, match=message):
        read_record(source, layout=layout)
