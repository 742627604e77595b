"""The choice of a model: with the training replaced by scores that the test sets, and then for real."""

import numpy as np
import pytest
from fit_support import Steps, fitter_for

import qsclearn
from qsclearn import example, simulate
from qsclearn.fitting import memoryless
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.proposers import sizes, standings

pytestmark = pytest.mark.filterwarnings("ignore")
RECORD = simulate(example("binary-symmetric"), 100_000, seed=0)
LACKING, DOUBTFUL, CLEAN = 5.0, 0.5, -1.0


def short(channel):
    return f"{channel.kind[0]}{channel.size}"


@pytest.fixture
def choose(monkeypatch):
    def chosen_tried_and_searched(
        levels, residuals=DOUBTFUL, pure=(), akaike=None, record=RECORD, noise=1e-3, prefix="", **settings
    ):
        """A model's mean score is its entry in `levels`, or 0. So is Akaike's criterion in `akaike`."""
        fitter, tried, further = fitter_for(record, **settings), [], []

        def fit(family, size, smaller, budget, brief=False):
            tried.append(name := short(channel := fitter.channel(family, size)))
            spread = noise * np.random.default_rng(len(tried)).normal(size=len(fitter.data.parts.validation))
            return Fitted(name, channel, channel, levels.get(name, 0) + spread - spread.mean())

        def significance(channel, _):
            return residuals.get(short(channel), LACKING) if isinstance(residuals, dict) else residuals

        fitter.fit, fitter.search_further = fit, lambda fitted, _: further.append(fitted.name) or fitted
        monkeypatch.setattr(standings.structure, "significance", significance)
        monkeypatch.setattr(standings, "_is_determined", lambda channel: short(channel) in pure)
        fitter.akaike, fitter.prefix = lambda fitted: (akaike or {}).get(fitted.name, 0), prefix
        return sizes.candidates(fitter).chosen().name, " ".join(tried), " ".join(further)

    return chosen_tried_and_searched


@pytest.mark.parametrize(
    ("residuals", "tried"),
    [(CLEAN, "c1 c2 c3 q2"), (DOUBTFUL, "c1 c2 c3 q2 q3"), (LACKING, "c1 c2 c3 q2 q3 q4")],
)
def test_the_residuals_say_how_many_sizes_may_gain_nothing(choose, residuals, tried):
    assert choose({}, residuals)[:2] == ("c1", tried)


def test_one_size_that_gains_nothing_ends_no_family(choose):
    assert choose({"c2": 0.1, "c3": 0.1, "c4": 0.2}, LACKING)[:2] == ("c4", "c1 c2 c3 q2 c4 q3 q4 c8 c16")


def test_clean_residuals_of_a_noisy_model_do_not_rule_out_two_qubits(choose):
    levels = {"c2": 0.1, "c3": 0.11, "c4": 0.12, "q2": 0.11, "q3": 0.11, "q4": 0.15}
    assert choose(levels, CLEAN, pure=["q4"]) == ("q4", "c1 c2 c3 q2 c4 q3 q4", "")


@pytest.mark.parametrize(("pure", "tried"), [("q2", "c1 c2 c3 q2 q3 q4"), ("c4", "c1 c2 c3 q2 c4 c8")])
def test_a_model_that_leaves_nothing_spares_the_other_kind(choose, pure, tried):
    assert choose({"c2": 0.1, "c3": 0.15, "q2": 0.1, pure: 0.3}, CLEAN, [pure])[:2] == (pure, tried)


@pytest.mark.parametrize(
    ("residuals", "pure", "prefix", "qutrit", "spared"),
    [
        ({"q2": CLEAN}, ["q2"], "", 0.3, True),
        ({"q2": CLEAN}, [], "decisions-", 0.3, True),
        ({"q2": 0.2}, [], "decisions-", 0.3, True),
        ({"q2": CLEAN}, [], "", 0.3, False),
        ({"q2": DOUBTFUL}, ["q2"], "decisions-", 0.3, False),
        ({"q2": CLEAN, "c3": DOUBTFUL}, ["q2"], "decisions-", 0.3, False),
        ({"q2": CLEAN, "q3": CLEAN}, [], "decisions-", 0.31, False),
    ],
)
def test_only_an_evident_qubit_spares_the_search_for_two(choose, residuals, pure, prefix, qutrit, spared):
    levels = {"c2": 0.1, "c3": 0.15, "q2": 0.3, "q3": qutrit, "q4": qutrit}
    _, tried, further = choose(levels, residuals, pure, akaike={"c3": 1e-5}, prefix=prefix)
    assert ("q4" not in tried and not further) if spared else "q4" in tried


def test_a_weak_memory_is_searched_further_however_complete_it_looks(choose):
    assert choose({"q2": 0.002, "q3": 0.004, "q4": 0.0055}, CLEAN, ["q2", "q3", "q4"])[2] == "q4"


def test_a_model_far_behind_is_not_searched_further(choose):
    assert choose({"c2": 0.1, "c3": 0.2, "q2": 0.1, "q3": 0.15, "q4": 0.1}, LACKING)[2] == "c3"


@pytest.mark.parametrize(
    ("lead", "noise", "akaike", "chosen"),
    [
        (0.002, 1e-3, -1, "c3"),
        (0.002, 0.3, 0, "c2"),
        (1e-4, 1e-6, 0, "c2"),
        (0.002, 0.3, 1e-4, "c2"),
        (0, 0.3, 3e-4, "c3"),
        (-0.002, 1e-3, 1, "c2"),
    ],
)
def test_validation_decides_beyond_its_noise_and_akaike_within_it(choose, lead, noise, akaike, chosen):
    assert choose({"c2": 0.1, "c3": 0.1 + lead}, noise=noise, akaike={"c3": akaike})[0] == chosen


def test_a_qubit_counts_as_four_states_and_loses_a_tie(choose):
    assert choose({"c2": 0.1, "c3": 0.15, "c4": 0.2, "q2": 0.2})[0] == "c4"
    assert choose({"c2": 0.1, "c3": 0.15, "c4": 0.18, "c8": 0.2, "q2": 0.2}, LACKING)[0] == "q2"


@pytest.mark.parametrize(
    ("lead", "pure", "tries"), [(0.01, [], True), (0.001, [], False), (0.01, ["q4"], False)]
)
def test_the_slowest_size_needs_a_clear_but_incomplete_leader_before_it(choose, lead, pure, tries):
    assert ("q6" in choose({"q2": 0.1, "q3": 0.2, "q4": 0.2 + lead}, CLEAN, pure)[1]) == tries


def test_a_short_record_gets_no_more_parameters_than_it_can_fix(choose):
    rising = {f"{kind}{size}": size / 10 for kind in "cq" for size in range(33)}
    assert choose(rising, record=simulate(example("binary-symmetric"), 700, seed=0))[1] == "c1 c2 c3 q2 c4"


@pytest.mark.parametrize(
    ("settings", "tried"),
    [
        ({"size": 4}, "c4 q4"),
        ({"size": 8}, "c8"),
        ({"model": "quantum"}, "q1 q2 q3"),
        ({"optimizer": "em"}, "c1 c2 c3"),
        ({"subject_to": "unital", "size": 2}, "q2"),
    ],
)
def test_settings_narrow_the_candidates(choose, settings, tried):
    assert choose({}, **settings)[1] == tried


def test_akaikes_criterion_is_the_likelihood_less_one_nat_for_each_parameter():
    fitter = fitter_for(RECORD, objective="likelihood")
    channel = memoryless.counted(fitter)
    found = fitter.akaike(Fitted("c1", channel, channel, fitter.validation.score(channel)))
    nats = np.log(channel.law().detach().numpy()[RECORD.x[:80_000], RECORD.y[:80_000]]).sum()
    assert found == pytest.approx((nats - 2) / np.log(2) / 80_000, abs=1e-9)


@pytest.mark.slow
def test_akaike_finds_weak_bursts_that_validation_misses_and_none_in_noise():
    def sizes_by_akaike(channel):
        records = [simulate(channel, 12_000, seed=seed) for seed in range(4)]
        results = [qsclearn.fit(record, model="classical", progress=False) for record in records]
        return [result.size for result in results], ["(AIC)" in " ".join(result.notes) for result in results]

    bursts = example("gilbert-elliott", p_good=0.02, p_bad=0.12, good_to_bad=0.01, bad_to_good=0.02)
    found, by_akaike = sizes_by_akaike(bursts)
    assert found == [2] * 4 and any(by_akaike)
    assert not any(sizes_by_akaike(example("binary-symmetric"))[1])


@pytest.mark.slow
def test_a_search_that_goes_further_resumes_to_the_same_model(here):
    class Stop(Steps):
        def on_train_batch_end(self, trainer, module, *_):
            if module.name.endswith("search-2"):
                raise KeyboardInterrupt

    record = simulate(example("intersymbol-interference", taps=[1, 0.6, 0.5]), 5000, seed=0)
    options = {"model": "classical", "delay": 0, "progress": False}
    with pytest.raises(KeyboardInterrupt):
        qsclearn.fit(record, out="run", callbacks=Stop(), **options)
    resumed = qsclearn.fit(record, out="run", resume=True, **options)
    assert resumed.lower_bound == qsclearn.fit(record, **options).lower_bound


def test_the_memoryless_model_is_the_table_of_frequencies():
    law = memoryless.counted(fitter_for(RECORD)).law().detach()[..., 0, 0]
    x, y = RECORD.x[:70_000], RECORD.y[:70_000]
    assert law[0, 1] == pytest.approx(y[x == 0].mean(), abs=1e-4)
