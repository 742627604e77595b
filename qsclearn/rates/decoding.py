"""BCJR decoding: the posterior of each input, given all the outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.errors import InputError
from qsclearn.rates import bitwise
from qsclearn.rates.figures import plain_labels
from qsclearn.rates.sampling import sampled_for
from qsclearn.records.alignment import align, shift
from qsclearn.records.coding import Label
from qsclearn.records.record import Record
from qsclearn.summaries import Block, Remarks, Summarised


@dataclass(frozen=True)
class Decoded(Summarised):
    """`posteriors[t, k]` is P(x_t = labels[k] | all outputs), for row t of the record.

    `decisions` holds the likeliest labels. `error_rate` is None where the record has no inputs. As in a
    bound, it leaves out the end of a long record whose outputs the delay puts outside the record. Where the
    inputs have bit labels, `llrs[t, i]` is ln P(bit i = 0 | y) / P(bit i = 1 | y). With several streams,
    each array has an axis for them after t.
    """

    labels: tuple[Label, ...]
    posteriors: np.ndarray
    decisions: np.ndarray
    error_rate: float | None
    llrs: np.ndarray | None = None
    bit_error_rate: float | None = None
    warnings: tuple[str, ...] = ()

    def summary(self, out: str | None = None) -> list[Block]:
        """`out` is the file that holds the decisions, if any."""
        line = f"Decoded {len(self.decisions):,} uses{f' into {out}' if out else ''}."
        if self.error_rate is not None:
            line += f" The error rate is {self.error_rate:.4g}."
        if self.bit_error_rate is not None and len(self.labels) > 2:
            line += f" The bit error rate is {self.bit_error_rate:.4g}."
        return [line, Remarks("Warnings", self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        """The figures that `qsclearn decode --json` prints, without the arrays."""
        return {
            "n": len(self.decisions),
            "error_rate": self.error_rate,
            "bit_error_rate": self.bit_error_rate,
            "labels": plain_labels(self.labels),
            "warnings": list(self.warnings),
        }


@torch.no_grad()
def decode(
    channel: Channel, record: Record, *, input_law: Any = None, bit_labels: Sequence[str] | None = None
) -> Decoded:
    """P(x_t | y) for each use, by the BCJR algorithm: the paper's eqs. (53) and (54).

    Args:
        channel: the model, which reads the record with its own labels, quantiser and delay.
        record: n uses. Its inputs may be absent, and only serve to count the errors.
        input_law: a `Source` or its table; by default the channel's own, or else uniform.
        bit_labels: the bits of each input, such as "01", in the order of the labels. By default they are
            those declared in the fit, or else the Gray code of a PAM, QAM or PSK constellation.

    Returns:
        The input `labels` [x], the `posteriors` [n, x], the likeliest labels as `decisions` [n], and their
        `error_rate`; where there are bit labels, the `llrs` [n, bit] and the `bit_error_rate`; `warnings`.

    >>> from qsclearn import Record, example
    >>> decode(example("binary-symmetric", p=0.1), Record(None, [0, 1])).posteriors.round(2).tolist()
    [[0.9, 0.1], [0.1, 0.9]]
    """
    source = source_of(channel, input_law)
    if channel.inputs == 1:
        raise InputError("The model has no input, so there is nothing to decode.")
    as_recorded, record = record, sampled_for(channel, record)
    known = isinstance(record, Record) and record.x is not None
    coding = replace(channel.metadata.coding, delay=0)
    coding = coding if known else replace(coding, inputs=1)
    recorded = coding.encode(record)
    symbols = shift(recorded, channel.delay)
    posteriors = channel.distribution().posteriors(symbols, source)
    held = slice(len(record))
    if len(record) < len(as_recorded):  # the capture ends before these symbols
        unknown = posteriors.mean(0, keepdims=True).repeat(len(as_recorded) - len(record), 0)
        posteriors = np.concatenate([posteriors, unknown])
    best = posteriors.argmax(-1)
    sent = recorded.all_inputs().reshape(best[held].shape)
    inputs = channel.metadata.coding.alphabets(record)[0]

    def rate_of(errors: np.ndarray) -> float | None:
        paired = align(
            replace(recorded, x=errors.reshape(len(record), -1).mean(1), samples=None), channel.delay
        )
        return float(np.average(paired.x, weights=paired.use_weights())) if known else None

    found = Decoded(inputs.labels, posteriors, np.array(inputs.labels)[best], rate_of(best[held] != sent))
    if channel.confuses_inputs(source):
        found = replace(found, warnings=(bitwise.AMBIGUOUS,))
    declared = channel.metadata.bit_labels if bit_labels is None else bit_labels
    if (bits := bitwise.bits_of(inputs, declared)) is None:
        return found
    llrs = bitwise.llrs(posteriors, bits)
    return replace(found, llrs=llrs, bit_error_rate=rate_of((llrs[held] < 0) != bits[sent]))
