import copy
import pickle

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Record, Source

KINDS = ["quantum", "classical"]
TRAINABLE = {
    "quantum": lambda seed=0: QuantumStateChannel(2, 2, 2, seed=seed),
    "rank one": lambda seed=0: QuantumStateChannel(2, 2, 2, rank=1, seed=seed),
    "layer": lambda seed=0: QuantumStateChannel(2, 2, 2, constraint="cvxpylayers", seed=seed),
    "classical": lambda seed=0: FiniteStateChannel(2, 2, 3, seed=seed),
}
each_trainable = pytest.mark.parametrize("build", TRAINABLE.values(), ids=list(TRAINABLE))
seeds, small = st.integers(0, 10**6), st.integers(1, 3)


@pytest.fixture(scope="module")
def record():
    return qsclearn.simulate(oracles.random_model("quantum", 5, rank=1).channel(), 2000, seed=0)


@given(st.sampled_from(KINDS), seeds, small, small, small, small)
def test_likelihood_is_the_brute_force_sum(kind, seed, inputs, outputs, size, rank):
    model = oracles.random_model(kind, seed, inputs, outputs, size, rank)
    x, y = np.random.default_rng(seed).integers([inputs, outputs], size=(6, 2)).T
    assert oracles.probability(model.channel(), x, y) == pytest.approx(model.probability(x, y), rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_counted_sequences_with_missing_outputs_add_up(kind):
    model = oracles.random_model(kind, 1)
    x, y, counts = [[0], [1, 0, 1, 1], [1, 1]], [[1], [0, None, 1, 0], [None, 1]], [2, 5, 1]
    expected = np.log2([model.probability(*pair) for pair in zip(x, y, strict=True)]) @ counts / 24
    assert model.channel()(Record(x, y, counts=counts)).item() == pytest.approx(expected)


@pytest.mark.parametrize("rank", [1, 2, 9])
def test_choi_and_kraus_forms_agree_at_any_rank(rank):
    model = oracles.random_model("quantum", 2, size=3, rank=rank)
    choi = oracles.choi_matrices(model.kraus)
    channel = QuantumStateChannel.from_choi(choi, model.state)
    assert channel.rank == rank
    np.testing.assert_allclose(model.channel().choi().detach(), choi, atol=1e-12)
    np.testing.assert_allclose(oracles.choi_matrices(channel.kraus()), choi, atol=1e-12)
    np.testing.assert_allclose(channel.initial_state().detach(), model.state, atol=1e-12)
    oracles.assert_same_law(channel, model.probability)


def test_ragged_kraus_lists_and_an_impossible_output():
    keep, decay = np.diag([1, 0.6]), np.array([[0, 0.8j], [0, 0]])
    channel = QuantumStateChannel.from_kraus([[[keep, decay], []], [keep, [decay]]], np.diag([0, 1]))
    assert oracles.probability(channel, [0, 1], [0, 1]) == pytest.approx(0.36 * 0.64)
    assert channel(Record([0], [1])).item() == channel(Record([1, 1], [1, 1])).item() == -np.inf


def test_parameters_are_cholesky_factors():
    channel = QuantumStateChannel(2, 3, 2, seed=0)
    factor = torch.view_as_complex(channel.factor.detach())
    torch.testing.assert_close(factor, torch.linalg.cholesky(channel.choi().detach()))


def test_the_classical_embedding_keeps_the_law_and_labels():
    model = oracles.random_model("classical", 3, size=3)
    oracles.assert_same_law(model.channel().to_quantum(), model.probability)
    assert model.channel(outputs=["dark", "lit"]).to_quantum().output_labels == ("dark", "lit")


def test_a_channel_with_memory_is_fed_and_measured():
    rng = np.random.default_rng(0)
    operators = oracles.isometry(rng, 12, 4).reshape(2, 6, 4)  # a qubit goes in and a qutrit comes out
    ensemble, povm = [oracles.density(rng, 2) for _ in range(3)], oracles.povm(rng, 2, 3)
    start = oracles.density(rng, 2)

    def expected(x, y):
        state = start
        for sent, received in zip(x, y, strict=True):
            both = sum(k @ np.kron(ensemble[sent], state) @ k.conj().T for k in operators)
            state = (np.kron(povm[received], np.eye(2)) @ both).reshape(3, 2, 3, 2).trace(axis1=0, axis2=2)
        return state.trace().real

    channel = QuantumStateChannel.from_memory_channel(operators, ensemble, povm, start)
    oracles.assert_same_law(channel, expected, 2)


@given(seeds, small, small, small)
def test_the_round_trip_through_a_channel_with_memory(seed, inputs, outputs, size):
    model = oracles.random_model("quantum", seed, inputs, outputs, size)
    back = QuantumStateChannel.from_memory_channel(*model.channel().to_memory_channel())
    np.testing.assert_allclose(back.choi().detach(), oracles.choi_matrices(model.kraus), atol=1e-12)


@each_trainable
def test_gradients_match_finite_differences(build, record):
    channel, generator = build(), torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in channel.parameters():
            parameter += 0.05 * torch.randn(parameter.shape, generator=generator)
    shots = Record(record.x[:60].reshape(20, 3), record.y[:60].reshape(20, 3))
    channel(shots).backward()
    for parameter in channel.parameters():
        step = 1e-5 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
        with torch.no_grad():
            parameter += step
            above = channel(shots)
            parameter -= 2 * step
            below = channel(shots)
            parameter += step
        assert (parameter.grad * step).sum().item() == pytest.approx((above - below).item() / 2, rel=1e-3)


@each_trainable
@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_a_users_own_loop_learns_and_keeps_the_constraint(build, method, record, tmp_path):
    channel = build()
    if method == "adam":
        optimiser = torch.optim.Adam(channel.parameters(), lr=0.02)
    else:
        optimiser = torch.optim.LBFGS(channel.parameters(), max_iter=10, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = -channel(record)
        loss.backward()
        return loss

    losses = [optimiser.step(closure).item() for _ in range(12 if method == "adam" else 1)]
    assert closure().item() < losses[0] - 0.01
    assert channel.constraint_residual() < 1e-8
    channel.save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as saved:
        if channel.kind == "quantum":
            assert oracles.invalidity(saved["choi"]) < 1e-10
        else:
            np.testing.assert_allclose(saved["law"].sum((1, 2)), 1, atol=1e-10, rtol=0)
    assert qsclearn.load(tmp_path / "model.npz")(record).item() == pytest.approx(channel(record).item())


@each_trainable
def test_copies_and_casts_are_the_same_channel(build, record):
    channel, other = build(), build(1)
    channel.source = Source([0.3, 0.7])
    value = channel(record).item()
    assert other(record).item() != value == build()(record).item()
    other.load_state_dict(channel.state_dict())
    for twin in other, copy.deepcopy(channel), pickle.loads(pickle.dumps(channel)):
        assert twin(record).item() == value
    channel.to(torch.float32)(record).backward()
    assert channel.factor.grad.dtype == torch.float32
    assert channel.constraint_residual() < 1e-8
    assert channel.double()(record).item() == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", KINDS)
def test_no_tensor_stays_behind_on_the_cpu(name, record):
    channel = TRAINABLE[name]().to("meta")
    channel(record).backward()
    assert channel.factor.grad.is_meta
    transfer = channel.transfer().driven(Source([[0.9, 0.1], [0.2, 0.8]]))
    assert all(part.is_meta for part in transfer)


@pytest.mark.parametrize("kind", KINDS)
def test_the_floor_makes_everything_possible_and_is_saved(kind, tmp_path):
    channel = qsclearn.example("intersymbol-interference", noise=0.01)
    channel = channel.to_quantum() if kind == "quantum" else channel
    record = Record([0, 0, 1], [1, 3, 2])
    assert channel(record).item() == -np.inf
    channel.floor.fill_(1e-6)
    channel.save(tmp_path / "model.npz")
    assert channel.constraint_residual() < 1e-12
    assert -20 < channel(record).item() == pytest.approx(qsclearn.load(tmp_path / "model.npz")(record).item())


def test_a_seed_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    oracles.random_model("quantum", 0).channel()
    FiniteStateChannel(2, 2, 2, seed=3)
    assert torch.equal(state, torch.get_rng_state())


EYE, SWAP = np.eye(2), np.eye(4)[[0, 2, 1, 3]]
PROJECTORS = [np.diag([1, 0]), np.diag([0, 1])]
from_choi, from_kraus = QuantumStateChannel.from_choi, QuantumStateChannel.from_kraus
from_memory, from_law = QuantumStateChannel.from_memory_channel, FiniteStateChannel.from_law


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_choi([[SWAP]]), r"choi\[0, 0\] is not positive semidefinite.* by 1\."),
        (lambda: from_choi([[np.eye(4) / 2], [np.eye(4)]]), r"choi\[1\] is not trace-preserving.* by 1\."),
        (lambda: from_choi([[np.triu(np.ones((4, 4)))]]), "not Hermitian"),
        (lambda: from_choi([[np.eye(3)]]), r"\[x, y, d\*d, d\*d\]"),
        (lambda: from_kraus([[0.9 * EYE]]), "not trace-preserving.* by 0.19"),
        (lambda: from_kraus([[EYE], [np.eye(3)]]), "of one size"),
        (lambda: from_kraus([[EYE], [EYE, []]]), "every y for every x"),
        (lambda: from_kraus(EYE), "nested"),
        (lambda: from_kraus([[EYE]], EYE), "initial_state is not of trace 1"),
        (lambda: from_kraus([[EYE]], [1, 0]), "2 x 2 density matrix"),
        (lambda: from_memory(SWAP, EYE, PROJECTORS[:1]), "povm is not complete"),
        (lambda: from_memory(SWAP, 2 * EYE, PROJECTORS), r"ensemble\[0\] is not of trace 1"),
        (lambda: from_memory(SWAP / 2, EYE, PROJECTORS), "not trace-preserving.* by 0.75"),
        (lambda: from_memory(np.eye(3), EYE, PROJECTORS), "it takes 3 to 3"),
        (lambda: from_law([[0.5, 0.6]]), "off by 0.1"),
        (lambda: from_law([[1.5, -0.5]]), "below zero by 0.5"),
        (lambda: from_law([[np.nan, 1]]), "NaN"),
        (lambda: from_law(EYE, inputs="ab"), "must list 2 labels"),
        (lambda: from_law(EYE, outputs=[1, 1]), "repeats a label"),
        (lambda: QuantumStateChannel(2, 2, 0), "size must be a whole number"),
        (lambda: QuantumStateChannel(2, 2, 2, rank=5), "rank must be at most"),
        (lambda: QuantumStateChannel(2, 2, 2, constraint="auto"), "constraint must be"),
        (lambda: QuantumStateChannel(2, 2, 10**200), "GiB"),
        (lambda: FiniteStateChannel(1024, 1024, 64), "GiB"),
        (lambda: Source([0.5, 0.4]), "off by 0.1"),
        (lambda: Source(np.full((3, 2), 0.5)), "rows"),
        (lambda: Source(np.full((2**16, 2), 0.5)), "order 16 would need"),
        (lambda: Source(EYE, [1]), "2 states"),
    ],
)
def test_an_invalid_channel_is_refused_with_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()
