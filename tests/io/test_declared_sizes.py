"""A size that a file only declares is checked before anything of that size is allocated."""

import base64
import io
import json
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from record_support import outputs

from qsclearn import InputError, read_record
from qsclearn.io.reading import documents, guards, sheets

BILLION = 10**9


def npy(shape, dtype="<f8"):
    """A header with no values after it."""
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": dtype, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def npz(path, **members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)


def hdf5(path, attributes=None, **datasets):
    with h5py.File(path, "w") as file:
        for name, (length, dtype) in datasets.items():
            file.create_dataset(name, (length,), dtype, chunks=(1 << 16,)).attrs.update(attributes or {})


def declaring(path, length, code):
    """Change the first mention of 77 values in a file."""
    path.write_bytes(path.read_bytes().replace(struct.pack(code, 77), struct.pack(code, length), 1))


def matlab(path, length, version="5"):
    scipy.io.savemat(path, {"y": np.zeros(77)}, appendmat=False, format=version)
    declaring(path, length, "<i")


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("n", 77)
        file.createVariable("y", "d", ("n",))[:] = 0
    declaring(path, BILLION // 2, ">i")


def qiskit(path, slots):
    result = {"header": {"memory_slots": slots}, "data": {"counts": {"0x1": 5, "0x3": 6}}}
    path.write_text(json.dumps({"results": [result]}))


def runtime(path, length):
    encoded = base64.b64encode(zlib.compress(npy((length,)))).decode()
    path.write_text(json.dumps({"__type__": "ndarray", "__value__": encoded}))


def octave(path):
    path.write_text(
        "".join(f"# name: {n}\n# type: range\n# base, limit, increment\n1 6e8 1\n\n" for n in "xy")
    )


def labview(path):
    path.write_text("LabVIEW Measurement\nX_Value" + "\tprobe" * 5000 + "\n" + "0\t1\n" * 5000)


DECLARED = {
    "npy": (lambda path: path.write_bytes(npy((BILLION,))), r"declares the shape \(1000000000,\)"),
    "npy of empty strings": (lambda path: path.write_bytes(npy((BILLION,), "<U0")), "declares the shape"),
    "npy of empty rows": (lambda path: path.write_bytes(npy((BILLION, 0))), "holds no values"),
    "npz": (lambda path: npz(path, x=npy((BILLION,)), y=npy((BILLION,))), "declares the shape"),
    "npz of empty rows": (lambda path: npz(path, y=npy((BILLION, 0))), "holds no values"),
    "hdf5 together": (lambda path: hdf5(path, x=(BILLION, "i1"), y=(BILLION, "f8")), r"8\.4 GiB"),
    "hdf5 with no usual names": (lambda path: hdf5(path, a=(BILLION, "i1"), b=(BILLION, "f8")), "Pass --x"),
    "hdf5 scaled": (lambda path: hdf5(path, {"scale_factor": 2}, y=(2 * BILLION, "i1")), r"14\.9 GiB"),
    "hdf5 unwritten": (lambda path: hdf5(path, y=(BILLION, "i1")), "no value was ever written"),
    "matlab": (lambda path: matlab(path, 2 * BILLION), r"14\.9 GiB"),
    "matlab below the limit": (lambda path: matlab(path, BILLION), "declares the shape"),
    "matlab 4": (lambda path: matlab(path, BILLION, "4"), "declares the shape"),
    "netcdf": (netcdf, "cut short"),
    "qiskit": (lambda path: qiskit(path, BILLION), r"14\.9 GiB"),
    "qiskit below the limit": (lambda path: qiskit(path, BILLION // 10), "memory slots"),
    "runtime": (lambda path: runtime(path, 2 * BILLION), r"14\.9 GiB"),
    "runtime below the limit": (lambda path: runtime(path, BILLION), "declares the shape"),
    "octave": (octave, r"8\.9 GiB"),
    "labview": (labview, "5,001 channels"),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("write", "message"), DECLARED.values(), ids=DECLARED)
def test_a_small_file_that_declares_much(tmp_path, write, message):
    write(tmp_path / "a")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_record(tmp_path / "a")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6


def test_short_rows_below_a_wide_header(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("x,y" + "," * 300 + "z\n" + "0,1\n" * 300)
    monkeypatch.setattr(guards, "LIMIT", 100_000)
    with pytest.raises(InputError, match="GiB of memory"):
        read_record(tmp_path / "a.csv")


def test_a_dataset_that_is_written_in_part_is_noted(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (40,), "f8", chunks=(10,))[:20] = 0.5
    assert "Part of 'y' was never written" in " ".join(read_record(tmp_path / "a.h5").notes)


def test_the_sizes_of_a_sigmf_recording(tmp_path, monkeypatch):
    (tmp_path / "a.sigmf-data").write_bytes(bytes(4000))
    monkeypatch.setattr(guards, "LIMIT", 10_000)
    for channels, message in (1, "GiB of memory"), (2000, "2,000 channels"):
        fields = {"core:datatype": "ri8", "core:num_channels": channels}
        (tmp_path / "a.sigmf-meta").write_text(
            json.dumps({"global": fields, "captures": [], "annotations": []})
        )
        with pytest.raises(InputError, match=message):
            read_record(tmp_path / "a.sigmf-meta")


def test_json_past_its_limit_is_not_parsed(tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text('{"y": [' + "0," * 600_000)
    monkeypatch.setattr(documents, "LONGEST_LINE", 1 << 20)
    with pytest.raises(InputError, match="more JSON than the limit of 1 MiB"):
        read_record(tmp_path / "a.json")


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["sent", "received"])
    for row in range(rows):
        book.active.append([row % 2, row % 7])
    return book


@pytest.mark.parametrize("cell", ["XFD1", "A1048576", "XFD1048576"])
def test_a_formatted_empty_cell_costs_nothing(tmp_path, monkeypatch, cell):
    book = workbook(200)
    book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(guards, "LIMIT", 100_000)  # less than a row of 16,384 cells
    monkeypatch.setattr(sheets, "_check_calculated", None)  # nor is the sheet read twice
    assert outputs(read_record(tmp_path / "a.xlsx")) == [row % 7 for row in range(200)]


def test_a_far_value_is_named(tmp_path):
    book = workbook(3)
    book.active["XFD9000"] = "checked"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="as far as cell XFD9000"):
        read_record(tmp_path / "a.xlsx")
