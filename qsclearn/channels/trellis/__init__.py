"""A linear filter and a shift-register trellis with Gaussian branches, for analogue outputs.

| module | holds |
| --- | --- |
| `channel` | `TrellisChannel`: the equations, and the trained parameters |
| `values`, `file` | the numbers that define a model, and their form in a model file |
| `filtering` | the filter within each sequence |
| `hidden`, `phase` | the hidden chain: states of the noise and the gain, and a grid of carrier phases |
| `losses` | the chance that a use has no samples |
| `distribution`, `sampling` | the bridge to the engine, and simulation |
| `diagnostics` | residuals, responses and states, for people |
| `known` | channels with given taps and Gaussian noise |
"""

from qsclearn.channels.trellis.channel import TrellisChannel

__all__ = ["TrellisChannel"]
