"""Error rates, LLRs and the bit-wise rate, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import qsclearn
from qsclearn import Record, example
from qsclearn.channels.sources import as_source
from qsclearn.rates.bitwise import receiver
from qsclearn.rates.conditions import InputLaw


def figures(channel, record, validation=None, frequencies=None):
    law = InputLaw(as_source(frequencies, channel.inputs), False, None)
    encode = channel.metadata.coding.encode
    earlier = None if validation is None else encode(validation)
    return receiver(channel, encode(record), law, validation=earlier)


def test_binary_llrs_are_the_textbooks():
    y = np.linspace(-2, 2, 41)
    decoded = qsclearn.decode(example("gaussian-interference", taps=[1], noise=0.7), Record(None, y))
    np.testing.assert_allclose(decoded.llrs[:, 0], -2 * y / 0.7**2, atol=1e-9)
    swapped = qsclearn.decode(
        example("gaussian-interference", taps=[1], noise=0.7), Record(None, y), bit_labels=["1", "0"]
    )
    np.testing.assert_allclose(swapped.llrs, -decoded.llrs)


def test_16_qam_has_twice_the_figures_of_gray_labelled_pam4():
    channel = example("gaussian-interference", taps=[1], constellation="qam16", snr_db=6)
    found = figures(channel, qsclearn.simulate(channel, 200_000, seed=0))
    levels, sigma = np.array([-3, -1, 1, 3]) / np.sqrt(10), np.sqrt(10**-0.6 / 2)
    bits, y = np.array([[0, 0], [0, 1], [1, 1], [1, 0]]), np.linspace(-4, 4, 8001)
    joint = stats.norm.pdf(y[:, None], levels, sigma) / 4 * (y[1] - y[0])
    ones, all_ = joint @ bits, joint.sum(1, keepdims=True)
    gmi = 2 * (
        2
        - (all_ * (special.entr(ones / all_) + special.entr(1 - (ones / all_).clip(0, 1)))).sum() / np.log(2)
    )
    assert found.gmi.value == pytest.approx(gmi, abs=3.5 * found.gmi.stderr)
    assert found.ngmi == pytest.approx(found.gmi.value / 4)
    assert found.bit_error_rate == pytest.approx(np.minimum(ones, all_ - ones).sum() / 2, abs=0.002)
    assert found.symbol_error_rate == pytest.approx(
        1 - (1 - 1.5 * stats.norm.sf(levels[2] / sigma)) ** 2, abs=0.004
    )


def test_inputs_without_bit_labels_get_a_symbol_error_rate_alone():
    channel = example("gaussian-interference", taps=[1], constellation=[-1, 0, 1], snr_db=10)
    found = figures(channel, qsclearn.simulate(channel, 2000, seed=0))
    assert found.symbol_error_rate > 0.01 and found.gmi is found.bit_error_rate is None


def test_a_free_carrier_phase_gives_no_error_rates_and_says_why():
    channel = example("phase-noise", constellation="psk4", snr_db=15, step=0.1)
    record = qsclearn.simulate(channel, 300, seed=0)
    decoded = qsclearn.decode(channel, record)
    assert (
        figures(channel, record).symbol_error_rate is None
        and "looks the same when turned" in decoded.warnings[0]
    )
    np.testing.assert_allclose(decoded.posteriors, 0.25, atol=1e-6)


def test_pilots_give_the_figures_of_a_known_phase_less_their_own_uses():
    """At so small a step the phase is as good as known, and the bits of 4-QAM are two binary channels."""
    channel = example("phase-noise", snr_db=5, step=0.002)
    records = (qsclearn.simulate(channel, 10_000, seed=seed) for seed in range(2))
    found, snr = figures(channel, *records), 10**0.5
    nodes, weights = special.roots_hermitenorm(80)
    bit = 1 - weights @ np.logaddexp(0, -2 * snr - 2 * np.sqrt(snr) * nodes) / weights.sum() / np.log(2)
    assert found.pilot_spacing == 256
    assert found.gmi.value == pytest.approx(2 * bit * 255 / 256, abs=3.5 * found.gmi.stderr)
    assert found.gmi.value == pytest.approx(2 * found.ngmi * 255 / 256, abs=1e-3)
    assert found.bit_error_rate == pytest.approx(stats.norm.sf(np.sqrt(snr)), abs=0.005)


def test_slips_call_for_denser_pilots_and_those_tell_nothing_of_other_inputs(rng):
    channel = example("phase-noise", snr_db=5, step=0.2)
    record, validation = (qsclearn.simulate(channel, 4000, seed=seed) for seed in range(2))
    found = figures(channel, record, validation)
    assert found.pilot_spacing < 64 and 1 < found.gmi.value < qsclearn.rate(channel, length=20_000).rate.value
    unrelated = figures(channel, Record(rng.permutation(record.x), record.y), validation)
    assert unrelated.gmi.value < 0 and unrelated.bit_error_rate == pytest.approx(0.5, abs=0.03)


def test_an_uneven_law_resolves_the_turn_without_pilots():
    channel, law = example("phase-noise", snr_db=12, step=0.02), [0.55, 0.15, 0.15, 0.15]
    found = figures(channel, qsclearn.simulate(channel, 2000, input_law=law, seed=0), frequencies=law)
    assert found.pilot_spacing is None and found.symbol_error_rate < 0.002
