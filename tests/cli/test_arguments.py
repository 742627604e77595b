"""Where flags may stand, and the values that are refused at once."""

import numpy as np
import pytest

import qsclearn
from qsclearn.cli import main
from qsclearn.cli.arguments import parse


@pytest.mark.parametrize("words", ["fit a b", "score model a b", "decode model a b --out=c"])
def test_a_flag_may_stand_anywhere(words):
    words = words.split()
    expected = parse([*words, "--y", "volts", "--json"])
    assert (expected.command, expected.record, expected.outputs, expected.y) == (
        words[0],
        "a",
        "b",
        ["volts"],
    )
    for place in range(1, len(words)):
        assert parse([*words[:place], "--y", "volts", "--json", *words[place:]]) == expected


def test_a_file_may_begin_with_a_hyphen():
    assert parse(["fit", "--quiet", "--", "-3dB.csv"]).record == "-3dB.csv"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--devices 100000", "devices must be at most"),
        ("--starts 100001", "starts must be at most 100,000"),
        (f"--test {10**400}", "test must be a positive number"),
        ("--levels 1025", "levels is past the limit of 1,024 levels"),
        ("--x y --y x --x-levels 1000000000000", "x_levels is past the limit of 1,024 levels"),
        ("--x-alphabet 0,1;2", "holds 1, which is not in its declared alphabet [0, '1;2']"),
    ],
    ids=lambda text: text[:12],
)
def test_a_refusal_names_the_real_cause_and_writes_nothing(here, capsys, rng, flags, message):
    x = rng.integers(0, 2, 2000)
    np.savetxt("run.csv", np.c_[x, x + rng.normal(size=2000)], "%g", ",", header="x,y", comments="")
    assert main(["fit", "run.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err and not (here / "runs").exists()


def test_a_label_may_hold_a_semicolon_and_few_values_may_get_any_levels(rng):
    x = rng.choice(["0", "1;2"], 300)
    record = qsclearn.Record(x, (x == "0") ^ (rng.random(300) < 0.1))
    settings = {"model": "classical", "size": 1, "delay": 0, "progress": False}
    result = qsclearn.fit(record, x_alphabet="0,1;2", levels=4096, **settings)
    assert result.channel.input_labels == ("0", "1;2")
    with pytest.raises(qsclearn.InputError, match="list of numbers or strings"):
        qsclearn.fit(record, x_alphabet=[[0, 1], [2]], **settings)
