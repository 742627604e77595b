"""A row that sums up a table is never a use, and a row of data is never taken for one."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from record_support import outputs

from qsclearn import InputError, read_record

N = 60
X = np.random.default_rng(0).integers(2, size=N)
Y = (X + 0.3 * np.random.default_rng(1).normal(size=N)).round(3)
WORDS = np.array(["low", "high"])[X]
SUM, MEAN = f"{Y.sum():.3f}", f"{Y.mean():.3f}"
# The header and the form of a row, and the inputs that they give.
TABLES = {
    "words": ("sent,received", "{word},{y}", WORDS),
    "numbers": ("sent,received", "{x},{y}", X),
    "indexed": ("n,a,b", "{i},{x},{y}", X),
    "alone": ("received", "{y}", None),
    "timed": ("time,received", "{i}.5,{y}", None),
}


def lines(table):
    header, row, _ = TABLES[table]
    return [header, *(row.format(i=i, x=X[i], word=WORDS[i], y=Y[i]) for i in range(N))]


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        (tmp_path / "run.csv").write_text("\n".join(rows) + "\n")
        return read_record(tmp_path / "run.csv", **options)

    return read


@pytest.mark.parametrize(
    ("table", "foot"),
    [
        ("words", f"Total,{SUM}"),
        ("words", f"Average:,{MEAN}"),
        ("words", "TOTAL,"),
        ("words", f"Yhteensä,{SUM}"),
        ("words", f"Keskiarvo,{MEAN}"),
        ("words", f",{SUM}"),
        ("words", f",\nSum,{SUM}\nMean,{MEAN}\nStd. Dev.,0.6\nSigned,"),
        ("numbers", f"Grand Total,{SUM}"),
        ("numbers", f"{X.sum()},{SUM}"),
        ("numbers", f"{X.mean():.2f},{MEAN}"),
        ("numbers", f",{Y.sum():.1f}\n,{MEAN}"),
        ("indexed", f"Max,1,{Y.max()}"),
        ("indexed", f",{X.sum()},{SUM}"),
        ("alone", SUM),
        ("alone", f"{Y.mean():.12f}"),
        ("timed", f"Mean,{MEAN}"),
        ("timed", f",{SUM}"),
    ],
)
def test_totals_are_left_out_with_a_note(read, table, foot):
    record = read([*lines(table), foot])
    assert np.array_equal(record.x, TABLES[table][2]) and outputs(record) == Y.tolist()
    assert "left out as totals" in " ".join(record.notes) and "run.csv" not in " ".join(record.notes)


def test_totals_in_a_workbook_and_a_frame(tmp_path):
    book = openpyxl.Workbook()
    for row in [("sent", "received"), *zip(X.tolist(), Y.tolist(), strict=True), ("Total", Y.sum())]:
        book.active.append(row)
    book.save(tmp_path / "run.xlsx")
    frame = pd.DataFrame({"sent": X, "received": Y})
    frame.loc["Total"] = frame.sum()
    for source, where in (tmp_path / "run.xlsx", f"row {N + 2}"), (frame, f"index {N}"):
        record = read_record(source)
        assert (record.x.tolist(), outputs(record)) == (X.tolist(), Y.tolist())
        assert where in " ".join(record.notes)


def test_totals_beside_and_below_shots(read):
    shots = X.reshape(12, 5)
    rows = [",".join(map(str, [n, *shot, shot.sum()])) for n, shot in enumerate(shots)]
    sums = ",".join(map(str, shots.sum(0)))
    for table in (
        ["shot,a,b,c,d,e,Total", *rows, f"Total,{sums},{X.sum()}"],
        [*(",".join(map(str, shot)) for shot in shots), sums],
    ):
        record = read(table, layout="shots")
        assert (outputs(record), record.lengths.tolist()) == (X.tolist(), [5] * 12)


def test_a_subtotal_is_noted_or_refused(read):
    words, numbers = lines("words"), lines("numbers")
    record = read([*words[:20], "Subtotal,9.1", *words[20:40], "Subtotal,8.7", *words[40:]])
    assert "line 21 is labelled 'Subtotal'" in " ".join(record.notes)
    with pytest.raises(InputError, match="line 2: column 'sent' holds 'Total'"):
        read([numbers[0], f"Total,{SUM}", *numbers[1:]])


def test_labels_that_look_like_totals_stay(read):
    record = read([line.replace("low", "min").replace("high", "max") for line in lines("words")])
    assert len(record) == N and "labelled" not in " ".join(record.notes)
    record = read([*lines("words"), "total,0.1"], text="sent")
    assert len(record) == N + 1
    assert outputs(read([*lines("words"), "high,MAX"], missing="max")) == [*Y, None]


@pytest.mark.parametrize("rows", [12, 40, 300])
def test_data_are_not_taken_for_totals(rng, rows):
    for _ in range(25):
        bits, levels = rng.integers(2, size=rows), rng.integers(256, size=rows)
        for x, y in (
            (bits, rng.normal(size=rows).round(1)),
            (bits, (2 * bits - 1) / np.sqrt(2)),
            (bits, rng.poisson(3, rows)),
            (levels, rng.normal(size=rows)),
        ):
            assert len(read_record(pd.DataFrame({"x": x, "y": y}))) == rows
