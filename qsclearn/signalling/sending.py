"""Inputs for a lab to send."""

from typing import Any

import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel, source_of


def input_columns(
    channel: Channel, input_law: Any, length: int, shots: int, seed: int
) -> dict[str, np.ndarray]:
    """The column `x` of labels that the source draws and, for several shots, a column `sequence`."""
    source = source_of(channel, input_law)
    length, shots = limits.whole("length", length), limits.whole("shots", shots)
    limits.check_memory(f"{length * shots:,} inputs", 32 * min(length * shots, 1 << 90), "Ask for fewer.")
    x = source.sample(np.full(shots, length), np.random.default_rng(limits.whole("seed", seed, 0)))
    columns = {"sequence": np.repeat(np.arange(shots), length)} if shots > 1 else {}
    return columns | {"x": channel.metadata.coding.alphabets()[0].decode(x)}
