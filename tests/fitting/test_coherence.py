"""A free qubit memory against a measure-and-prepare one."""

import cvxpy as cp
import numpy as np
import pytest

import qsclearn
from qsclearn import InputError, example, simulate


def fit(record, **settings):
    return qsclearn.fit(record, model="quantum", size=2, starts=6, progress=False, **settings)


@pytest.mark.parametrize(
    ("truth", "coherent"),
    [
        (example("quantum-gilbert-elliott", alpha=0.6), True),
        (example("gilbert-elliott", p_bad=0.45), False),
    ],
    ids=["coherent", "classical"],
)
@pytest.mark.slow
def test_only_a_coherent_memory_loses_by_positive_partial_transposes(truth, coherent):
    record = simulate(truth, 50_000, seed=0)
    free, bound = fit(record), fit(record, subject_to="ppt")
    choi = bound.channel.choi().detach().numpy().reshape(2, 2, 2, 2, 2, 2)
    assert np.linalg.eigvalsh(choi.transpose(0, 1, 4, 3, 2, 5).reshape(2, 2, 4, 4)).min() > -1e-9
    gain = qsclearn.score(
        free.likelihood_channel, record, baseline=bound.likelihood_channel
    ).log_likelihood_gain
    assert gain.value == pytest.approx(free.log_likelihood.value - bound.log_likelihood.value)
    assert gain.value > 4 * gain.stderr if coherent else gain.interval()[0] < 0 and abs(gain.value) < 0.002


def test_a_users_constraint_binds_the_fit_and_no_config_runs_without_it(here, capsys):
    from qsclearn.cli import main

    record = simulate(example("binary-symmetric", p=0.3), 3000, seed=0)
    options = {"size": 1, "objective": "likelihood", "out": "run", "progress": False}
    result = qsclearn.fit(record, subject_to=lambda choi: cp.real(choi[0][1]) <= 0.1, **options)
    law = result.channel.choi().detach().real[..., 0, 0]
    assert law[0, 1] == pytest.approx(0.1, abs=1e-3) and law[1, 0] == pytest.approx(0.3, abs=0.03)
    assert main(["fit", "record.csv", "--config", "run/config.yaml"]) == 2
    assert "names a Python function" in capsys.readouterr().err


def test_models_that_saw_different_data_or_read_it_differently_are_not_compared():
    record = simulate(example("gilbert-elliott"), 3000, seed=0)
    first, larger_test, delayed = (
        qsclearn.fit(record, size=1, progress=False, **options).channel
        for options in ({}, {"test": 0.3}, {"delay": 1})
    )
    with pytest.raises(InputError, match="hold out the same part"):
        qsclearn.score(larger_test, record, baseline=first)
    with pytest.raises(InputError, match="read the record differently"):
        qsclearn.score(first, record, baseline=delayed)
