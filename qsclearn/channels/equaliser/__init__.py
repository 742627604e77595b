"""A decoding metric for long responses, several streams and moving gains. It computes on the CPU.

| module | holds |
| --- | --- |
| `stages` | the numbers, and each input's estimate and variance |
| `tracking` | gains that move, from earlier uses |
| `warping` | a nonlinearity of continuous inputs |
| `states` | bursts of noise, and gains that switch |
| `metric`, `means` | the bound's terms, given those estimates |
| `register` | the same from a trellis behind the filter |
| `channel` | the model and its file |
"""

from qsclearn.channels.equaliser.channel import EqualiserChannel

__all__ = ["EqualiserChannel"]
