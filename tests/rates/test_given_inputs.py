"""Simulating a channel for given inputs, in Python and on the command line."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import entropy

import qsclearn
from qsclearn import FiniteStateChannel, InputError, simulate
from qsclearn.cli import main
from qsclearn.records.layout import Layout

FLIP = qsclearn.example("binary-symmetric", p=0.1)


def copier(delay=0):
    channel = FiniteStateChannel.from_law(np.eye(3), inputs=["c", "a", "b"], outputs=["C", "A", "B"])
    meta = channel.metadata
    layout = Layout(period=2, pilots=((0, 0),))
    channel.metadata = replace(meta, coding=replace(meta.coding, delay=delay), layout=layout)
    return channel


@given(
    st.lists(st.text("abc", min_size=2, max_size=9), min_size=1, max_size=4),
    st.integers(-2, 2),
    st.integers(1, 3),
)
def test_each_given_label_meets_its_output_across_the_delay(words, delay, shots):
    record = simulate(copier(delay), inputs=[list(word) for word in words], shots=shots, seed=0)
    cuts = np.cumsum(record.lengths)[:-1]
    sent, received = (["".join(part) for part in np.split(side, cuts)] for side in (record.x, record.y))
    assert sent == words * shots
    for x, y in zip(sent, received, strict=True):
        assert all(x[t + delay].upper() == y[t] for t in range(len(y)) if 0 <= t + delay < len(x))
    assert "given inputs" in record.notes[0] and len(record.notes) == 1 + bool(delay)


@pytest.mark.parametrize("name", ["gilbert-elliott", "qubit-iq-readout", "phase-noise"])
def test_the_outputs_follow_the_channel(name):
    channel = qsclearn.example(name)
    drawn = simulate(channel, 20, shots=400, seed=0)
    record = simulate(channel, inputs=torch.from_numpy(drawn.x.reshape(400, 20).copy()), seed=1)
    assert np.array_equal(record.x, drawn.x) and not np.array_equal(record.y, drawn.y)
    figures = [channel.log_likelihood(each).item() for each in (record, drawn)]
    assert figures[0] == pytest.approx(figures[1], abs=0.08)


@pytest.mark.parametrize(
    ("inputs", "shots"), [([0, 1] * 2000, 1), (np.random.default_rng(0).integers(2, size=20), 200)]
)
def test_inputs_with_a_pattern_get_no_bound(inputs, shots):
    record = simulate(FLIP, inputs=inputs, shots=shots, seed=0)
    assert qsclearn.score(FLIP, record).lower_bound is None


def test_biased_inputs_are_scored_under_their_own_law(rng):
    record = simulate(FLIP, inputs=(rng.random(20_000) < 0.1).astype(int), seed=0)
    bound = qsclearn.score(FLIP, record).lower_bound
    assert bound.value == pytest.approx(entropy([0.18, 0.82]) - entropy([0.1, 0.9]), abs=4 * bound.stderr)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "Give the length"),
        ({"inputs": [0, 1], "length": 2}, "their own length"),
        ({"inputs": [0, 1], "input_law": [0.5, 0.5]}, "no input law"),
        ({"inputs": [0, 1, 2]}, "holds 0, 1, 2, but the channel has 2 symbols"),
        ({"inputs": [0, None]}, "Index 1: an input is missing"),
        ({"inputs": []}, "empty"),
        ({"inputs": np.full((3, 4, 2), 0.5)}, "use channel.sample"),
        ({"inputs": [0, 1], "shots": 10**12}, "memory"),
    ],
)
def test_bad_inputs_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(FLIP, **options)


@pytest.mark.parametrize(
    ("name", "file", "shots"), [("ising", "x.csv", 1), ("phase-noise", "x.csv", 3), ("dicode", "x.npz", 3)]
)
def test_the_command_sends_what_the_inputs_command_wrote(name, file, shots, here):
    assert main(["inputs", name, "--length", "30", "--shots", str(shots), "--out", file]) == 0
    assert main(["simulate", name, "--inputs", file, "--seed", "1", "--out", "first.csv"]) == 0
    assert main(["simulate", name, "--inputs", "first.csv", "--seed", "1", "--out", "second.csv"]) == 0
    first, sent = qsclearn.read_record("first.csv"), qsclearn.read_record(file, "first.csv")
    assert first.lengths.tolist() == [30] * shots and np.array_equal(first.x, sent.x)
    assert (here / "first.csv").read_text() == (here / "second.csv").read_text()


def test_the_command_takes_a_column_and_counts_and_keeps_its_input(here, capsys):
    text = "shot,a,b,count\n0,0,1,2\n0,1,1,2\n1,1,0,1\n"
    (here / "in.csv").write_text(text)
    command = ["simulate", "ising", "--inputs", "in.csv", "--overwrite", "--out"]
    assert main([*command, "out.csv"]) == 2 and "Pass --x" in capsys.readouterr().err
    assert main([*command, "in.csv", "--x", "a"]) == 2 and (here / "in.csv").read_text() == text
    assert main([*command, "out.csv", "--x", "a"]) == 0
    record = qsclearn.read_record("out.csv")
    assert (record.x.tolist(), record.lengths.tolist()) == ([0, 1, 0, 1, 1], [2, 2, 1])
