"""The equaliser's stages and terms, each against a plain computation of its own."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import qsclearn
from qsclearn.channels.equaliser import EqualiserChannel, stages, tracking
from qsclearn.channels.equaliser.stages import Stages
from qsclearn.channels.equaliser.states import Chain
from qsclearn.rates.terms import by_stream, terms
from qsclearn.records.symbols import Symbols

POINTS = np.array([1, 1j, -1, -1j])
UNIFORM = qsclearn.Source(np.full(4, 0.25))
CHAIN = Chain(np.array([1, 0.6]), np.array([0.5, 4.0]), np.array([[0.9, 0.1], [0.3, 0.7]]))


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def plain(streams=1, **changes):
    """It passes each complex sample to its stream, and takes the noise to have the power 0.5."""
    made = Stages(
        points=POINTS,
        centre=np.zeros(2 * streams),
        scale=1.0,
        taps=np.kron(np.eye(streams), [[1], [1j]])[None],
        lead=0,
        gains=np.eye(streams + 1, streams, dtype=complex),
        noise=0.5 * np.eye(streams, dtype=complex),
        moving=0,
        memory=8.0,
        feedback=np.zeros((0, streams), complex),
        register=np.zeros(0, complex),
        remaining=np.ones(streams),
        spread=1.0,
        tail=1e-12,
        freedom=1,
    )
    return made._replace(**changes)


def symbols_of(x, y, lengths=None):
    others = x[:, 1:] if x.shape[1] > 1 else None
    lengths = np.array(lengths or [len(x)])
    return Symbols(x[:, 0], np.zeros(len(x), np.uint8), lengths, None, 4, 1, y.view(float), others=others)


def drawn(rng, uses, streams=1):
    x = rng.integers(4, size=(uses, streams))
    return x, POINTS[x] + normal(rng, uses, streams) / 2


def test_the_filter_reads_the_samples_before_a_part_but_no_other_sequence(rng):
    taps, (x, y) = normal(rng, 7, 2, 1), drawn(rng, 30)
    symbols = replace(symbols_of(x[10:], y[10:], [12, 8]), before=y[:10].view(float))
    z, damage = stages.filtered(plain(taps=taps, lead=2), symbols)
    for t in range(10, 30):
        own = range(22) if t < 22 else range(22, 30)
        read = [j for j in range(7) if t + 2 - j in own]
        assert z[t - 10] == pytest.approx(sum(y[t + 2 - j].view(float) @ taps[j] for j in read))
        assert (damage[t - 10] > 1e-9) == (len(read) < 7)


def test_the_tracker_is_weighted_least_squares_on_the_earlier_uses(rng):
    sent, received, weights = normal(rng, 40, 2), normal(rng, 40, 3), rng.uniform(size=40)
    gains, doubt = tracking.followed(sent, received, weights, memory=6.0)
    for t in 0, 1, 17, 39:
        ages = (t - np.arange(t))[:, None] / 6
        design = np.hstack([sent[:t], ages * sent[:t]])
        weighted = design.conj().T * weights[:t] * np.exp(-ages[:, 0])
        inverse = np.linalg.inv(weighted @ design + tracking.RIDGE * np.eye(4))
        np.testing.assert_allclose(gains[t], (inverse @ weighted @ received[:t])[:2], atol=1e-8)
        assert doubt[t] == pytest.approx(np.trace(inverse[:2, :2]).real)


def test_no_input_from_use_t_on_moves_an_estimate_at_t(rng):
    model = plain(2, taps=normal(rng, 5, 4, 2), lead=2, moving=3, feedback=normal(rng, 9, 2) / 4)
    (x, y), other = drawn(rng, 200, 2), rng.integers(1, 4, size=(100, 2))
    changed = np.vstack([x[:100], (x[100:] + other) % 4])
    for first, second in zip(
        *(stages.estimates(model, symbols_of(each, y)) for each in (x, changed)), strict=True
    ):
        np.testing.assert_allclose(first[:101], second[:101], atol=1e-10)
        assert not np.allclose(first[101], second[101])


def test_a_long_sequence_is_tracked_in_chunks_as_in_one(rng, monkeypatch):
    model, symbols = plain(moving=1, memory=4.0), symbols_of(*drawn(rng, 700))
    whole = stages.estimates(model, symbols)
    monkeypatch.setattr(stages, "_CHUNK", 150)
    np.testing.assert_allclose(stages.estimates(model, symbols), whole, atol=1e-8)


def test_each_streams_terms_give_the_rate_of_qpsk_by_quadrature(rng):
    nodes, weights = special.roots_hermitenorm(40)
    rate = 2 * (1 - np.log2(1 + np.exp(-4 - 2 * np.sqrt(2) * nodes)) @ weights / weights.sum())
    found = by_stream(EqualiserChannel(plain(2)).distribution(), symbols_of(*drawn(rng, 50_000, 2)), UNIFORM)
    assert found.mean(0) == pytest.approx([rate, rate], abs=4 * found.std() / 50_000**0.5)


@pytest.mark.parametrize(("moving", "lags", "contexts"), [(1, 3, 4), (0, 0, 4), (0, 3, 1)])
def test_the_terms_are_normalised_over_the_input_wherever_they_read_earlier_ones(rng, moving, lags, contexts):
    """Whatever the outputs, 2**term has the mean 1 under Q(x_t | earlier inputs). So no rate is made up."""
    table, (x, y) = rng.dirichlet(np.ones(4), contexts), drawn(rng, 20)
    model, total = EqualiserChannel(plain(moving=moving, feedback=normal(rng, lags, 1), states=CHAIN)), 0
    for last in range(4):
        symbols = symbols_of(np.vstack([x[:-1], [last]]), y)
        term = terms(model.distribution(), symbols, "lower-bound", qsclearn.Source(table))[-1]
        total += table[x[-2, 0] % contexts, last] * 2**term
    assert total == pytest.approx(1)


def path_weights(y):
    """The paths of `CHAIN` [path, use], their chances, and each input's density [path, use, x] on them."""
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    chances = np.array([0.75, 0.25])[paths[:, 0]] * CHAIN.moves[paths[:, :-1], paths[:, 1:]].prod(1)
    gains, variances = CHAIN.gains[paths, None], 0.5 * CHAIN.variances[paths, None]
    return paths, chances, np.exp(-(np.abs(y - gains * POINTS) ** 2) / variances) / variances


def test_hidden_states_give_the_terms_and_chances_of_an_enumeration(rng):
    (x, y), model = drawn(rng, 6), EqualiserChannel(plain(states=CHAIN))
    paths, chances, densities = path_weights(y)
    sent = densities[:, np.arange(6), x[:, 0]]
    expected = np.log2(chances @ sent.cumprod(1) / (chances @ densities.mean(2).cumprod(1)))
    found = terms(model.distribution(), symbols_of(x, y), "lower-bound", UNIFORM)
    np.testing.assert_allclose(found.cumsum(), expected, atol=1e-7)
    weights = chances * sent.prod(1)
    np.testing.assert_allclose(model.state_chances(symbols_of(x, y))[:, 1], weights @ paths / weights.sum())


def test_hidden_states_begin_afresh_in_each_shot(rng):
    (x, y), model = drawn(rng, 12), EqualiserChannel(plain(states=CHAIN)).distribution()
    both, second = symbols_of(x, y, [7, 5]), symbols_of(x[7:], y[7:])
    np.testing.assert_allclose(model.stream_terms(both, UNIFORM)[7:], model.stream_terms(second, UNIFORM))
    np.testing.assert_allclose(model.posteriors(both, UNIFORM)[7:], model.posteriors(second, UNIFORM))


def test_hidden_states_give_the_posteriors_of_an_enumeration(rng):
    x, y = drawn(rng, 6)
    _, chances, densities = path_weights(y)
    weights = chances * densities.sum(2).prod(1)
    expected = np.tensordot(weights / weights.sum(), densities / densities.sum(2, keepdims=True), 1)
    found = EqualiserChannel(plain(states=CHAIN)).distribution().posteriors(symbols_of(x, y), UNIFORM)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_register_gives_the_terms_of_the_known_link(rng):
    link = qsclearn.example("gaussian-interference", taps=[0.8, 0.6], constellation="psk4", noise=0.5**0.5)
    symbols = link.metadata.coding.encode(qsclearn.simulate(link, 300, seed=0))
    points = np.array(link.input_labels)
    model = EqualiserChannel(
        plain(points=points, gains=np.array([[0.8 + 0j], [0]]), register=np.array([0.6 + 0j]))
    )
    found, expected = (terms(each.distribution(), symbols, "lower-bound", UNIFORM) for each in (model, link))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("lead", 1, "'lead'"),
        ("noise", np.zeros((2, 2, 2)), "covariance"),
        ("gains", np.ones((2, 2, 2)), "don't agree"),
        ("taps", np.ones(3), "shape"),
        ("register", np.ones((1, 2)), "one stream"),
        ("memory", 0.5, "'memory'"),
        ("tail", np.nan, "finite"),
        ("warp", np.ones((3, 33, 2)), "beside 'units'"),
        ("state_gains", np.ones(2), "don't agree"),
        ("state_variances", np.zeros(1), "positive"),
        ("state_moves", np.full((1, 1), 0.5), "distribution"),
    ],
)
def test_its_file_opens_and_a_damaged_one_is_refused(tmp_path, key, value, message):
    EqualiserChannel(plain(2)).save(path := tmp_path / "model.npz")
    assert np.array_equal(qsclearn.load(path).stages.taps, plain(2).taps)
    np.savez(path, **dict(np.load(path)) | {key: value})
    with pytest.raises(qsclearn.InputError, match=message):
        qsclearn.load(path)
