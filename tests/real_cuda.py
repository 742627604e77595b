"""A GPU under the names of `standin`, so that `standin_job` runs the same cases on it."""

import torch

DEVICE = torch.device("cuda", 0)
names = set()  # only the stand-in sees which operations run


def __getattr__(name):
    """Allocations stand for operations."""
    if name != "operations":
        raise AttributeError(name)
    return torch.cuda.memory_stats(DEVICE).get("allocation.all.allocated", 0)


def install():
    torch.cuda.init()
