"""BCJR decoding: the posterior of each input, given all the outputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.errors import InputError
from qsclearn.records.alignment import align, shift
from qsclearn.records.coding import Coding, Label
from qsclearn.records.record import Record


@dataclass(frozen=True)
class Decoded:
    """`posteriors[t, k]` is P(x_t = labels[k] | all outputs), for row t of the record.

    `decisions` holds the likeliest labels. `error_rate` is None where the record has no inputs. As in a
    bound, it leaves out the end of a long record whose outputs the delay puts outside the record.
    """

    labels: tuple[Label, ...]
    posteriors: np.ndarray
    decisions: np.ndarray
    error_rate: float | None


@torch.no_grad()
def decode(channel: Channel, record: Record, *, input_law: Any = None) -> Decoded:
    """P(x_t | y) for each use, by the BCJR algorithm: the paper's eqs. (53) and (54).

    Args:
        channel: the model, which reads the record with its own labels, quantiser and delay.
        record: n uses. Its inputs may be absent, and only serve to count the errors.
        input_law: a `Source` or its table; by default the channel's own, or else uniform.

    Returns:
        The input `labels` [x], the `posteriors` [n, x], the likeliest labels as `decisions` [n], and their
        `error_rate`.

    >>> from qsclearn import Record, example
    >>> decode(example("binary-symmetric", p=0.1), Record(None, [0, 1])).posteriors.round(2).tolist()
    [[0.9, 0.1], [0.1, 0.9]]
    """
    source = source_of(channel, input_law)
    if channel.inputs == 1:
        raise InputError("The model has no input, so there is nothing to decode.")
    known = isinstance(record, Record) and record.x is not None
    coding = (
        replace(channel.metadata.coding, delay=0) if known else Coding(1, channel.metadata.coding.outputs)
    )
    recorded = coding.encode(record)
    symbols = shift(recorded, channel.delay)
    posteriors = channel.distribution().posteriors(symbols, source)
    best = posteriors.argmax(1)
    inputs = channel.metadata.coding.alphabets(record)[0]
    wrong = align(replace(recorded, x=best != recorded.x), channel.delay)
    errors = float(np.average(wrong.x, weights=wrong.use_weights())) if known else None
    return Decoded(inputs.labels, posteriors, np.array(inputs.labels)[best], errors)
