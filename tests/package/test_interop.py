import sys

import numpy as np
import oracles
import pytest

from qsclearn import InputError, QuantumStateChannel, interop

MODEL = oracles.random_model("quantum", 0)
RNG = np.random.default_rng(1)
# A qubit goes in and a qutrit comes out, beside a qubit of memory.
OPERATORS = list(oracles.isometry(RNG, 12, 4).reshape(2, 6, 4))
KETS, POVM = [oracles.isometry(RNG, 2, 1) for _ in range(2)], oracles.povm(RNG, 2, 3)


@pytest.fixture
def qutip():
    return pytest.importorskip("qutip")


@pytest.fixture
def info():
    return pytest.importorskip("qiskit.quantum_info")


def evolved(state, step, trace):
    """W(y | x) by a library's own evolution."""

    def probability(x, y):
        current = state
        for sent, received in zip(x, y, strict=True):
            current = step(current, sent, received)
        return trace(current).real

    return probability


@pytest.mark.parametrize("form", ["to_super", "to_choi", "to_chi", "to_kraus"])
def test_instruments_from_qutip(qutip, form):
    maps = [[qutip.kraus_to_super([qutip.Qobj(k) for k in cell]) for cell in row] for row in MODEL.kraus]
    state = qutip.Qobj(KETS[0])
    channel = interop.from_qutip([[getattr(qutip, form)(cell) for cell in row] for row in maps], state)
    oracles.assert_same_law(channel, evolved(state.proj(), lambda s, x, y: maps[x][y](s), qutip.Qobj.tr))


@pytest.mark.parametrize("form", ["Kraus", "Choi", "SuperOp", "PTM", "Chi", "Stinespring"])
def test_instruments_from_qiskit(info, form):
    maps = [[info.Kraus(list(cell)) for cell in row] for row in MODEL.kraus]
    state = info.Statevector(KETS[0])
    channel = interop.from_qiskit([[getattr(info, form)(cell) for cell in row] for row in maps], state)
    expected = evolved(info.DensityMatrix(state), lambda s, x, y: s.evolve(maps[x][y]), lambda s: s.trace())
    oracles.assert_same_law(channel, expected)


@pytest.mark.parametrize("kind", ["quantum", "classical"])
def test_exports_evolve_as_the_channel_does_and_come_back(qutip, info, kind):
    model = oracles.random_model(kind, 2, size=3)
    supers, state = interop.to_qutip(model.channel())
    chois, matrix = interop.to_qiskit(model.channel())
    for expected in (
        evolved(state, lambda s, x, y: supers[x][y](s), qutip.Qobj.tr),
        evolved(matrix, lambda s, x, y: s.evolve(chois[x][y]), lambda s: s.trace()),
    ):
        oracles.assert_same_law(model.channel(), expected)
    for back in interop.from_qutip(supers, state), interop.from_qiskit(chois, matrix):
        oracles.assert_same_law(back, model.probability)


@pytest.mark.parametrize("as_superoperator", [False, True])
def test_a_channel_with_memory_from_qutip(qutip, as_superoperator):
    kraus = [qutip.Qobj(k, dims=[[3, 2], [2, 2]]) for k in OPERATORS]
    kets, povm, start = [qutip.Qobj(k) for k in KETS], [qutip.Qobj(e) for e in POVM], qutip.Qobj(MODEL.state)

    def step(state, x, y):
        both = sum(k * qutip.tensor(kets[x].proj(), state) * k.dag() for k in kraus)
        return (qutip.tensor(povm[y], qutip.qeye(2)) * both).ptrace(1)

    whole = sum(qutip.sprepost(k, k.dag()) for k in kraus) if as_superoperator else kraus
    channel = interop.from_qutip(whole, start, ensemble=kets, povm=povm)
    oracles.assert_same_law(channel, evolved(start, step, qutip.Qobj.tr))


def test_a_channel_with_memory_from_qiskit(info):
    whole = info.Kraus(OPERATORS, input_dims=(2, 2), output_dims=(2, 3))
    kets, start = [info.Statevector(k) for k in KETS], info.DensityMatrix(MODEL.state)

    def step(state, x, y):
        both = info.DensityMatrix(kets[x]).tensor(state).evolve(whole)
        return info.partial_trace(both.evolve(info.Operator(np.linalg.cholesky(POVM[y]).conj().T), [1]), [1])

    channel = interop.from_qiskit(whole, start, ensemble=kets, povm=[info.Operator(e) for e in POVM])
    oracles.assert_same_law(channel, evolved(start, step, lambda s: s.trace()))


def test_in_a_circuit_the_memory_is_qubit_zero(info):
    circuit = pytest.importorskip("qiskit").QuantumCircuit(2)
    circuit.cx(0, 1)
    basis = [info.DensityMatrix.from_label(bit) for bit in "01"]
    channel = interop.from_qiskit(circuit, basis[1], ensemble=basis, povm=basis, outputs=["up", "down"])
    assert oracles.probability(channel, [0, 1, 0], ["down", "up", "down"]) == pytest.approx(1)


def test_an_output_that_never_occurs_is_none_or_empty(qutip):
    channel = interop.from_qutip([[qutip.sigmay(), None], [[], qutip.qeye(2)]])
    oracles.assert_same_law(channel, lambda x, y: x == y)


def test_faulty_objects_are_refused(qutip, info):
    one = qutip.qeye(2)
    for call, message in [
        (lambda: interop.from_qutip(qutip.to_super(one)), r"nested lists \[x\]\[y\]"),
        (lambda: interop.from_qutip([one]), r"maps\[0\] must be a list"),
        (lambda: interop.from_qutip([[one], [qutip.qeye(3)]]), "same memory"),
        (lambda: interop.from_qutip([[one, one]]), "not trace-preserving"),
        (lambda: interop.from_qutip(one, ensemble=[one / 2]), "povm must be a list"),
        (lambda: interop.from_qiskit([["text"]]), r"maps\[0\]\[0\] cannot be converted"),
        (lambda: interop.to_qiskit("model.npz"), "must be a channel"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(("extra", "module"), [("qutip", "qutip"), ("qiskit", "qiskit.quantum_info")])
def test_an_absent_library_says_how_to_install_it(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'qsclearn\[{extra}\]'"):
        getattr(interop, f"to_{extra}")(MODEL.channel())


@pytest.mark.parametrize("form", ["kraus_to_choi", "kraus_to_super", "sprepost"])
@pytest.mark.parametrize(("sent", "received"), [(2, 3), (3, 2)])
def test_qutips_superoperators_between_unequal_spaces(qutip, rng, form, sent, received):
    operators = oracles.isometry(rng, 4 * received, 2 * sent).reshape(2, 2 * received, 2 * sent)
    kets, povm = [oracles.isometry(rng, sent, 1) for _ in range(2)], oracles.povm(rng, 2, received)
    kraus = [qutip.Qobj(each, dims=[[received, 2], [sent, 2]]) for each in operators]
    if form == "sprepost":
        whole = qutip.sprepost(kraus[0], kraus[0].dag()) + qutip.sprepost(kraus[1], kraus[1].dag())
    else:
        whole = getattr(qutip, form)(kraus)
    expected = QuantumStateChannel.from_memory_channel(operators, [ket[:, 0] for ket in kets], povm).arrays()
    for size in None, 2:
        found = interop.from_qutip(whole, ensemble=kets, povm=list(povm), size=size)
        assert np.allclose(found.arrays()["choi"], expected["choi"])
