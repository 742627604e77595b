"""The time of a value and a gradient through the cvxpylayers layer: our Newton solvers against diffcp.

    python -m experiments.layer

Times are processor times on one thread, and both solvers get the same targets. A target is what a step of
training leaves: a valid channel of the given rank, with noise added to its factors.
"""

import statistics
import time

import torch
from torch import Tensor

from experiments.tables import Row, complete
from qsclearn.channels import constraints, projection

INPUTS = 2
REPEATS = 5
NOISE = 0.1  # relative to the factors' entries
SHAPES = [(2, 2), (2, 8), (4, 2), (4, 8)]
CASES = [
    *({"subject_to": "none", "size": d, "outputs": y, "rank": d * d, "starts": 1} for d, y in SHAPES),
    {"subject_to": "none", "size": 4, "outputs": 8, "rank": 2, "starts": 1},
    *({"subject_to": "unital", "size": d, "outputs": y, "rank": 2, "starts": 1} for d, y in SHAPES[::3]),
    *({"subject_to": "ppt", "size": d, "outputs": 2, "rank": 2, "starts": 1} for d in (2, 3, 4)),
    {"subject_to": "ppt", "size": 2, "outputs": 2, "rank": 2, "starts": 24},
    {"subject_to": "ppt unital", "size": 2, "outputs": 2, "rank": 2, "starts": 24},
]


def no_constraint(choi: object) -> list:
    """Any function in `subject_to` sends the program to diffcp."""
    return []


def timed(target: Tensor, weights: Tensor, subject_to: tuple) -> tuple[float, Tensor, Tensor]:
    """The milliseconds, the projection and the gradient of its inner product with `weights`."""
    leaf = target.clone().requires_grad_()
    start = time.process_time()
    nearest = projection.project(leaf, subject_to)
    (nearest * weights).real.sum().backward()
    assert leaf.grad is not None
    return 1e3 * (time.process_time() - start), nearest.detach(), leaf.grad


def measure(subject_to: str, size: int, outputs: int, rank: int, starts: int) -> Row:
    """Median times, and the largest differences between the solvers where diffcp converged."""
    names = tuple(name for name in subject_to.split() if name != "none")
    generator = torch.Generator().manual_seed(0)

    def draw(columns: int) -> Tensor:
        shape = (starts, INPUTS, outputs, size * size, columns)
        return torch.randn(shape, dtype=torch.complex128, generator=generator)

    solvers = {"newton": names, "diffcp": (*names, no_constraint)}
    for solver in solvers.values():  # builds the layers
        timed(0 * draw(size * size), draw(size * size), solver)
    times, errors, failures = {name: [] for name in solvers}, [], dict.fromkeys(solvers, 0)
    for _ in range(REPEATS):
        factor = constraints.normalize(draw(rank))
        factor = factor + NOISE * factor.std() * draw(rank)
        weights, results = draw(size * size), []
        for name, solver in solvers.items():
            elapsed, nearest, gradient = timed(factor @ factor.mH, weights, solver)
            times[name].append(elapsed)
            failures[name] += int(nearest.isnan().flatten(1).any(1).sum())
            results.append(torch.stack([nearest, gradient.where(nearest.isfinite(), torch.nan)]))
        errors.append((results[0] - results[1]).abs().nan_to_num().flatten(1).amax(1))
    newton, diffcp = (statistics.median(times[name]) for name in solvers)
    value, gradient = torch.stack(errors).amax(0).tolist()
    return {
        "newton_ms": newton,
        "diffcp_ms": diffcp,
        "speed_up": diffcp / newton,
        "value_difference": value,
        "gradient_difference": gradient,
        **{f"{name}_failures": count for name, count in failures.items()},
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(complete("layer", CASES, measure).to_string(index=False))
