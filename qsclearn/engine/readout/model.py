"""A checked model, scaled so that neither its matrices nor the densities can leave float64's range."""

from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.checks import check_model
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

    matrices: Tensor
    norms: Tensor  # 1 for a zero matrix
    log_norms: Tensor  # -inf for a zero matrix
    start: Tensor
    readout: Tensor
    threshold: Tensor  # a step that shrinks a message this much has left only round-off; 0 without signs
    finite: Tensor  # if not, the entries at fault have been set to 0


class Gradients(NamedTuple):
    """The gradients of one chunk's part of the log-likelihood, in bits."""

    transfer: Tensor
    start: Tensor
    readout: Tensor
    log_densities: Tensor


def checked_model(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> Model:
    """The scaled model, outside autograd. No value is read on the host."""
    check_model(transfer, start, readout, axes=2)
    if not transfer.device == start.device == readout.device:
        raise InputError(
            f"start and readout are on {start.device} and {readout.device}. "
            f"Move them to {transfer.device}, where transfer is."
        )
    sequences.require_alphabet(len(transfer))
    given = transfer.detach(), start.detach(), readout.detach()
    entries = torch.cat([tensor.flatten() for tensor in given])
    transfer, start, readout = (tensor.nan_to_num(0.0, 0.0, 0.0) for tensor in given)
    largest = transfer.abs().amax((-2, -1))
    norms = torch.where(largest > 0, largest, 1.0)
    threshold = (entries < 0).any().double() * ROUND_OFF
    matrices = transfer / norms[..., None, None]
    return Model(matrices, norms, largest.log(), start, readout, threshold, entries.isfinite().all())
