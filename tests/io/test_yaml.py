from pathlib import Path

import pytest
import yaml

from qsclearn import InputError, read_record
from qsclearn.cli import main
from qsclearn.io import yamlloader
from qsclearn.io.files import read_yaml

FILES = Path(__file__).parents[1] / "fixtures" / "files"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.yaml").write_text(text)
        return read_yaml(tmp_path / "a.yaml")

    return read


@pytest.mark.parametrize(
    "cells",
    [
        "off, on, yes, no",
        "010, 011",
        "00, 01, 10, 11",
        "007, 08, 012, 100",
        "0_1, 1_0, 1_1",
        "1:30, 2:45",
        "0x1, 0xA",
        "true, false",
        "-1, 0.5, 1.5e+3",
        "2024-01-01, 2024-01-02",
    ],
)
def test_labels_are_what_they_are_in_a_record(read, tmp_path, cells):
    (tmp_path / "a.csv").write_text("\n".join(["y", *cells.split(", ") * 2]))
    labels = read(f"outputs: [{cells}]")["outputs"]
    assert labels * 2 == read_record(tmp_path / "a.csv").y.tolist()


def test_settings_keep_their_meaning(read):
    found = read("seed: 0x10\nmax-steps: 10_000\ndelay: 010\nsize: null\na: &a [1, 2]\nb: *a\nsync: off")
    assert list(found.values()) == [16, 10_000, 10, None, [1, 2], [1, 2], "off"]
    assert len(read_record({"x": [0, 1], "y": [1, 1]}, sync=found["sync"])) == 2
    written = {
        "a": ["010", "08", "10", "off", "1:30", "0_1"],
        "b": [1e-7, -3, True],
        "c": ["01", 10],
        "d": ["08", 9],
    }
    assert read(yaml.safe_dump(written)) == written


@pytest.mark.parametrize(("name", "message"), [("10-deep.yaml", "32 levels"), ("10-aliases.yaml", "32 MiB")])
def test_a_description_past_a_limit_gets_one_line(here, capsys, name, message):
    with pytest.raises(InputError, match=message):  # first by itself, which never writes the aliases out
        read_yaml(FILES / name)
    assert main(["simulate", str(FILES / name), "--length", "100", "--out", "o.csv"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_other_ways_past_the_limits(read, monkeypatch):
    with pytest.raises(InputError, match="contains itself"):
        read("law: &a [*a]")
    with pytest.raises(InputError, match="32 levels"):
        read("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40)))
    monkeypatch.setattr(yamlloader, "MAX_SIZE", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read("# " + "long " * 30)
