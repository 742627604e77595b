"""A function of the fitted model, and its scatter over the refits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from warnings import warn

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.gates.result import GateFit
from qsclearn.rates.estimates import Estimate
from qsclearn.resampling.gatesets import GateRefits
from qsclearn.resampling.refits import Refits


@dataclass(frozen=True, eq=False)
class Estimates:
    """An array of figures: `value`, and `stderr` of the same shape. `estimates[index]` takes some or one.

    If they are complex, the real part of `stderr` belongs to that of `value`, and likewise the imaginary.
    """

    value: np.ndarray
    stderr: np.ndarray
    degrees_of_freedom: float = field(repr=False)

    def __getitem__(self, index: Any) -> "Estimate | Estimates":
        return _figure(self.value[index], self.stderr[index], self.degrees_of_freedom)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each entry's own confidence interval, as in `Estimate.interval`."""
        half = Estimate(0, 1, self.degrees_of_freedom).interval(level)[1] * self.stderr
        return self.value - half, self.value + half


def _figure(value: np.ndarray, stderr: np.ndarray, freedom: float) -> Estimate | Estimates:
    if value.ndim or np.iscomplexobj(value):
        return Estimates(value, stderr, freedom)
    return Estimate(float(value), float(stderr), freedom)


def _plain(given: Any) -> Any:
    if isinstance(given, torch.Tensor):
        return given.numpy(force=True)
    if isinstance(given, list | tuple):
        return [_plain(item) for item in given]
    return given.value if isinstance(given, Estimate) else given


def _numbers(given: Any) -> np.ndarray:
    problem = f"function must give a number, or an array or tensor of numbers; got {given!r:.80}."
    try:
        values = np.array(_plain(given))
    except ValueError:  # rows of unequal lengths
        raise InputError(problem) from None
    if values.dtype.kind not in "biufc":
        raise InputError(problem)
    return values.astype(complex if values.dtype.kind == "c" else float)


def _scatter(value: np.ndarray, refitted: np.ndarray) -> np.ndarray:
    """About the fitted value and not the refits' mean, so that a bias counts as an error."""
    if np.iscomplexobj(value):
        parts = _scatter(value.real, refitted.real), _scatter(value.imag, refitted.imag)
        return np.stack(parts, -1).view(complex)[..., 0]
    with np.errstate(invalid="ignore"):
        scatter = np.sqrt(np.mean((refitted - value) ** 2, 0))
    return np.where(np.isnan(scatter), np.inf, scatter)


def bootstrap(
    result: FitResult | GateFit, function: Callable[[Channel], Any], *, refits: int = 40, seed: int = 0
) -> Estimate | Estimates:
    """function(result.likelihood_channel), with its standard error from a parametric bootstrap.

        stderr**2 = the mean over the refits of (function(refit) - function(fitted model))**2

    Each refit begins at the fitted model, and maximises the likelihood of a record that this model simulated:
    as many uses as it was trained on, with the record's shots or circuits, input law, pilots and gaps.

    The error assumes that the model is right, so heed a warning of misfit. It suits smooth quantities that
    the record shows, such as `predict`'s chances and correlations. Do not trust it for:

    - eigenvalues and time scales, above all if they are nearly equal or the outputs hardly see their mode;
    - a value on the edge of what is allowed, such as a chance or a purity near 0 or 1;
    - entries of the matrices or of a state, which depend on a basis that no record fixes;
    - what the record does not show: sequences longer than its shots, or a long record's initial state.

    Args:
        result: what `fit` or `load_run` returned.
        function: takes a channel, and gives a number, an array or a tensor, always of one shape.
        refits: how many. The error itself is uncertain by about 1 / sqrt(2 refits) of its size.
        seed: the same seed gives the same error.

    Returns:
        A figure with `value`, `stderr` and `interval()`. For an array these are arrays, and it can be
        indexed. The error is infinite where a refit gave no finite value.
    """
    if not isinstance(result, FitResult | GateFit):
        raise InputError(
            f"bootstrap needs the result of qsclearn.fit or load_run; got {type(result).__name__}."
        )
    if not callable(function):
        raise InputError(f"function must be callable with a channel; got {type(function).__name__}.")
    refits, seed = limits.whole("refits", refits, 2), limits.whole("seed", seed, 0)
    maker = GateRefits(result) if isinstance(result, GateFit) else Refits(result)
    value, refitted, unfinished = _numbers(function(result.likelihood_channel.copy())), [], 0
    for index in range(refits):
        # A stream of its own: a plain seed could be the one that drew a simulated record.
        channel, converged = maker.refit(np.random.default_rng([seed, 5, index]))
        unfinished += not converged
        refitted.append(_numbers(function(channel)))
        if refitted[-1].shape != value.shape:
            raise InputError(
                f"function gave the shape {value.shape} for the fitted model, and {refitted[-1].shape} for a "
                "refit. It must always give the same."
            )
    if unfinished:
        warn(
            f"{unfinished} of {refits} refits ran out of steps, so the error may be too small.", stacklevel=2
        )
    stack = np.array(refitted)
    value = value.astype(stack.dtype) if np.iscomplexobj(stack) else value
    return _figure(value, _scatter(value, stack), refits)
