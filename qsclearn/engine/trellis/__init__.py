"""A shift-register trellis with Gaussian branches, as plain functions on tensors.

With X inputs and memory m, the state is the last m inputs, and a use has B = X**(m + 1) branches. Branch
`b = state * X + x` has the oldest input as its leading digit, and leads to state `b % X**m`. Its metric is

    f_b(z_t) = (arrivals[b] - floor) N(z_t; gains[h] means[b], s**2 I) + floor g_t
    s = exp(log_scales[b] + hidden.log_scales[h])

where `arrivals` is 1 unless outputs can be lost. A use with no samples has f_b = 1 - w_t arrivals[b]: that
is the chance of a loss, or 1 for an output that was never observed, whose w is 0. The value h is that of
the `Hidden` Markov chain, such as a grid of carrier phases or the states of a noise that comes in bursts.

Every function takes a `Trellis`, a `Signal` and the `Sequences` of the inputs x. With `given_inputs` the law
is q(y | x), and without it `sum_x Q(x) q(y | x)`, with no path left out. The m inputs before a sequence are
unknown: both laws average over `initial`.

Messages are scaled at each use. An entry that falls below 1e-280 is rounded down in q(y | x) and up in the
output law, so the range of float64 can only lower a bound. That takes a floor term near 0, or a jump of
h that its moves all but rule out.

| module | holds |
| --- | --- |
| `model`, `graph`, `tables`, `chunks` | the arguments, and the form in which both back ends take them |
| `likelihood`, `inference`, `backends` | the public functions, and the messages from chunk to chunk |
| `scan`, `plan`, `messages` | the back end in plain torch |
| `kernel`, `layout`, `sweeps`, `metrics`, `transitions`, `wide` | the compiled back end |
"""

from qsclearn.engine.trellis.chunks import Signal
from qsclearn.engine.trellis.inference import hidden_averages, log_terms, posteriors
from qsclearn.engine.trellis.likelihood import log_likelihood
from qsclearn.engine.trellis.model import Hidden, Trellis
from qsclearn.engine.trellis.tables import gained

__all__ = [
    "Hidden",
    "Signal",
    "Trellis",
    "gained",
    "hidden_averages",
    "log_likelihood",
    "log_terms",
    "posteriors",
]
