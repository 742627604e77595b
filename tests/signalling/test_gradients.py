"""Block rates against enumeration, and both gradients against finite differences of exact block rates."""

import numpy as np
import oracles
import pytest
import torch

from qsclearn import MemoryChannel, example
from qsclearn.signalling import checks, starts
from qsclearn.signalling.contexts import components
from qsclearn.signalling.exact import BlockModule, block_rate
from qsclearn.signalling.problem import Problem, Scheme
from qsclearn.signalling.simulated import Simulator

FIRST_ORDER = components(2, ())[0].longer()[0]


def mutual_information(model, source, length):
    inputs = np.array([source.probability(x) for x in oracles.words(2, length)])
    law = oracles.block_law(model, 2, 2, length)
    return (inputs[:, None] * law * np.log2(law / (inputs @ law))).sum()


def test_a_block_rate_is_the_last_use_s_part_of_the_mutual_information():
    """For a quantum memory that starts in its stationary state, under independent inputs."""
    model, table = oracles.random_model("quantum", 0), np.array([[0.3, 0.7]])
    for _ in range(200):
        kraus = model.kraus
        model.state = np.einsum("x,xykai,ij,xykbj->ab", table[0], kraus, model.state, kraus.conj())
    four, three = (mutual_information(model, oracles.Markov(table, np.ones(1)), n) for n in (4, 3))
    scheme = Scheme(components(2, ())[0], table)
    assert block_rate(Problem(model.channel(), scheme.contexts), scheme, (4, 4)) == pytest.approx(
        four - three
    )


def test_the_block_rate_of_the_ising_channel_is_the_known_one():
    scheme = Scheme(FIRST_ORDER, np.full((2, 2), 0.5))
    assert block_rate(Problem(example("ising"), FIRST_ORDER), scheme) == pytest.approx(0.450848, abs=2e-6)


@pytest.mark.parametrize("limit", [None, 0.02])
def test_the_gradient_in_source_states_and_measurement_matches_finite_differences(limit, rng):
    physical = MemoryChannel(oracles.isometry(rng, 12, 4).reshape(2, 6, 4), 2)
    budget = checks.budget_of(physical, limit and [0, 1], limit)
    problem = checks.problem_of(physical, "auto", (), budget, None)
    start = starts.shaken(starts.random_scheme(problem, 2, 4, rng).longer(), 0.5, rng)
    module = BlockModule(problem, [start], words=512)
    parameters = list(module.parameters())
    assert len(parameters) == 3
    for parameter, gradient in zip(parameters, torch.autograd.grad(module(), parameters), strict=True):
        direction, rates = torch.from_numpy(rng.normal(size=parameter.shape)), []
        with torch.no_grad():
            for step in (1e-4, -2e-4, 1e-4):
                parameter += step * direction
                rates.append(float(module()))
        assert float((gradient * direction).sum()) == pytest.approx((rates[0] - rates[1]) / 2e-4, rel=1e-3)
    if limit:  # the limit was active, so the gradient passed through the tilt
        assert not module.parts()[0].allclose(module.table())


def test_the_simulated_gradient_and_gain_match_finite_differences(rng):
    channel, table = example("ising"), np.array([[0.3, 0.7], [0.45, 0.55]])

    def exact(table):
        return block_rate(Problem(channel, FIRST_ORDER), Scheme(FIRST_ORDER, table))

    simulator = Simulator(channel, Scheme(FIRST_ORDER, table), rng)
    advantages = simulator.advantages(table, simulator.credits(table, 500_000))
    frequencies = FIRST_ORDER.source(table).initial_state
    for context in range(2):
        move = np.outer(np.eye(2)[context], [1e-4, -1e-4])
        slope = (exact(table + move) - exact(table - move)) / 2e-4
        assert abs(slope) > 0.1
        assert frequencies[context] * advantages[context] @ [1, -1] == pytest.approx(slope, abs=0.01)
    better = np.array([[0.6, 0.4], [0.4, 0.6]])
    gain = simulator.gain(table, better)
    assert gain.value == pytest.approx(exact(better) - exact(table), abs=4 * gain.stderr)
    assert gain.stderr < 0.002


def test_states_and_effects_stay_valid_under_any_step(rng):
    problem = checks.problem_of(example("amplitude-damping"), "auto", (), None, None)
    module = BlockModule(problem, [starts.random_scheme(problem, 3, 4, rng)])
    optimiser = torch.optim.SGD(module.parameters(), lr=50.0)
    for _ in range(3):
        module().sum().backward()
        optimiser.step()
    scheme = module.best()
    assert np.trace(scheme.ensemble, axis1=1, axis2=2) == pytest.approx(np.ones(3))
    assert scheme.povm.sum(0) == pytest.approx(np.eye(2))
    assert np.linalg.eigvalsh([*scheme.ensemble, *scheme.povm]).min() > -1e-12
