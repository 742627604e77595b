"""A channel's law on batches of tensors, and that of any channel with transfer matrices."""

from typing import NamedTuple, Protocol

from torch import Tensor

from qsclearn.channels.transfer import Transfer
from qsclearn.engine.layer import mixed


class Layer(Protocol):
    """The law at the present parameters, with derivatives of any order. `tensors` checks its arguments.

    x is indices [batch, n] or weights [batch, n, X]. y is indices [batch, n] or samples [batch, n, column].
    """

    def log_prob(self, x: Tensor, y: Tensor) -> Tensor:
        """ln W(y | x), or ln sum_x W(y | x) prod_t weights[t, x_t], as [batch]."""

    def posteriors(self, y: Tensor, prior: Tensor) -> Tensor:
        """P(x_t | y) as [batch, n, X]; 0 in an impossible sequence."""


class MatrixLayer(NamedTuple):
    """The `Layer` of discrete outputs: use t has the matrix sum_x weights[t, x] T[x, y_t]."""

    transfer: Transfer

    def log_prob(self, x: Tensor, y: Tensor) -> Tensor:
        tensor, start, readout = (part.double() for part in self.transfer)
        if x.ndim == 3:
            return mixed.log_probs(tensor.transpose(0, 1), start, readout, y, x)
        return mixed.unmixed_log_probs(tensor, start, readout, x, y)

    def posteriors(self, y: Tensor, prior: Tensor) -> Tensor:
        tensor, start, readout = (part.double() for part in self.transfer)
        return mixed.shares(tensor.transpose(0, 1), start, readout, y, prior)
