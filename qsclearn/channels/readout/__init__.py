"""A channel with memory whose outcome is hidden, and is seen through a Gaussian readout."""

from qsclearn.channels.readout.channel import ReadoutChannel

__all__ = ["ReadoutChannel"]
