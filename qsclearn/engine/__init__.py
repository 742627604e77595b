"""The likelihood of a transfer tensor, `u' T[s_n] ... T[s_1] v`, and what follows from it. No physics."""

from qsclearn.engine.inference import log_terms, posteriors
from qsclearn.engine.likelihood import log_likelihood
from qsclearn.engine.pool import threads
from qsclearn.engine.sampling import sample
from qsclearn.engine.sequences import Sequences

__all__ = ["Sequences", "log_likelihood", "log_terms", "posteriors", "sample", "threads"]
