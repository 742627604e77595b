"""The likelihood of a product of matrices, its gradient, posteriors and samples. The engine knows no physics.

Every model is a transfer tensor T of real D x D matrices, a start vector v and a readout vector u, and

    W(s_1 ... s_n) = u' T[s_n] ... T[s_1] v

is the probability of a sequence of symbols. This is eq. (52) of the paper (Cao and Vontobel, "Bounding and
Estimating the Classical Information Rate of Quantum Channels with Memory"), with s = (x, y), the initial
state for v, and the trace for u. The forward message is `a_t = T[s_t] a_(t-1)` from `a_0 = v`, and the
backward message is `b_(t-1)' = b_t' T[s_t]` from `b_n = u`.

Read `reference` first: it is the whole method in a few lines. Two back ends find the same numbers faster:

- the compiled CPU kernel. `plan` parses the sequences into frequent words, `words` and `tables` find each
  word's matrix, and `messages` and `steps` take one step a word. `recursion` drives them for one model, and
  `batch` for many. `lanes` and `rows` take small models side by side, and `tries` and `shots` many short
  sequences;
- `scan`, in plain torch for CUDA. `pieces` runs stretches of the record side by side, `groups` gathers those
  that meet the same matrix, and `tree` joins them.

`backends` says which of the two serves a tensor.

The packages `readout` and `trellis` do the same for analogue outputs. `chunked` takes a long record through
either, and `onepass` spares every engine a second forward pass. The package `layer` serves batches of
tensors, with a value for each sequence. Both it and `trellis` read a hidden chain's moves through `bands`.

All kernels are built from `emitter`, `simd` and `vectors` (vector arithmetic), `jit` and `stamps` (compiling
and caching), `workspace` (memory) and `pool` (threads). Nothing here imports a channel or a record.
"""

from qsclearn.engine.inference import log_terms, posteriors, states
from qsclearn.engine.likelihood import log_likelihood
from qsclearn.engine.pool import threads
from qsclearn.engine.sampling import sample
from qsclearn.engine.sequences import Sequences

__all__ = ["Sequences", "log_likelihood", "log_terms", "posteriors", "sample", "states", "threads"]
