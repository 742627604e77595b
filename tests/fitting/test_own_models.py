"""`fit(model=...)`: a user's parameters, their errors, and the verdict of a free model."""

import json

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import qsclearn
from experiments.own_models import Bursts, DrivenQubit, PreparedQubit, values_of
from qsclearn import InputError, Record
from qsclearn.rates.parameters import Parameter


class Flips(qsclearn.ParametricChannel):
    """No memory. The chance of an error is a function of the parameters."""

    def __init__(self, chance, **values):
        super().__init__(inputs=2, outputs=2, size=1)
        self.chance = chance
        for name, value in values.items():
            setattr(self, name, nn.Parameter(torch.tensor(value)))

    def law(self):
        p = self.chance(self)
        return [[1 - p, p], [p, 1 - p]]


def fit(record, model, **settings):
    return qsclearn.fit(record, model=model, progress=False, **{"starts": 1} | settings)


def flipped(p, uses=2000):
    return qsclearn.simulate(qsclearn.example("binary-symmetric", p=p), uses, seed=0)


def assert_near(result, truth):
    for figure, value in zip(result.parameters.values(), values_of(truth), strict=True):
        assert abs(figure.value - value) < 3.5 * figure.stderr < 0.5


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e7])
def test_a_frequency_has_the_binomial_error_in_any_unit(unit):
    record = flipped(0.1)
    share = np.mean(record.x != record.y)
    figure = fit(record, Flips(lambda own: own.p / unit, p=0.3 * unit)).parameters["p"]
    assert figure.value == pytest.approx(share * unit, rel=1e-3)
    assert figure.stderr == pytest.approx(np.sqrt(share * (1 - share) / len(record.x)) * unit, rel=0.01)


def test_the_bootstrap_of_a_parameter_has_the_training_parts_binomial_error():
    result = fit(flipped(0.1), Flips(lambda own: own.p / 1e7, p=3e6))
    figure = qsclearn.bootstrap(result, lambda own: own.p / 1e7, refits=30)
    assert figure.stderr == pytest.approx(np.sqrt(0.1 * 0.9 / result.n_train), rel=0.4)


def test_counts_are_as_good_as_their_shots():
    record = Record([[0], [0], [1], [1]], [[0], [1], [0], [1]], counts=[4500, 500, 700, 4300])
    figure = fit(record, Flips(lambda own: own.p, p=0.3)).parameters["p"]
    assert (figure.value, figure.stderr) == pytest.approx((0.12, np.sqrt(0.12 * 0.88 / 10_000)), rel=0.01)


@pytest.mark.parametrize("chance", [lambda own: own.a + own.b, lambda own: own.a * own.b])
def test_a_redundant_parameter_is_named_and_has_no_error(chance):
    result = fit(flipped(0.1), Flips(chance, a=0.2, b=0.25))
    assert [figure.stderr for figure in result.parameters.values()] == [np.inf] * 2
    assert sum("a and b apart, so one is redundant" in text for text in result.warnings) == 1
    assert result.to_dict()["parameters"]["a"]["stderr"] is None


def test_an_unused_parameter_leaves_the_others_their_errors():
    result = fit(flipped(0.1), Flips(lambda own: own.p, p=0.2, spare=1.0))
    assert [list(direction) for direction in result.parametric.unfixed] == [["spare"]]
    assert result.parameters["p"].stderr == pytest.approx(0.0067, rel=0.1)


def test_one_event_in_the_test_part_alone_is_counted():
    record = flipped(0)
    y = record.y.copy()
    y[-5] = 1 - y[-5]
    figure = fit(Record(record.x, y), Flips(lambda own: own.p, p=0.2)).parameters["p"]
    assert figure.is_rough and figure.value == pytest.approx(1 / 2000, rel=0.05)


def test_a_value_on_the_edge_is_rough():
    result = fit(flipped(0), Flips(lambda own: own.p, p=0.2))
    assert result.parameters["p"].is_rough and result.parameters["p"].value == pytest.approx(0, abs=1e-4)
    assert "+/-" not in str(result.parameters["p"])


def test_perturbed_starts_leave_a_poor_optimum():
    def chance(own):  # two minima: 0.25 near -1, and 0.1 at 1
        return 0.1 + 0.3 * torch.tanh((own.a**2 - 1) ** 2) + 0.15 * torch.sigmoid(-20 * own.a)

    record = flipped(0.1)
    assert fit(record, Flips(chance, a=-0.7)).parameters["a"].value < 0
    assert fit(record, Flips(chance, a=-0.7), starts="auto").parameters["a"].value > 0


def forward_nats(values, errors):
    """Gilbert and Elliott's log-likelihood, by a plain recursion."""
    enter, leave, good, bad = values
    first, second, total = 0.5, 0.5, 0.0
    for is_wrong in errors:
        first *= good if is_wrong else 1 - good
        second *= bad if is_wrong else 1 - bad
        chance = first + second
        first = (first * (1 - enter) + second * leave) / chance
        second, total = 1 - first, total + np.log(chance)
    return total


class Interrupt(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        if module.name.endswith("start-1") and trainer.current_epoch == 1:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    record, start = qsclearn.simulate(Bursts(), 5000, seed=0), Bursts(0.05, 0.2, 0.05, 0.3)
    return record, start, fit(record, start, out=tmp_path_factory.mktemp("run"))


def test_values_errors_and_correlations_are_those_of_a_plain_recursion(bursts):
    record, _, result = bursts
    errors, found = (record.x != record.y).tolist(), np.array([*map(float, result.parameters.values())])
    stderrs = np.array([figure.stderr for figure in result.parameters.values()])

    def loss(move):  # in errors from the values that were found
        return -forward_nats(found + move * stderrs, errors)

    assert np.abs(minimize(loss, np.zeros(4), tol=1e-3).x).max() < 0.05
    steps = 0.02 * np.eye(4)
    hessian = [[loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(
        np.linalg.inv(np.array(hessian) / 0.04**2), result.parametric.correlations, atol=0.03
    )
    assert list(result.parameters) == ["enter", "leave", "errors[0]", "errors[1]"]
    assert result.parametric.is_enough and result.warnings == ()


def test_the_given_model_is_untouched_and_the_results_is_of_its_class(bursts):
    _, start, result = bursts
    assert values_of(start) == values_of(Bursts(0.05, 0.2, 0.05, 0.3))
    assert type(result.likelihood_channel) is Bursts


def test_the_folder_loads_without_the_class(bursts):
    record, _, result = bursts
    expected = result.channel.log_likelihood(record).item()
    module = qsclearn.ChannelModule.load_from_checkpoint(result.out / "checkpoints" / "model.ckpt")
    for channel in qsclearn.load(result.out / "model.npz"), module.channel:
        assert type(channel) is qsclearn.FiniteStateChannel
        assert channel.log_likelihood(record).item() == pytest.approx(expected, abs=1e-7)
    assert qsclearn.load_run(result.out).parameters == result.parameters
    assert json.loads((result.out / "result.json").read_text())["parameters"]["enter"]["stderr"] > 0
    assert str(result.parameters["enter"]).replace("+/-", "±") in (result.out / "report.html").read_text()


def test_an_interrupted_fit_resumes_to_the_same_values(bursts, tmp_path):
    record, start, result = bursts
    with pytest.raises(KeyboardInterrupt):
        fit(record, start, out=tmp_path, callbacks=Interrupt())
    with pytest.raises(InputError, match="start"):
        fit(record, Bursts(), out=tmp_path, resume=True)
    assert fit(record, start, out=tmp_path, resume=True).parameters == result.parameters


def test_the_test_part_moves_the_parameters_but_not_the_model_of_the_bound():
    record = flipped(0.1)
    other = Record(record.x, np.concatenate([record.y[:1600], record.x[1600:]]))
    first, second = (fit(each, Flips(lambda own: own.p, p=0.3)) for each in (record, other))
    assert first.channel.p == second.channel.p
    assert first.parameters["p"].value > second.parameters["p"].value + 0.01


def test_missing_physics_is_a_misfit():
    record = qsclearn.simulate(qsclearn.FiniteStateChannel.from_law([[1, 0], [0.3, 0.7]]), 2000, seed=0)
    result = fit(record, Flips(lambda own: own.p, p=0.3))
    # The Z channel's H(Y | X) is h(0.3) / 2, and the best symmetric model's cross-entropy is h(0.15).
    gain = result.parametric.free_gain
    assert gain.value == pytest.approx(0.6098 - 0.4406, abs=3 * gain.stderr)
    assert any("Flips is a misfit" in text for text in result.warnings)


def test_outputs_that_ignore_the_inputs_get_no_bound_above_zero(rng):
    result = fit(Record(*rng.integers(2, size=(2, 2000))), Flips(lambda own: own.p, p=0.1))
    assert result.lower_bound.interval()[0] < 0


def test_shots_fix_the_initial_state():
    record = qsclearn.simulate(PreparedQubit(), 6, shots=1000, seed=0)
    assert_near(fit(record, PreparedQubit(0.7, 0.3, 0.2, 0.3)), PreparedQubit())


def test_parameters_behind_a_readout(rng):
    record = qsclearn.simulate(qsclearn.FiniteStateChannel.from_law([[0.9, 0.1], [0.1, 0.9]]), 3000, seed=0)
    samples = np.array([1.0, -1.0])[record.y] + 0.4 * rng.normal(size=3000)
    result = fit(Record(record.x, samples), Flips(lambda own: own.p, p=0.3))
    assert_near(result, Flips(None, p=0.1))  # hard decisions would add the noise's own 0.006


def test_other_labels_are_taken_in_order_and_said():
    record = flipped(0.1)
    result = fit(Record(record.x, 2 * record.y.astype(int) - 1), Flips(lambda own: own.p, p=0.3))
    assert any("outputs 0, 1, ... are the record's -1, 1" in note for note in result.notes)
    assert_near(result, Flips(None, p=0.1))


REFUSALS = {
    "must be an instance": (DrivenQubit, {}),
    "pass it as start": (qsclearn.example("ising"), {}),
    "nothing to fit": (Flips(lambda own: torch.tensor(0.1)), {}),
    "by p is wrong or missing": (Flips(lambda own: torch.tensor(own.p.item()), p=0.3), {}),
    "below zero by 0.5": (Flips(lambda own: own.p, p=1.5), {}),
    "rank doesn't apply": (DrivenQubit(), {"rank": 1}),
    "leave start out": (DrivenQubit(), {"start": qsclearn.example("ising")}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_their_cause(message):
    model, settings = REFUSALS[message]
    with pytest.raises(InputError, match=message):
        fit(flipped(0.1), model, **settings)


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Parameter(0.90612, 0.0104), "0.906 +/- 0.010"),
        (Parameter(8.934e6, 1.05e5), "8.93e+06 +/- 0.10e+06"),
        (Parameter(2.5e-9, 3e-11), "2.500e-09 +/- 0.030e-09"),
        (Parameter(-1e-7, 3e-4, is_rough=True), "0.0000"),
    ],
)
def test_a_value_has_the_digits_of_its_error(figure, text):
    assert str(figure) == text
