"""Inputs for a lab to send."""

from typing import Any

import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel, source_of
from qsclearn.io.reading.pairs import numbered_name


def input_columns(
    channel: Channel, input_law: Any, length: int, shots: int, seed: int
) -> dict[str, np.ndarray]:
    """A column of labels that the source draws for each stream and, for several shots, `sequence`."""
    source = source_of(channel, input_law)
    length, shots = limits.whole("length", length), limits.whole("shots", shots)
    limits.check_memory(f"{length * shots:,} inputs", 32 * min(length * shots, 1 << 90), "Ask for fewer.")
    rng, coding = np.random.default_rng(limits.whole("seed", seed, 0)), channel.metadata.coding
    columns = {"sequence": np.repeat(np.arange(shots), length)} if shots > 1 else {}
    for stream in range(1, coding.streams + 1):
        name = numbered_name("x", stream, coding.streams) if coding.streams > 1 else "x"
        columns[name] = coding.alphabets()[0].decode(source.sample(np.full(shots, length), rng))
    return columns
