"""`compare` against closed forms, brute force and Qiskit."""

import itertools
import json

import numpy as np
import pytest
from scipy.stats import unitary_group

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Record, compare
from qsclearn.comparing.distances import diamond


def regauged(channel, seed, conjugate):
    channel = getattr(channel, "measured", channel)
    unitary = unitary_group.rvs(channel.size, random_state=seed)
    kraus = unitary @ channel.kraus() @ unitary.conj().T
    state = unitary @ channel.initial_state().detach().numpy() @ unitary.conj().T
    return QuantumStateChannel.from_kraus(*((kraus.conj(), state.conj()) if conjugate else (kraus, state)))


def unitary_gates(size, seed):
    """They are unital and have no outputs, so nothing of theirs points to a basis."""
    return QuantumStateChannel.from_kraus(unitary_group.rvs(size, 2, random_state=seed)[:, None, None])


CHANNELS = {
    "qubit": lambda: QuantumStateChannel(2, 2, 2, seed=1),
    "qutrit": lambda: QuantumStateChannel(3, 2, 3, rank=1, seed=2),
    "two qubits": lambda: QuantumStateChannel(2, 2, 4, seed=3),
    "the paper's": lambda: qsclearn.example("quantum-gilbert-elliott"),
    "physical": lambda: qsclearn.example("physical-gilbert-elliott"),
    "unitary": lambda: unitary_gates(4, 4),
    "classical": lambda: FiniteStateChannel(2, 2, 4, seed=5).to_quantum(),
}


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("name", CHANNELS)
def test_two_gauges_of_one_channel_are_one(name, conjugate):
    channel = CHANNELS[name]()
    found = compare(channel, regauged(channel, 7, conjugate))
    assert found.distances.max() < 1e-6 and found.law_distance < 1e-9 and found.initial_law_distance < 1e-9


@pytest.mark.parametrize("size", [2, 5, 32])
def test_renamed_states_and_reordered_labels_are_one(size, rng):
    channel = FiniteStateChannel(["a", "b"], [0, 1, 2], size, seed=0)
    order = rng.permutation(size)
    law = channel.law().detach().numpy()[::-1, [2, 0, 1]][..., order[:, None], order]
    found = compare(channel, FiniteStateChannel.from_law(law, inputs=["b", "a"], outputs=["2", "0", "1"]))
    assert found.inputs == ("a", "b") and found.distances.max() < 1e-12 and found.law_distance < 1e-12


def test_classical_states_get_the_best_of_all_names_and_the_quantum_distance():
    a, b = (FiniteStateChannel(2, 2, 4, seed=seed) for seed in (0, 1))
    own, other = (each.law().detach().numpy() for each in (a, b))
    renamed = [other[..., np.array(order)[:, None], order] for order in itertools.permutations(range(4))]
    best = FiniteStateChannel.from_law(min(renamed, key=lambda law: np.sum((own - law) ** 2)))
    difference = a.to_quantum().arrays()["choi"] - best.to_quantum().arrays()["choi"]
    assert compare(a, b).distances == pytest.approx([diamond(each) for each in difference], abs=1e-5)


def test_an_overrotation_has_its_closed_form_in_any_gauge():
    def turn(angle):
        flip, phase = np.array([[0, 1], [1, 0]]), np.diag(np.exp([0.5j * angle, -0.5j * angle]))
        return QuantumStateChannel.from_kraus([[phase], [flip]])

    found = compare(turn(1.0), regauged(turn(1.02), 3, True))
    assert found.distances == pytest.approx([2 * np.sin(0.01), 0], abs=1e-5)


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_diamond_distance_is_qiskits(size):
    info = pytest.importorskip("qiskit.quantum_info")
    a, b = (QuantumStateChannel(1, 2, size, rank=2, seed=seed) for seed in (0, 1))

    def with_its_output(channel):
        operators = [np.kron(np.eye(2)[:, [y]], each) for y in (0, 1) for each in channel.kraus()[0, y]]
        square = [np.kron([[1, 0]], np.eye(size)), np.kron([[0, 1]], np.eye(size))]  # drop a spare qubit
        return info.Choi(info.Kraus([operator @ drop for operator in operators for drop in square]))

    expected = info.diamond_norm(with_its_output(a) - with_its_output(b), eps=1e-5)
    assert diamond((a.arrays()["choi"] - b.arrays()["choi"])[0]) == pytest.approx(expected, abs=1e-3)
    assert 0.1 < compare(a, b).distances[0] <= expected + 1e-3


def test_the_laws_distance_is_that_of_brute_force_also_for_unlike_sizes():
    a, b = QuantumStateChannel(7, 6, 2, seed=0), FiniteStateChannel(7, 6, 3, seed=1)
    found, total = compare(a, b), 0.0
    kraus, state, law = a.kraus(), a.initial_state().detach().numpy(), b.law().detach().numpy()
    for word in itertools.product(itertools.product(range(7), range(6)), repeat=2):
        rho, chances = state, np.ones(3) / 3
        for pair in word:
            rho, chances = (kraus[pair] @ rho @ kraus[pair].conj().mT).sum(0), law[pair] @ chances
        total += abs(rho.trace() - chances.sum()) / 2 / 7**2
    assert found.uses == 2 and found.initial_law_distance == pytest.approx(total)
    assert found.distances is None and "sizes 2 and 3" in str(found)
    assert json.loads(json.dumps(found.to_dict()))["distances"] is None


def test_the_steady_state_forgets_the_start_even_of_a_periodic_memory():
    law = np.zeros((1, 2, 2, 2))
    law[0, 0, 1, 0] = law[0, 1, 0, 1] = 1
    found = compare(*(FiniteStateChannel.from_law(law, start) for start in ([1, 0], [0, 1])))
    assert found.law_distance < 1e-9 and found.initial_law_distance == pytest.approx(1)


def test_fits_and_files_are_taken(tmp_path):
    record = Record([0, 1] * 400, [0, 1, 0, 1, 0, 1, 1, 0] * 100)
    result = qsclearn.fit(record, model="classical", size=1, delay=0, progress=False)
    qsclearn.example("binary-symmetric", p=0.2).save(tmp_path / "ideal.npz")
    assert compare(result, tmp_path / "ideal.npz").distances == pytest.approx([0.1, 0.1], abs=0.01)


def test_what_cannot_be_compared_is_refused():
    flip = qsclearn.example("binary-symmetric")
    with pytest.raises(InputError, match=r"same outputs; got \[0, 1\] and \[0, 1, 2\]"):
        compare(flip, FiniteStateChannel(2, 3, 1))
    with pytest.raises(InputError, match="b must be a channel"):
        compare(flip, np.eye(2))
    with pytest.raises(InputError, match="discrete outputs, and a is none"):
        compare(qsclearn.example("gaussian-interference"), flip)
