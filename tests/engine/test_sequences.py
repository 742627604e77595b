"""What `Sequences` refuses and keeps."""

import math
import pickle

import pytest
from engine_support import (
    assert_same,
    draw,
    evaluate,
    random_model,
)

from qsclearn.engine import Sequences
from qsclearn.errors import InputError


@pytest.mark.parametrize(
    "arguments",
    [
        ([0, 1], [3]),
        ([0, -1], [2]),
        ([0.5], [1]),
        ([[0]], [1]),
        ([0], [2, -1]),
        ([0], [1], [1, 1]),
        ([0], [1], [math.nan]),
    ],
)
def test_bad_sequences_are_refused(arguments):
    with pytest.raises(InputError):
        Sequences(*arguments)


def test_a_pickle_leaves_the_plans_behind():
    model, sequences = random_model(0, 4, 4), draw(0, 4, [5000, 10], [1, 2])
    before = pickle.dumps(sequences)
    expected = evaluate(model, sequences, "kernel")
    assert pickle.dumps(sequences) == before
    assert_same(evaluate(model, pickle.loads(before), "kernel"), expected)
