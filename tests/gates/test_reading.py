"""Gate strings and pyGSTi's files: what they mean, and what is refused."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsclearn import InputError
from qsclearn.gates.reading import is_gate_file, read_circuits
from qsclearn.gates.strings import Products

HEADER = "## Columns = 0 count, 1 count\n"


def expanded(text):
    known = Products()
    nodes = known.parse(text)
    names = {node: name for name, node in known.gates.items()}

    def gates(node):
        return [names[node]] if node in names else [g for part in known.factors[node] for g in gates(part)]

    return [gate for node in nodes for gate in gates(node)]


def read(tmp_path, text):
    path = tmp_path / "counts.txt"
    path.write_text(text)
    assert is_gate_file(path)
    return read_circuits(path)


def bracketed(parts, power):
    return f"({''.join(text for text, _ in parts)})^{power}", [g for _, own in parts for g in own] * power


STRINGS = st.recursive(
    st.sampled_from(["Gx", "Gypi2:0", "Gcnot:Q0:Q1"]).map(lambda name: (name, [name])),
    lambda inner: st.builds(bracketed, st.lists(inner, max_size=3), st.integers(0, 7)),
    max_leaves=6,
)


@given(STRINGS)
def test_a_string_means_its_expansion(case):
    assert expanded(case[0]) == case[1]


@pytest.mark.parametrize(
    ("text", "gates"),
    [
        ("{}", []),
        ("({})^4", []),
        ("Gx^2*Gy", ["Gx", "Gx", "Gy"]),
        ("rho0GxMdefault", ["Gx"]),
        ("[]^2[Gx:0]", ["[]", "[]", "Gx:0"]),
        ("[Gy:1Gx:0][Gx:0Gy:1]", ["[Gx:0Gy:1]"] * 2),
        ("Gzr;-0.5:0Gx:0", ["Gzr;-0.5:0", "Gx:0"]),
    ],
)
def test_the_notations(text, gates):
    assert expanded(text) == gates


def test_a_billion_gates_are_not_expanded():
    known = Products()
    assert [known.lengths[node] for node in known.parse("((GxGy)^1000)^500000")] == [10**9]
    assert len(known.factors) < 60


@pytest.mark.parametrize(
    ("text", "outcomes"),
    [
        ("## Columns = plus count, count total\n{} 1.0 10 0 0\nGx^3 6 10 0 0\n", ("plus", "minus")),
        ("## Columns = 1 frequency, count total\n{} 0.1 10\n(Gx)^3 .6 10\n", ("1", "0")),
        (f"# a title\n{HEADER}\n{{}}@(0)\t1  9 # 'a': 1\nGy -- --\nGz BAD\nGxGxGx@(0) 6 4", ("0", "1")),
        ("## Outcomes = 0, 1\n({})@(0)  1:9  0:1\nGx(Gx)^2@(0)  0:6  1:4\n", ("0", "1")),
        (f'{HEADER}"({{}})"\t"1"\t"9"\n"({{}})Gx^3"\t"6"\t"4"\n', ("0", "1")),
        ("{} 0:1 1:9\nGxGxGx 0:6 1:4\n", ("0", "1")),
    ],
)
def test_old_and_new_files(tmp_path, text, outcomes):
    circuits = read(tmp_path, text)
    assert (circuits.gates, circuits.outcomes) == (("Gx",), outcomes)
    assert circuits.lengths.tolist() == [0, 3] and np.allclose(circuits.counts, [[1, 9], [6, 4]])


def test_windows_and_compressed_files_are_the_same_data(tmp_path):
    text = f"{HEADER}Gx 1 2\nGy 3 4\n"
    contents = {
        "a.txt": text.replace("\n", "\r\n").encode("utf-16"),
        "b.txt.gz": gzip.compress(text.encode()),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
        assert is_gate_file(tmp_path / name)
        assert read_circuits(tmp_path / name).digest() == read(tmp_path, text).digest()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("(GxGy 1 2", "never closed"),
        ("Gx)Gy 1 2", "closes no bracket"),
        ("(Gx)^-1 1 2", "whole number"),
        ("(Gx)^1.5 1 2", "can't read '.5'"),
        ("GxHy 1 2", "character 3"),
        ("GxIz 1 2", "within a circuit"),
        ("rho1Gx 1 2", "one start state"),
        ("[Gx 1 2", "A layer"),
        ("(" * 33 + "Gx" + ")" * 33 + " 1 2", "32 deep"),
        ("((Gx)^100000)^100000 1 2", "1,000,000,000 gates"),
        ("Gx^" + "9" * 5000 + " 1 2", "1,000,000,000 gates"),
        ("Gx^999999999GxGx 1 2", "1,000,000,000 gates"),
        ("Gx 1", "names 2 columns"),
        ("Gx 1 2 3", "names 2 columns"),
        ("Gx -1 2", "no count"),
        ("Gx nan 2", "no count"),
        ("Gx 1e999 2", "no count"),
        ("Gx@(1) 1 2", "file of its own"),
        ("times: 0 1", "time-stamped"),
        ("## Columns = DS0 0 count, DS0 1 count", "one data set"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_line_is_refused_by_its_number(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"counts.txt, line 3: .*{cause}"):
        read(tmp_path, f"{HEADER}Gx@(0) 1 2\n{line}\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("## Columns = plus count, count total\nGx 11 10\n", "more than their total"),
        ("{} 1 2\n(Gx)^2 3 4\n", "line 1: these counts name no outcomes"),
        (f"{HEADER}{{}} 1 2\n", "needs a circuit that has a gate"),
        (f"{HEADER}Gx 0.4 0.6\n", "number of shots"),
    ],
)
def test_unusable_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    ["Gx 0\nGy 1\n", "x,y\nGx,0\n", "## Columns = x count, y count\n0 1\n", "go 12:30\nGo 12:31\n", ""],
)
def test_ordinary_records_are_left_to_their_reader(tmp_path, text):
    (tmp_path / "record.txt").write_text(text)
    assert not is_gate_file(tmp_path / "record.txt") and not is_gate_file(tmp_path)
