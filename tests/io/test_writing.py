import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_support import outputs

from qsclearn.errors import InputError
from qsclearn.io.reading import read_record
from qsclearn.io.writing import write_record, write_table
from qsclearn.records.record import Record, assemble

SUFFIXES = [".csv", ".tsv", ".csv.gz", ".TSV.GZ", ".npz", ".parquet"]
RECORDS = [
    Record([-1, 1, 1], [0.1, None, 1 / 3]),
    Record([[True], [False, True]], [["00"], [None, "01"]], counts=[5, 2**40]),
    Record(None, [None, 2, 1, None]),
    Record(None, [[True, None, False], [True]]),
    Record(None, ["spin up", "spin down", "spin up"]),
    Record(["=1+1", "@a", "+", "-1", "#1"], ["NA", "yes", "Yes", "a,b;c", "'q'"]),
    Record(["0", "1", "e"], ["true", "false", "true"]),
    Record(None, [[4], [5]]),
]


def content(record):
    arrays = (record.x, record.lengths, record.counts)
    return repr([outputs(record), *(None if values is None else values.tolist() for values in arrays)])


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("record", RECORDS)
def test_a_record_reads_back(tmp_path, suffix, record):
    write_record(tmp_path / f"a{suffix}", record)
    expected = content(record)
    if suffix == ".npz" and record.y.dtype == bool and record.missing is not None:
        expected = expected.replace("True", "1").replace("False", "0")  # NaN needs floats
    assert content(read_record(tmp_path / f"a{suffix}")) == expected


@given(
    st.lists(
        st.text("aAN1=+-@\t\r\n'\",;#% é", max_size=4).map(lambda text: text + "a"), min_size=1, max_size=6
    ),
    st.sampled_from([".csv", ".tsv"]),
    st.booleans(),
)
def test_any_label_stays_text_and_reads_back(tmp_path, labels, suffix, alone):
    path = tmp_path / f"a{suffix}"
    write_record(path, Record(None if alone else labels, labels))
    with open(path, newline="", encoding="utf-8") as stream:
        cells = [
            cell for row in csv.reader(stream, "excel" if suffix == ".csv" else "excel-tab") for cell in row
        ]
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in cells)
    assert outputs(read_record(path)) == labels


def test_only_formulas_get_an_apostrophe(tmp_path):
    columns = {"=name": np.array(["-1", "=A1", "+2.5"]), "y": np.ma.array([-1, 0, 7], mask=[0, 1, 0])}
    write_table(tmp_path / "a.csv", columns)
    assert (tmp_path / "a.csv").read_text() == "'=name,y\n-1,-1\n'=A1,\n+2.5,7\n"
    assert read_record(tmp_path / "a.csv").names == ("=name", "y")


def test_a_long_table_matches_pandas(tmp_path):
    values = np.arange(300_000)
    write_table(tmp_path / "a.csv.gz", {"n": values})
    assert np.array_equal(pd.read_csv(tmp_path / "a.csv.gz")["n"], values)


@pytest.mark.parametrize(
    ("names", "expected"),
    [(("gain", "adc"), ("gain", "adc")), (("rx", "tx"), ("x", "y")), (("time", "adc"), ("x", "y"))],
)
def test_names_are_kept_unless_they_mislead(tmp_path, names, expected):
    write_record(tmp_path / "a.csv", assemble([0, 1], [5, 6], names=names))
    record = read_record(tmp_path / "a.csv")
    assert (record.names, outputs(record)) == (expected, [5, 6])


def test_refusals_leave_nothing_behind(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    for name, size, message in (
        ("a.xlsx", 2, "must end in"),
        ("a.csv", 3, "one length"),
        ("folder.csv", 2, "Cannot"),
    ):
        with pytest.raises(InputError, match=message):
            write_table(tmp_path / name, {"x": np.zeros(2), "y": np.zeros(size)})
    assert [path.name for path in tmp_path.iterdir()] == ["folder.csv"]
