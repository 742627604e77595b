"""Fits of gate strings, against a simulator that shares no code with them."""

import json

import lightning.pytorch as pl
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qsclearn
from experiments import gate_sets
from qsclearn import InputError, Record
from qsclearn.cli import main
from qsclearn.gates.gateset import random_start
from qsclearn.gates.likelihood import Prediction
from qsclearn.gates.reading import read_circuits
from qsclearn.gates.scoring import Quadratic


def simulated(folder, kind="qubit", longest=16, **options):
    rng = np.random.default_rng(0)
    truth = gate_sets.device(kind, rng, **options)
    return gate_sets.write(folder / "gst.txt", truth, longest, 200, rng), truth


def fit(path, **settings):
    return qsclearn.fit(path, progress=False, **settings)


def chance(channel, gates, outcome):
    """By the ordinary engine, on the expanded string."""
    record = Record([*gates, "measure"], ["silent"] * len(gates) + [outcome])
    return 2 ** (channel.log_likelihood(record).item() * len(record))


@pytest.fixture
def nested(tmp_path):
    lines = "## Columns = a count, b count, c count", "{} 5 1 2", "Gy((GxGy)^3Gx)^5Gx^2 3 4 0", "GyGx 1 2 9"
    (tmp_path / "nested.txt").write_text("\n".join(lines))
    return read_circuits(tmp_path / "nested.txt")


def test_probabilities_are_those_of_the_saved_model_on_expanded_strings(nested, rng):
    gateset = random_start(2, 3, 3, rng)
    channel = gateset.channel(nested.gates, nested.outcomes)
    strings = [], ["Gy", *(["Gx", "Gy"] * 3 + ["Gx"]) * 5, "Gx", "Gx"], ["Gy", "Gx"]
    expected = [[chance(channel, gates, outcome) for outcome in "abc"] for gates in strings]
    assert np.allclose(Prediction(gateset.matrices(), nested).probabilities, expected, atol=1e-12)


def test_the_gradient_is_that_of_finite_differences(nested, rng):
    gateset = random_start(2, 3, 2, rng)
    gradient = Quadratic(gateset, Prediction(gateset.matrices(), nested)).gradient
    for step in 1e-6 * rng.normal(size=(5, len(gradient))):
        up, down = (Prediction(gateset.moved(s).matrices(), nested).deviances().sum() for s in (step, -step))
        assert (up - down) / 4 == pytest.approx(gradient @ step, rel=1e-5)


def test_a_qubit_is_recovered_from_strings_of_8000_gates_and_no_leak_is_claimed(tmp_path):
    path, truth = simulated(tmp_path, longest=8192)
    result = fit(path)
    assert [tried.size for tried in result.candidates] == [2, 3] and result.size == 2
    assert result.warnings == () and result.lower_bound is None and "leak" not in " ".join(result.notes)
    unseen = truth.chances("y", "xyy", 1000, "x")[1]  # this germ is not in the file
    gates = ["Gy", *["Gx", "Gy", "Gy"] * 1000, "Gx"]
    assert chance(result.channel, gates, "1") == pytest.approx(unseen, abs=0.02)
    for name, matrix in truth.gates.items():
        values = np.linalg.eigvals(matrix)
        expected = np.degrees(np.angle(values).max()), (4 - np.abs(values).sum()) / 3
        assert result.rotations[f"G{name}"] == pytest.approx(expected, rel=0.05)


def test_a_planted_leak_is_found_and_is_a_misfit_for_a_qubit(tmp_path):
    path, _ = simulated(tmp_path, "leak", 128, strength=0.005, noise=0.001)
    result = fit(path)
    assert result.size == 3 and "leakage" in result.notes[0] and result.warnings == ()
    (warning,) = fit(path, size=2).warnings
    assert "misfit" in warning and "128 to 134 gates" in warning


@pytest.mark.slow
def test_a_coupled_neighbour_is_found(tmp_path):
    result = fit(simulated(tmp_path, "neighbour", 64, strength=0.03)[0])
    assert result.size == 4 and "memory beyond the qubit" in result.notes[0]


@pytest.mark.slow
def test_drift_between_circuits_is_a_misfit_and_no_leak(tmp_path, rng):
    path, _ = simulated(tmp_path)
    header, *rows = (line.split() for line in path.read_text().splitlines())
    lines = [" ".join(header)]
    for string, zeros, ones in rows:
        flipped = rng.binomial(int(zeros), rng.uniform(0, 0.1))  # the readout's error differs each time
        lines.append(f"{string} {int(zeros) - flipped} {int(ones) + flipped}")
    path.write_text("\n".join(lines))
    result = fit(path, size=3, starts=4)
    assert result.preferred_size == 2 and "leak" not in result.notes[0] and "misfit" in result.warnings[0]


def test_circuits_that_never_mix_two_gates_cannot_fix_them(tmp_path, rng):
    truth = gate_sets.device("qubit", rng)
    lines = ["## Columns = 0 count, 1 count"]
    for gate in "xy":
        for power in range(1, 30):
            zeros, ones = rng.multinomial(500, truth.chances("", gate, power))
            lines.append(f"G{gate}^{power} {zeros} {ones}")
    (tmp_path / "rabi.txt").write_text("\n".join(lines))
    result = fit(tmp_path / "rabi.txt")
    assert "can't fix the gates" in result.warnings[0] and result.rotations == {}


def test_the_measured_files(measured):
    tomography = fit(measured / "ion-gst" / "gst.txt")
    assert tomography.warnings == () and tomography.deviance < 1.03 * len(tomography.circuits)
    assert "benchmarking" in fit(measured / "ion-rb" / "rb.txt", starts=1).warnings[0]


def test_the_command_writes_a_run_and_keeps_a_users_files(here, capsys):
    path, _ = simulated(here, longest=4)
    (here / "run").mkdir()
    (here / "run" / "model.npz").write_text("mine")
    words = ["fit", str(path), "--size", "2", "--seed", "3", "--quiet", "--out", "run", "--overwrite"]
    assert main(words) == 2 and (here / "run" / "model.npz").read_text() == "mine"
    (here / "run" / "model.npz").rename(here / "run" / "notes.txt")
    assert main(words) == 0 and "Deviance of all circuits" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0 and (here / "run" / "notes.txt").read_text() == "mine"
    figures = json.loads(capsys.readouterr().out)
    assert figures == json.loads((here / "run" / "result.json").read_text())
    assert figures["lower_bound"] is None and figures["deviance"] == fit(path, size=2, seed=3).deviance
    model = qsclearn.load(here / "run" / "model.npz")
    assert (model.input_labels, model.output_labels) == (("Gi", "Gx", "Gy", "measure"), ("0", "1", "silent"))
    assert (here / "run" / "report.html").read_text().count("<img") == 2
    assert main(["fit", "--resume", "--out", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["deviance"] == pytest.approx(figures["deviance"])
    assert sorted(path.name for path in (here / "run" / "tensorboard").iterdir()) == ["fit", "size-2-chosen"]
    curve = (
        EventAccumulator(str(here / "run" / "tensorboard" / "size-2-chosen"))
        .Reload()
        .Scalars("train/deviance")
    )
    assert [point.step for point in curve] == list(range(len(curve))) and len(curve) > 2


def test_what_makes_no_sense_is_refused_by_name_before_any_folder(here, capsys):
    path, _ = simulated(here, longest=1)
    assert main(["fit", str(path), "--x", "1", "--levels", "4", "--model", "classical"]) == 2
    assert "no sense: --x, --model, --levels." in capsys.readouterr().err
    assert main(["score", "ising", str(path)]) == 2 and "holds gate strings" in capsys.readouterr().err
    with pytest.raises(InputError, match="no sense: --start"):
        fit(path, start=qsclearn.example("ising"))
    with pytest.raises(InputError, match="limit is 4,000"):
        fit(path, size=7, out="run")
    assert list(here.iterdir()) == [path]


class Stopper(pl.Callback):
    def __init__(self, at=None):
        self.at, self.stages = at, []

    def on_train_start(self, trainer, module):
        self.stages.append(module.name)
        if module.name == self.at:
            raise KeyboardInterrupt


def test_an_interrupted_fit_resumes_under_lightning(tmp_path):
    path, out, later = simulated(tmp_path, longest=4)[0], tmp_path / "run", Stopper()
    with pytest.raises(KeyboardInterrupt):
        fit(path, size=2, out=out, callbacks=Stopper("size-2/all"))
    with pytest.raises(InputError, match="seed was 0, is 1"):
        fit(path, size=2, out=out, resume=True, seed=1)
    resumed = fit(path, size=2, out=out, resume=True, callbacks=later)
    assert later.stages == ["size-2/all"] and resumed.deviance == pytest.approx(fit(path, size=2).deviance)


@pytest.mark.parametrize(
    "lines", ["Gx 3 4", "Gx 5 0\nGxGx 5 0\nGy 5 0\n{} 5 0", "Gx^900000000 1 1\nGy^9 2.5 0"]
)
@pytest.mark.parametrize("size", ["auto", 3, pytest.param(1, marks=pytest.mark.slow)])
def test_tiny_files_give_a_warned_model(tmp_path, lines, size):
    (tmp_path / "tiny.txt").write_text(f"## Columns = 0 count, 1 count\n{lines}\n")
    result = fit(tmp_path / "tiny.txt", size=size, starts=2)
    assert size == 1 or "can't fix" in result.warnings[0]
    assert json.dumps(result.to_dict(), allow_nan=False)
