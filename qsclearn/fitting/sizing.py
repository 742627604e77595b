"""SKELETON: to be written."""

from qsclearn.channels.base import Channel
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.rolling import InBlocks
from qsclearn.rates.memory_size import MemorySize
from qsclearn.records.splitting import Parts


def memory_size_of(found: Choice, channel: Channel, parts: Parts, scorer: InBlocks | None) -> MemorySize | None:
    """`channel` is the likelihood fit as saved, `parts` are at its delay, and `scorer` stands in if it rolled."""
    return None
