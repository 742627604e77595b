"""`least_states` and `least_dimension` of whole fits, and when there are none."""

import numpy as np
import pytest
from record_support import prbs
from report_support import axis, points

import qsclearn
from experiments.memory import counts, quantum
from qsclearn import Record, example, simulate
from qsclearn.fitting import sizing
from qsclearn.report import rank

QUBIT = quantum(np.random.default_rng(0), 2)
USES = 6000
RNG = np.random.default_rng(1)
BITS, DRAWS = RNG.integers(2, size=USES), RNG.random(USES)
ERRORS = DRAWS < 0.1


def fit(record, **settings):
    return qsclearn.fit(
        record, **{"model": "classical", "size": 1, "delay": 0, "progress": False, **settings}
    )


def test_a_model_with_no_memory_still_shows_a_qubit():
    result = fit(simulate(QUBIT, 50_000, seed=0))
    keys = result.to_dict()
    assert (keys["least_states"], keys["least_dimension"]) == (4, 2)
    assert "rules out one classical bit" in str(result) and not result.memory_size.warnings

    _, introduction, [panel] = rank.section(result)
    drawn = points(panel.draw(ax=axis()), "proved")
    proved = [each["value"] for each in keys["memory_size"]["correlations"][:3]]
    assert "proves rank 4" in introduction
    np.testing.assert_allclose(drawn, np.column_stack([[2, 3, 4], proved]))


def noisy(x):
    return Record(x, x ^ ERRORS)


# Both have a memory. In the first, each output also tells of the next input.
EARLY = Record(BITS, np.roll(BITS, -1) + 2 * np.roll(BITS, 1))
DRIFTING = Record(BITS, np.roll(BITS, 1) * BITS ^ (np.repeat([0.3, 0.02], [4200, 1800]) > DRAWS))


@pytest.mark.parametrize(
    ("record", "delay", "cause"),
    [
        (noisy(np.cumsum(np.roll(DRAWS, 999) < 0.3) % 2), 0, "memory of their source"),
        (noisy(prbs(15, USES)), 0, "PRBS"),
        (Record(BITS, np.roll(BITS, -1) ^ ERRORS), None, "later input"),
        (EARLY, 0, "precursor"),
        (DRIFTING, 0, "drifts"),
        (noisy(BITS)[:10], 0, "enough fresh uses"),
        (simulate(QUBIT, 1, shots=1000, seed=0), 0, "too short"),
    ],
    ids=["Markov", "PRBS", "feedback", "precursor", "drift", "tiny", "single uses"],
)
def test_where_a_condition_fails_there_is_a_reason_and_no_figure(record, delay, cause):
    result = fit(record, delay=delay)
    assert result.least_states is result.least_dimension is rank.section(result) is None
    assert cause in result.to_dict()["memory_size"]["refusal"] and "There is no figure" in str(result)


@pytest.mark.parametrize(
    ("record", "settings", "least", "most"),
    [
        (Record(None, np.cumsum(ERRORS) % 2), {}, 2, 2),
        (Record(BITS, np.ma.masked_array(BITS, DRAWS < 0.3)), {}, 1, 1),
        (Record(BITS, 0 * BITS), {}, 1, 1),
        (noisy(RNG.integers(40, size=USES)), {}, 1, 1),
        (counts(QUBIT, np.random.default_rng(0)), {}, 2, 4),
        (simulate(example("trapdoor"), USES, seed=0), {"scoring": "rolling"}, 2, 2),
        (simulate(example("dicode"), USES, seed=0), {"model": "trellis", "size": 2}, 2, 2),
    ],
    ids=["no inputs", "erasures", "constant", "large alphabet", "counts", "rolling", "analogue"],
)
def test_every_kind_of_record_has_a_figure(record, settings, least, most):
    assert least <= fit(record, **settings).least_states <= most


def test_a_failure_of_the_test_does_not_lose_the_fit(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(sizing, "evidence_of", fail)
    result = fit(noisy(BITS))
    assert result.lower_bound.value > 0.4 and "no convergence" in result.memory_size.refusal
