from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import linalg, stats

import qsclearn
from qsclearn import InputError, example
from qsclearn.channels.examples import EXAMPLES
from qsclearn.io.files import read_yaml

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs" / "channels"


def test_gilbert_elliott_errs_by_its_state_before_the_move():
    def expected(x, y):
        weights = np.array([0.75, 0.25])
        for sent, received in zip(x, y, strict=True):
            weights = weights * ([0.98, 0.6] if sent == received else [0.02, 0.4]) @ [[0.9, 0.1], [0.3, 0.7]]
        return weights.sum()

    channel = example("gilbert-elliott", p_good=0.02, p_bad=0.4, good_to_bad=0.1, bad_to_good=0.3)
    oracles.assert_same_law(channel, expected)


@pytest.mark.parametrize("taps", [[0.7], [1.0, -0.6, 0.3]])
def test_interference_is_a_quantised_noisy_convolution(taps):
    def expected(x, y):
        pasts = oracles.words(2, len(taps) - 1)
        levels = np.array([np.convolve(2 * np.array(past + x) - 1, taps, "valid") for past in pasts])
        return stats.norm.cdf((0.2 - levels) / 0.8 * (1 - 2 * np.array(y))).prod(1).mean()

    oracles.assert_same_law(example("intersymbol-interference", taps=taps, noise=0.8, cuts=[0.2]), expected)


def test_both_tails_of_the_noise_are_kept():
    law = example("intersymbol-interference", taps=[1], noise=0.1, cuts=[0]).law().detach()[..., 0, 0]
    np.testing.assert_allclose([law[0, 1], law[1, 0]], stats.norm.sf(10), rtol=1e-9)


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_quantum_gilbert_elliott_rotates_after_each_use(qubits):
    size = 2**qubits
    hamiltonian = 5 * oracles.density(np.random.default_rng(0), size)
    p = np.where(np.arange(size) < size / 2, 0.1, 0.7)
    right, wrong = ([linalg.expm(-0.8j * hamiltonian) @ np.diag(np.sqrt(q))] for q in (1 - p, p))
    model = oracles.Quantum(np.array([[right, wrong], [wrong, right]]), np.eye(size) / size)
    channel = example(
        "quantum-gilbert-elliott", qubits=qubits, p_good=0.1, p_bad=0.7, alpha=0.8, hamiltonian=hamiltonian
    )
    np.testing.assert_allclose(channel.choi().detach(), oracles.choi_matrices(model.kraus), atol=1e-12)
    oracles.assert_same_law(channel, model.probability, 2)


def test_a_seed_picks_the_hamiltonian():
    first, again, other = (example("quantum_gilbert_elliott", qubits=3, seed=s).choi() for s in (1, 1, 2))
    assert first.equal(again) and not first.allclose(other)


@pytest.mark.parametrize(("panel", "tolerance"), [("a", 0.002), ("b", 0.005), ("c", 0.002), ("d", 0.005)])
def test_rates_match_the_papers(panel, tolerance):
    curves = pd.read_csv(ROOT / "experiments" / "data" / "paper_curves.csv")
    point = curves[(curves.panel == panel) & (curves.curve == "rate")].iloc[4]
    settings = {"qubits": point.memory_qubits, **point[["p_good", "p_bad", "alpha"]]}
    found = qsclearn.rate(example("quantum-gilbert-elliott", **settings), length=2_000_000)
    assert found.rate.value == pytest.approx(point.bits_per_use, abs=tolerance)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_is_a_channel_that_carries_information(path):
    found = qsclearn.rate(qsclearn.load(path), length=20_000)
    assert 0 < found.rate.interval()[0] < found.input_entropy.value
    assert found.forgetting.indecomposable


def test_every_example_has_a_config():
    assert {read_yaml(path).get("example") for path in CONFIGS.glob("*.yaml")} >= set(EXAMPLES)


def test_yaml_gives_complex_operators_labels_and_a_source():
    channel = qsclearn.load(CONFIGS / "kraus.yaml")
    rotation = np.array([[0.6, 0.8j], [0.8j, 0.6]])
    waits = np.array([[np.diag([1, 0.8])], [[[0, 0.6], [0, 0]]]])
    model = oracles.Quantum(np.array([waits, rotation @ waits]), np.array([[5, -3 + 4j], [-3 - 4j, 5]]) / 10)
    found = oracles.probability(channel, ["pulse", "wait"], ["dark", "click"])
    assert found == pytest.approx(model.probability([1, 0], [0, 1]))
    x = qsclearn.simulate(qsclearn.load(CONFIGS / "markov-input.yaml"), 20_000, seed=0).x
    assert np.mean(x[1:] == x[:-1]) == pytest.approx(0.8, abs=0.01)


def test_yaml_numbers_may_have_exponents(tmp_path):
    (tmp_path / "c.yml").write_text("example: binary-symmetric\np: 1e-3")
    assert qsclearn.load(tmp_path / "c.yml").law()[0, 1].item() == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("example: erasure", "The examples are binary-symmetric"),
        ("{example: binary-symmetric, q: 0.1}", "no parameter 'q'. It takes p"),
        ("{example: binary-symmetric, name: mine}", "Unknown key 'name'"),
        ("{example: binary-symmetric, p: 1.1}", "p must be a probability"),
        ("{example: binary-symmetric, p: often}", "p must be a number"),
        ("{example: binary-symmetric, input_law: [0.2, 0.3, 0.5]}", "3 symbols"),
        ("{example: intersymbol-interference, cuts: [1, 0]}", "cuts must increase"),
        ("{example: quantum-gilbert-elliott, qubits: 40}", "GiB"),
        ("{example: quantum-gilbert-elliott, hamiltonian: [[0, 1], [0, 0]]}", "not Hermitian"),
        ("{example: quantum-gilbert-elliott, hamiltonian: [[1]]}", "2 x 2"),
        ("{example: quantum-gilbert-elliott, hamiltonian: [[1]], seed: 1}", "either seed or hamiltonian"),
        ("{law: [[1]], kraus: [[[[1]]]]}", "exactly one of"),
        ("{law: [[1]], size: 1}", "Unknown key 'size'"),
        ("kraus: [[[[0.6 + 0.8i]]]]", "no spaces"),
        ("law: [", "not valid YAML"),
    ],
)
def test_a_faulty_description_is_refused_with_the_cause(text, message, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.yaml.*{message}"):
        qsclearn.load(tmp_path / "c.yaml")
