"""Complex signals, several columns a use, and raw binary files."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from record_support import QAM16, noise, outputs

from qsclearn.errors import InputError
from qsclearn.io.reading import read_record
from qsclearn.io.writing import write_record
from qsclearn.records.record import Record, assemble

X, Y, WIDE = QAM16[np.arange(12) * 5 % 16], noise(0, 12), noise(1, (12, 3))
BITS = np.array([0, 1, 1, 0, 1, 0, 0, 0, 1, 1, 0, 1])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_text(content)
        return read_record(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    "names",
    ["I,Q", "re,im", "Real,Imag", "rx_I,rx_Q", "I_rx,Q_rx", "rxI,rxQ", "I (mV),Q", "Re(y),Im(y)", "I1,Q1"],
)
def test_columns_named_as_parts_are_one_signal(read, names):
    assert outputs(read(f"{names}\n0.7,-0.6\n-0.8,\n0.6,0.8\n")) == [0.7 - 0.6j, None, 0.6 + 0.8j]
    real, imaginary = names.split(",")
    record = read(f"{imaginary},time,{real},sent\n0.7,0,-0.6,1\n-0.8,1,0.5,0\n")
    assert (record.x.tolist(), outputs(record)) == ([1, 0], [-0.6 + 0.7j, 0.5 - 0.8j])


def test_a_complex_input_beside_a_complex_output():
    frame = pd.DataFrame({"rx_I": Y.real, "rx_Q": Y.imag, "tx_re": X.real, "tx_im": X.imag})
    for options in ({}, {"y": "rx"}, {"y": ["rx_Q", "rx_I"]}, {"x": [3, 4], "y": (1, 2)}):
        record = read_record(frame, **options)
        assert (record.x == X).all() and (record.y == Y).all() and record.names == ("tx", "rx")


def test_parts_stay_apart_where_they_are_not_one_signal(read):
    assert read("I,Q\n1,0.5\n0,0.7\n", y="Q").x.tolist() == [1, 0]
    assert outputs(read("i,q\n1,0.5\n2,0.7\n3,0.1\n")) == [0.5, 0.7, 0.1]
    assert outputs(read("I,Q\nup,on\ndown,off\nup,off\n")) == ["on", "off", "off"]
    assert outputs(read("x,output,rx_I,rx_Q\n0,1,0.5,0.2\n1,0,0.1,0.3\n")) == [1, 0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("-1.5+2j\n3-0.5j", [-1.5 + 2j, 3 - 0.5j]),
        ("1 + 2i\n-3 - 4i", [1 + 2j, -3 - 4j]),
        ("y\n(1e-3+2E+1j)\n(nan+nanj)\n-2j\n4", [0.001 + 20j, None, -2j, 4]),
        ("y\n1\n1j\n-1", [1, 1j, -1]),
        ("x;y\n0;0,5+1,5i\n1;1+-2i", [0.5 + 1.5j, 1 - 2j]),
        ("y\n0\n+\n+i\n-i", ["0", "+", "+i", "-i"]),
        ("y\n1i\n2i\n1i", ["1i", "2i", "1i"]),
    ],
)
def test_complex_cells(read, cells, expected):
    assert outputs(read(cells + "\n")) == expected


def test_numpy_text_files(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.stack([X, Y], axis=1))
    record = read_record(tmp_path / "a.txt")
    assert (record.x == X).all() and (record.y == Y).all()


@pytest.mark.parametrize("y", [Y, WIDE, WIDE.real])
def test_arrays_in_every_container(tmp_path, y):
    np.savez(tmp_path / "a.npz", x=X, y=y)
    scipy.io.savemat(tmp_path / "a.mat", {"x": X, "y": y}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["y"] = X, y
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "y.npy", y)
    sources = [
        [tmp_path / name for name in names.split()] for names in ("a.npz", "a.mat", "a.h5", "x.npy y.npy")
    ]
    frame = pd.DataFrame({"x": X, "y": list(y)})
    for source in (*sources, [frame], [{"x": X, "y": y, "shot": np.arange(12) // 4}]):
        record = read_record(*source)
        assert np.array_equal(record.x, X) and np.array_equal(record.y, y)


def test_several_columns_and_shots(read):
    record = read("shot,a,b,c\n1,1,2,3\n2,4,5,6\n1,7,OVLD,9\n", y=["c", "b", "a"], missing="OVLD")
    assert record.x is None and record.lengths.tolist() == [2, 1]
    assert outputs(record) == [[3, 2, 1], [None] * 3, [6, 5, 4]]
    assert read("0,1,2\n1,3,4\n", y=[2, 3]).y.tolist() == [[1, 2], [3, 4]]
    assert read("I1,Q1,I2,Q2\n1,2,3,4\n5,6,7,8\n", y=[1, 2, 3, 4]).y.tolist() == [
        [1 + 2j, 3 + 4j],
        [5 + 6j, 7 + 8j],
    ]
    shots = read_record({"I": WIDE.real, "Q": WIDE.imag})
    assert shots.lengths.tolist() == [3] * 12 and (shots.y == WIDE.ravel()).all()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("I,Q\n1,2\n3,inf\n", {}, "line 3: 'Q' is infinite"),
        ("x,y\n0,1+2j\n1,1+infj\n", {}, "line 3: 'y' is infinite"),
        ("tx_I,tx_Q,y\n1,1,0\n1,,1\n", {}, "line 3: the input 'tx' is missing"),
        ("a,b\n1,u\n2,v\n", {"y": ["a", "b"]}, "'b' holds text"),
        ("a,b\n1,2\n", {"y": ["a", 1]}, "twice"),
        ("a,b,c,y\n1,2,3,4\n", {"x": ["a", "b", "c"]}, "real and imaginary"),
        ("y\n1\n2\n5\n", {"samples": 2}, "3 samples, which --samples 2 does not divide"),
        ("x,y\n0,1\n1,2\n", {"samples": 2}, "Unequal lengths"),
        ("y\n1\n2\n", {"samples": 1.5}, "no timing line"),
        ("y\n1\n2\n", {"dtype": "int8"}, "recognised"),
        ("y\n1\n2\n", {"dtype": "int12"}, "--dtype must"),
        ("y\n1\n2\n", {"sync": True}, "needs the sent pattern"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", ">i2", "float32", "complex64"])
def test_raw_binary_with_several_samples_a_use(tmp_path, dtype):
    samples = np.r_[128, 2, np.arange(34) * 37 % 101].astype(dtype)  # as bytes, it opens like a pickle
    samples.tofile(tmp_path / "a.bin")
    (tmp_path / "sent.txt").write_text("\n".join(map(str, BITS)), "utf-16")
    record = read_record(tmp_path / "sent.txt", tmp_path / "a.bin", dtype=dtype, samples=3)
    assert (record.x == BITS).all() and (record.y == samples.reshape(12, 3)).all()
    assert read_record(tmp_path / "a.bin", dtype=dtype, samples=4).y.shape == (9, 4)
    with pytest.raises(InputError, match=r"--samples 3.*--sync"):
        read_record(tmp_path / "sent.txt", tmp_path / "a.bin", dtype=dtype)


def test_raw_binary_that_cannot_be_read(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(range(1, 100)))
    with pytest.raises(InputError, match=r"99 bytes.*int16"):
        read_record(tmp_path / "a.bin", dtype="int16")
    (tmp_path / "b.bin").write_bytes(np.array([1, -1, -1, 1], np.int8).tobytes())
    for name in ("a.bin", "b.bin"):
        with pytest.raises(InputError, match=r"raw binary.*--dtype"):
            read_record(tmp_path / name)


def test_samples_in_rows_of_a_table(read):
    for content in (
        "x,y\n0,1\n0,2\n1,3\n1,4\n",
        "x,y\n0,1\n1,2\n,3\n,4\n",
        "shot,x,y\n1,0,1\n1,0,2\n2,1,3\n2,1,4\n",
    ):
        record = read(content, samples=2)
        assert (record.x.tolist(), record.y.tolist()) == ([0, 1], [[1, 2], [3, 4]])


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".npz", ".parquet"])
@given(
    st.sampled_from([None, BITS, X]),
    st.sampled_from([Y, WIDE, WIDE.real[:, :2], np.ma.masked_less(WIDE.real, -1), np.where(BITS, Y, np.nan)]),
    st.sampled_from([{"lengths": [12]}, {"lengths": [5, 7], "counts": [2, 3]}]),
    st.sampled_from([("x", "y"), ("I", "Q"), ("drive", "I + j Q"), ("rx", "a, b")]),
)
def test_written_records_read_back(tmp_path, suffix, x, y, shape, names):
    record = assemble(x, y, names=names, **shape)
    write_record(tmp_path / f"a{suffix}", record)
    read = read_record(tmp_path / f"a{suffix}")
    assert outputs(read) == outputs(record)
    assert all(
        np.array_equal(getattr(read, name), getattr(record, name)) for name in ("x", "lengths", "counts")
    )


def test_text_that_spells_complex_numbers_stays_text(tmp_path):
    write_record(tmp_path / "a.csv", Record(None, ["1+1j", "1-1j"]))
    assert (
        outputs(read_record(tmp_path / "a.csv"))
        == outputs(read_record({"y": ["1+1j", "1-1j"]}))
        == ["1+1j", "1-1j"]
    )


@pytest.mark.parametrize("name", ["qutrit-readout", "radio-16qam"])
def test_measured_records(measured, name):
    record, arrays = read_record(measured / name / "record.npz"), np.load(measured / name / "record.npz")
    assert np.array_equal(record.x, arrays["x"]) and np.array_equal(record.y, arrays["y"])
