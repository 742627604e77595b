"""Links whose noise or gain switches, against a forward recursion under the true channel in plain NumPy."""

import json

import numpy as np
import pytest
import torch
from fit_support import link_fitters
from report_support import axis

import qsclearn
from experiments.bursts import NAMED, Link, State, prbs15
from qsclearn import Record, plots
from qsclearn.engine.trellis import Hidden
from qsclearn.fitting import links
from qsclearn.rates.allowances import for_long_stays
from qsclearn.rates.estimates import Estimate
from qsclearn.training.validation import Validation

USES = 10_000
BURSTS = NAMED["PAM4, three taps, bursts"]


def fitted(x, y, size=None):
    """The best trellis, and its bound on the test part."""
    fitter = link_fitters(Record(x, y))(0)
    found = links.fit_links(fitter, size)
    best = found[fitter.validation.first_within_noise([each.score for each in found])]
    test = Validation(fitter.data.parts.test, "lower-bound", fitter.data.law.source)
    return best, test.mean(test.score(best.tuned.as_saved()))


def exact(link, x, y):
    return link.rate(x[-len(x) // 5 :], y[-len(y) // 5 :])


@pytest.mark.parametrize(
    "link",
    [
        Link("pam4", (1, 0.5), 16, (State(0.02, 4, 25),)),
        Link("on-off", (1, 0.3), 14, (State(0.2, 20, gain=0.15),)),
        Link("qam4", (1, 0.3j), 10, (State(0.3, 20, 3, 0.7 * np.exp(0.6j)),)),
    ],
    ids=["rare bursts", "a gain about zero", "a gain that turns"],
)
def test_the_states_and_the_rate_are_recovered(link, rng):
    x, y = link.draw(rng, USES)
    best, bound = fitted(x, y)
    assert bound.value == pytest.approx(exact(link, x, y), abs=0.015)
    usual, other = best.likelihood.hidden_states().states
    (truth,), noises = link.states, link.chain()[3]
    assert [usual.noise, other.noise] == pytest.approx(noises, rel=0.15)
    assert other.gain * np.exp(1j * other.turn) == pytest.approx(truth.gain, abs=0.03)
    assert [other.share, other.dwell] == pytest.approx([truth.share, truth.dwell], rel=0.4)


def test_a_mirror_image_turns_the_other_way(rng):
    x, y = Link("qam4", (1, 0.3j), 12, (State(0.3, 20, gain=0.8 * np.exp(0.6j)),)).draw(rng, 4000)
    other = fitted(x, y.conj(), 4)[0].likelihood.hidden_states().states[1]
    assert other.turn == pytest.approx(-0.6, abs=0.05)


def test_bursts_are_found_beside_columns_without_noise(rng):
    x, y = BURSTS.draw(rng, USES)
    assert fitted(x, np.c_[y, np.ones(USES), 2 * y], 16)[1].value > exact(BURSTS, x, y) - 0.03


def test_a_steady_link_gets_no_states(rng):
    best, _ = fitted(*BURSTS._replace(states=()).draw(rng, USES))
    assert best.tuned.hidden_states() is best.likelihood.hidden_states() is None


def test_bursts_in_the_validation_part_alone_do_not_move_the_delay(rng):
    x, y = BURSTS._replace(states=()).draw(rng, USES)
    y[7200:7600] += rng.normal(size=400)
    assert links.choose_delay(link_fitters(Record(x, y)), -1) == 0


@pytest.mark.parametrize("inputs", ["random", "prbs15"])
def test_bursts_that_ignore_the_inputs_give_no_rate(inputs, rng):
    x = prbs15(rng, USES) if inputs == "prbs15" else rng.integers(2, size=USES)
    best, bound = fitted(x, Link("pam2", (1,), -20, (State(0.2, 30, 15),)).draw(rng, USES)[1])
    assert best.likelihood.hidden_states() is not None and abs(bound.value) < 0.003


def test_a_state_that_swaps_two_blobs_is_left_to_the_readout(rng):
    x, y = Link("pam2", (1,), 8, (State(0.2, 30, gain=-1),)).draw(rng, 4000)
    found = [links.fit_links(link_fitters(Record(x, y), model=kind)(0), 1)[0] for kind in ("auto", "trellis")]
    assert [each.likelihood.shape.states for each in found] == [1, 2]


@pytest.mark.slow
def test_a_default_fit_describes_saves_and_resumes_the_states(rng, tmp_path):
    x, y = BURSTS.draw(rng, 30_000)
    result = qsclearn.fit(Record(x, y), out=tmp_path, progress=False)
    assert result.lower_bound.value == pytest.approx(exact(BURSTS, x, y), abs=0.005)
    assert not result.warnings and "State 1" in str(result)
    assert "Hidden states along the record" in (tmp_path / "report.html").read_text()
    assert [layer.get_label() for layer in plots.trajectory(result, axis()).patches] == ["state 0", "state 1"]
    assert len(json.loads((tmp_path / "result.json").read_text())["hidden_states"]["states"]) == 2
    assert qsclearn.load_run(tmp_path).hidden_states == result.hidden_states
    again = qsclearn.fit(Record(x, y), out=tmp_path, resume=True, progress=False)
    assert again.lower_bound == result.lower_bound
    drawn = qsclearn.simulate(qsclearn.load(tmp_path / "likelihood.npz"), 10_000, seed=0)
    scored = qsclearn.score(qsclearn.load(tmp_path / "model.npz"), drawn).lower_bound
    assert scored.value == pytest.approx(BURSTS.rate(drawn.x, drawn.y), abs=0.005)


@pytest.mark.slow
def test_bursts_under_a_wandering_carrier(rng):
    link = Link("qam16", (1,), 18, (State(0.15, 50, 13),))
    x, y = link.draw(rng, 30_000)
    result = qsclearn.fit(Record(x, y * np.exp(1j * rng.normal(0.02, 0.02, len(y)).cumsum())), progress=False)
    assert result.lower_bound.value == pytest.approx(exact(link, x, y), abs=0.02)
    assert result.channel.has_carrier and len(result.hidden_states.states) == 2
    assert result.lower_bound.value - 0.1 < result.gmi.value < result.lower_bound.value
    assert f"1 pilot in {result.pilot_spacing}" in str(result)


def test_long_stays_widen_the_error_to_that_of_the_chain(rng):
    """Two states at levels 1 apart give a mean of n uses the variance 2 p (1 - p) tau / n."""
    moves = [[1 - 1 / 3000, 1 / 3000], [1 / 1000, 1 - 1 / 1000]]
    states = Hidden(
        *(torch.tensor(part, dtype=torch.float64) for part in ([[1], [1]], [0, 3], [0.75, 0.25], moves))
    )
    link = qsclearn.example("dicode")
    channel = type(link).from_values(link.values()._replace(states=states), link.standardiser)
    drawn = channel.distribution().sample(rng.integers(2, size=100_000), np.array([100_000]), rng)
    found = for_long_stays(Estimate(0, 0), 20_000, channel, drawn, channel.state_chances(drawn)[:, 1])
    assert found.stderr == pytest.approx(np.sqrt(2 * 0.75 * 0.25 * 750 / 20_000), rel=0.05)


@pytest.mark.parametrize("drops", [False, True])
def test_a_few_codes_get_states_only_if_the_gain_drops(rng, drops):
    link = NAMED["PAM4, a gain that drops"]
    x, y = link._replace(states=link.states * drops).draw(rng, 6000)
    record = qsclearn.Record(x, np.digitize(y, [-1, -0.5, 0, 0.5, 1]))
    assert (qsclearn.fit(record, model="trellis", progress=False).hidden_states is not None) == drops
