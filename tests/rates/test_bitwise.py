"""Error rates, LLRs and the bit-wise rate, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import qsclearn
from qsclearn import Record, example
from qsclearn.channels.sources import as_source
from qsclearn.rates.bitwise import receiver
from qsclearn.rates.conditions import InputLaw


def figures(channel, record):
    law = InputLaw(as_source(None, channel.inputs), False, None)
    return receiver(channel, channel.metadata.coding.encode(record), law)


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
