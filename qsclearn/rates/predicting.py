"""What a model says of given inputs, and of its memory along a record."""

from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.trajectories import Memory
from qsclearn.errors import InputError
from qsclearn.rates.known import _given_inputs
from qsclearn.rates.standins import StandIn
from qsclearn.records.record import Record
from qsclearn.records.symbols import Symbols


def _warn(device: StandIn, lengths: np.ndarray) -> None:
    cautions = list(device.warnings)
    if device.layout.shots and lengths.max() > device.layout.longest:
        cautions.append(
            f"The model was fitted to {device.layout.described_shots()}, so what it says of sequences of "
            f"{lengths.max():,} is an extrapolation."
        )
    for text in cautions:
        warn(text, stacklevel=3)


def _check_memory(channel: Channel, uses: int) -> None:
    need = 32 * uses * channel.dimension + 16 * uses * channel.outputs
    limits.check_memory(f"The states of {uses:,} uses", need, "Take a part of them, as in record[:100_000].")


def _as_used(recorded: Symbols, delay: int) -> tuple[Symbols, np.ndarray]:
    """The uses that the channel makes, as in `simulate`, and which of them gave the recorded outputs.

    An input that lies outside its sequence is unknown, and such an output is missing.
    """
    lengths, positions = recorded.lengths, recorded.positions()
    is_paired = (positions + delay >= 0) & (positions + delay < np.repeat(lengths, lengths))
    x = np.where(is_paired, np.roll(recorded.x, -delay).astype(np.int32), recorded.inputs)
    if delay <= 0:
        # The initial state belongs to the first recorded input, so outputs before its own are a run apart.
        early = np.minimum(lengths, -delay)
        runs = np.column_stack([early, lengths - early]).ravel()
        return replace(recorded, x=x, lengths=runs[runs > 0], weights=None), np.arange(len(x))
    kept = np.arange(len(x)) + delay * np.repeat(1 + np.arange(len(lengths)), lengths)
    total = len(x) + delay * len(lengths)
    fillers = {"x": recorded.inputs, "y": recorded.outputs}
    columns: dict[str, Any] = {}
    for name, values in (recorded.columns() | {"x": x, "y": recorded.y.astype(np.int32)}).items():
        columns[name] = np.full((total, *values.shape[1:]), fillers.get(name, 0), values.dtype)
        columns[name][kept] = values
    columns["x"][kept - delay] = recorded.x
    return replace(recorded, lengths=lengths + delay, weights=None, **columns), kept


def predict(channel: Channel, inputs: Any) -> np.ndarray:
    """P(y_t = y | x), the chance of each output at each use, from the initial state.

    No output is taken as known, so these are the frequencies of many shots of `simulate(inputs=inputs)`. As
    there, row t belongs to the recorded y[t], and an input that the delay puts outside is averaged over.

    Args:
        channel: a quantum or classical model. One that was tuned for the bound is replaced by the likelihood
            fit that it carries. Behind a readout, the chances are those of the hidden outcomes.
        inputs: labels: [n], [shots, time] or a list of sequences. For a gate set, they are the gates' names
            and then "measure", whose row has the circuit's outcomes.

    Returns:
        [n, Y], with the sequences end to end, and the columns in the order of `channel.output_labels`. Any
        reason to doubt a fitted model is a `UserWarning`.

    >>> from qsclearn import example
    >>> predict(example("trapdoor"), [1, 1, 0]).round(4).tolist()
    [[0.25, 0.75], [0.125, 0.875], [0.5625, 0.4375]]
    """
    device = StandIn.of(channel)
    channel, memory = device.channel, Memory(device.channel)
    given, x = _given_inputs(channel, inputs)
    _check_memory(channel, len(x) + max(channel.delay, 0) * len(given.lengths))
    _warn(device, given.lengths)
    sent = Symbols(x, np.zeros_like(x), given.lengths, None, channel.inputs, channel.outputs)
    used, kept = _as_used(sent, channel.delay)
    return memory.chances(used.x, used.lengths, memory.start)[kept]


def states(channel: Channel, record: Record) -> np.ndarray:
    """The memory's state after each use, given the inputs and outputs so far: the paper's eq. (41).

        rho_t = N[y_t | x_t](rho_{t-1}) / tr N[y_t | x_t](rho_{t-1})

    Each sequence begins in the initial state, and a missing output is summed over. Row t belongs to the use
    that gave y[t], and an input that the delay puts outside its sequence is averaged over. A fitted model's
    basis, or the order of its states, is arbitrary.

    Args:
        channel: as in `predict`.
        record: n uses, with or without inputs. They are read with the channel's labels and quantiser.

    Returns:
        Complex density matrices [n, d, d], or the chances [n, S] of classical states, with the sequences end
        to end. A record that is impossible under the channel raises `InputError`.

    >>> from qsclearn import Record, example
    >>> states(example("gilbert-elliott"), Record([0, 0, 0], [0, 1, 1])).round(2).tolist()
    [[0.93, 0.07], [0.38, 0.62], [0.12, 0.88]]
    """
    device = StandIn.of(channel)
    channel, memory = device.channel, Memory(device.channel)
    if not memory.is_quantum and channel.matrices() is None:
        raise InputError(f"A {channel.kind} model has neither classical states nor a density matrix.")
    recorded = replace(channel.metadata.coding, delay=0).encode(record)
    _check_memory(channel, len(recorded) + max(channel.delay, 0) * len(recorded.lengths))
    _warn(device, recorded.lengths)
    used, kept = _as_used(recorded, channel.delay)
    return memory.shaped(memory.observed(used)[kept])
