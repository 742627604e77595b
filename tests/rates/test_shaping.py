"""Shaped and coded inputs. Over a wire, a bound may reach the source's entropy and no further."""

import math

import numpy as np
import pytest
from oracles import entropy

import qsclearn
from qsclearn import FiniteStateChannel, Record
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings

USES = 12_000
COMPOSITION = (27, 19, 10, 4)  # of the amplitudes 1, 3, 5 and 7
SMALL = (42, 18)  # of the amplitudes 1 and 3


def bits_in(composition):
    """For each value of a block."""
    orders = math.factorial(sum(composition)) // math.prod(map(math.factorial, composition))
    return math.log2(orders) / sum(composition)


def shuffled(rng, composition, uses=USES, start=7, values=(1, 3, 5, 7)):
    block = np.repeat(values[: len(composition)], composition)
    return rng.permuted(np.tile(block, (uses // len(block) + 2, 1)), axis=1).ravel()[start : start + uses]


def signed(rng, amplitudes):
    return amplitudes * rng.choice([-1, 1], np.shape(amplitudes))


def pam(rng, composition=COMPOSITION, uses=USES, start=7):
    return signed(rng, shuffled(rng, composition, uses, start))


def interleaved(rng, composition):
    return pam(rng, composition, 2 * USES).reshape(-1, 2) @ [1, 1j]


def with_pilots(x):
    return np.column_stack([np.full(len(x) // 20, 7), x.reshape(-1, 20)]).ravel()


def screened(x, **settings):
    """The law, and the figure that a wire would get on the whole record."""
    prepared = prepare(Record(x, np.zeros(np.shape(x), int)), Settings(**settings))
    law, whole = prepared.law, prepared.whole
    return law, -law.source.log_terms(whole).mean() - law.excess(whole)


PAM = 1 + bits_in(COMPOSITION)
QAM = 2 + 2 * bits_in(SMALL)
QPSK = (1, 1j, -1, -1j)
LAYOUTS = {
    "PAM": (pam, PAM),
    "PAM by its indices": (lambda rng: (pam(rng) + 7) // 2, PAM),
    "short blocks": (lambda rng: pam(rng, (4, 3, 2, 1)), 1 + bits_in((4, 3, 2, 1))),
    "long blocks": (lambda rng: pam(rng, (456, 328, 174, 66)), 1 + bits_in((456, 328, 174, 66))),
    "I and Q in phase": (lambda rng: pam(rng, SMALL) + 1j * pam(rng, SMALL), QAM),
    "I and Q apart": (lambda rng: pam(rng, SMALL) + 1j * pam(rng, SMALL, start=31), QAM),
    "I and Q of one block": (lambda rng: interleaved(rng, (8, 3)), 2 + 2 * bits_in((8, 3))),
    "whole symbols": (lambda rng: shuffled(rng, (9, 9, 9, 9), values=QPSK), bits_in((9, 9, 9, 9))),
    "bits": (lambda rng: shuffled(rng, (50, 50), values=(0, 1)), bits_in((50, 50))),
    "words": (lambda rng: shuffled(rng, (1, 1, 1, 1), values=tuple("HVDA")), math.log2(24) / 4),
    "pulse positions": (lambda rng: shuffled(rng, (15, 1), values=(0, 1)), 4 / 16),
    "pilots": (lambda rng: with_pilots(pam(rng)), PAM * 20 / 21),
    "an idle gap": (lambda rng: np.r_[pam(rng, uses=5000), np.zeros(300, int), pam(rng, start=40)], PAM),
    "shots that open a block": (lambda rng: np.array([pam(rng, uses=150, start=0) for _ in range(80)]), PAM),
    "shots that cut the blocks": (lambda rng: pam(rng).reshape(-1, 25), PAM),
}


@pytest.mark.parametrize(("make", "bits"), LAYOUTS.values(), ids=LAYOUTS)
def test_blocks_of_one_composition_carry_their_multinomial(make, bits, rng):
    law, figure = screened(make(rng))
    assert figure == pytest.approx(bits, abs=0.003)
    assert (law.order, law.departure, law.warnings()) == (0, None, [])
    assert "one composition" in law.notes()[-1] and "rate loss" in law.notes()[-1]


def test_score_subtracts_the_divergence_from_a_declared_law(rng):
    x, law = (pam(rng, start=0) + 7) // 2, np.exp(-0.04 * np.arange(-7, 8, 2) ** 2)
    wire = FiniteStateChannel.from_law(np.eye(8))
    found = qsclearn.score(wire, Record(x, x), input_law=law / law.sum())
    assert found.lower_bound.value == pytest.approx(PAM, abs=1e-6) and not found.warnings
    assert "does not fit" in qsclearn.score(wire, Record(x, x), input_law="uniform").warnings[0]


def test_a_fit_with_a_latency_reaches_the_sources_entropy(rng):
    x = pam(rng, SMALL, 6000, start=0)
    y = np.roll(x, 60) + 0.05 * rng.normal(size=len(x))
    result = qsclearn.fit(Record(x, y), model="trellis", size=1, progress=False)
    assert result.delay == -60
    for figure in result.lower_bound, result.gmi, result.memoryless_bound:
        assert figure.value == pytest.approx(1 + bits_in(SMALL), abs=0.005)
    x = pam(rng, SMALL, 6000, start=0)
    again = qsclearn.score(result.channel, Record(x, np.roll(x, 60) + 0.05 * rng.normal(size=len(x))))
    assert again.lower_bound.value == pytest.approx(1 + bits_in(SMALL), abs=0.005) and not again.warnings


def test_outputs_that_know_only_the_blocks_limits_give_no_rate(rng):
    """A model of pairs could earn half a bit from the outputs' clock, were the inputs independent."""
    x, y = shuffled(rng, (1, 1), 4000, 0, (0, 1)), np.arange(4000) % 2
    result = qsclearn.fit(Record(x, y), model="classical", size=3, starts=4, delay=0, progress=False)
    assert result.subtracted == pytest.approx(0.5, abs=0.001) and result.lower_bound.interval()[0] < 0


def in_a_sphere(rng):
    """All blocks of 8 amplitudes up to some energy are equally likely."""
    blocks = 2 * np.indices([4] * 8).reshape(8, -1).T + 1
    blocks = blocks[(blocks**2).sum(1) <= 104]
    return rng.choice(blocks, USES // 8).ravel(), math.log2(len(blocks)) / 8


def of_two_compositions(rng):
    compositions = [(30, 17, 9, 4), (24, 21, 11, 4)]
    blocks = [shuffled(rng, compositions[each], 60, 0) for each in rng.integers(2, size=USES // 60)]
    return np.ravel(blocks), np.mean([bits_in(each) for each in compositions]) + 1 / 60


def of_a_matcher(rng):
    """It takes 8 bits, and so sends 256 of the 495 orders."""
    blocks = np.unique(shuffled(rng, (8, 4), 120_000, 0).reshape(-1, 12), axis=0)
    return rng.choice(rng.permutation(blocks)[:256], 2000).ravel(), 8 / 12


@pytest.mark.parametrize(
    ("make", "slack"), [(in_a_sphere, 0.6), (of_two_compositions, 0.025), (of_a_matcher, 0.02)]
)
def test_other_shapers_get_at_most_their_entropy(make, slack, rng):
    amplitudes, bits = make(rng)
    law, figure = screened(signed(rng, amplitudes))
    assert law.refusal is None and 1 + bits - slack < figure < 1 + bits + 0.002


BLOCK = np.repeat([1, 3, 5, 7], COMPOSITION)
HIDDEN = {
    "sorted blocks": lambda rng: signed(rng, np.resize(BLOCK, USES)),
    "one order": lambda rng: signed(rng, np.resize(rng.permutation(BLOCK), USES)),
    "a few orders": lambda rng: signed(
        rng, rng.choice(shuffled(rng, COMPOSITION, start=0).reshape(-1, 60), 200).ravel()
    ),
    "signs that last": lambda rng: shuffled(rng, COMPOSITION) * np.cumprod(rng.choice([1, 1, 1, -1], USES)),
    "balanced signs": lambda rng: shuffled(rng, COMPOSITION) * shuffled(rng, (10, 10), values=(-1, 1)),
    "two streams in turn": lambda rng: np.column_stack([pam(rng), pam(rng)]).ravel(),
    "blocks of many lengths": lambda rng: np.concatenate(
        [pam(rng, (4 * k, 3 * k, 2 * k, k), 10 * k, 0) for k in rng.integers(4, 9, 300)]
    ),
}


@pytest.mark.parametrize("make", HIDDEN.values(), ids=HIDDEN)
def test_what_the_blocks_do_not_explain_is_refused(make, rng):
    assert screened(make(rng))[0].refusal is not None


def with_parity(rng, length):
    bits = rng.integers(2, size=(USES // length, length))
    bits[:, -1] = bits[:, :-1].sum(1) % 2
    return bits.ravel()


def of_a_linear_code(rng, length, data):
    bits = rng.integers(2, size=(30_000 // length, data))
    return np.hstack([bits, bits @ rng.integers(2, size=(data, length - data)) % 2]).ravel()


def of_a_long_register(rng):
    bits = rng.integers(2, size=89).tolist()
    while len(bits) < USES:
        bits.append(bits[-38] ^ bits[-89])
    return np.array(bits)


CODED = {
    "a parity bit": lambda rng: with_parity(rng, 37)[5:],
    "a (31, 26) code": lambda rng: of_a_linear_code(rng, 31, 26),
    "a register of 89 bits": of_a_long_register,
    "the signs of shaped blocks": lambda rng: shuffled(rng, COMPOSITION) * (1 - 2 * with_parity(rng, 60)),
}


@pytest.mark.parametrize("make", CODED.values(), ids=CODED)
def test_parity_checks_are_warned_of(make, rng):
    x = np.unique(make(rng), return_inverse=True)[1]
    found = qsclearn.score(FiniteStateChannel.from_law(np.eye(x.max() + 1)), Record(x, x))
    assert "parity checks" in found.warnings[0] and "pass for" not in " ".join(found.notes)


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.99, 0.01), (0.45, 0.32, 0.17, 0.06)])
@pytest.mark.parametrize("planes", [[1], [1, 1j]])
def test_independent_shaped_inputs_keep_their_entropy(shares, planes, rng):
    amplitudes = 2 * rng.choice(len(shares), (USES, len(planes)), p=shares) + 1
    law, figure = screened(signed(rng, amplitudes) @ planes)
    assert (law.refusal, law.shaping, law.departure, law.warnings()) == (None, None, None, [])
    assert figure == pytest.approx(len(planes) * (1 + entropy(np.array(shares))), abs=0.04)
