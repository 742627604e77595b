import pytest
import torch


@pytest.fixture(autouse=True, scope="module")
def one_torch_thread():
    """On a busy machine, torch's spinning workers slow the scan's small operations many times over."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)
