import numpy as np
import oracles
import pytest

import qsclearn
from qsclearn import InputError, MemoryChannel, example, interop

# A qubit goes in and a qutrit comes out, beside a qubit of memory.
OPERATORS = oracles.isometry(np.random.default_rng(1), 12, 4).reshape(2, 6, 4)


def test_with_no_states_given_it_is_the_channel_between_the_basis_states():
    physical, measured = (
        example("physical-gilbert-elliott", qubits=2),
        example("quantum-gilbert-elliott", qubits=2),
    )
    x, y = [0, 1, 1, 0], [1, 1, 0, 0]
    assert oracles.probability(physical, x, y) == pytest.approx(oracles.probability(measured, x, y))


def test_a_file_keeps_the_operators_and_what_was_fixed(tmp_path):
    MemoryChannel(OPERATORS, 2, ensemble=np.eye(2), inputs=["dark", "bright"]).save(tmp_path / "c.npz")
    again = qsclearn.load(tmp_path / "c.npz").holding(None, None)
    assert (again.operators == OPERATORS).all() and again.dimensions == (2, 3)
    assert again.povm is None and again.ensemble is not None and again.input_labels == ("dark", "bright")


@pytest.mark.parametrize("library", ["qutip", "qiskit"])
def test_it_comes_from_qutip_and_qiskit(library):
    pytest.importorskip(library)
    physical = getattr(interop, f"from_{library}")(list(OPERATORS), size=2)
    assert physical.ensemble is None and physical.povm is None
    assert physical.choi_blocks().allclose(MemoryChannel(OPERATORS, 2).choi_blocks())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{operators: [[1, 0], [0, 0.9]], size: 1}", "not trace-preserving.*0.19"),
        ("{operators: [[1, 0], [0, 1]], size: 3}", "multiples of 3"),
        ("{operators: [[1, 0], [0, 1]]}", "goes size"),
        ("{operators: [[1, 0], [0, 1]], size: 1, ensemble: [[1, 1]]}", "not of trace 1"),
    ],
)
def test_a_faulty_description_is_refused_with_the_cause(text, message, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        qsclearn.load(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("name", "value"), [("trapdoor", 0.5), ("ising", 0.450848), ("dicode-erasure", 2 / 3)]
)
def test_the_examples_have_their_known_rates(name, value):
    found = qsclearn.rate(example(name), length=200_000).rate
    assert found.value == pytest.approx(value, abs=4 * found.stderr)
