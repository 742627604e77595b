"""The log-densities of `Gaussians` and their gradient, as one compiled step for autograd.

In torch they take several times as long as a qubit's recursion. That version is the definition. It serves
CUDA and many columns, and the tests hold the two together.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.densities import DEGREES, FARTHEST, tail_constant
from qsclearn.engine import pool
from qsclearn.engine.checks import on_host, read_only, refuse_second_derivatives
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import at, past
from qsclearn.engine.vectors import (
    LOWEST_EXPONENT,
    WIDE,
    Pointer,
    exp_above,
    if_above,
    larger,
    load_until,
    load_wide,
    log,
    magnitude,
    splat_wide,
    store,
    store_until,
    total,
)
from qsclearn.engine.workspace import Arrays, with_scratch

NARROWEST = 0.1  # of a Gaussian's width at the start. Without a limit, one would collapse on a clipped value
TINY = 1e-300  # stands in for a weight of zero, whose logarithm would have no gradient
_WORTH_A_THREAD = 60_000  # densities
_LEAST = 2.0**-1020  # stands in for a share of zero, which would have no sign
_BLOCK = 256  # uses whose standard coordinates are held at once


class Constants(NamedTuple):
    """What training leaves alone."""

    centre: np.ndarray
    whitening: np.ndarray
    first_means: np.ndarray
    first_roots: np.ndarray
    floor: float


class LogDensities(torch.autograd.Function):
    """`[use, k]` from the parameters of `Gaussians`. In memory, each outcome's densities are adjacent."""

    @staticmethod
    @np.errstate(all="ignore")
    def forward(
        ctx: Any, shifts: Tensor, stretches: Tensor, tail_root: Tensor, fixed: Constants, samples: np.ndarray
    ) -> Tensor:
        (outcomes, columns), first, root = shifts.shape, fixed.first_roots, np.float64(tail_root.item())
        given, identity = on_host(stretches), np.eye(columns)
        growth = (1 - NARROWEST) * np.exp(given * identity) * identity
        below = np.tri(columns, k=-1)
        roots = first @ (given * below + growth + NARROWEST * identity)
        means = fixed.first_means + (first @ on_host(shifts)[..., None])[..., 0]
        weight, jacobian = (fixed.floor + root**2) / (1 + root**2), np.linalg.slogdet(fixed.whitening)[1]
        heights = np.log1p(-weight) + jacobian - columns / 2 * math.log(2 * math.pi)
        heights = heights - np.log(roots.diagonal(0, 1, 2)).sum(1)
        tail = np.log(max(weight, TINY)) + jacobian + tail_constant(columns)
        inverses = np.linalg.inv(roots) if np.isfinite(roots).all() else roots * math.nan
        out, shares = np.empty((outcomes, len(samples))), np.empty((outcomes, len(samples)))
        model = read_only(samples), fixed.centre, fixed.whitening, means, inverses, heights, tail
        _in_halves(model, out, shares, None)
        weight_slope = 2 * root * (1 - fixed.floor) / (1 + root**2) ** 2
        ctx.state = model, shares, first, below + growth, weight, weight_slope
        return torch.from_numpy(out.T)

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        model, shares, first, slopes, weight, weight_slope = ctx.state
        inverses = model[4]
        outcomes, columns, _ = inverses.shape
        halves = np.zeros((2, outcomes, columns + 2, columns + 1))
        _in_halves(model, on_host(outer.T), shares, halves)
        sums = halves[0] + halves[1]
        counts, back = sums[:, columns, columns], first.mT @ inverses.mT
        shifts = (back @ inverses @ sums[:, columns, :columns, None])[..., 0]
        seconds = inverses @ sums[:, :columns, :columns] @ inverses.mT
        spread = seconds - counts[:, None, None] * np.eye(columns)
        in_weight = (sums[:, -1, 0].sum() / weight if weight >= TINY else 0.0) - counts.sum() / (1 - weight)
        found = shifts, back @ spread * slopes, np.array(in_weight * weight_slope)
        return *map(torch.from_numpy, found), None, None


def _in_halves(
    model: tuple[Any, ...], values: np.ndarray, shares: np.ndarray, sums: np.ndarray | None
) -> None:
    """The halves are the same on any number of threads, and so is every sum."""
    count, outputs = values.shape[1], np.empty((2, 0, 0, 0)) if sums is None else sums
    edges = 0, count // 2, count
    columns = len(model[1])
    scratch = tuple(((rows, _BLOCK), np.float64) for rows in (columns, columns + 1, 4))
    sweep = partial(with_scratch, _sweep, scratch)
    jobs = [partial(sweep, *edges[i : i + 2], model, (values, shares, outputs[i])) for i in (0, 1)]
    pool.run(jobs, pool.thread_count() if values.size > _WORTH_A_THREAD else 1)


@compiled
def _sweep(
    begin: int, end: int, model: Arrays, outputs: Arrays, z: np.ndarray, errors: np.ndarray, spare: np.ndarray
) -> None:
    columns, scratch = len(model[1]), (z, errors, spare)
    if columns == 2:  # I and Q. As a constant, the number has its loops written out
        _sweep_columns(begin, end, model, outputs, scratch, 2)
    else:
        _sweep_columns(begin, end, model, outputs, scratch, columns)


@inlined
def _sweep_columns(
    begin: int, end: int, model: Arrays, outputs: Arrays, scratch: Arrays, columns: int
) -> None:
    """Write the log-densities to `values`, and how each divides between Gaussian and tail to `shares`.

    Unless `sums` is empty, `values` holds their gradient instead. Then `sums[k]` gains the outer product of
    `(z - means[k], 1)` with itself, times that gradient and the share, and in its last row the tail's part.
    """
    samples, centre, whitening, means, inverses, heights, tail = model
    values, shares, sums = outputs
    z, errors, spare = scratch
    for i in range(errors.size):
        at(errors, 0)[i] = 1.0
    for first in range(begin, end, _BLOCK):
        count = min(_BLOCK, end - first)
        for d in range(columns):
            for t in range(count):
                at(errors, d)[t] = at(samples, first)[t * columns + d] - at(centre, d)[0]
        for t in range(0, count, WIDE):
            squares = splat_wide(0.0)
            for c in range(columns):
                value = splat_wide(0.0)
                for d in range(columns):
                    value = value + load_wide(at(errors, d), t) * at(whitening, d)[c]
                value = if_above(magnitude(value), -1.0, larger(value, -FARTHEST), 0.0)  # NaN becomes 0
                value = if_above(value, FARTHEST, FARTHEST, value)
                store(at(z, c), t, value)
                squares = squares + value * value
            store(at(spare, 0), t, squares * (1 / DEGREES) + 1.0)
        # Each function has a loop of its own. In one long chain, the processor would overlap fewer uses.
        for t in range(0, 0 if len(sums) else count, WIDE):
            store(at(spare, 0), t, tail - log(load_wide(at(spare, 0), t)) * ((DEGREES + columns) / 2))
        for k in range(len(means)):
            for c in range(columns):
                for t in range(0, count, WIDE):
                    store(at(errors, c), t, load_wide(at(z, c), t) - at(means, k)[c])
            row, own = past(at(values, k), first), past(at(shares, k), first)
            if len(sums):
                _add_moments(errors, row, own, count, spare, at(sums, k))
                continue
            for t in range(0, count, WIDE):
                gaussian, floor = splat_wide(heights[k]), load_wide(at(spare, 0), t)
                for c in range(columns):
                    whitened = splat_wide(0.0)
                    for d in range(c + 1):
                        whitened = whitened + load_wide(at(errors, d), t) * at(inverses, k)[c * columns + d]
                    gaussian = gaussian - whitened * whitened * 0.5
                store(at(spare, 1), t, gaussian - floor)
                store(at(spare, 2), t, larger(floor, gaussian))
            for t in range(0, count, WIDE):
                distance = magnitude(load_wide(at(spare, 1), t))
                store(at(spare, 3), t, exp_above(0.0 - distance, LOWEST_EXPONENT))
            for t in range(0, count, WIDE):
                ratio = load_wide(at(spare, 3), t)
                store_until(row, t, count, load_wide(at(spare, 2), t) + log(ratio + 1.0))
                # The smaller share keeps its digits. It is stored negative if it is the tail's.
                signed = if_above(load_wide(at(spare, 1), t), 0.0, 0.0 - larger(ratio, _LEAST), ratio)
                store_until(own, t, count, signed / (ratio + 1.0))


@inlined
def _add_moments(
    errors: np.ndarray, outer: Pointer, shares: Pointer, count: int, posteriors: np.ndarray, sums: Pointer
) -> None:
    rest, side = splat_wide(0.0), len(errors)
    for t in range(0, count, WIDE):
        gradient, share = load_until(outer, t, count), load_until(shares, t, count)
        store(at(posteriors, 0), t, gradient * if_above(0.0, share, share + 1.0, share))
        rest = rest + gradient * if_above(0.0, share, 0.0 - share, 1.0 - share)
    sums[side * side] += total(rest)
    for c in range(len(errors)):
        for d in range(c + 1):
            moment = splat_wide(0.0)
            for t in range(0, count, WIDE):
                weighted = load_wide(at(posteriors, 0), t) * load_wide(at(errors, c), t)
                moment = moment + weighted * load_wide(at(errors, d), t)
            sums[c * side + d] += total(moment)
            sums[d * side + c] = sums[c * side + d]
