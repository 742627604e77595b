"""One gradient of a model like those of a fit, to be timed on each device."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from qsclearn.channels import registry
from qsclearn.channels.base import Channel
from qsclearn.channels.families import CLASSICAL, Family
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.sources import Source
from qsclearn.channels.trellis.channel import Shape, TrellisChannel
from qsclearn.errors import InputError
from qsclearn.rates import terms
from qsclearn.records.symbols import Symbols
from qsclearn.training.replay import Replay

_USUAL_SIZE = 2  # without a given size, a fit spends most of its gradients on small models
_RUNS = 3


def gradient_step(
    channel: Channel, symbols: Symbols, objective: str, source: Source, *, graphs: bool = True
) -> Callable[[], tuple[float, Tensor]]:
    """What gives the objective in bits per use and its gradient as a vector, as a fit would find them.

    Reading them waits for the device. Mini-batches and several processes get no CUDA `graphs`.
    """
    replay = Replay()

    def mean() -> Tensor:
        return terms.total(channel.distribution(), symbols, objective, source) / symbols.uses

    @torch.enable_grad()
    def step() -> tuple[float, Tensor]:
        value = replay(channel, mean)[1] if graphs else mean()
        parts = torch.autograd.grad(value, channel.trained_parameters(True), materialize_grads=True)
        return float(value.detach()), torch.cat([part.flatten() for part in parts]).cpu()

    return step


def seconds_of(work: Callable[[], object]) -> float:
    """The shortest of a few runs. The first compiles, plans and uploads, and the second records a graph."""
    times = []
    for _ in range(_RUNS):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def typical_model(families: Sequence[Family], size: int | None, symbols: Symbols) -> Channel:
    """An untrained model of these symbols, from the first family that has one of this size."""
    for family in families:
        with suppress(InputError):
            if family.is_register:
                return _trellis(size or symbols.inputs, symbols)
            return _hidden(family, size or _USUAL_SIZE, symbols)
    raise InputError("none of the models can be built at this size.")


def _hidden(family: Family, size: int, symbols: Symbols) -> Channel:
    """A kind that has no search has no random models either, so a classical one stands in for it."""
    build = registry.class_of(family.name if family.sizes else CLASSICAL.name)
    if symbols.samples is None:
        return build(symbols.inputs, symbols.outputs, size, seed=0)
    outcomes = max(symbols.inputs, 2)
    hidden = build(symbols.inputs, outcomes, size, seed=0)
    return ReadoutChannel(hidden, Gaussians(outcomes, symbols.samples.shape[1]))


def _trellis(size: int, symbols: Symbols) -> Channel:
    if symbols.samples is None:
        raise InputError("A trellis needs samples.")
    columns = symbols.samples.shape[1]
    shape = Shape(
        inputs=symbols.inputs,
        size=size,
        columns=columns,
        width=columns,
        rank=min(columns, 2),
        taps=1,
        lead=0,
        causal=True,
        phases=1,
        features=0,
        free_means=True,
        free_deviations=False,
    )
    return TrellisChannel(shape)
