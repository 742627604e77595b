import functools

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, example, forgetting, rate

pytestmark = pytest.mark.filterwarnings("error")
STAY, FLIP, RESET = np.eye(2), np.eye(2)[::-1], np.array([[1, 1], [0, 0]])


def moving(*steps):
    """A channel with one output, whose state moves by `steps[x]`."""
    return FiniteStateChannel.from_law(np.array(steps)[:, None])


@pytest.mark.parametrize(
    "channel",
    [
        moving(STAY, FLIP),
        moving(FLIP, FLIP),
        moving(STAY, STAY),
        moving(RESET, STAY),
        moving(RESET, FLIP).to_quantum(),
        QuantumStateChannel.from_kraus(oracles.random_model("quantum", 0, 2, 1, 3, 1).kraus),
        example("quantum-gilbert-elliott", alpha=0),
        example("quantum-gilbert-elliott", p_good=0.1, p_bad=0.1),
    ],
    ids=[
        "flip-flop",
        "clock",
        "frozen",
        "one input resets",
        "embedded",
        "unitary",
        "no drive",
        "no dephasing",
    ],
)
def test_a_memory_that_can_last_for_ever_is_found(channel):
    found = forgetting(channel)
    assert found.indecomposable is False
    assert (found.lower, found.upper) == pytest.approx((1, 1))
    assert "may depend on the initial state" in found.warning


def test_each_input_forgets_alone_but_not_in_turn():
    channel = moving(np.eye(3)[:, [0, 0, 1]], np.eye(3)[:, [0, 2, 0]])
    assert forgetting(channel, [1, 0]).time_scales.max() < 0.1
    assert forgetting(channel).indecomposable is False


@pytest.mark.parametrize(("taps", "quantum"), [(1, False), (2, False), (4, False), (8, False), (4, True)])
def test_a_shift_register_forgets(taps, quantum):
    channel = example("intersymbol-interference", taps=np.ones(taps))
    found = forgetting(channel.to_quantum() if quantum else channel)
    assert found.indecomposable and found.warning is None
    assert found.upper < (0.05 if quantum else 1e-12)


def test_a_markov_chain_forgets_at_its_second_eigenvalue():
    found = forgetting(example("gilbert-elliott", good_to_bad=0.001, bad_to_good=0.004))
    assert (found.lower, found.upper) == pytest.approx((0.995, 0.995))
    assert found.time_scales == pytest.approx([-1 / np.log(0.995)])


def test_the_time_scale_follows_the_input_law_and_the_bounds_do_not():
    found = forgetting(moving(0.9 * STAY + 0.1 * RESET, RESET), [0.25, 0.75])
    assert (found.lower, found.upper, *found.eigenvalues) == pytest.approx((0.9, 0.9, 0.225))


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_quantum_gilbert_elliott_forgets_at_the_rate_of_its_superoperator(qubits):
    channel = example("quantum-gilbert-elliott", qubits=qubits)
    step = sum(np.kron(k, k.conj()) for k in channel.kraus()[0, :, 0])
    second, found = np.sort(np.abs(np.linalg.eigvals(step)))[-2], forgetting(channel)
    assert found.indecomposable
    assert (found.lower, found.upper) == pytest.approx((second, second))


@settings(max_examples=8)
@given(st.sampled_from(["quantum", "classical"]), st.integers(0, 10**6))
def test_no_periodic_input_forgets_more_slowly_than_the_upper_bound(kind, seed):
    model = oracles.random_model(kind, seed, size=3, rank=1)
    if kind == "classical":
        steps = model.law.sum(1)
    else:
        steps = np.array([sum(np.kron(k, k.conj()) for k in row[:, 0]) for row in model.kraus])
    products = [functools.reduce(np.matmul, steps[list(word)]) for word in oracles.words(2, 6)]
    slowest = np.sort(np.abs(np.linalg.eigvals(products)))[:, -2].max() ** (1 / 6)
    found = forgetting(model.channel())
    assert slowest - 1e-6 <= found.lower <= found.upper <= 1


@pytest.mark.parametrize(
    ("kind", "inputs", "size"),
    [(QuantumStateChannel, 2, 4), (QuantumStateChannel, 1024, 2), (FiniteStateChannel, 1024, 8)],
)
def test_generic_channels_are_proved_to_forget(kind, inputs, size):
    assert forgetting(kind(inputs, 2, size, seed=0)).indecomposable


def test_rate_warns_where_one_run_cannot_show_the_average():
    frozen = rate(example("gilbert-elliott", good_to_bad=0, bad_to_good=0), length=2000)
    assert ["initial state" in frozen.warnings[0], "several seeds" in frozen.warnings[1]] == [True, True]
    assert "several seeds" in rate(example("binary-symmetric"), input_law=STAY, length=2000).warnings[0]
    slow = example("gilbert-elliott", good_to_bad=1e-4, bad_to_good=1e-4)
    assert "slow" in rate(slow, length=20_000).warnings[0]
    assert rate(example("gilbert-elliott"), length=100_000).warnings == ()


def test_broken_parameters_are_refused():
    channel = moving(STAY)
    channel.factor.data.zero_()
    with pytest.raises(InputError, match="NaN"):
        forgetting(channel)
