"""Fitting an equaliser. Every step is a Fourier transform or a small matrix, so no cost has the span squared.

| module | holds |
| --- | --- |
| `signs` | whether another model's errors call for one |
| `offset` | a carrier's frequency offset |
| `response` | the link's taps, by least squares on the lags that stand out |
| `ghosts` | the taps that a PRBS could have made up |
| `design` | the best filter and feedback for that response |
| `building` | each form of equaliser, from the training part |
| `calibration` | its points or nonlinearity, its hidden states and its metric |
| `selection` | which forms are tried, and the proposer |
"""

from qsclearn.fitting.equalisers.selection import propose, refitted, unfiltered

__all__ = ["propose", "refitted", "unfiltered"]
