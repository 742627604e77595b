"""Octave, netCDF, MATLAB's objects, LabVIEW and SigMF. Octave 7.3 and netCDF4 1.7 wrote the fixtures."""

import json
import sys
from pathlib import Path

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
import sigmf
from record_support import outputs

from qsclearn import InputError, read_record

WRITTEN = Path(__file__).parents[1] / "fixtures" / "written"
X, Y = [1, 0, 0, 1, 1, 0], [0.9, -1.1, None, 1.2, 0.7, -0.9]
WORDS = ["on", "off", "off", "on", "on", "off"]


@pytest.mark.parametrize("name", ["octave.txt", "octave-v4.mat"])
def test_what_octave_saved(name):
    record = read_record(WRITTEN / name)
    assert (record.x.tolist(), outputs(record)) == (X, Y) and "'title'" in " ".join(record.notes)


@pytest.mark.parametrize(
    ("name", "values", "lengths"),
    [
        ("t", [0, 0.1, 0.2, 0.3, 0.4, 0.5], [6]),
        ("shots", [1, 2, 3, 4, 5, 6], [3, 3]),
        ("iq", [1 + 2j, 3 - 4j, 0.5], [3]),
        ("words", ["on", "off", None, "on"], [4]),
        ("ragged", [1, 2, 3, 4, 5], [3, 2]),
        ("probe", [1.5, 2, 3], [3]),
        ("pairs", ["01", "10", "11"], [3]),
        ("bases", list("HVVHDA"), [6]),
        ("steps/level", [7, 8, 9], [3]),
    ],
)
def test_octave_types(name, values, lengths):
    record = read_record(WRITTEN / "octave.txt", x="none", y=name)
    assert outputs(record) == pytest.approx(values) and record.lengths.tolist() == lengths


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# name: y\n# type: matrix\n# rows: 3\n# columns: 1\n 1\n 0\n", "cut short"),
        ("# name: y\n# type: sparse matrix\n# nnz: 1\n# rows: 1\n# columns: 3\n1 1 1\n", "save -v7"),
    ],
)
def test_octave_refusals(tmp_path, content, message):
    (tmp_path / "a.mat").write_text(content)
    with pytest.raises(InputError, match=message):
        read_record(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["classic.nc", "version4.nc"])
def test_netcdf_gives_what_its_library_gives(name):
    assert read_record(WRITTEN / name).x.tolist() == WORDS  # and not the coordinate, which is named x
    for variable, values in {
        "received": [5.9, 3.9, None, 6.2, 5.7, 4.1],
        "unfinished": [1, 2, 3, 4, None, None],
        "ranged": [None, 1, None, 200, None, 3],
        "x": [0, 0.5, 1, 1.5, 2, 2.5],
    }.items():
        assert outputs(read_record(WRITTEN / name, x="none", y=variable)) == pytest.approx(values)


def test_plain_hdf5_has_no_default_fill_value(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["y"] = np.array([5, 65535], np.uint16)
    assert outputs(read_record(tmp_path / "a.h5")) == [5, 65535]


def strings(words):
    return np.array([words], np.dtypes.StringDType())


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_and_strings(tmp_path, version):
    y, path = np.array(Y, float), tmp_path / "a.mat"
    for variables in (
        {"T": pd.DataFrame({"rx": y, "tx": WORDS})},
        {"T": pd.DataFrame({"rx": y, "tx": pd.Categorical(WORDS)}), "title": strings(["run 7"])},
        {"T": pd.DataFrame({"rx": y, "tx": WORDS}, pd.to_timedelta(range(6), "s"))},
        {"x": strings(WORDS), "y": y},
        {"run": {"x": strings(WORDS), "y": y}},
    ):
        matio.save_to_mat(path, variables, version=version)
        record = read_record(path)
        assert (record.x.tolist(), outputs(record)) == (WORDS, Y)


def test_characters_in_matlab_73(tmp_path):
    matio.save_to_mat(tmp_path / "a.mat", {"x": "100110", "y": np.array(Y, float), "title": "run 7"})
    record = read_record(tmp_path / "a.mat")
    assert (record.x.tolist(), outputs(record)) == (X, Y) and "'title'" in " ".join(record.notes)


def test_objects_never_lead_to_another_file(tmp_path):
    matio.save_to_mat(tmp_path / "a.mat", {"x": strings(WORDS), "y": np.arange(6.0)})
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file["#refs#/away"] = h5py.ExternalLink(str(WRITTEN / "version4.nc"), "received")
    with pytest.raises(InputError, match="another file"):
        read_record(tmp_path / "a.mat")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects_without_their_library(tmp_path, monkeypatch, version):
    matio.save_to_mat(tmp_path / "a.mat", {"x": strings(WORDS), "y": np.arange(6.0)}, version=version)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(InputError, match="pip install mat-io"):
        read_record(tmp_path / "a.mat")


def labview(columns, segments, decimal="."):
    """A file whose segments each have a header, with tabs and a decimal mark."""
    names = {
        "One": "X_Value|drive|probe",
        "No": "X_Value|drive|probe",
        "Multi": "X_Value|drive|X_Value|probe",
    }
    row = {"One": "{t}|{x}|{y}", "No": "|{x}|{y}", "Multi": "{t}|{x}|{t}|{y}"}[columns]
    lines = ["LabVIEW Measurement|", "Separator|Tab", "Decimal_Separator|.", f"X_Columns|{columns}"]
    lines += ["***End_of_Header***|", "***Start_Special***", "|7|7", "***End_Special***"]
    for segment in np.array_split(range(6), segments):
        lines += ["|", "Channels|2||", "Time|09:51:40.72|09:51:40.72|", "***End_of_Header***|||"]
        lines += [names[columns] + "|Comment"]
        lines += [row.format(t=n / 10, x=X[n], y=Y[n] or "NaN") + "|OK" * int(n == 1) for n in segment]
    return "\r\n".join(lines).replace("|", "\t").replace(".", decimal)


@pytest.mark.parametrize("columns", ["One", "No", "Multi"])
@pytest.mark.parametrize(("separator", "decimal"), ["\t.", "\t,", ",."])
def test_labview(tmp_path, columns, separator, decimal):
    (tmp_path / "a.lvm").write_bytes(labview(columns, 2, decimal).replace("\t", separator).encode())
    record = read_record(tmp_path / "a.lvm")
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (X, Y, [6])
    assert read_record(tmp_path / "a.lvm", sequence="segment").lengths.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("0.7", "OVLD", "line 23: column 'probe' holds 'OVLD'"), ("probe", "other", "line 21.*channels differ")],
)
def test_labview_refusals_name_the_line(tmp_path, old, new, message):
    before, _, after = labview("One", 2).rpartition(old)
    (tmp_path / "a.lvm").write_bytes((before + new + after).encode())
    with pytest.raises(InputError, match=message):
        read_record(tmp_path / "a.lvm")


def recording(folder, samples, datatype, starts=(0,), **fields):
    samples.tofile(folder / "a.sigmf-data")
    info = {"core:datatype": datatype} | {f"core:{key}": value for key, value in fields.items()}
    file = sigmf.SigMFFile(data_file=folder / "a.sigmf-data", global_info=info)
    for start in starts:
        file.add_capture(start, {"core:frequency": 1e9 + start})
    file.tofile(folder / "a.sigmf-meta", skip_validate=True)
    return file


@pytest.mark.parametrize(
    ("datatype", "stored"),
    [
        ("cf32_le", np.array([0.5, -0.25, 0, 0.75], "<f4")),
        ("cf64_be", np.array([0.5, -0.25, 0, 0.75], ">f8")),
        ("ci16_le", np.array([16384, -8192, 0, 24576], "<i2")),
        ("cu8", np.array([192, 96, 128, 224], "u1")),
    ],
)
def test_sigmf_by_either_file_or_as_an_archive(tmp_path, datatype, stored):
    file = recording(tmp_path, stored, datatype)
    if datatype == "ci16_le":
        file.archive(tmp_path / "b.sigmf")
    for path in tmp_path.iterdir():
        record = read_record({"sent": [0, 1]}, path)
        assert (record.x.tolist(), outputs(record)) == ([0, 1], [0.5 - 0.25j, 0.75j])


def test_sigmf_channels_and_captures(tmp_path):
    recording(tmp_path, np.arange(10, dtype="<f4") / 2, "rf32_le", starts=(0, 3), num_channels=2)
    path = tmp_path / "a.sigmf-meta"
    with pytest.raises(InputError, match="'channel 1', 'channel 2'"):
        read_record(path)
    record = read_record(path, x="channel 1", y="channel 2")
    assert (outputs(record), record.lengths.tolist()) == ([0.5, 1.5, 2.5, 3.5, 4.5], [3, 2])
    assert read_record(path, x=1, y=2, sequence="none").lengths.tolist() == [5]


def test_sigmf_refusals(tmp_path, monkeypatch):
    recording(tmp_path, np.arange(8, dtype="<f4"), "cf32_le")
    meta, data = tmp_path / "a.sigmf-meta", tmp_path / "a.sigmf-data"
    data.write_bytes(data.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"damaged or cut short.*hash"):
        read_record(meta)
    data.unlink()
    with pytest.raises(InputError, match=r"a\.sigmf-data is not beside it"):
        read_record(meta)
    meta.write_text(json.dumps({"global": {"core:datatype": "ri8", "core:dataset": "../other.bin"}}))
    with pytest.raises(InputError, match="another folder"):
        read_record(meta)
    monkeypatch.setitem(sys.modules, "sigmf", None)
    with pytest.raises(InputError, match="pip install sigmf"):
        read_record(meta)
