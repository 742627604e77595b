"""The choice between the CPU and CUDA, from counts. docs/scale.md gives the assumptions' sources."""

import os
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch

from qsclearn.channels.families import TRELLIS, Family
from qsclearn.engine import costs
from qsclearn.errors import InputError
from qsclearn.records.coding import Coding, Samples
from qsclearn.training.data import FULL_BATCH, MINI_BATCH
from qsclearn.training.objectives import BASELINES

# The assumed GPU is a GeForce RTX 4090 in float64. Its three times are added, though they can overlap.
_OPERATION_SECONDS = 1e-5
_ARITHMETIC_PER_SECOND = 1.3e12
_BYTES_PER_SECOND = 1e12
_WORTH_IT = 1.5  # the predicted gain from which CUDA is taken

# The assumed fit.
_OTHER_OPERATIONS = 300  # beside each gradient: the map from the parameters, and the optimiser
_SWEEPS = 4  # enough for a large model that forgets within 400 uses
_SEARCH_USES, _SEARCH_STARTS = 150_000, 4  # a search of a model that is costly enough to be in question
_MOST_EDGES = 4096  # of a trellis whose size is not given
_PHASES = 64  # of a trellis on several columns, which may turn out to have a carrier
_CLUSTER_CORES = 8  # under torchrun, where all nodes must choose alike, whatever they have


class Request(Protocol):
    """The settings of a fit that the choice reads."""

    @property
    def accelerator(self) -> str: ...
    @property
    def devices(self) -> int: ...
    @property
    def size(self) -> int | None: ...
    @property
    def starts(self) -> int | None: ...
    @property
    def batch_size(self) -> int | None: ...
    @property
    def objective(self) -> str: ...
    @property
    def optimizer(self) -> str: ...
    @property
    def always_projects(self) -> bool: ...
    @property
    def families(self) -> tuple[Family, ...]: ...


class Prediction(NamedTuple):
    """The mean of a fit's kinds of gradient, in one process."""

    work: costs.Work
    cpu_seconds: float

    @property
    def cuda_seconds(self) -> float:
        operations, arithmetic, traffic, _ = self.work
        return (
            operations * _OPERATION_SECONDS
            + arithmetic / _ARITHMETIC_PER_SECOND
            + traffic / _BYTES_PER_SECOND
        )


def choose_device(
    request: Request, coding: Coding, uses: int, source_states: int = 1
) -> tuple[str, tuple[str, ...]]:
    """The kind of device for training on so many uses, and a note if "auto" had a choice.

    Apple's GPUs have no float64, so they are never taken.
    """
    found = torch.cuda.device_count() if request.accelerator != "cpu" and torch.cuda.is_available() else 0
    kind, notes = "cuda" if request.accelerator == "cuda" else "cpu", tuple[str, ...]()
    if request.accelerator == "auto" and found:
        kind, reason = _automatic(request, coding, uses, source_states)
        chosen, other = ("CUDA", "cpu") if kind == "cuda" else ("the CPU over CUDA", "cuda")
        notes = (f"--accelerator auto chose {chosen}: {reason} --accelerator {other} overrides this.",)
    if kind == "cuda" and found < request.devices:
        raise InputError(
            f"{request.devices} CUDA device(s) were asked for, but torch finds {found}. "
            "Try --accelerator cpu."
        )
    return kind, notes


def _automatic(request: Request, coding: Coding, uses: int, source_states: int) -> tuple[str, str]:
    if request.always_projects or request.optimizer == "projected-gradient":
        return "cpu", "each step solves a projection, whose solver would keep waiting for the device."
    found = predict(request, coding, uses, source_states)
    return "cuda" if found.cpu_seconds >= _WORTH_IT * found.cuda_seconds else "cpu", (
        f"a typical gradient would take {found.work.operations:,.0f} launches and "
        f"{found.work.arithmetic / 1e9:,.2f} GFLOP on a GPU. That predicts "
        f"{1e3 * found.cuda_seconds:,.1f} ms there against {1e3 * found.cpu_seconds:,.1f} ms on the CPU, and "
        f"CUDA must be {_WORTH_IT} times as fast. No GPU has been timed."
    )


def predict(request: Request, coding: Coding, uses: int, source_states: int = 1) -> Prediction:
    """The kernel gives each start a thread, and a single model two."""
    cores = _CLUSTER_CORES if "TORCHELASTIC_RUN_ID" in os.environ else torch.get_num_threads()
    gradients = list(_gradients(request, coding, uses, source_states))
    mean, seconds = costs.Work(_OTHER_OPERATIONS), 0.0
    for work, models in gradients:
        mean = mean.plus(work, 1 / len(gradients))
        seconds += work.kernel_seconds / min(max(models, 2), cores / request.devices) / len(gradients)
    return Prediction(mean, seconds)


def _gradients(
    request: Request, coding: Coding, uses: int, source_states: int
) -> Iterator[tuple[costs.Work, int]]:
    """A gradient of each candidate's search and one of its later stages, each with its number of models."""
    processes = int(os.environ["WORLD_SIZE"]) if "TORCHELASTIC_RUN_ID" in os.environ else request.devices
    batch = request.batch_size or uses
    if not request.batch_size and request.optimizer in ("auto", "adam") and uses > FULL_BATCH * processes:
        batch = MINI_BATCH * processes
    batch, sample = (max(min(uses, most) // processes, 1) for most in (batch, _SEARCH_USES))
    inputs, outputs = coding.sizes
    outputs = max(inputs, 2) if coding.analogue else outputs  # a readout's outcomes
    phases = _PHASES if isinstance(coding.outputs, Samples) and coding.outputs.columns > 1 else 1

    def term(family: Family, size: int, symbols: int) -> costs.Work:
        if family is TRELLIS:
            return costs.trellis(size, symbols, batch)
        if coding.analogue:
            return costs.readout(size, symbols, outputs, batch, _SWEEPS)
        return costs.discrete(size, symbols * outputs, batch, 1, _SWEEPS)

    for family, size in _candidates(request, coding):
        dimension = family.dimension(size)
        if family is TRELLIS:  # given its inputs, a trellis has one path
            given = term(family, phases, 1)
            summed = term(family, size * phases * source_states, inputs * source_states)
        else:
            given, summed = term(family, dimension, inputs), term(family, dimension * source_states, 1)
            if request.optimizer not in BASELINES:
                starts = request.starts or _SEARCH_STARTS
                yield costs.discrete(dimension, inputs * outputs, sample, starts, _SWEEPS), starts
        yield given if request.objective == "likelihood" else given.plus(summed), 1


def _candidates(request: Request, coding: Coding) -> list[tuple[Family, int]]:
    """The models that the fit is likely to train. A family's largest size is seldom reached."""
    size, inputs = request.size, coding.sizes[0]
    hidden = [family for family in request.families if family.sizes]
    if size is None:
        found = [(family, each) for family in hidden for each in family.sizes[:-1]]
    else:
        found = [(f, size) for f in hidden if size <= (f.largest if f is hidden[0] else max(f.sizes))]
    if coding.analogue and TRELLIS in request.families:
        states = sorted({inputs**memory for memory in range(TRELLIS.largest.bit_length())})
        found += [(TRELLIS, s) for s in states if (s == size if size else s * inputs <= _MOST_EDGES)]
    return found
