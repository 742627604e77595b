import gzip

import numpy as np
import pandas as pd
import pytest
from record_support import outputs

from qsclearn.errors import InputError
from qsclearn.io.reading import lines, read_record

X = [1, 0, 0, 1, 1, 0, 1, 0, 0, 1]
Y = [0.5, -1.25, 3.0, 12.5, 0.75, -2.5, 7.0, 0.25, 1.5, -4.0]
ROWS = "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True))
CLEAN = "sent,received\n" + ROWS


def table(header, row):
    return header + "".join(
        row.format(i=i, x=x, y=y) + "\n" for i, (x, y) in enumerate(zip(X, Y, strict=True))
    )


@pytest.fixture
def read(tmp_path):
    def read(content, second=None, **options):
        paths = []
        for name, data in (("run7.csv", content), ("second.csv", second)):
            if data is not None:
                paths.append(tmp_path / name)
                paths[-1].write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_record(*paths, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Meßreihe 7\nsent,received (µV)\n" + ROWS).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "cr": CLEAN.replace("\n", "\r").strip(),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blanks and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "aligned": table("  sent  received (V)\n", "   {x} \t {y}  ") + "   \n\n",
    "comma and tab": CLEAN.replace(",", ",\t"),
    "quoted decimal commas": table("x,y\n", '{x},"{y}"').replace(".", ","),
    "no header": ROWS,
    "title, no header": "Run 7 of the day\n" + ROWS,
    "metadata": "Instrument,scope\nRate,1000\n\nbit,volts\n" + ROWS,
    "comments": "# run 7\n%matlab\n" + CLEAN.replace("0,3.0\n", "0,3.0\n# a pause, then more\n") + "# end\n",
    "savetxt": table("# y x\n", "{y:.18e} {x:.18e}"),
    "units": "sent,received\nbit,mV\n" + ROWS,
    "units below unknown names": "drive,probe\n(bit),(V)\n" + ROWS,
    "empty rows": "\n\n" + CLEAN.replace("0,3.0\n", "0,3.0\n\n  \n,\n") + ",\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "offset": table(",drive,probe\n", ",{x},{y}"),
    "case and order": table(" Received , SENT\n", "{y}, {x}"),
    "words in names": table("rx_signal,tx_bit\n", "{y},{x}"),
    "one usual name": table("adc,sent\n", "{y},{x}"),
    "extra column": table("tx,temperature,rx\n", "{x},21.5,{y}"),
    "remarks": table("drive,probe,Remarks\n", '{x},{y},"two\nlines"'),
    "pandas index": pd.DataFrame({"a": X, "b": Y}).to_csv(),
    "pandas default names": pd.DataFrame({0: X, 1: Y}).to_csv(),
    "R row names": table('"a" "b"\n', '"{i}" {x} {y}'),
    "time": table("Time (s),a,b\n", "0.00{i},{x},{y}"),
    "dates": table("when,a,b\n", "2024-01-01 12:00:0{i},{x},{y}"),
    "unnamed time": table("", "0.00{i} {x} {y}"),
    "row counter named count": table("count,x,y\n", "{i},{x},{y}"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "whole floats": table("x,y\n", "{x}.0,{y}"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it(read, content):
    record = read(content)
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (X, Y, [10])
    assert record.counts is None


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("A,My Probe,B\n", "{x},{y},1"), {"x": "a", "y": " myprobe"}),
        (table("", "5,{y},{x}"), {"x": 3, "y": "2"}),
        ("0,1\n" + ROWS, {"header": 1}),
        (table("", "{x}:{y}"), {"delimiter": ":", "header": "none"}),
        (table("выход,вход\n", "{y},{x}").encode("cp1251"), {"encoding": "cp1251", "x": "ВХОД"}),
        (",".join(map(str, X)) + "\n" + ",".join(map(str, Y)), {}),
        ("rx," + ",".join(map(str, Y)) + "\ntx," + ",".join(map(str, X)), {"layout": "rows"}),
        (table("shot,x,y\n", "{i},{x},{y}"), {"sequence": "none"}),
    ],
)
def test_options(read, content, options):
    record = read(content, **options)
    assert (record.x.tolist(), outputs(record), record.lengths.tolist()) == (X, Y, [10])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("", "{y}"), {}),
        (table("time,adc\n", "{i}.5,{y}"), {}),
        (table("", "{i},{y}"), {}),
        (table("y\n", "{y}").replace("\n", "\r\r\n"), {}),
        (table("adc\n", "{y}").replace(".", ","), {"decimal": ","}),
        (table("sent,adc\n", "{x},{y}"), {"x": "None"}),
    ],
)
def test_outputs_with_no_input(read, content, options):
    record = read(content, **options)
    assert (record.x, outputs(record)) == (None, Y)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("yes| yes|no |YES|No|no", {}, ["yes", "yes", "no", "yes", "no", "no"]),
        ("yes|YES|NA|1", {"text": "y"}, ["yes", "YES", "NA", "1"]),
        ("h|H|v|V", {}, ["h", "H", "v", "V"]),
        ("00|01|10||11", {}, ["00", "01", "10", None, "11"]),
        ("007|012|100", {}, [7, 12, 100]),
        ("+1|-1|1.0|NA|nan|#N/A", {}, [1, -1, 1, None, None, None]),
        ("TRUE|false|NA|True", {}, [True, False, None, True]),
        ("yes|NA|no|n/a", {}, ["yes", None, "no", None]),
        ("EU|NA|AS", {}, ["EU", "NA", "AS"]),
        ("none|click|None", {}, ["none", "click", "none"]),
        ("0|1|+|-", {}, ["0", "1", "+", "-"]),
        ("'a'|'=b|#1", {}, ["'a'", "=b", "#1"]),
        ("OVLD|2|-999.0|3", {"missing": ["ovld", -999]}, [None, 2, None, 3]),
        ("9007199254740993|1", {}, [9007199254740993, 1]),
    ],
)
def test_labels(read, cells, options, expected):
    record = read("x,y\n" + "".join(f"0,{cell}\n" for cell in cells.split("|")), **options)
    assert repr(outputs(record)) == repr(expected)


@pytest.mark.parametrize("typed", ["on.", "\uff4f\uff4e", "\x1b[32mon\x1b[0m"])
def test_labels_that_look_alike_are_noted(read, typed):
    record = read(f"x,y\n0,on\n1,off\n1,{typed}\n0,on\n")
    assert outputs(record) == ["on", "off", typed, "on"] and "different labels" in " ".join(record.notes)


@pytest.mark.parametrize("header", ["", "state\n", "Run 7\n\nstate\n"])
def test_a_lone_column_of_words(read, header):
    labels = ["no click", "click", "no click", "no click", "click", "no click"]
    assert outputs(read(header + "\n".join(labels))) == labels


def test_an_empty_line_in_a_lone_column_keeps_its_place(read):
    record = read("0\n1\n1\n0\n0\n\n", '5\n\n6\n7\n""\n\n\n')
    assert (record.x.tolist(), outputs(record)) == ([0, 1, 1, 0, 0], [5, None, 6, 7, None])
    assert any("empty line" in note for note in record.notes)


def test_sequences_and_counts(read):
    record = read("Shot,x,y,count\nb,0,1,5\na,1,2,3\nb,1,3,\nc,0,4,0\n")
    assert (outputs(record), record.lengths.tolist(), record.counts.tolist()) == ([1, 3, 2], [2, 1], [5, 3])


def test_count_is_the_output_only_where_there_is_no_other(read):
    assert read("sent,count\n0,3\n1,9\n").names == ("sent", "count")
    record = read("sent,outcome,count\n0,0,3\n1,0,9\n")
    assert (record.lengths.tolist(), record.counts.tolist()) == ([1, 1], [3, 9])


def test_shots_in_rows_or_columns(read):
    for record in (
        read("0 1 1\n1 0\n0\n", "4 5 6\n7 nan\n9\n", layout="shots"),
        read("a,b,c\n0,1,0\n1,0,\n1,,\n", "a,b,c\n4,7,9\n5,,\n6,,\n", layout="shot-columns"),
    ):
        assert (record.x.tolist(), outputs(record)) == ([0, 1, 1, 1, 0, 0], [4, 5, 6, 7, None, 9])
        assert record.lengths.tolist() == [3, 2, 1]
    assert read("0,1,0,1,0,1,0,1,0,1\n" * 3).lengths.tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n0,OVLD\n1,2\n1,3\n", "line 2: column 'y' holds 'OVLD' among numbers"),
        ("0,OVLD\n1,2\n1,3\n", "line 1: column '2' holds 'OVLD'"),
        ("x,y\n0,0\n1,e\n1,1\n", "--text y"),
        (CLEAN + "#DIV/0!,1\n", "line 12: column 'sent' holds '#DIV/0!'"),
        (CLEAN + '1,"1,234.5"\n', "line 12.*thousands"),
        (CLEAN + ",1\n", "line 12: the input 'sent' is missing"),
        (CLEAN + "1,inf\n", "line 12: 'received' is infinite"),
        (CLEAN + "1,0,5\n", "line 12: the row has more fields"),
        (CLEAN * 200 + "1,0,5,5\n", "line 2201: the row has more fields"),
        (CLEAN.replace(",", " ") + "1\n", "line 12: the row has fewer fields"),
        (CLEAN + '1,"2\n0,3\n', "line 12.*quotation mark"),
        (CLEAN + "\0\0\0", "line 12: binary data"),
        (CLEAN.replace(".", ","), "line 1.*--decimal"),
        (table("adc\n", "{y}").replace(".", ","), "line 1.*--decimal"),
        ("x\ty\n0\t1,234\n1\t2,500\n", "decimals or thousands"),
        ("x,y\n0,1+2j\n1,3-1j\n1,OVLD\n", "line 4: column 'y' holds 'OVLD' among numbers"),
        ("x,y\n" + "".join(f"0,{n} mV\n" for n in range(99)), "Remove units"),
        ("tx,rx\na,b\nb,a\ntx,rx\n", "line 4.*header again"),
        (table("a,b,c\n", "{x},{y},{x}"), "'a', 'b', 'c'. Pass --x and --y"),
        (table("x,y,y\n", "{x},{y},{x}"), "Pass --y"),
        ("a,count\n0,3\n1,9\n", "--y count or --count count"),
        ("shot,x,y,count\n0,0,1,5\n0,1,1,6\n", "line 3: 'count' changes"),
        ("shot,x,y\n0,0,1\n,1,1\n", "line 3: 'shot' is empty"),
        ("x,y\n0,\n1,\n", "Every output"),
        ("x,y\n", "empty"),
        ("\n\n# nothing\n", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "flag", ["x", "y", "sequence", "count", "text", "layout", "header", "delimiter", "decimal", "encoding"]
)
def test_a_bad_option_is_named(read, flag):
    with pytest.raises(InputError, match=f"--{flag}"):
        read(CLEAN, **{flag: "nonsense"})


@pytest.mark.parametrize("decimal", ".,")
def test_many_blocks_give_exact_values_and_true_line_numbers(read, monkeypatch, decimal):
    monkeypatch.setattr(lines, "BLOCK", 3000)
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 300, 1500).tolist(), rng.normal(size=1500).tolist()
    rows = [f"{a};{b!r};".replace(".", decimal) for a, b in zip(x, y, strict=True)]
    for index in range(100, 1500, 97):
        rows[index] += ['"two\nlines"', "\n# a comment", "\n\n;;"][index % 3]
    top = "Title\n\nsent;received;note\n" + "\n".join(rows[:1400]) + "\n"
    content = top + "1;OVLD;\n" + "\n".join(rows[1400:])
    with pytest.raises(InputError) as refusal:
        read(content)
    assert str(refusal.value).endswith(
        f"run7.csv, line {len(top.splitlines()) + 1}: column 'received' holds 'OVLD' among numbers. "
        "Remove the row, or pass --missing OVLD."
    )
    record = read(content, missing="OVLD")
    assert (record.x.tolist(), outputs(record)) == ([*x[:1400], 1, *x[1400:]], [*y[:1400], None, *y[1400:]])


@pytest.mark.parametrize(
    "name", ["optical-link/capture0.csv", "radio-loss/packets.csv", "two-time-qubit/counts.csv"]
)
def test_measured_tables_match_pandas(measured, name):
    record, frame = read_record(measured / name), pd.read_csv(measured / name)
    if "count" in frame:
        assert record.counts.sum() == 2_985_984 and set(record.lengths) == {2}
        frame = frame[frame["count"] > 0][["setting", "outcome"]]
    assert [record.x.tolist(), record.y.tolist()] == [frame[column].tolist() for column in frame]
