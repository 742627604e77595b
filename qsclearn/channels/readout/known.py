"""A known channel behind a known readout."""

from typing import Any

import numpy as np
import torch

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.validity import as_array
from qsclearn.errors import InputError
from qsclearn.records.coding import Samples


def behind_iq_readout(hidden: DiscreteChannel, points: Any, noise: Any) -> ReadoutChannel:
    """y = points[k] + w for the hidden outcome k, where I and Q of w are Gaussian with deviation `noise`."""
    centres, deviation = as_array("points", points, complex, 1), float(as_array("noise", noise, float, 0))
    if len(centres) != hidden.outputs or deviation <= 0:
        raise InputError(
            f"points must list {hidden.outputs} complex numbers, one for each outcome, and noise must be "
            f"positive; got {len(centres)} and {deviation}."
        )
    means = torch.from_numpy(np.stack([centres.real, centres.imag], 1))
    covariances = deviation**2 * torch.eye(2, dtype=torch.float64).expand(len(means), 2, 2)
    return ReadoutChannel(hidden, Gaussians.of(Standardiser(2), means, covariances, 0.0), Samples(1, True))
