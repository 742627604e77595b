"""The upper bound against known capacities, enumeration, and a checker that shares no code with it."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import lightning.pytorch as pl
import numpy as np
import oracles
import pytest
import torch
from certificate_checker import proved_bound
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from oracles import entropy

import qsclearn
from qsclearn import FiniteStateChannel, MemoryChannel, QuantumStateChannel, example, plots
from qsclearn.signalling import checks, exact, search
from qsclearn.signalling.costs import Budget
from qsclearn.signalling.problem import Scheme
from qsclearn.signalling.stages import Stages
from qsclearn.signalling.upper import entropies, growth
from qsclearn.signalling.upper.entropies import entropy_terms
from qsclearn.signalling.upper.memory import Memory, hermitian
from qsclearn.signalling.upper.window import Dual, Window
from qsclearn.training.monitor import quiet
from qsclearn.training.runner import Observers

capacity = partial(qsclearn.capacity, length=5000, progress=False)
ERASURE = FiniteStateChannel.from_law([[0.5, 0, 0.5], [0, 0.5, 0.5]])
TURN = np.array([[0.6, 0.8j], [0.8j, 0.6]])
MEMORIES = {
    "three states": FiniteStateChannel(2, 3, 3, seed=0),
    "qubit": QuantumStateChannel(2, 2, 2, seed=0),
    "qubit of rank one": QuantumStateChannel(2, 2, 2, rank=1, seed=0),
    "qutrit": QuantumStateChannel(2, 2, 3, rank=2, seed=0),
    "two qubits": example("quantum-gilbert-elliott", qubits=2),
    "singular effects": example("trapdoor").to_quantum(),
    "projected qubit": QuantumStateChannel.from_kraus(
        [[np.diag([1, 0]), np.diag([0, 1])], [TURN @ np.diag([0.9, 0.3]) ** 0.5, np.diag([0.1, 0.7]) ** 0.5]]
    ),
}


def h(p):
    return entropy(np.array([p, 1 - p]))


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(growth, "MOST_ENTRIES", 1000)
    monkeypatch.setattr(exact, "_WORDS", 1024)
    monkeypatch.setattr(search, "_SHAKES", (0.02,))
    monkeypatch.setattr(search, "_STARTS", 2)


def bound_of(channel, forbid=(), cost=None, max_cost=None):
    """The upper end alone."""
    problem = checks.problem_of(channel, "auto", forbid, checks.budget_of(channel, cost, max_cost), None)
    upper = growth.UpperBound(problem, Scheme(problem.contexts, problem.contexts.most_random()[0]))
    with quiet(), closing(Stages(0, None, Observers(progress=False))) as stages:
        upper.lower(0, stages)
    return upper


def saved(channel, certificate, folder):
    path = folder / "best.npz"
    np.savez(path, **channel.arrays(), **{f"certificate/{key}": value for key, value in certificate.items()})
    return path


@pytest.mark.parametrize(
    ("channel", "forbid", "entries", "known", "most"),
    [
        (example("trapdoor"), (), 100_000, 0.57497, 0.5755),
        (example("dicode-erasure"), (), 100_000, 0.67497, 0.67597),
        (ERASURE, "11", 10_000, 0.393198, 0.3934),
        pytest.param(example("ising"), (), growth.MOST_ENTRIES, 0.54489, 0.5456, marks=pytest.mark.slow),
    ],
    ids=["trapdoor", "dicode erasure", "erasure with no 11", "Ising"],
)
def test_it_lies_just_above_known_capacities(channel, forbid, entries, known, most, monkeypatch):
    monkeypatch.setattr(growth, "MOST_ENTRIES", entries)
    assert known < bound_of(channel, forbid).value < most


@pytest.mark.parametrize("name", MEMORIES)
def test_the_entropy_term_is_above_the_entropy_in_every_state(name, rng):
    memory = Memory.of(MEMORIES[name].matrices())
    effects = memory.effects(3)
    terms = entropy_terms(memory, effects).observables(0.1 * rng.normal(size=(8, memory.dimension)))
    if memory.is_quantum:
        vectors = oracles.gaussian(rng, 2000, memory.size)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        chances, terms = (
            np.einsum("si,...ij,sj->...s", vectors.conj(), hermitian(part), vectors).real
            for part in (effects, terms)
        )
    else:
        chances = effects
    chances = chances.clip(1e-300)
    assert (terms > (chances * np.log(chances / chances.sum(2, keepdims=True))).sum((1, 2)) - 1e-9).all()


@settings(max_examples=8)
@given(st.sampled_from(list(MEMORIES)), st.integers(1, 3), st.integers(0, 1000))
def test_any_choices_give_a_bound_that_the_checker_repeats(tmp_path_factory, name, uses, seed):
    """No optimiser ran, the test law is not normalised, and the price may be negative."""
    channel, rng = MEMORIES[name], np.random.default_rng(seed)
    memory = Memory.of(channel.matrices())
    law = rng.normal(size=(memory.outputs ** (uses - 1), memory.outputs))
    dual = Dual(law, rng.normal(size=(2 ** (uses - 1), memory.dimension)), rng.normal())
    bound, certificate = Window(memory, uses, [(1, 1, 0)], Budget(np.array([0, 1.0]), 0.3)).certified(dual)
    path = saved(channel, certificate, tmp_path_factory.mktemp("proof"))
    assert 0 < bound - proved_bound(path, [(1, 1, 0)]) < 2e-7


@pytest.mark.parametrize("kind", ["classical", pytest.param("quantum", marks=pytest.mark.slow)])
def test_no_input_word_diverges_from_the_test_law_by_more_than_the_bound(kind):
    """By enumeration. Windows cover all but a word's first uses, and its ends add the potentials' range."""
    model = oracles.random_model(kind, 3, rank=1)
    channel = model.channel()
    proof = bound_of(channel).certificate
    first, uses = proof["words"].shape[1] - 1, 8
    transfer = channel.transfer()
    tensor, law = transfer.tensor.detach().numpy(), transfer.start.detach().numpy()[None, None]
    for _ in range(uses):
        law = np.einsum("xyba,uva->uxvyb", tensor, law).reshape(2 * len(law), -1, tensor.shape[-1])
    law = law @ transfer.readout.numpy()
    y = np.arange(2**uses)
    log_q = sum(
        np.log2(proof["test_law"]).ravel()[(y >> age) % 2 ** (first + 1)] for age in range(uses - first)
    )
    start = law.reshape(len(law), 2**first, -1).sum(2)
    divergences = (law * (np.log2(law) - log_q)).sum(1) - (start * np.log2(start)).sum(1)
    ends = np.ptp(np.linalg.eigvalsh(proof["potentials"]) if kind == "quantum" else proof["potentials"])
    assert divergences.max() <= (uses - first) * proof["bound"] + ends


def test_the_polytope_beats_the_operators_where_the_memory_stays_pure(monkeypatch):
    by_polytope = bound_of(MEMORIES["qubit of rank one"])
    monkeypatch.setattr(entropies, "_CLOSE", np.inf)
    assert by_polytope.value < bound_of(MEMORIES["qubit of rank one"]).value - 0.05


def test_a_larger_memory_is_not_taken_as_known_to_the_receiver(monkeypatch):
    """One who knew whether each use is good or bad would get 1 - h(0.05), since bad ones mostly flip."""
    monkeypatch.setattr(growth, "MOST_ENTRIES", 50_000)
    assert bound_of(MEMORIES["two qubits"]).value < (1 - h(0.05)) / 2


def test_the_checker_refuses_a_forged_certificate(tmp_path):
    channel = MEMORIES["qubit of rank one"]
    proof = bound_of(channel).certificate
    assert proved_bound(saved(channel, proof, tmp_path)) == pytest.approx(proof["bound"], abs=2e-7)
    lowered = proof["entropies"] - 1e-5 * np.eye(2)
    for forged in (
        {"entropies": lowered},
        {"corners": 0.999 * proof["corners"]},
        {"price": -1},
        {"words": proof["words"][:-1]},
        {"test_law": 1.001 * proof["test_law"]},
    ):
        with pytest.raises(AssertionError):
            proved_bound(saved(channel, proof | forged, tmp_path))


def test_outputs_that_ignore_the_inputs_give_next_to_nothing():
    law = FiniteStateChannel(1, 2, 2, seed=0).law().detach().repeat(2, 1, 1, 1)
    assert 0 < bound_of(FiniteStateChannel.from_law(law)).value < 1e-4


def test_a_memory_that_never_forgets_is_bounded_in_its_best_state():
    flips = np.array([[[1 - p, p], [p, 1 - p]] for p in (0.4, 0.1)])
    stuck = FiniteStateChannel.from_law(np.einsum("sxy,ts->xyts", flips, np.eye(2)), [1, 0])
    assert 0 < bound_of(stuck).value - (1 - h(0.1)) < 1e-4


def test_the_floor_is_part_of_the_channel():
    wire = FiniteStateChannel.from_law(np.eye(2)[..., None, None] * np.full((2, 2), 0.5)).to_quantum()
    wire.floor.fill_(0.2)
    assert 0 < bound_of(wire).value - (1 - h(0.1)) < 1e-4


@pytest.mark.parametrize(("cost", "limit", "known"), [([0, 1], 0.1, h(0.1)), ([0, 1e6], 8e5, 1)])
def test_a_cost_lowers_the_bound_only_if_it_binds(cost, limit, known):
    """The output is the input before, and half of the outputs are erased."""
    law = np.einsum("sy,xt->xyts", [[0.5, 0, 0.5], [0, 0.5, 0.5]], np.eye(2))
    assert 0 < bound_of(FiniteStateChannel.from_law(law), cost=cost, max_cost=limit).value - known / 2 < 2e-4


def test_inputs_outside_the_source_s_contexts_count():
    """Sequences keep to 0, 1, 2, which look alike, or to 3 and 4. The source takes the larger set."""
    channel = FiniteStateChannel.from_law([[0.5, 0.5]] * 3 + [[0.9, 0.1], [0.1, 0.9]])
    forbid = [word for a in "012" for b in "34" for word in (a + b, b + a)]
    assert 0 < bound_of(channel, forbid).value - (1 - h(0.1)) < 1e-4


def test_a_result_prints_draws_logs_and_saves_its_bracket(here):
    class Watcher(pl.Callback):
        def on_train_end(self, trainer, module):
            logged.append(dict(trainer.callback_metrics))

    logged = []
    best = capacity(example("ising"), order=1, cost=[0, 1], max_cost=0.4, callbacks=Watcher())
    bounds = [tried.upper_bound for tried in best.windows]
    assert best.upper_bound == min(bounds) == best.to_dict()["windows"][-1]["upper_bound"]
    assert float(logged[-1]["train/upper_bound"]) == pytest.approx(best.upper_bound, abs=1e-6)
    assert all("train/rate" in figures for figures in logged)
    printed = float(str(best).split(" and ")[1].split(".\n")[0])
    assert best.upper_bound <= printed < best.upper_bound + 1e-4
    reached = replace(best, upper_bound=best.rate.value - 1e-3)
    assert "is at most" in str(reached) and "lies between" not in str(reached)
    line = plots.rate_by_order(best, Figure().subplots()).lines[-1]
    assert list(line.get_xdata()) == list(range(len(bounds))) and list(line.get_ydata()) == bounds
    best.save("best.npz")
    assert proved_bound("best.npz") == pytest.approx(best.upper_bound, abs=2e-7)
    assert qsclearn.load("best.npz").source is not None


@pytest.mark.slow
def test_the_bound_is_for_the_states_and_the_measurement_of_the_result(here, rng):
    channel = MemoryChannel(
        oracles.isometry(rng, 16, 4).reshape(4, 4, 4), 2, povm=[np.diag([1, 0]), np.diag([0, 1])]
    )
    best = capacity(channel, order=0, cost=[0, 1], max_cost=0.3)
    best.save("best.npz")
    assert proved_bound("best.npz") == pytest.approx(best.upper_bound, abs=2e-7)
    assert best.certificate["excess_costs"] == pytest.approx(best.ensemble[:, 1, 1].real - 0.3)
    assert "for these states and this measurement" in str(best)


def test_a_wide_bracket_and_an_ignored_word_are_noted():
    wide = bound_of(QuantumStateChannel(2, 2, 3, rank=2, seed=0)).notes(0.01, 0.001, 1)
    assert "beyond one qubit" in wide[0] and "window of 2" in wide[0]
    assert "words of more than 3 inputs" in bound_of(ERASURE, ["11", "00000"]).notes(0.39, 0.001, 1)[0]


class Leaky(FiniteStateChannel):
    def law(self):
        return 0.999 * torch.full((2, 2, 2, 2), 0.25, dtype=torch.float64)


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (example("dicode"), "analogue"),
        (FiniteStateChannel(2, 2, 16, seed=0), "the limit is 1,000"),
        (Leaky(2, 2, 2, seed=0), "miss being a channel"),
    ],
    ids=["analogue", "large", "invalid"],
)
def test_where_there_is_no_bound_a_note_says_why(channel, reason):
    upper = bound_of(channel)
    assert upper.value is None and reason in upper.notes(0, 0, 1)[0]
