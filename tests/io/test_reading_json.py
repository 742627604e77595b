import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from record_support import outputs

from qsclearn import InputError, read_record

WRITTEN = Path(__file__).parents[1] / "fixtures" / "written"
X = [1, 0, 0, 1, 1, 0, 1, 0, 0, 1, 1, 0]
Y = [0.9, -1.1, None, 1.2, 0.7, -0.9, 1.1, -1.2, -0.7, 0.8, 1.3, -1.05]
FRAME = pd.DataFrame({"rx": Y, "time": np.arange(12) / 4, "tx": X})
ROWS = [{"rx": y, "tx": x} for x, y in zip(X, Y, strict=True)]
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)

SAVED = {
    **{how: FRAME.to_json(orient=how) for how in ("columns", "index", "records", "split", "table")},
    "values": FRAME[["tx", "rx"]].to_json(orient="values"),
    "sorted keys": json.dumps(json.loads(FRAME.to_json()), sort_keys=True, indent=2),
    "columns with NaN": json.dumps(FRAME.to_dict("list") | {"title": "run 7", "rate": 1e6}),
    "nested": json.dumps({"meta": {"gain": 2}, "data": ROWS}),
    "names in the first row": json.dumps([["rx", "tx"], *([y, x] for x, y in zip(X, Y, strict=True))]),
    "lines": LINES,
    "lines of pairs": "\n".join(json.dumps(pair) for pair in zip(X, Y, strict=True)),
    "a key left out": LINES.replace('"rx": null, ', ""),
    "commented": "// run 7\n" + LINES,
    "utf-16": LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "gzip": gzip.compress(LINES.encode("utf-8-sig"), mtime=0),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / "run").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_record(tmp_path / "run", **options)

    return read


def shots(record):
    """Each shot as text, with its first use on the left."""
    return ["".join(map(str, shot)) for shot in np.split(record.y, np.cumsum(record.lengths)[:-1])]


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_record_as_programs_save_it(read, content):
    record = read(content)
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (X, Y, [12])


def test_shots_labels_and_complex_numbers(read):
    record = read([{"x": ["a", "b"], "y": [0.5, None], "count": 3}, {"x": ["b"], "y": [2], "count": 4}])
    assert (record.x.tolist(), outputs(record)) == (["a", "b", "b"], [0.5, None, 2])
    assert (record.lengths.tolist(), record.counts.tolist()) == ([2, 1], [3, 4])
    assert outputs(read([{"y": {"re": 1, "im": 2}}, {"y": {"re": 0.5, "im": -1}}])) == [1 + 2j, 0.5 - 1j]
    assert outputs(read({"x": ["00", "11"], "y": ["01", "10"]})) == ["01", "10"]
    assert outputs(read(Y)) == Y


def test_what_qiskit_and_stim_wrote():
    """The circuits measure 1, 1, 0 and a random bit in turn. Qiskit's then measures 0."""
    memory = ["11000"] * 2 + ["11010"] * 4
    assert shots(read_record(WRITTEN / "aer-memory.json")) == memory
    assert shots(read_record(WRITTEN / "aer-result.json")) == memory
    counted = read_record(WRITTEN / "aer-counts.json")
    assert (shots(counted), counted.counts.tolist()) == (["11000", "11010"], [2, 4])
    assert shots(read_record(WRITTEN / "stim.01")) == ["1101", "1101", "1100", "1100", "1101", "1100"]
    # BitArray.from_samples(["0000000011", "1000000001", "0111000000"]), through RuntimeEncoder.
    assert shots(read_record(WRITTEN / "runtime-result.json")) == ["1100000000", "1000000001", "0000001110"]


def test_hexadecimal_counts_take_their_width_from_the_result(read):
    result = json.loads((WRITTEN / "aer-result.json").read_text())
    del result["results"][0]["data"]["memory"]
    assert shots(read(result)) == ["11000", "11010"]


def test_the_bit_order_can_be_changed_or_the_strings_kept(read):
    assert shots(read({"001": 2, "011": 5}, bit_order="left-to-right")) == ["001", "011"]
    assert outputs(read(["001", "011"], text="y")) == ["001", "011"]


@pytest.mark.parametrize(
    "content",
    [
        [{"setting": "01", "counts": {"01": 7, "11": 1}, "job": "a"}, {"setting": "10", "counts": {"10": 9}}],
        {"01": {"01": 7, "11": 1}, "10": {"10": 9}},
    ],
)
def test_the_counts_of_each_setting(read, content):
    record = read(content)
    assert (record.x.tolist(), shots(record)) == ([1, 0, 1, 0, 0, 1], ["10", "11", "01"])
    assert record.counts.tolist() == [7, 1, 9]


def test_shots_beside_other_values(read):
    counts = {"01": 1, "11": 2}
    assert shots(read({"qubits": [3, 4], "counts": counts})) == ["10", "11"]
    record = read({"qubits": [3, 4, 5], "counts": counts, "memory": ["11", "01", "11"]})
    assert (record.x, shots(record)) == (None, ["11", "10", "11"])
    assert outputs(read({"x": X, "y": Y, "counts": {"0": 6, "1": 6}})) == Y
    assert shots(read([counts, {"001": 4}], y=2)) == ["100"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES[:-5], "line 12.*JSON is damaged"),
        ('{"x": [0, 1], "y": [1, 1], "y": [0, 0]}', "'y' twice"),
        ({"laser": X, "adc": Y}, "Pass --x and --y"),
        ({"0": [0.1, 0.2, 0.3], "1": [1.1, 1.2, 1.3]}, "Pass --x and --y"),
        ({"0": 50, "1": 30, "2": 7}, "JSON with no lists"),
        ({"counts": {"0": 50, "1": 30, "2": 7}}, "JSON with no lists"),
        ({"0": 50, "1": 30, "10": 7}, "lost its leading zeros"),
        ({"0x0": 5, "0x3": 7}, "how many bits"),
        ({"00": 0.25, "11": 0.75}, "probabilities"),
        ([{"00": 1}, {"11": 2}], "several sets of shots: '1', '2'"),
        ([{"tx": 0, "rx": 1}, {"rx": 1}], "index 1: the input 'tx' is missing|Index 1: the input"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
