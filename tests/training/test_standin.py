"""Whole fits on a second device, which must give the CPU's figures. `standin_job` has the cases.

The device can't be removed from a process, so they run in one of their own, and share its imports.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration as backends
from engine_support import cuda

JOB = Path(__file__).parents[1] / "standin_job.py"
EVERY_KIND = (
    "stray tensors",
    "classical, shots, losses, resumed",
    "a wrong device",
    "quantum, pilots",
    "readout, losses",
    "trellis, pilots, losses",
    "metric",
    "carrier phase",
    "layers",
)
FURTHER = (
    "models",
    "large models",
    "bursts",
    "rolling, adam",
    "a series",
    "an equaliser",
    "an own model",
    "cvxpylayers, unital",
    "em",
    "all layers",
    "projected gradient",
    "no settings, discrete",
    "no settings, analogue",
)

needs_python_devices = pytest.mark.skipif(
    not hasattr(backends, "_setup_privateuseone_for_python_backend"),
    reason="this torch can't define a device in Python",
)


@pytest.mark.parametrize(
    "device", [pytest.param("standin", marks=needs_python_devices), pytest.param("real_cuda", marks=cuda)]
)
@pytest.mark.parametrize(
    "names", [EVERY_KIND, pytest.param(FURTHER, marks=pytest.mark.slow)], ids=["every kind", "further"]
)
def test_a_second_device_gives_the_figures_of_the_cpu(names, device, tmp_path):
    report = tmp_path / "report.json"
    command = [sys.executable, "-X", "faulthandler", JOB, report, *names]
    path = {"PYTHONPATH": os.pathsep.join(sys.path), "SECOND_DEVICE": device}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | path, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = json.loads(report.read_text())
    assert tuple(found) == names
    failures = [f"{name}:\n{failure}" for name, failure in found.items() if failure]
    assert not failures, "\n".join(failures)
