import signal

import pytest


@pytest.fixture
def python_handles_ctrl_c():
    """A shell's background job inherits an ignored SIGINT, which Python would leave ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
