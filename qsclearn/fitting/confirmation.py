"""Whatever trained a model, its final figures are the CPU's, and the device's own must agree with them."""

import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import Source
from qsclearn.rates import terms
from qsclearn.records.symbols import Symbols

_USES = 1_000_000  # of the test part, on which the two are compared
_TOLERANCE = 1e-6  # bits per use: far above rounding, and below the printed digits


def on_cpu(channel: Channel) -> Channel:
    return channel if channel.floor.is_cpu else channel.copy().cpu()


@torch.no_grad()
def about_device(channel: Channel, test: Symbols, objective: str, source: Source) -> str | None:
    """A warning if the channel's device finds another value of what training maximised than the CPU does."""
    if channel.floor.is_cpu:
        return None
    symbols = test.head(_USES)

    def figure(model: Channel) -> float:
        return float(terms.total(model.distribution(), symbols, objective, source)) / symbols.uses

    found, expected = figure(channel), figure(on_cpu(channel))
    if found == expected or abs(found - expected) <= _TOLERANCE:  # both may be -inf
        return None
    return (
        f"On the test part, the device that trained the model finds {found:.6f} bit per use for its "
        f"{objective} objective, and the CPU {expected:.6f}. The reported figures are the CPU's and hold, "
        "but training may have missed a better model. Run qsclearn check, or fit with --accelerator cpu."
    )
