"""Many inputs that are uniform, or nearly so."""

import numpy as np
import pytest

from experiments.timing import dense
from qsclearn import Record
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings


def judged(x):
    """The inputs' law, and the figure of a noiseless channel, whose true rate is their entropy."""
    prepared = prepare(Record(x * (1 + 1j), x + 0.5), Settings())
    law, test = prepared.law, prepared.split.parts(prepared.whole).test
    return law, -law.source.log_terms(test).mean() - law.excess(test)


def test_uniform_inputs_cost_next_to_nothing():
    law, figure = judged(np.random.default_rng(0).integers(256, size=30_000))
    assert 8 - 0.004 < figure < 8 and "uniform law" in law.notes()[0]


@pytest.mark.parametrize(("tilt", "is_uniform"), [(0.06, True), (0.5, False)])
def test_a_departure_from_uniform_is_paid_for(tilt, is_uniform):
    chances = (1 + np.resize([tilt, -tilt], 256)) / 256
    law, figure = judged(np.random.default_rng(0).choice(256, 15_000, p=chances))
    assert (law.uneven is not None) == is_uniform and figure < -chances @ np.log2(chances)


def test_a_departure_in_the_test_part_alone_is_paid_for():
    rng, chances = np.random.default_rng(0), (1 + np.resize([0.3, -0.3], 256)) / 256
    law, figure = judged(np.r_[rng.integers(256, size=16_000), rng.choice(256, 4000, p=chances)])
    assert law.uneven is not None and figure < -chances @ np.log2(chances)


def test_a_constellation_may_have_1024_points():
    x = np.random.default_rng(0).permutation(4100)
    assert judged(x % 1024)[0].source.inputs == 1024
    assert judged(x % 1025)[0].source.inputs <= 16  # the levels of a continuous input


@pytest.mark.slow
def test_1024_qam_reaches_its_rate():
    found = dense("qam1024", 30)
    assert found["bound"] == pytest.approx(found["exact"], abs=0.01)
