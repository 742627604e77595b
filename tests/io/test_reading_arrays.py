import gzip
import pickle
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import torch
from record_support import outputs

from qsclearn.errors import InputError
from qsclearn.io.reading import guards, read_record

RNG = np.random.default_rng(1)
X, Y = RNG.integers(0, 2, 20), RNG.normal(size=20).round(3)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file.create_dataset(f"run/{name}", data=values, compression="gzip")


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, values):
            cell = isinstance(values, list)
            if cell:
                refs = [store(f"#refs#/{name}{i}", item).ref for i, item in enumerate(values)]
                values = np.array(refs, h5py.ref_dtype)
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("cell" if cell else "double")
            return file[name]

        for name, values in variables.items():
            store(name, values)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


ARRAYS = {
    "a.npz": lambda path, v: np.savez_compressed(path, rate=1e6, **v),
    "a.mat": lambda path, v: scipy.io.savemat(path, {"title": "run 7", **v}, do_compression=True),
    "struct.mat": lambda path, v: scipy.io.savemat(path, {"run": v}, oned_as="column", do_compression=True),
    "v73.mat": save_matlab_73,
    "a.h5": save_hdf5,
}
SAVERS = ARRAYS | {
    "a.parquet": lambda path, v: pd.DataFrame(v).to_parquet(path),
    "a.xlsx": lambda path, v: pd.DataFrame(v).to_excel(path, startrow=2, startcol=1),
    "a.csv.gz": lambda path, v: pd.DataFrame(v).to_csv(path),
    "a.npy": lambda path, v: np.save(path, pd.DataFrame(v).to_records()),
}


def saved(folder, name, **variables):
    SAVERS[name](folder / name, variables)
    return folder / name


@pytest.mark.parametrize("name", SAVERS)
def test_every_format(tmp_path, name):
    y = np.where(np.arange(20) == 3, np.nan, Y)
    path = saved(tmp_path, name, rx=y, time=np.arange(20) / 10, tx=X, shot=np.arange(20) // 8)
    record = read_record(path, missing=Y[5])
    assert record.x.tolist() == X.tolist() and record.lengths.tolist() == [8, 8, 4]
    assert outputs(record) == [None if i in (3, 5) else value for i, value in enumerate(Y)]


@pytest.mark.parametrize("name", ARRAYS)
def test_shots_by_time(tmp_path, name):
    path = saved(tmp_path, name, x=X.reshape(4, 5), y=Y.reshape(4, 5), count=np.array([3, 1, 4, 1]))
    record = read_record(path)
    assert (outputs(record), record.lengths.tolist(), record.counts.tolist()) == (
        list(Y),
        [5] * 4,
        [3, 1, 4, 1],
    )
    turned = read_record(path, layout="shot-columns", count="none")
    assert outputs(turned) == list(Y.reshape(4, 5).T.flat)


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
def test_cell_arrays_hold_unequal_shots(tmp_path, name):
    cell = list if name == "v73.mat" else lambda shots: np.array(shots, object)
    record = read_record(saved(tmp_path, name, x=cell(np.split(X, [1, 8])), y=cell(np.split(Y, [1, 8]))))
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (list(X), list(Y), [1, 7, 12])


@pytest.mark.parametrize("matrix", [np.c_[X, Y], np.array([X, Y]), np.c_[np.arange(20), X, Y]])
def test_a_narrow_matrix_holds_variables(tmp_path, matrix):
    np.save(tmp_path / "a.npy", matrix)
    record = read_record(tmp_path / "a.npy")
    assert (record.x.tolist(), outputs(record)) == (list(X), list(Y))
    assert len(read_record(tmp_path / "a.npy", layout="shots").lengths) == len(matrix)


def test_two_npy_files_stay_mapped(tmp_path):
    np.save(tmp_path / "a.npy", X.reshape(10, 2))
    np.save(tmp_path / "b.npy", Y.reshape(10, 2))
    record = read_record(tmp_path / "a.npy", tmp_path / "b.npy")
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (list(X), list(Y), [2] * 10)
    for values in (record.x, record.y):
        while not isinstance(values, np.memmap):
            values = values.base
        assert values.mode == "r"


def test_two_sources_must_agree():
    with pytest.raises(InputError, match="Unequal lengths"):
        read_record({"a": X}, {"b": Y[1:]})
    with pytest.raises(InputError, match="differ in 'shot'"):
        read_record({"shot": [0, 0, 1], "a": [1, 0, 1]}, {"shot": [0, 1, 1], "b": [1, 0, 1]})


def test_frames_and_mappings():
    frame = pd.DataFrame({"shot": [7, 7, 9], "drive": [1, 0, 1], "state": [" NA", None, "on"]})
    for source in (
        frame,
        frame.set_index("shot"),
        frame.astype({"state": "category"}),
        frame.to_dict("list") | {"drive": torch.tensor([1.0, 0, 1], requires_grad=True), "rate": 5},
        {"drive": [[1, 0], [1]], "state": [["NA", None], ["on"]]},
    ):
        record = read_record(source)
        assert (record.x.tolist(), outputs(record)) == ([1, 0, 1], ["NA", None, "on"])
        assert (record.names, record.lengths.tolist()) == (("drive", "state"), [2, 1])


def test_a_stray_word_in_a_frame():
    frame = pd.DataFrame({"x": [0, 1, 1], "y": ["0.5", "OVLD", "2"]})
    with pytest.raises(InputError, match="index 1: column 'y' holds 'OVLD'"):
        read_record(frame)
    assert outputs(read_record(frame, missing="OVLD")) == [0.5, None, 2]


def test_hdf5_has_no_first_variable(tmp_path):
    path = saved(tmp_path, "a.h5", bits=X, adc=Y)
    with pytest.raises(InputError, match="Pass --x and --y"):
        read_record(path)
    assert read_record(path, x="bits").names == ("run/bits", "run/adc")


def test_sheets_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Taken on the roof"])
    for title, last in (("First", 5), ("Second", "=B2")):
        sheet = book.create_sheet(title)
        for row in (["x", "y"], [0, 4], [1, last]):
            sheet.append(row)
        book.save(path)
        assert outputs(read_record(path, sheet=None if title == "First" else "first")) == [4, 5]
    with pytest.raises(InputError, match="--sheet"):
        read_record(path)
    with pytest.raises(InputError, match="row 3: a formula has no saved value"):
        read_record(path, sheet=3)


def test_measured_shots(measured):
    path = measured / "spin-readout" / "run19071.mat"
    record = read_record(path)
    assert record.x is None and record.lengths.tolist() == [20] * 10_000
    assert np.array_equal(record.y, scipy.io.loadmat(path)["measured_states"].ravel())


def test_nothing_is_unpickled(tmp_path):
    ragged = np.array([[0], [1, 1]], object)
    np.save(tmp_path / "a.npy", ragged)
    np.savez(tmp_path / "a.npz", y=ragged)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(ragged))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickle"):
            read_record(path)


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(tmp_path, way):
    other = str(saved(tmp_path, "a.h5", y=Y))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["x"] = X
        if way == "storage":
            file.create_dataset("y", (20,), "u1", external=[(other, 0, 20)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((20,), "f8")
            layout[:] = h5py.VirtualSource(other, "run/y", (20,))
            file.create_virtual_dataset("y", layout)
        elif way == "link":
            file["y"] = h5py.ExternalLink(other, "run/y")
        else:
            file["away"], file["y"] = h5py.ExternalLink(other, "run"), h5py.SoftLink("/away/y")
    with pytest.raises(InputError, match=r"another file|no variable 'y'"):
        read_record(tmp_path / "b.h5", y="y")


@pytest.mark.parametrize("name", sorted(set(SAVERS) - {"a.npy"}))
def test_a_file_that_expands_past_the_limit(tmp_path, monkeypatch, name):
    path = saved(tmp_path, name, x=np.zeros(2000), y=np.zeros(2000))
    monkeypatch.setattr(guards, "LIMIT", 20_000)
    with pytest.raises(InputError, match="GiB of memory"):
        read_record(path)


def test_the_limit_counts_only_datasets_in_use(tmp_path):
    path = saved(tmp_path, "a.h5", x=X, y=Y)
    with h5py.File(path, "a") as file:
        file.create_dataset("trace", (2**37,), "f8", chunks=(1024,))
    assert len(read_record(path)) == 20
    with pytest.raises(InputError, match=r"1,024\.0 GiB"):
        read_record(path, y="trace")


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_that_is_cut_short(tmp_path, name):
    path = saved(tmp_path, name, x=X, y=Y)
    content = path.read_bytes()
    for size in (0, 7, len(content) // 2, len(content) - 30):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=name):
            read_record(path)


def test_what_is_not_a_record(tmp_path, rng):
    (tmp_path / "noise.gz").write_bytes(gzip.compress(rng.bytes(5000), mtime=0))
    for source, message in (
        (tmp_path, "folder"),
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path / "noise.gz", "binary data"),
        ({}, "empty"),
        (pd.DataFrame({"x": [], "y": []}), "empty"),
        (Y, r"Record\(x, y\)"),
    ):
        with pytest.raises(InputError, match=message):
            read_record(source)


def test_parquet_without_pyarrow(tmp_path, monkeypatch):
    path = saved(tmp_path, "a.parquet", x=X, y=Y)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        read_record(path)


def test_an_uncompressed_matlab_file_with_a_damaged_type_code(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"y": Y})
    assert outputs(read_record(path)) == list(Y)
    content = bytearray(path.read_bytes())
    content[content.index(Y.tobytes()) - 8] = 0
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_record(path)


def test_shots_that_are_already_apart_keep_their_lengths():
    assert read_record({"y": [[1, 2], [3]], "shot": [0, 1]}).lengths.tolist() == [2, 1]
    assert read_record({"outcomes": X.reshape(10, 2)}).lengths.tolist() == [2] * 10
