import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# To look for doctests in these would be to import them, and so to add their device to this process for good.
collect_ignore = ["standin.py", "standin_job.py"]

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Even when derandomised, Hypothesis draws the constants of whichever of our modules earlier tests have
# imported. It has no setting for that, so its pool of them is left empty.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def seeded_torch():
    """A model that is built with no seed draws from torch's global generator."""
    torch.default_generator.manual_seed(0)


@pytest.fixture(scope="session")
def measured():
    """The folder of public measured records, which are not part of this repository."""
    default = Path(__file__).parents[2] / "shared" / "measured"
    folder = Path(os.environ.get("QSCLEARN_MEASURED", default))
    if not folder.is_dir():
        pytest.skip("the measured records are absent: set QSCLEARN_MEASURED to their folder")
    return folder


@pytest.fixture
def rng():
    """A generator of the test's own, so that its data don't depend on which tests ran before."""
    return np.random.default_rng(1)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def python_handles_ctrl_c():
    """A shell's background job inherits an ignored SIGINT, which Python would leave ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
