"""Simulating a known channel, and its information rate and bounds."""

from dataclasses import dataclass, replace
from typing import Any
from warnings import warn

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.base import Channel, require_channel
from qsclearn.channels.forgetting import forgetting
from qsclearn.channels.indecomposability import Forgetting, time_scales
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.rates.auxiliary import auxiliary_terms, backward_terms, reads_alike
from qsclearn.rates.estimates import Estimate, estimate, is_slow
from qsclearn.rates.figures import figures
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import minus, terms
from qsclearn.records.coding import Samples, positional
from qsclearn.records.columns import Column, locate, read_column
from qsclearn.records.detaching import warn_if_detached
from qsclearn.records.record import Record, assemble
from qsclearn.summaries import UNITS, Block, Remarks, Summarised, Table, row

_TITLES = {
    "rate": "Information rate",
    "lower_bound": "Lower bound",
    "upper_bound": "Upper bound",
    "difference": "Difference",
    "backward_bound": "Backward lower bound",
    "input_entropy": "Entropy rate of x",
    "output_entropy": "Entropy rate of y",
    "joint_entropy": "Entropy rate of (x, y)",
}

_GIVEN = "The record was simulated for given inputs, so no input law is known to hold for them."
_BEYOND = "For the channel's delay, {:,} more inputs were drawn at random {} each given sequence."


@dataclass(frozen=True)
class Rates(Summarised):
    """What `rate` estimates, in bits per use. A bound is None unless its auxiliary channel was given."""

    rate: Estimate
    input_entropy: Estimate
    output_entropy: Estimate
    joint_entropy: Estimate
    forgetting: Forgetting
    warnings: tuple[str, ...]
    lower_bound: Estimate | None = None
    upper_bound: Estimate | None = None
    difference: Estimate | None = None
    backward_bound: Estimate | None = None
    notes: tuple[str, ...] = ()
    length: int | None = None  # the uses that were asked for

    def _found(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in _TITLES if getattr(self, name) is not None}

    def summary(self) -> list[Block]:
        memory = self.forgetting
        fading = f"The channel is indecomposable: its initial state fades as fast as {memory.upper:.4f}^n."
        return [
            Table(UNITS, [row(_TITLES[name], found) for name, found in self._found().items()]),
            fading if memory.indecomposable and len(memory.eigenvalues) else "",
            Remarks("Assumed", self.notes),
            Remarks("Warnings", self.warnings),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `qsclearn rate --json` prints."""
        keys: dict[str, Any] = {}
        for name, found in self._found().items():
            keys |= figures(name, found)
        remarks = {"warnings": list(self.warnings), "notes": list(self.notes)}
        return keys | self.forgetting.to_dict() | {"n": self.length} | remarks


def _sample_bytes(channel: Channel) -> int:
    """What an analogue output adds to a simulated use: its samples, their means and their noise."""
    outputs = channel.metadata.coding.outputs
    return 32 * outputs.columns if isinstance(outputs, Samples) else 0


def _check_length(uses: int, bytes_each: int) -> None:
    limits.check_memory(f"{uses:,} uses", min(uses, 1 << 90) * bytes_each, "Ask for fewer.")


def simulate(
    channel: Channel,
    length: int | None = None,
    *,
    inputs: Any = None,
    shots: int = 1,
    input_law: Any = None,
    seed: int | None = None,
) -> Record:
    """Draw inputs from Q and outputs from W(y | x), use by use as in the paper's eqs. (40) and (41).

    Args:
        channel: W. A model that was tuned for the bound is replaced by the likelihood fit that it carries.
        length: the uses in each sequence.
        inputs: labels to send, in place of `length` and `input_law`: [n], [shots, time] or a list of
            sequences. No pilots are put in. `fit` and `score` test them as they do any record's inputs.
        shots: the number of sequences, each of which begins in the initial state; or how often all the
            `inputs` are sent.
        input_law: Q, as a `Source` or its table; by default the channel's own, or else uniform.
        seed: the same seed gives the same record; by default, a new one is drawn.

    Returns:
        A `Record` of shots * length uses, with the channel's own labels, delay, losses and pilots. Any reason
        to doubt a fitted model is a `UserWarning`, and is in the record's `notes`.

    >>> from qsclearn import example
    >>> len(simulate(example("gilbert-elliott"), 1000, seed=0))
    1000
    >>> simulate(example("binary-symmetric", p=1), inputs=[0, 0, 1]).y.tolist()
    [1, 1, 0]
    """
    record, cautions = simulated(channel, length, shots, input_law, seed, inputs)
    for text in cautions:
        warn(text, stacklevel=2)
    return record


def simulated(
    channel: Channel, length: int | None, shots: int, input_law: Any, seed: int | None, inputs: Any = None
) -> tuple[Record, list[str]]:
    """What `simulate` gives, and its warnings."""
    device = StandIn.of(channel, input_law)
    channel, layout, delay = device.channel, device.layout, device.channel.delay
    coding, shots, bytes_each = (
        channel.metadata.coding,
        limits.whole("shots", shots),
        16 + _sample_bytes(channel),
    )
    if inputs is None:
        if length is None:
            raise InputError("Give the length of a sequence (--length), or the inputs to send (--inputs).")
        length = limits.whole("length", length)
        _check_length((length + abs(delay)) * shots, bytes_each)
        lengths = np.full(shots, length)
    else:
        if length is not None or input_law is not None:
            raise InputError("Given inputs have their own length, and follow no input law. Leave those out.")
        given, indices = _given_inputs(channel, inputs)
        _check_length((len(indices) + abs(delay) * len(given.lengths)) * shots, bytes_each)
        lengths = np.tile(given.lengths, shots)

    rng = np.random.default_rng(None if seed is None else limits.whole("seed", seed, 0))
    # The initial state belongs to the first recorded input, so outputs before its own are a run apart.
    runs = np.column_stack([np.full_like(lengths, -delay), lengths]).ravel() if delay < 0 else lengths + delay
    kept_x, kept_y = _recorded(lengths, -delay), _recorded(lengths, delay)
    cautions, notes = list(device.warnings), []
    if inputs is None:
        drawn = device.draw(runs, rng)
        sent = None if channel.inputs == 1 else coding.alphabets()[0].decode(drawn.x[kept_x])
    else:
        x = device.source.sample(runs, rng)
        x[kept_x], sent = np.tile(indices, shots), np.tile(given.values, shots)
        with torch.no_grad():
            drawn = channel.distribution().sample(x, runs, rng)
        notes = (
            [_GIVEN, _BEYOND.format(abs(delay), "after" if delay > 0 else "before")] if delay else [_GIVEN]
        )
    values, lost = (column[kept_y] for column in coding.decode(drawn))
    if layout.shots and lengths.max() > layout.longest:
        cautions.append(
            f"The model was fitted to {layout.described_shots()}, so what it predicts for sequences of "
            f"{lengths.max():,} is an extrapolation. Ask for many shots of that length instead."
        )
    received = Column(values, lost if lost.any() else None, lengths).masked()
    return assemble(sent, received, lengths=lengths, notes=cautions + notes), cautions


def _recorded(lengths: np.ndarray, shift: int) -> np.ndarray | slice:
    """Which uses a record keeps, where each sequence has `shift` more before it, or -`shift` after it."""
    if not shift:
        return slice(None)
    extra = np.full_like(lengths, abs(shift))
    parts, is_kept = ([extra, lengths], [False, True]) if shift > 0 else ([lengths, extra], [True, False])
    return np.repeat(np.tile(is_kept, len(lengths)), np.column_stack(parts).ravel())


def _given_inputs(channel: Channel, inputs: Any) -> tuple[Column, np.ndarray]:
    """The labels as they were given, and their indices."""
    warn_if_detached("inputs", inputs)
    given = read_column(inputs, "inputs")
    if given.values.ndim > 1:
        raise InputError(
            f"inputs has {given.values.shape[1]} values for each use, but an input is one label. For "
            "weights, use channel.sample."
        )
    if given.gaps is not None:
        where = locate(int(given.gaps.argmax()), given.lengths, None)
        raise InputError(f"{where}: an input is missing. Give sequences of unequal lengths as a list.")
    alphabet = channel.metadata.coding.inputs
    if isinstance(alphabet, int):
        alphabet = positional(alphabet, given.values, None, "inputs")
    return given, alphabet.encode(given.values, "inputs")


def _memory_warnings(memory: Forgetting, source: Source, wanders: bool, length: int) -> list[str]:
    warnings = [memory.warning] if memory.warning else []
    modes = np.linalg.eigvals(source.law.sum(0))
    if np.count_nonzero(np.abs(np.append(modes, memory.eigenvalues) - 1) < 1e-9) > 1:
        warnings.append(
            "The channel or its source has states that never reach each other. One simulation may stay among "
            "some of them, which the standard errors do not cover: compare several seeds."
        )
    scales = np.append(memory.time_scales, time_scales(modes))
    if wanders or 200 * scales[np.isfinite(scales)].max(initial=0) > length:
        warnings.append(
            "The memory is slow for this length, so the standard errors may be too small. Use a longer one."
        )
    return warnings


@torch.no_grad()
def rate(
    channel: Channel,
    *,
    auxiliary: Channel | None = None,
    backward: Channel | None = None,
    input_law: Any = None,
    length: int = 1_000_000,
    seed: int = 0,
) -> Rates:
    """The information rate (log2 W(y | x) - log2 (QW)(y)) / n, by simulation: the paper's Algorithms 1 and 2.

    Args:
        channel: the true channel W. A fitted one is used as in its record: in shots of the same lengths,
            and with the same pilots. One that was tuned for the bound is replaced by its likelihood fit.
        auxiliary: a channel A. It adds `lower_bound` = (log2 A(y | x) - log2 (QA)(y)) / n, `upper_bound` =
            (log2 W(y | x) - log2 (QA)(y)) / n and their `difference`: eqs. (76), (75) and (87).
        backward: a channel V from y to x. It adds `backward_bound` = (log2 V(x | y) - log2 Q(x)) / n,
            eq. (26).
        input_law: Q, as a `Source` or its table; by default the channel's own, or else uniform.
        length: n, the uses to simulate.
        seed: of the simulation, which is never the record that `simulate` draws.

    Returns:
        `rate`, `input_entropy`, `output_entropy`, `joint_entropy` and the bounds, each in bits per use with a
        `value`, a `stderr` and an `interval()`; the channel's `forgetting`; `warnings` and `notes`.

    >>> from qsclearn import example
    >>> round(rate(example("binary-symmetric", p=0.11)).rate.value, 2)
    0.5
    """
    device = StandIn.of(channel, input_law)
    source, channel, in_shots = device.source, device.channel, bool(device.layout.shots)
    for name, other in (("auxiliary", auxiliary), ("backward", backward)):
        if other is not None:
            require_channel(name, other)
    uses = max(limits.whole("length", length, 2), 2 * device.layout.longest)
    _check_length(uses, 80 + _sample_bytes(channel))
    # A stream of its own, so that this is never the record that `simulate` gave for training.
    rng = np.random.default_rng([limits.whole("seed", seed, 0), 1])
    drawn, model = device.record(length, rng), channel.distribution()
    conditional, output = terms(model, drawn, "likelihood"), terms(model, drawn, "output", source)
    surprise, memory = -source.log_terms(drawn), forgetting(channel, source)
    information = conditional - output
    warnings = list(device.warnings)
    if not in_shots:  # each shot starts afresh, so no memory outlasts it
        warnings += _memory_warnings(memory, source, is_slow(information, drawn), length)
    result = Rates(
        rate=estimate(information, drawn),
        input_entropy=estimate(surprise, drawn),
        output_entropy=estimate(-output, drawn),
        joint_entropy=estimate(surprise - conditional, drawn),
        forgetting=memory,
        warnings=(),
        notes=device.notes(),
        length=int(length),
    )
    if auxiliary is not None:
        seen, kept, its_conditional, its_output = auxiliary_terms(device, auxiliary, drawn)
        result = replace(result, lower_bound=estimate(minus(its_conditional, its_output), seen))
        if reads_alike(device, auxiliary):
            upper, difference = (
                estimate(conditional[kept] - its, seen) for its in (its_output, its_conditional)
            )
            result = replace(result, upper_bound=upper, difference=difference)
        else:
            warnings.append(
                "The auxiliary channel is no law of the true outputs, so it gives a lower bound only."
            )
    if backward is not None:
        result = replace(result, backward_bound=estimate(*backward_terms(device, backward, drawn, surprise)))
    if any(each and each.value == -np.inf for each in (result.lower_bound, result.backward_bound)):
        warnings.append(
            "The auxiliary channel gives probability 0 to something that happened: its bounds are infinite."
        )
    return replace(result, warnings=tuple(warnings))
