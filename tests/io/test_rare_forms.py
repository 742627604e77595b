"""The less usual forms of each format: each is read right, or refused with its real cause."""

import json
import shutil
from pathlib import Path

import h5py
import matio
import numpy as np
import pytest
import scipy.io
from record_support import outputs

from qsclearn import InputError, read_record

FORMS = Path(__file__).parents[1] / "fixtures" / "files" / "forms"
# Most of the files hold the same 24 uses.
X = [int(bit) for bit in "011010100101011011001011"]
MEMORY = json.loads((FORMS / "qiskit-iq-one-slot.json").read_text())["results"][0]["data"]["memory"]
IQ = np.array(MEMORY)[:, 0]


@pytest.mark.parametrize(
    ("name", "x", "y"),
    [
        ("qiskit-iq-one-slot.json", None, IQ),
        ("runtime-one-array.json", None, IQ @ [1, 1j]),
        ("runtime-arrays.json", X, IQ[:, 0]),
        ("enumeration.mat", [("Low", "High")[bit] for bit in X], IQ[:, 0]),
        ("emoji.mat", X, IQ[:, 0]),
        ("offset.sigmf-meta", None, IQ @ [1, 1j]),
        ("equal-captures.sigmf-meta", None, IQ @ [1, 1j]),
        ("one-header.lvm", X, IQ[:, 0]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_sequence_of_24_uses(name, x, y):
    record = read_record(FORMS / name)
    assert (None if record.x is None else record.x.tolist()) == x
    assert record.y == pytest.approx(y) and record.lengths.tolist() == [24]


def test_qiskit_averages_are_refused(tmp_path):
    result = {"meas_level": 1, "meas_return": "avg", "header": {}, "data": {"memory": IQ.tolist()}}
    (tmp_path / "a.json").write_text(json.dumps({"results": [result]}))
    with pytest.raises(InputError, match="averages over shots"):
        read_record(tmp_path / "a.json")


def test_an_encoded_circuit_is_no_sequence(tmp_path):
    circuit = {"__type__": "QuantumCircuit", "__value__": "eJyb7BfqGxDJyFDG" * 20}
    (tmp_path / "a.json").write_text(json.dumps({"circuit": circuit, "level": X}))
    record = read_record(tmp_path / "a.json")
    assert (record.x, outputs(record)) == (None, X)


def test_an_enumeration_in_matlab_73(tmp_path):
    matio.save_to_mat(tmp_path / "a.mat", matio.load_from_mat(FORMS / "enumeration.mat"), version="v7.3")
    assert read_record(tmp_path / "a.mat").x.tolist() == [("Low", "High")[bit] for bit in X]


def test_an_instruments_block(tmp_path):
    binary, text = FORMS / "block-int16.bin", FORMS / "block-ascii.txt"
    record = read_record(binary, dtype="int16")
    assert len(record) == 40 and outputs(record)[:3] == [9760, 9757, -9546]
    record = read_record(text)
    assert record.lengths.tolist() == [40] and outputs(record)[:2] == [0.786, 1.166]
    (tmp_path / "a.txt").write_bytes(b"#289" + b",".join([b"+1.5E+00", b"-2.5E-01"] * 5))
    assert outputs(read_record(tmp_path / "a.txt")) == [1.5, -0.25] * 5
    with pytest.raises(InputError, match=r"488\.2 block.*--dtype"):
        read_record(binary)


def test_what_only_starts_like_a_block(tmp_path):
    path = tmp_path / "a"
    path.write_bytes((FORMS / "block-int16.bin").read_bytes()[:60])
    record = read_record(path, dtype="int16")
    assert len(record) == 30 and "block that is cut short" in " ".join(record.notes)
    path.write_bytes((FORMS / "block-ascii.txt").read_bytes()[:300])
    with pytest.raises(InputError, match="block that is cut short"):
        read_record(path)
    path.write_text("#42024 is the run\nx,y\n0,5\n1,6\n")
    assert outputs(read_record(path)) == [5, 6]


def test_points_off_a_grid(tmp_path):
    with h5py.File(FORMS / "qcodes-two-setpoints.nc") as file:
        arrays = {name: file[name][()] for name in file}
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        for name in ("step", "sent", "multi_index", "received"):
            axis = "multi_index" if name == "received" else name
            if axis == name:
                file.createDimension(name, len(arrays[name]))
            file.createVariable(name, "d", (axis,))[:] = arrays[name]
        file.variables["multi_index"].compress = "step sent"
    for path in (FORMS / "qcodes-two-setpoints.nc", tmp_path / "a.nc"):
        for options in ({}, {"x": "sent"}):
            record = read_record(path, **options)
            assert np.array_equal(record.x, arrays["multi_index"] % 2)
            assert np.array_equal(record.y, arrays["received"])


@pytest.mark.parametrize("shots", [30, 4])
def test_all_the_bits_of_a_shot_as_one_use(tmp_path, shots):
    paths, bits = [], []
    for name in ("observables.01", "detectors.01"):
        lines = (FORMS / name).read_text().split()[:shots]
        paths.append(tmp_path / name)
        paths[-1].write_text("\n".join(lines))
        bits.append([[int(bit) for bit in line] for line in lines])
    record = read_record(*paths, samples=10)
    assert [record.x[:, None].tolist(), record.y.tolist()] == bits


def test_a_sigmf_recording_that_is_shorter_than_its_annotation(tmp_path):
    shutil.copy(FORMS / "offset.sigmf-meta", tmp_path)
    (tmp_path / "offset.sigmf-data").write_bytes((FORMS / "offset.sigmf-data").read_bytes()[:80])
    with pytest.raises(InputError, match="reach sample 12, but it has only 10"):
        read_record(tmp_path / "offset.sigmf-meta")


def test_unsigned_samples_at_full_scale_are_not_missing():
    record = read_record(FORMS / "unsigned.nc")
    assert record.missing is None and outputs(record)[:4] == [65535, 61200, 3200, 65535]


def test_segments_that_share_one_header():
    assert read_record(FORMS / "one-header.lvm", sequence="segment").lengths.tolist() == [8, 8, 8]
    assert "3 segments are joined" in " ".join(read_record(FORMS / "one-header.lvm").notes)


@pytest.mark.parametrize("suffix", [".b8", ".r8", ".ptb64", ".hits"])
@pytest.mark.parametrize("dtype", [None, "int8"])
def test_stims_packed_forms_are_refused(tmp_path, suffix, dtype):
    path = shutil.copy(FORMS / "detectors.b8", tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match=r"Stim.*--out_format 01"):
        read_record(path, dtype=dtype)
