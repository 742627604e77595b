"""A PRBS through a nonlinear link must give the figures of random inputs, or a warning that names it."""

from itertools import combinations

import numpy as np
import pytest
from record_support import gray_levels, prbs

import qsclearn
from qsclearn import Record
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.ghosts.collisions import Collisions
from qsclearn.records.ghosts.terms import Expansion
from qsclearn.records.inputs.generators import find_generator

USES = 12_000
BINARY, PAM4 = np.array([-1.0, 1.0]), np.array([-3, -1, 1, 3]) / np.sqrt(5)


def squared(now, before):
    return (now + 0.7 * before) - 0.45 * (now + 0.7 * before) ** 2


def mostly_product(now, before):
    return 0.4 * now + now * before


def sent(points, tap, uses=USES):
    """PRBS15 with this tap, Gray-coded."""
    width = len(points) // 2
    levels = gray_levels(prbs(15, width * uses, tap=tap).reshape(-1, width))
    return points[(levels + len(points) - 1) // 2]


def through(link, x, noise, rng):
    return link(x, np.roll(x, 1)) + noise * rng.normal(size=len(x))


def true_figure(link, points, x, y, noise):
    """The true channel's information density under random inputs, by the forward algorithm."""
    belief, bits = np.full(len(points), 1 / len(points)), 0.0
    for now, before, sample in zip(x[1:], x[:-1], y[1:], strict=True):
        densities = np.exp(-((sample - link(points[:, None], points)) ** 2) / (2 * noise**2))
        belief = densities @ belief / len(points)
        bits -= (sample - link(now, before)) ** 2 / (2 * noise**2 * np.log(2)) + np.log2(belief.sum())
        belief /= belief.sum()
    return bits / (len(x) - 1)


def equalised_figure(points, lags, trained_on, x, y):
    """The figure of x and y behind a least-squares filter on these lags, with one Gaussian for each input."""

    def design(samples):
        return np.stack([np.ones(len(samples)), *(np.roll(samples, lag) for lag in lags)], 1)

    random, fresh = trained_on
    taps = np.linalg.lstsq(design(fresh), random)[0]
    gain = np.mean(design(fresh) @ taps * random)
    z, variance = design(y) @ taps, np.var(design(fresh) @ taps - gain * random)
    densities = np.exp(-((z[:, None] - gain * points) ** 2) / (2 * variance))
    return np.log2(np.exp(-((z - gain * x) ** 2) / (2 * variance)) / densities.mean(1)).mean()


def fit(x, y, **settings):
    return qsclearn.fit(Record(x, y), progress=False, **{"model": "trellis", "max_steps": 20} | settings)


def names_the_prbs(warnings):
    return any("PRBS15" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("link", "points", "tap", "noise"),
    [(squared, BINARY, 14, 0.7), (mostly_product, BINARY, 1, 0.7), (squared, PAM4, 1, 0.4)],
    ids=["square", "stronger ghost", "pam4"],
)
def test_a_nonlinear_link_gives_the_figures_of_random_inputs(link, points, tap, noise, rng):
    x, random = sent(points, tap), rng.choice(points, USES)
    y, fresh = through(link, x, noise, rng), through(link, random, noise, rng)
    result = fit(x, y)
    test = x[-result.n_test :], y[-result.n_test :]
    assert result.lower_bound.value == pytest.approx(true_figure(link, points, *test, noise), abs=0.01)
    assert (result.delay, result.warnings) == (0, ())
    assert any("PRBS15" in note and "kept too short" in note for note in result.notes)
    saved = qsclearn.score(result.channel, Record(random, fresh)).lower_bound
    assert saved.value == pytest.approx(true_figure(link, points, random, fresh, noise), abs=0.01)
    equalised = equalised_figure(points, range(-3, 4), (random, fresh), *test)
    assert result.linear_equaliser_bound.value == pytest.approx(equalised, abs=0.04)


def test_a_filter_with_no_register_works_on_random_inputs(rng):
    x, random = sent(PAM4, 1, 3 * USES), rng.choice(PAM4, USES)
    result, fresh = fit(x, through(squared, x, 0.4, rng), size=1), through(squared, random, 0.4, rng)
    saved = qsclearn.score(result.channel, Record(random, fresh)).lower_bound
    assert saved.value > equalised_figure(PAM4, range(-3, 4), (random, fresh), random, fresh) - 0.02


def test_discrete_outputs_are_not_paired_with_a_ghost(rng):
    """y is the product of two inputs, and now and then the newer one."""
    x = sent(BINARY, 14)
    y = np.where(rng.random(USES) < 0.25, x, x * np.roll(x, 1))
    assert np.mean(y == np.roll(-x, -14)) > np.mean(y == x)
    result = fit(x, y, model="classical", size=2, starts=2)
    assert result.delay == 0 and not names_the_prbs(result.warnings)


def test_a_pure_product_is_told_from_a_latency_only_by_the_user(rng):
    x = sent(BINARY, 14)
    flips = rng.random(USES) < 0.05
    y = (x != np.roll(x, 1)) ^ flips
    settings = {"model": "classical", "size": 2, "starts": 2, "max_steps": 100}
    assert names_the_prbs(fit(x, y, **settings).warnings)
    told = fit(x, y, delay=0, **settings)
    exact = 1 + np.log2(np.where(flips, 0.05, 0.95))[-told.n_test :].mean()
    assert told.warnings == ()
    assert told.lower_bound.value == pytest.approx(exact, abs=0.01)


def test_scoring_a_long_filter_warns_only_where_it_reads_ghosts(rng):
    def link(x):
        return x + 0.95 * np.roll(x, 1) + 0.2 * rng.normal(size=USES)

    random, x = rng.choice(BINARY, USES), sent(BINARY, 14)
    long = fit(random, link(random), size=1).channel
    assert long.shape.taps > 15
    assert not names_the_prbs(qsclearn.score(long, Record(x, link(x))).warnings)
    assert names_the_prbs(qsclearn.score(long, Record(x, link(x) + 0.3 * x * np.roll(x, 1))).warnings)


def test_a_linear_link_keeps_its_long_filter(rng):
    x, random = sent(BINARY, 14), rng.choice(BINARY, USES)
    y, fresh = (each + 0.5 * np.roll(each, 22) + 0.5 * rng.normal(size=USES) for each in (x, random))
    result = fit(x, y, size=1)
    test = x[-result.n_test :], y[-result.n_test :]
    equalised = equalised_figure(BINARY, [-44, -22, 0, 22, 44], (random, fresh), *test)
    assert result.lower_bound.value == pytest.approx(equalised, abs=0.02)
    assert result.warnings == result.misfit.warnings  # the likelihood model has no register for the echo
    assert not any("kept too short" in note for note in result.notes)


def test_an_echo_of_pam4_is_told_from_a_product_by_its_levels(rng):
    """With x^15 + x + 1, the echo is a sum of products of the two newest symbols' bits."""
    x = sent(PAM4, 1)
    indices = np.unique(x, return_inverse=True)[1]
    generator = find_generator(indices, (-3, -1, 1, 3), None).generator
    for distortion, nonlinear in (np.roll(x, 15), False), (x * np.roll(x, 1), True):
        y = x + 0.35 * distortion + 0.3 * rng.normal(size=USES)
        symbols = Coding(4, Samples(1, False)).encode(Record(indices, y))
        assert Expansion(symbols, generator).about(0).has_products == nonlinear


def test_the_means_learn_no_interference_that_a_prbs_predicts(rng):
    def link(x):
        return np.convolve(x, 0.8 ** np.arange(9))[:USES] + 0.3 * rng.normal(size=USES)

    x, random = sent(PAM4, 1), rng.choice(PAM4, USES)
    result = fit(x, link(x), size=16)
    saved = qsclearn.score(result.channel, Record(random, link(random))).lower_bound
    assert saved.value > result.lower_bound.value - 0.1


@pytest.mark.parametrize(("degree", "tap"), [(15, 14), (15, 1), (20, 3)])
def test_terms_and_collisions_agree_with_the_sequences_themselves(degree, tap, rng):
    bits = prbs(degree, USES, tap=tap)
    signs, weights = 1 - 2.0 * bits, {(0,): 1.0, (1,): 0.6, (0, 1): 0.5, (0, 3): 0.3}

    def product(lags, shift=0):
        return np.prod([np.roll(signs, lag + shift) for lag in lags], 0)

    y = sum(weight * product(lags) for lags, weight in weights.items()) + rng.normal(size=USES)
    symbols = Coding(2, Samples(1, False)).encode(Record(bits, y))
    terms = Expansion(symbols, find_generator(bits, (0, 1), None).generator).about(0)
    found = [tuple(np.array(terms.lags)[each[:, 0]]) for each in terms.factors]
    assert found == list(weights)
    assert np.sqrt(terms.powers) == pytest.approx(list(weights.values()), abs=0.04)

    def has_a_collision(lead, lag):
        read = {tuple(k + shift for k in lags) for lags in weights for shift in range(-lead, lag + 1)}
        sequences = [product(lags)[100:300] for lags in read | {(0,), (1,), (0, 1)}]
        return any(abs(first @ second) == 200 for first, second in combinations(sequences, 2))

    collisions = Collisions(terms)
    for window in [(0, 0), (0, 12), (0, 16), (13, 0), (6, 6), (8, 8), (9, 9), (12, 12)]:
        assert (collisions.power(1, *window) > 0) == has_a_collision(*window)


@pytest.mark.parametrize(("late", "warns"), [(0.4, True), (0.0, False)])
def test_a_linear_response_beyond_the_span_warns_if_the_model_fails_on_random_inputs(late, warns, rng):
    taps = np.append(0.6 ** np.arange(7), [late + 0.03, late + 0.03, 0.03, 0.03])

    def record(x):
        return Record(x, np.convolve(x, taps)[: len(x)] + 0.15 * rng.normal(size=len(x)))

    found = qsclearn.fit(record(sent(PAM4, 1)), model="trellis", size=4, progress=False)
    fresh = qsclearn.score(found.channel, record(rng.choice(PAM4, USES))).lower_bound
    assert (found.lower_bound.value - fresh.value > 0.1) == warns
    assert any("PRBS15" in warning for warning in found.warnings) == warns


def test_a_metric_pays_for_noise_that_repeats_with_the_pattern(rng):
    x, noise = sent(BINARY, 14, 48_000), np.tile(rng.normal(size=2**15 - 1), 2)[:48_000]
    y = np.convolve(x, [0.2, 0.3, -0.4, 0.3, 1, 0.5, -0.3, 0.3, 0.2])[: len(x)] + 1.2 * noise
    found = qsclearn.fit(Record(x, y), model="trellis", size=2, progress=False)
    assert not found.channel.is_law and found.subtracted > 0
    assert any("of the noise repeats" in warning for warning in found.warnings)
