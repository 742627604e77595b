"""The engine for a hidden outcome k that is seen through a density f_k. The matrix of use t is

    M_t = sum over k of f_k(y_t) T[s_t, k]

and the likelihood of a sequence is `u' M_n ... M_1 v`. That is the product of eq. (52) of the paper, which
it equals when the densities are one-hot. A missing output has f = 1.

`chunks` divides the record and `model` scales the tensor. `likelihood` hands the chunks to `engine.chunked`,
over one of two back ends: `kernel`, which drives the compiled `loops`, and `scan`, in plain torch for CUDA.
"""

from qsclearn.engine.readout.chunks import LogDensities
from qsclearn.engine.readout.inference import log_terms, posteriors, states
from qsclearn.engine.readout.likelihood import log_likelihood

__all__ = ["LogDensities", "log_likelihood", "log_terms", "posteriors", "states"]
