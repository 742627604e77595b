"""`qsclearn check`, with the CPU's torch path as the device."""

import json

import pytest
import torch

from qsclearn.checking import cases
from qsclearn.cli import main
from qsclearn.engine import likelihood
from qsclearn.engine.readout.scan import Scan as ReadoutScan
from qsclearn.engine.trellis.scan import Scan as TrellisScan
from qsclearn.training import accelerator, lbfgs, probe


@pytest.fixture
def brief(monkeypatch):
    """The small models on short records, no fits, no GPU, and no clock."""
    monkeypatch.setattr(cases, "SMALL", tuple(case._replace(uses=100) for case in cases.SMALL))
    monkeypatch.setattr(cases, "LARGE", ())
    monkeypatch.setattr(cases, "FITS", ())
    monkeypatch.setattr(accelerator, "cuda_devices", lambda: 0)
    monkeypatch.setattr(probe, "seconds_of", lambda work: 0.125)


def checked(capsys):
    """The exit status, the JSON object, and the first word of each case that failed."""
    status = main(["check", "--accelerator", "cpu", "--json"])
    found = json.loads(capsys.readouterr().out)
    failed = [row["name"].split(",")[0] for row in found["models"] + found["fits"] if not row["passed"]]
    return status, found, failed


def test_without_cuda_the_torch_path_is_checked_and_agrees(brief, capsys):
    assert main(["check"]) == 0
    text = capsys.readouterr().out
    assert "the CPU's torch path" in text and f"torch {torch.__version__}" in text
    assert text.count("125.0      125.0  ok") == 8 and "All 8 cases agree." in text


def test_a_missing_device_is_refused(brief, capsys):
    assert main(["check", "--accelerator", "cuda"]) == 2
    assert "torch finds 0" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [1.001, float("nan")])
def test_a_wrong_gradient_of_the_scan_fails_the_models_that_use_it(brief, monkeypatch, capsys, factor):
    scan = likelihood.scan

    def wrong(*arguments):
        value, *gradients = scan(*arguments)
        return [value, *(factor * gradient for gradient in gradients)]

    monkeypatch.setattr(likelihood, "scan", wrong)
    status, found, failed = checked(capsys)
    assert (status, found["passed"], failed) == (1, False, ["classical", "quantum", "quantum"])
    differences = found["models"][0]["differences"]
    assert differences["value"] < 1e-12
    assert differences["gradient"] == (pytest.approx(0.001) if factor > 1 else None)


@pytest.mark.parametrize(
    ("scan", "users"),
    [(ReadoutScan, ["readout"]), (TrellisScan, ["trellis", "trellis", "metric", "carrier phase"])],
)
def test_an_error_on_the_device_is_shown_and_the_other_cases_still_run(
    brief, monkeypatch, capsys, scan, users
):
    def broken(*arguments):
        raise RuntimeError("no kernel image\nand some advice")

    monkeypatch.setattr(scan, "__init__", broken)
    status, _, failed = checked(capsys)
    assert (status, failed) == (1, users)
    assert main(["check"]) == 1
    text = capsys.readouterr().out
    assert "RuntimeError: no kernel image\n" in text and f"{len(users)} of 8 cases FAILED" in text


@pytest.mark.slow
def test_a_fit_whose_optimiser_is_stuck_on_the_device_fails(brief, monkeypatch, capsys):
    fit = cases.Fit("classical", "gilbert-elliott", {"model": "classical", "size": 2, "starts": 1}, uses=1000)
    monkeypatch.setattr(cases, "SMALL", ())
    monkeypatch.setattr(cases, "FITS", (fit,))
    assert checked(capsys)[0] == 0
    advance = lbfgs._advance_in_torch

    def rejecting(state, evaluate, slot):
        def worse(point):
            loss, gradient = evaluate(point)
            return loss + 100, gradient

        advance(state, worse, slot)

    monkeypatch.setattr(lbfgs, "_advance_in_torch", rejecting)
    status, found, _ = checked(capsys)
    assert status == 1 and found["fits"][0]["differences"]["bound"] > 0.005


@pytest.mark.slow
def test_the_whole_check_passes(capsys):
    status, found, failed = checked(capsys)
    assert (status, failed, len(found["fits"])) == (0, [], 6)
