"""Files as instruments and labs write them: each is read right, or refused with what it seems to be."""

import gzip
import json
import wave
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from record_support import outputs

import qsclearn
from qsclearn import InputError, read_record
from qsclearn.cli import main
from qsclearn.records.alphabets import Alphabet

FILES = Path(__file__).parents[1] / "fixtures" / "files"
X = [1, 0, 0, 1, 1, 0, 1, 0, 0, 1, 1, 0]
BITS = [1, 0, 1, 1, 1, 0, 1, 0, 0, 0, 1, 0]
Y = [0.9, -1.1, -0.8, 1.2, 0.7, -0.9, 1.1, -1.2, -0.7, 0.8, 1.3, -1.05]
SHOTS = [int(bit) for bit in "01101001001111100100"]

# The options, then x, y, the lengths of the sequences if there are several, and a part of a note.
RIGHT = {
    "01-counts.json": ({}, None, [n >> bit & 1 for n in range(12) for bit in range(4)], [4] * 12, "right to"),
    "01-jsonl-swapped.jsonl": ({}, X, BITS, None, ""),
    "02-octave-columns.mat": ({}, X, BITS, None, ""),
    "02-octave-rows.mat": ({}, X, Y, None, ""),
    "03-netcdf-dimension.nc": ({}, None, Y, None, ""),
    "03-netcdf-fill.nc": ({}, X, [0.9, -1.1, None, *Y[3:]], None, ""),
    "04-scope-rounded-time.csv": ({}, None, Y, None, "'Volt'"),
    "04-scope-sequence.csv": ({}, X, Y, None, "units"),
    "04-scope-x-is-time.csv": ({}, X, Y, None, ""),
    "05-bits-one-line.txt": ({}, None, [int(bit) for bit in "101100101110010110100111"], None, ""),
    "05-shots.01": ({}, None, SHOTS, [4] * 5, "left to right"),
    "06-char-input.mat": ({}, X, Y, None, ""),
    "07-text-by-number.csv": ({"text": 2}, [0, 1, 1, 0], ["1.10", "1.1", "2", "2"], None, ""),
    "08-transitions.csv": ({}, [0, 1, 1, 0, 0, 1, 1], [0, 0, 1, 1, 0, 0, 1], None, "uneven"),
    "09-labels.csv": ({}, ["on", "off", "on", "off"], ["011", "010", "010", "010"], None, ""),
    "11-labview.lvm": ({}, X, Y, None, ""),
    "12-raw-float32.bin": ({"dtype": "float32"}, None, Y, None, ""),
    "12-raw-int8.bin": ({"dtype": "int8"}, None, [2 * x - 1 for x in X], None, ""),
    "12-v4.mat": ({}, X, Y, None, ""),
    "13-complex.csv": ({}, [1 + 1j, -1 + 1j, 1 - 1j], [0.9 + 1.1j, -1.2 + 0.8j, 1.1 - 0.7j], None, ""),
    "13-iq-columns.csv": ({}, None, [0.7 - 0.6j, -0.8 + 0.7j, 0.6 + 0.8j, -0.7 - 0.7j], None, ""),
    "14-v73-cell-of-structs.mat": ({}, None, Y, None, "'runs'"),
    "15-overload.csv": ({}, X[:4], [0.9, 9.9e37, -0.8, 1.2], None, "--missing 9.9e+37"),
}
ALSO = [
    ("04-scope-sequence.csv", {"x": 2, "y": 3}),
    ("04-scope-x-is-time.csv", {"y": "CH 2"}),
    ("05-shots.01", {"layout": "shots"}),
    ("06-char-input.mat", {"x": "x"}),
    ("11-labview.lvm", {"header": 11}),
    ("14-v73-cell-of-structs.mat", {"x": "none", "y": "y"}),
]


@pytest.fixture
def read(tmp_path):
    def read(content, name="run.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_record(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(("name", "more"), [*((name, {}) for name in RIGHT), *ALSO], ids=str)
def test_each_file_gives_its_right_result(name, more):
    options, x, y, lengths, note = RIGHT[name]
    record = read_record(FILES / name, **options, **more)
    assert (None if record.x is None else record.x.tolist()) == x
    assert outputs(record) == pytest.approx(y) and record.lengths.tolist() == (lengths or [len(y)])
    notes = " ".join(record.notes)
    assert note in notes and ("uneven" in notes) == (note == "uneven")
    counts = None if record.counts is None else record.counts.tolist()
    assert counts == (list(range(3, 15)) if name == "01-counts.json" else None)


def test_no_file_is_left_out():
    assert {path.name for path in FILES.glob("*.*") if path.suffix != ".yaml"} == set(RIGHT)


@pytest.mark.parametrize("name", ["12-raw-int8.bin", "12-raw-float32.bin"])
def test_raw_samples_need_their_type(name):
    with pytest.raises(InputError, match=r"no known format.*raw binary"):
        read_record(FILES / name)


def test_the_advice_on_an_overload_works():
    record = read_record(FILES / "15-overload.csv", missing="9.9e+37")
    assert outputs(record) == [0.9, None, -0.8, 1.2] and "overload" not in " ".join(record.notes)


def test_a_description_and_a_record_have_the_same_labels():
    channel = qsclearn.load(FILES / "09-labels.yaml")
    decoded = qsclearn.decode(channel, read_record(FILES / "09-labels.csv"))
    assert decoded.error_rate == 0.25  # 010 is decided as off, and was sent once as on


@pytest.mark.parametrize(
    ("header", "row", "x"),
    [
        ("X,CH1,Start,Increment,\nSequence,Volt,-6e-3,1e-6\n", "{i},{y},", None),
        ("X,CH1,CH2,\nSecond,Volt,Volt,\n", "{t:.2e},{x},{y},", X),
        ("x-axis,1,2\nsecond,Volt,Volt\n", "{t:.2e},{x},{y}", X),
        ("X,CH1,CH2,Start,Increment,Note\nSequence,Volt,Volt,0,1e-6,\n", "{i},{x},{y},,,ok", X),
        ("X,CH1,MATH,Start,Increment,\nSequence,V,Unknown,0,1e-6\n", "{i},{x},{y},", X),
        ("Source,CH1\nSecond,Volt\n", "{t:.2e},{y}", None),
        ("in s,C1 in V\n", "{t},{y}", None),
        ("X,sent,received\n", "{t},{x},{y}", X),
        ("t (ms),probe\n", "{t:.4f},{y}", None),
        ("", "{t:.4f},{y}", None),
    ],
)
def test_an_axis_is_never_the_input(read, header, row, x):
    rows = [row.format(i=i, t=0.01 + 4e-5 * i, x=X[i], y=Y[i]) for i in range(12)]
    record = read(header + "\n".join(rows))
    assert (None if record.x is None else record.x.tolist(), outputs(record)) == (x, Y)
    assert len(record.lengths) == 1 and "uneven" not in " ".join(record.notes)


@pytest.mark.parametrize("cell", ["NaN", "#REF!"])
def test_an_axis_with_a_damaged_cell(read, cell):
    content = (FILES / "04-scope-x-is-time.csv").read_text().replace("0.003", cell)
    assert read(content, y="CH 2").x.tolist() == X


def test_a_time_is_never_the_output(read):
    with pytest.raises(InputError, match="'second' is a time"):
        read("second\n" + "".join(f"{n // 2 / 10}\n" for n in range(12)))


def test_an_input_that_rises_stays_the_input(read):
    levels = [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]
    assert read("x,adc\n" + "".join(map("{},{}\n".format, levels, Y))).x.tolist() == levels
    record = read("Zeit,Spannung\n" + "".join(f"{i / 8},{y}\n" for i, y in enumerate(Y)))
    assert "only rises" in " ".join(record.notes)


@pytest.mark.parametrize("form", ["{:.2e}", "{:.6f}", "{!r}"])
def test_only_a_lost_row_makes_the_steps_uneven(read, form):
    def notes(rows):
        return " ".join(read("time,y\n" + "".join(f"{form.format(i / 3e3)},{i % 3}\n" for i in rows)).notes)

    assert "uneven" not in notes(range(-200, 900))
    assert "uneven" in notes([*range(50), *range(90, 900)])


@pytest.mark.parametrize(
    ("content", "seems"),
    [
        ('<?xml version="1.0"?>\n<r x="0" y="1"/>\n<r x="1" y="1"/>\n', "XML"),
        ("<table><tr><td>0</td><td>1</td></tr>\n</table>\n", "HTML"),
        ("x:\n- 0\n- 1\ny:\n- 1\n- 1\n", "YAML"),
        ("tx: [0, 1, 1]\nrx: [1, 1, 0]\n", "YAML"),
        ("- rx: 0\n  tx: 1\n- rx: 1\n  tx: 1\n", "YAML"),
        (str({"01": 5, "11": 3}), "printed Python"),
        (str(np.array([[0, 1], [1, 1]])), "printed NumPy"),
        ("$date today $end\n#0\n1!\n#10\n0!\n", "value change dump"),
        ("! VNA\n# GHz S MA R 50\n1.0 0.5 10\n", "Touchstone"),
        ("shot M0 M2\nshot M0 M2\n", "Stim's dets"),
        ("Run 7\n" + '{"rx": 1, "tx": 0}\n{"rx": 0, "tx": 0}\n' * 5, "JSON"),
        (b"TDSm\x0e\0\0\0" + bytes(30), "TDMS"),
        (b"Octave-1-L\0\1\0\0\0x", "save -v7"),
        (b"#9000001000WAVEDESC" + bytes(30), "oscilloscope"),
        (gzip.compress(b"%PDF-1.7\n1 0 obj\n", mtime=0), "PDF"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_says_what_the_file_seems_to_be(read, content, seems):
    with pytest.raises(InputError, match=seems):
        read(content)


@pytest.mark.parametrize(
    "title", ["[Run 7]", "<run 7>", "{run 7}", "[0] first try", '{"rate": 5}', "Gains: [1, 2, 3]\n"]
)
def test_a_title_is_not_taken_for_another_format(read, title):
    assert outputs(read(f"{title}\nx,y\n0,5\n1,6\n1,7\n")) == [5, 6, 7]


def test_a_header_among_raw_samples_is_noted(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(range(40)))
    with pytest.raises(InputError, match="WAV"):
        read_record(tmp_path / "a.wav")
    assert "WAV" in " ".join(read_record(tmp_path / "a.wav", dtype="int16").notes)


def test_strings_of_bits_are_shots_on_request(read):
    table = "sent,received,count\n001,011,5\n110,100,2\n"
    assert outputs(read(table)) == ["011", "100"]
    for options in ({"layout": "shots"}, {"bit_order": "left-to-right"}):
        record = read(table, **options)
        assert (record.x.tolist(), outputs(record)) == ([0, 0, 1, 1, 1, 0], [0, 1, 1, 1, 0, 0])
        assert (record.lengths.tolist(), record.counts.tolist()) == ([3, 3], [5, 2])
    record = read("011\n\n10\n", bit_order="right-to-left")
    assert (outputs(record), record.lengths.tolist()) == ([1, 1, 0, 0, 1], [3, 2])
    assert outputs(read("01 10 11\n00 01 01\n", layout="shots")) == ["01", "10", "11", "00", "01", "01"]


def test_a_long_line_of_bits(read):
    bits = np.random.default_rng(0).integers(2, size=200_000).tolist()
    assert outputs(read("".join(map(str, bits)))) == bits


@pytest.mark.parametrize(
    ("content", "name", "options", "message"),
    [
        ("0110\n1001\n10", "a.01", {}, "line 3: the shot has 2 bits"),
        ("0110\n1201\n1000\n", "a.01", {}, "line 2: '1201'"),
        ("1" * 30 + "\n" + "1" * 29 + "0\n", "a.txt", {}, "--bit-order"),
        ("x,y\n0,011\n1,110\n", "a.csv", {"bit_order": "left-to-right"}, "one input a shot"),
        ("x,y\n0,0.5\n1,2\n", "a.csv", {"bit_order": "left-to-right"}, "holds none"),
        ("x,y\n01,011\n10,110\n", "a.csv", {"bit_order": "left-to-right"}, "Unequal lengths"),
        ("0110\n", "a.txt", {"bit_order": "little"}, "--bit-order must be"),
    ],
)
def test_bits_that_are_refused(read, content, name, options, message):
    with pytest.raises(InputError, match=message):
        read(content, name, **options)


def test_the_bit_order_reaches_the_reader_from_the_command_line(here, capsys):
    Path("a.json").write_text(json.dumps({"sent": ["0001", "0011"], "memory": ["1000", "1100"]}))
    Path("b.json").write_text(json.dumps({"sent": ["0001", "0011"], "received": ["0001", "0011"]}))
    for name, order, decisions in (
        ("a.json", [], "00010011"),
        ("a.json", ["--bit-order", "left-to-right"], "10001100"),
        ("b.json", ["--bit-order", "right-to-left"], "10001100"),
    ):
        assert main(["decode", "binary-symmetric", name, "--out", "d.npz", "--overwrite", *order]) == 0
        assert "".join(map(str, np.load("d.npz")["decision"])) == decisions


def test_characters_are_a_sequence_or_are_named_as_skipped(tmp_path):
    variables = {"tx": "HVVHDAHVVHDA", "rx": Y, "operator": "Ada Lovelace", "key": "abcabcabcabc"}
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    for source in (variables, tmp_path / "a.mat"):
        record = read_record(source)
        assert "".join(record.x) == variables["tx"] and "'operator', 'key'" in " ".join(record.notes)
        assert "".join(read_record(source, x="key").x) == variables["key"]


def test_too_many_labels_are_refused_before_each_is_looked_at(read, monkeypatch):
    monkeypatch.setattr("qsclearn.io.reading.cells.Interpreter._meaning", None)
    labels = [f"id{n}" for n in range(70_000)]
    with pytest.raises(InputError, match=r"line 2: column 'y' has over 65,536 different labels"):
        read("y\n" + "\n".join(labels))
    with pytest.raises(InputError, match="over 65,536 different labels"):
        Alphabet.of(np.array(labels))
