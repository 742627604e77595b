"""The convex program of the paper's Algorithm 3, solved by cvxpy and not differentiated."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.projection import interruptible

Program = tuple[Any, Any, Any]  # a cvxpy problem for one input, its parameter and its variable


def nearest(program: Program, targets: Tensor) -> Tensor:
    """The program's solution for each input's `targets[x]`, in the same shape."""
    problem, target, solution = program
    solved = []
    for block in targets.cpu().numpy():
        target.value = block.reshape(target.shape)
        interruptible(lambda: problem.solve(solver="SCS", eps=1e-7, warm_start=False))
        solved.append(solution.value)
    return torch.from_numpy(np.array(solved)).reshape(targets.shape).to(targets.device)
