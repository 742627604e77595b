"""`capacity` against closed forms and independent optimisers."""

import signal
from functools import partial

import lightning.pytorch as pl
import numpy as np
import oracles
import pytest
from oracles import entropy
from scipy.optimize import minimize
from scipy.stats import norm

import qsclearn
from qsclearn import FiniteStateChannel, InputError, MemoryChannel, example
from qsclearn.signalling import checks, evaluation, exact, search, simulated, starts
from qsclearn.signalling.contexts import components
from qsclearn.signalling.upper import growth

capacity = partial(qsclearn.capacity, length=20_000, progress=False)
NOISELESS = example("binary-symmetric", p=0)
TRINE = [[np.cos(angle), np.sin(angle)] for angle in 2 * np.pi * np.arange(3) / 3]


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    """Fewer starts, and shorter blocks, simulations and windows. experiments/capacity.py has the defaults."""
    monkeypatch.setattr(search, "_STARTS", 4)
    monkeypatch.setattr(search, "_START_WORDS", 256)
    monkeypatch.setattr(search, "_SHAKES", (0.02,))
    monkeypatch.setattr(exact, "_WORDS", 4096)
    monkeypatch.setattr(simulated, "_USES", (5000, 5000))
    monkeypatch.setattr(evaluation, "_RUN", (20_000, 20_000))
    monkeypatch.setattr(growth, "MOST_ENTRIES", 2000)


def h(p):
    return entropy(np.array([p, 1 - p]))


def information(inputs, law):
    return entropy(inputs @ law) - inputs @ [entropy(row) for row in law]


def assert_reaches(best, value, tolerance=2e-5):
    """The optimiser's noise-free figure, and the fresh simulation's."""
    score = next(tried.score for tried in best.orders if tried.order == best.order)
    assert score == pytest.approx(value, abs=tolerance)
    assert best.rate.value == pytest.approx(value, abs=4 * best.rate.stderr + tolerance + 1e-4)


@pytest.mark.parametrize("limit", [None, 0.6])
def test_a_memoryless_channel_reaches_its_capacity_which_the_upper_bound_meets(limit, rng):
    law, costs = rng.dirichlet(np.full(3, 0.5), 4), np.arange(4.0)
    rules = [{"type": "eq", "fun": lambda q: q.sum() - 1}]
    rules += [{"type": "ineq", "fun": lambda q: limit - q @ costs}] * bool(limit)
    found = minimize(
        lambda q: -information(q, law), np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=rules, tol=1e-12
    )
    best = capacity(FiniteStateChannel.from_law(law), cost=limit and costs, max_cost=limit)
    assert_reaches(best, -found.fun)
    assert -found.fun - 1e-9 <= best.upper_bound <= -found.fun + 1e-5
    assert limit is None or limit - 1e-6 < best.table[0] @ costs <= limit


def test_the_order_rises_until_the_bracket_closes_and_rate_repeats_the_result():
    channel = example("binary-symmetric", p=0.05)
    best = capacity(channel, forbid="11", seed=3)
    assert [tried.order for tried in best.orders] == [1, 2] and best.order == 2
    assert_reaches(best, 0.519684)
    assert 0.519684 < best.upper_bound < 0.519684 + 2e-4
    assert qsclearn.rate(best.channel, length=20_000, seed=3).rate.value == best.rate.value
    assert channel.source is None and not best.predicted and not best.warnings


def test_without_an_upper_bound_the_order_rises_while_it_pays(monkeypatch):
    monkeypatch.setattr(growth, "MOST_ENTRIES", 0)
    best = capacity(example("binary-symmetric", p=0.05), forbid="11")
    assert [tried.order for tried in best.orders] == [1, 2, 3, 4] and best.order == 2


def test_a_run_length_limit_reaches_shannon_s_value_and_is_never_broken():
    best = capacity(NOISELESS, forbid=["11", "101", [0] * 8])  # (d, k) = (2, 7)
    assert_reaches(best, 0.51737)
    gaps = np.diff(np.flatnonzero(qsclearn.simulate(best.channel, 5000, seed=0).x)) - 1
    assert set(gaps) == set(range(2, 8))


def test_a_cost_and_a_forbidden_word_hold_together():
    """With no 11 and 40% ones, a 0 is followed by a 1 with probability 2/3."""
    best = capacity(NOISELESS, forbid="11", cost=[1, 0], max_cost=0.6, order=1)
    assert_reaches(best, 0.6 * h(2 / 3))
    assert best.mean_cost == pytest.approx(0.6)


def test_a_tight_limit_is_met_where_the_cheapest_input_forces_dear_ones(monkeypatch):
    """0 is free, but only 2 may follow it. So the least mean cost is 1, by sending 1 throughout."""
    monkeypatch.setattr(exact, "_MOST_ENTRIES", 0)  # by simulation
    wire = FiniteStateChannel.from_law(np.eye(3))
    best = capacity(wire, forbid=["00", "01"], cost=[0, 1, 5], max_cost=1.05, order=1)
    assert best.channel.source.frequencies() @ [0, 1, 5] == pytest.approx(1.05)
    # Shannon's dual bound, which a noiseless channel attains.
    moves, costs = np.array([[0, 0, 1], [1, 1, 1], [1, 1, 1]]), np.array([0, 1, 5]) - 1.05
    most = min(
        np.log2(abs(np.linalg.eigvals(moves * np.exp(-k * costs))).max()) for k in np.arange(0, 5, 0.01)
    )
    assert best.rate.value == pytest.approx(most, abs=4 * best.rate.stderr)


def test_contexts_are_found_along_a_sequence():
    contexts = components(3, [(2, 2), (0, 1, 0)])[0].longer()[0]
    x = contexts.source(contexts.most_random()[0]).sample(np.array([500]), np.random.default_rng(0))
    assert (contexts.words[contexts.along(x)] == np.lib.stride_tricks.sliding_window_view(x, 3)[:-1]).all()


def test_simulation_shapes_a_constellation_under_a_power_limit():
    link = example("gaussian-interference", taps=[1], constellation="pam4", noise=0.4)
    best = capacity(link, cost="power", max_cost=0.6, order=0)
    # The limit binds, and by symmetry that fixes the law: 0.2 (1 - 2p) + 1.8 (2p) = 0.6.
    assert best.table[0] == pytest.approx([0.125, 0.375, 0.375, 0.125], abs=0.01)
    law = np.diff(norm.cdf(np.linspace(-5, 5, 2001), np.array(link.input_labels)[:, None], 0.4))
    assert_reaches(best, information(np.array([0.125, 0.375, 0.375, 0.125]), law), 0.01)
    assert best.mean_cost <= 0.6 and best.upper_bound is None


def test_simulation_finds_the_best_source_of_the_trapdoor_channel():
    best = capacity(example("trapdoor"), order=1, length=200_000)
    assert best.orders[-1].method == "simulation"
    assert best.rate.value == pytest.approx(0.567313, abs=4 * best.rate.stderr)


def rotated(channel, rng):
    before, after = (np.kron(oracles.isometry(rng, 2, 2), np.eye(channel.size)) for _ in range(2))
    return MemoryChannel(after @ channel.operators @ before, channel.size)


def test_amplitude_damping_in_other_bases(rng):
    physical = rotated(example("amplitude-damping", transmission=0.7), rng)
    best = capacity(physical)
    assert_reaches(best, 1 - h((1 - 0.7**0.5) / 2))
    outputs = np.einsum("kai,xij,kbj->xab", physical.operators, best.ensemble, physical.operators.conj())
    law = np.einsum("xab,yba->xy", outputs, best.povm).real
    assert information(best.table[0], law) == pytest.approx(1 - h((1 - 0.7**0.5) / 2), abs=2e-5)


def test_a_fixed_povm_and_a_photon_limit_give_the_z_channel():
    basis = [np.diag([1, 0]), np.diag([0, 1])]
    best = capacity(example("amplitude-damping"), povm=basis, cost=[0, 1], max_cost=0.2)
    assert_reaches(best, h(0.1) - 0.2, 1e-4)
    assert (best.povm == basis).all() and best.mean_cost <= 0.2 + 1e-12


def test_the_uniform_trine_needs_a_third_outcome():
    best = capacity(MemoryChannel(np.eye(2), 1), ensemble=TRINE, input_law="uniform")
    assert_reaches(best, np.log2(1.5))
    assert len(best.povm) == 3


def test_the_paper_s_channel_carries_a_whole_bit(rng):
    assert capacity(rotated(example("physical-gilbert-elliott"), rng)).rate.value > 0.9999


def test_entangled_pairs_beat_single_qubits_under_correlated_errors(monkeypatch):
    """Single qubits see the changes of the bit flip, and Bell pairs only the product of their two errors."""
    monkeypatch.setattr(starts, "_MOST_PAIRS", 4)
    best = capacity(example("correlated-pauli", memory=0.8), block=2, order=0)
    assert_reaches(best, 1 - entropy(np.array([0.85, 0.05, 0.05, 0.05])) / 2, 1e-4)
    assert best.block == 2 and best.rate.value > 1 - h(0.1) + 0.02


def test_blocks_that_gain_nothing_leave_single_uses():
    best = capacity(MemoryChannel(np.eye(2), 1, ensemble=np.eye(2)), block=2)
    assert best.block == 1 and "no better" in best.notes[0]
    assert_reaches(best, 1)


def test_a_block_costs_the_mean_of_its_uses():
    physical = MemoryChannel(np.eye(2), 1)
    problem = checks.problem_of(physical, "auto", (), checks.budget_of(physical, [0, 1], 0.2), None)
    assert checks.blocked(problem, 2).budget.costs == pytest.approx(np.diag([0, 0.5, 0.5, 1]))


def test_a_block_is_the_channel_used_twice(rng):
    operators = oracles.isometry(rng, 12, 4).reshape(2, 6, 4)
    states, effects = [oracles.density(rng, 2) for _ in range(2)], oracles.povm(rng, 3, 3)
    single = MemoryChannel(operators, 2, oracles.density(rng, 2), ensemble=states, povm=effects)
    twice = oracles.probability(single, [1, 0, 0, 1], [2, 0, 1, 1])
    assert oracles.probability(single.repeated(2), [2, 1], [6, 4]) == pytest.approx(twice)


def test_a_channel_that_never_forgets_gets_the_warning_of_rate():
    law = np.einsum("xys,ts->xyts", [[[1, 0.5], [0, 0.5]], [[0, 0.5], [1, 0.5]]], np.eye(2))
    assert (
        "may depend on the initial state" in capacity(FiniteStateChannel.from_law(law), order=0).warnings[0]
    )


@pytest.mark.usefixtures("python_handles_ctrl_c")
def test_ctrl_c_arrives_as_such():
    class Interrupt(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        capacity(NOISELESS, callbacks=Interrupt())
    assert signal.getsignal(signal.SIGINT) is before


def test_words_name_labels():
    link = example("gaussian-interference", constellation="pam4")
    contexts = checks.problem_of(link, "auto", ["-1.34,1.342"], None, None).contexts
    assert np.argwhere(~contexts.allowed).tolist() == [[0, 3]]


DAMPING = example("amplitude-damping")


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (NOISELESS, {"forbid": ["0", "1"]}, "No long sequence"),
        (NOISELESS, {"forbid": ["00", "11", "01"]}, "No long sequence"),
        (NOISELESS, {"forbid": ["00", "11"]}, "periodic"),
        (NOISELESS, {"forbid": "12"}, "holds '2', which is no input"),
        (NOISELESS, {"forbid": [1, 1]}, "forbid takes words"),
        (NOISELESS, {"forbid": "111", "order": 1}, "order of 2 or more"),
        (NOISELESS, {"forbid": "0" * 12}, "past the limit"),
        (NOISELESS, {"order": 9}, "256 contexts"),
        (NOISELESS, {"order": -1}, "order must be"),
        (NOISELESS, {"cost": [0, 1]}, "go together"),
        (NOISELESS, {"cost": [0, 1, 2], "max_cost": 1}, "must list 2 numbers"),
        (NOISELESS, {"cost": [1, 0], "max_cost": 0.4, "forbid": "11"}, "least mean cost is 0.5"),
        (NOISELESS, {"cost": [0, 1], "max_cost": 0}, "forbid the costlier"),
        (NOISELESS, {"block": 2}, "needs a MemoryChannel"),
        (NOISELESS, {"povm": [np.eye(2)]}, "belong to a MemoryChannel"),
        (NOISELESS, {"input_law": "uniform"}, "use rate"),
        (example("dicode"), {"forbid": "11"}, "put commas"),
        (example("phase-noise", constellation="qam16"), {"order": 2}, "the limit is order 1"),
        (FiniteStateChannel(1, 2, 2, seed=0), {}, "only one input"),
        (DAMPING, {"forbid": "11"}, "give an ensemble"),
        (DAMPING, {"block": 4}, "past the limit"),
        (DAMPING, {"ensemble": np.eye(3)}, "dimension 3"),
        (DAMPING, {"povm": [np.eye(2) / 2]}, "not complete"),
        (DAMPING, {"cost": [[0, 1], [0, 0]], "max_cost": 1}, "not Hermitian"),
        ([1, 2], {}, "must be a channel"),
    ],
)
def test_bad_input_is_refused_with_the_cause(channel, options, message):
    with pytest.raises(InputError, match=message):
        capacity(channel, **options)
