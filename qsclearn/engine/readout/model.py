"""A checked model, scaled so that neither its matrices nor the densities can leave float64's range."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.words import ROUND_OFF
from qsclearn.errors import InputError

# The density of an outcome whose matrix is zero is cut to exp(this) times that of the likeliest outcome.
# It adds nothing to the value, and the gradient in that matrix stays finite.
LARGEST_LOG_RATIO = 300.0


class Model(NamedTuple):
    """`T[s, k] = norms[s, k] * matrices[s, k]`, where each matrix is zero or has largest magnitude 1.

    The back ends write `M_t = exp(offset_t) * sum over k of mixture[t, k] * matrices[s_t, k]`, where the
    offset is the largest of `log f_k(y_t) + log_norms[s_t, k]`. Were it the largest log-density alone, an
    outcome that the symbol rules out could make all the others underflow.
    """

    matrices: Any  # all of these are tensors, or all are NumPy's
    norms: Any  # 1 for a zero matrix
    log_norms: Any  # -inf for a zero matrix
    start: Any
    readout: Any
    threshold: Any  # a step that shrinks a message this much has left only round-off; 0 without signs
    finite: Any  # if not, the entries at fault have been set to 0


class Gradients(NamedTuple):
    """The gradients of one chunk's part of the log-likelihood, in bits."""

    transfer: Tensor
    start: Tensor
    readout: Tensor
    log_densities: Tensor


@np.errstate(divide="ignore")
def checked_model(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, host: bool
) -> Model:
    """The scaled model, outside autograd: in NumPy for the `host`, and otherwise with no value read there."""
    check_model(transfer, start, readout, axes=2)
    if not transfer.device == start.device == readout.device:
        raise InputError(
            f"start and readout are on {start.device} and {readout.device}. "
            f"Move them to {transfer.device}, where transfer is."
        )
    sequences.require_alphabet(len(transfer))
    library: Any = np if host else torch
    given = [on_host(tensor) if host else tensor.detach() for tensor in (transfer, start, readout)]
    entries = library.concatenate([array.ravel() for array in given])
    matrices, *ends = (library.where(library.isfinite(array), array, 0.0) for array in given)
    largest = library.amax(abs(matrices), (-2, -1))
    norms = library.where(largest > 0, largest, 1.0)
    threshold = ROUND_OFF * library.asarray((entries < 0).any(), dtype=library.float64)
    scaled = matrices / norms[..., None, None], norms, library.log(largest)
    return Model(*scaled, ends[0], ends[1], threshold, library.isfinite(entries).all())
