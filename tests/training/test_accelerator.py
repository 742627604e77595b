"""The choice of a device, with a mock of CUDA's presence."""

import numpy as np
import pytest
import torch

import qsclearn
from qsclearn.fitting.settings import Settings
from qsclearn.records.coding import Coding, Samples
from qsclearn.training import accelerator

REAL, COMPLEX = Samples.of(np.zeros(1)), Samples.of(np.zeros(1, complex))
FOUR_QUBITS = {"model": "quantum", "size": 16}


@pytest.fixture
def gpus(monkeypatch):
    """Sets the number of CUDA devices, beside two cores."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)

    def pretend(count):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)

    return pretend


def chosen(inputs=2, outputs=8, uses=1_000_000, **settings):
    return accelerator.choose_device(Settings.of(settings), Coding(inputs, outputs), uses)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ({}, "cpu"),
        ({"uses": 10**9}, "cpu"),
        ({"model": "quantum", "size": 4, "starts": 24}, "cpu"),
        (FOUR_QUBITS, "cuda"),
        ({**FOUR_QUBITS, "uses": 2000}, "cpu"),
        ({**FOUR_QUBITS, "batch_size": 1000, "starts": 1, "uses": 20_000}, "cpu"),
        ({"outputs": REAL}, "cpu"),
        ({"outputs": REAL, "model": "quantum", "size": 2}, "cpu"),
        ({"outputs": REAL, **FOUR_QUBITS}, "cuda"),
        ({"outputs": REAL, "model": "trellis", "size": 64}, "cpu"),
        ({"outputs": REAL, "model": "trellis", "size": 1, "inputs": 16}, "cuda"),
        ({"outputs": COMPLEX, "model": "trellis", "size": 1, "inputs": 16}, "cpu"),
    ],
    ids=str,
)
def test_auto_takes_cuda_only_for_a_predicted_gain_and_says_why(gpus, case, kind):
    gpus(1)
    found, (note,) = chosen(**case)
    assert found == kind and ("chose CUDA" if kind == "cuda" else "chose the CPU") in note
    assert "launches" in note and "GFLOP" in note and "No GPU has been timed" in note


def test_a_projection_at_every_step_stays_on_the_cpu(gpus):
    gpus(1)
    kind, (note,) = chosen(**FOUR_QUBITS, subject_to="unital")
    assert kind == "cpu" and "projection" in note


def test_without_a_choice_there_is_no_note(gpus):
    gpus(0)
    assert chosen(**FOUR_QUBITS) == ("cpu", ())
    gpus(1)
    assert chosen(**FOUR_QUBITS, accelerator="cpu") == ("cpu", ())
    assert chosen(accelerator="cuda") == ("cuda", ())


@pytest.mark.parametrize(("count", "case"), [(0, {"accelerator": "cuda"}), (1, FOUR_QUBITS)])
def test_too_few_devices_are_refused(gpus, count, case):
    gpus(count)
    with pytest.raises(qsclearn.InputError, match=f"2 CUDA device.* finds {count}"):
        chosen(**case, devices=2)


def test_the_nodes_of_a_cluster_choose_alike_whatever_their_cores(gpus, monkeypatch):
    gpus(1)

    def on_each_node():
        notes = set()
        for cores in 1, 64:
            monkeypatch.setattr(torch, "get_num_threads", lambda cores=cores: cores)
            notes.add(chosen(**FOUR_QUBITS))
        return len(notes)

    assert on_each_node() == 2
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert on_each_node() == 1


def test_a_small_fit_beside_a_gpu_runs_on_the_cpu_and_notes_it(monkeypatch):
    cuda = type("Cuda", (), {"is_available": lambda: True, "device_count": lambda: 1})
    # Only the choice sees the mock, since Lightning would ask a real device for its random state.
    monkeypatch.setattr(accelerator, "torch", type("Torch", (), {"cuda": cuda, "get_num_threads": lambda: 2}))
    record = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.11), 2000, seed=0)
    result = qsclearn.fit(record, model="classical", size=1, delay=0, progress=False)
    assert sum("chose the CPU" in note for note in result.notes) == 1
