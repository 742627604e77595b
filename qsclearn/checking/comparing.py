"""Running each case with the CPU's kernels, and with torch on the device."""

import platform
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.examples import example
from qsclearn.checking import cases
from qsclearn.checking.outcome import Outcome, Row
from qsclearn.engine.backends import torch_path
from qsclearn.rates import terms
from qsclearn.rates.known import simulate
from qsclearn.records.symbols import Symbols
from qsclearn.training import accelerator, distributed, probe
from qsclearn.version import __version__
from qsclearn.workflow import fit

_SHORT_FIT: dict[str, Any] = {"starts": 2, "max_steps": 30, "delay": 0, "progress": False}
_FIT_TOLERANCE = 0.005  # bits per use: training magnifies rounding, and may stop a step sooner or later

Figures = dict[str, Any]  # numbers or arrays, by name
Side = Callable[[str], tuple[Figures, float]]  # given the kind of device: its figures and its seconds


def check(asked: str) -> Outcome:
    """`asked` is "cuda", "cpu" for the CPU's torch path, or "auto" for CUDA where there is a device."""
    if asked == "cuda":
        accelerator.require_cuda(1)
    kind = "cuda" if asked != "cpu" and accelerator.cuda_devices() else "cpu"
    bar = partial(tqdm, disable=None, leave=False, unit="case")
    models = [compare_model(case, kind) for case in bar(cases.SMALL + cases.LARGE, "Models")]
    fits = [compare_fit(case, kind) for case in bar(cases.FITS, "Fits")]
    return Outcome(kind, _name_of(kind), torch.get_num_threads(), _versions(), models, fits)


def compare_model(case: cases.Model, kind: str) -> Row:
    symbols = case.symbols()

    def side(kind: str) -> tuple[Figures, float]:
        channel = case.build()
        channel.set_floor(1 / case.uses)
        return _evaluated(channel.to(distributed.local_device(kind)), symbols)

    return _compared(Row(case.name, case.uses, case.tolerance), side, kind)


def compare_fit(case: cases.Fit, kind: str) -> Row:
    record = simulate(example(case.example), case.uses, seed=0)

    def side(kind: str) -> tuple[Figures, float]:
        settings: dict[str, Any] = {**_SHORT_FIT, **case.settings, "accelerator": kind}
        start = time.perf_counter()
        bound = fit(record, **settings).lower_bound
        return {"bound": np.nan if bound is None else bound.value}, time.perf_counter() - start

    return _compared(Row(case.name, case.uses, _FIT_TOLERANCE), side, kind)


def _evaluated(channel: Channel, symbols: Symbols) -> tuple[Figures, float]:
    """All that a fit, `score` and `decode` ask of a model, for the lower bound. The time is a gradient's."""
    source = source_of(channel, "uniform").frozen()
    step = probe.gradient_step(channel, symbols, "lower-bound", source)
    seconds = probe.seconds_of(step)
    value, gradient = step()  # by now from a graph, if a fit would use one
    with torch.no_grad():
        model = channel.distribution()
        figures = {
            "value": value,
            "gradient": gradient.numpy(),
            "terms": terms.terms(model, symbols, "lower-bound", source),
            "posteriors": model.posteriors(symbols, source),
        }
    return figures, seconds


def _compared(row: Row, side: Side, kind: str) -> Row:
    expected, cpu_seconds = side("cpu")
    path: AbstractContextManager[None] = torch_path() if kind == "cpu" else nullcontext()
    try:
        with path:
            found, device_seconds = side(kind)
    except Exception as error:  # whatever fails on the device is a finding, and the other cases may pass
        first_line = str(error).partition("\n")[0]
        return row._replace(cpu_seconds=cpu_seconds, error=f"{type(error).__name__}: {first_line}")
    differences = {name: float(np.abs(found[name] - expected[name]).max()) for name in expected}
    if "gradient" in differences:  # its scale is that of the parameters, which is arbitrary
        differences["gradient"] /= float(np.abs(expected["gradient"]).max())
    return row._replace(differences=differences, cpu_seconds=cpu_seconds, device_seconds=device_seconds)


def _name_of(kind: str) -> str:
    device = distributed.local_device(kind)
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return "the CPU's torch path" if device.type == "cpu" else str(device)


def _versions() -> dict[str, str | None]:
    own = {"qsclearn": __version__, "python": platform.python_version()}
    libraries = {name: version(name) for name in ("torch", "lightning", "numpy", "numba", "cvxpylayers")}
    return {**own, **libraries, "cuda": torch.version.cuda}
