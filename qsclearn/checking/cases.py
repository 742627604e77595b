"""What is checked: a small and a large model of each kind, and a short fit of each. All are seeded."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.examples import example
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.channels.readout.known import behind_iq_readout
from qsclearn.channels.trellis.channel import TrellisChannel
from qsclearn.engine.trellis import Hidden
from qsclearn.records.symbols import Symbols

_FRAME = 10  # uses from one pilot to the next


class Model(NamedTuple):
    """A model, and the record on which it is evaluated.

    Attributes:
        truth: the channel that draws the record, where the model itself can't.
        tolerance: of each difference. Only a solver's result is less exact than rounding.
    """

    name: str
    build: Callable[[], Channel]
    uses: int
    shots: int = 1
    pilots: bool = False
    truth: Callable[[], Channel] | None = None
    tolerance: float = 1e-8

    def symbols(self) -> Symbols:
        truth, rng = (self.truth or self.build)(), np.random.default_rng(0)
        x = rng.integers(truth.inputs, size=self.uses).astype(np.uint8)
        lengths = np.full(self.shots, self.uses // self.shots)
        with torch.no_grad():
            symbols = truth.distribution().sample(x, lengths, rng)
        return replace(symbols, pilots=symbols.positions() % _FRAME == 0) if self.pilots else symbols


class Fit(NamedTuple):
    """A fit with these settings, to a record of an example channel."""

    name: str
    example: str
    settings: dict[str, Any]
    uses: int = 4000


def _classical(states: int) -> Channel:
    return FiniteStateChannel(2, 2, states, seed=0)


def _quantum(size: int, constraint: str = "normalize") -> Channel:
    return QuantumStateChannel(2, 2, size, seed=0, constraint=constraint)


def _readout(size: int, *, losses: bool = False) -> Channel:
    plain = behind_iq_readout(QuantumStateChannel(2, 2, size, seed=0), (-1, 1j), 0.5)
    if not losses:
        return plain
    return ReadoutChannel(QuantumStateChannel(2, 3, size, seed=0), plain.gaussians)


def _link(memory: int, **changes: Any) -> Channel:
    """Binary inputs through taps that fall by half, with these `Values` in place of the example's."""
    link = example("gaussian-interference", taps=0.5 ** np.arange(memory + 1))
    assert isinstance(link, TrellisChannel)
    return TrellisChannel.from_values(link.values()._replace(**changes), link.standardiser)


def _lossy_link(memory: int) -> Channel:
    return _link(memory, survivals=torch.tensor([0.9, 0.6], dtype=torch.float64))


def _bursty_link(memory: int) -> Channel:
    states = [[1.0], [0.7]], [0.0, 1.0], [0.8, 0.2], [[0.95, 0.05], [0.2, 0.8]]
    return _link(memory, states=Hidden(*(torch.tensor(part, dtype=torch.float64) for part in states)))


def _metric(memory: int) -> Channel:
    taps = torch.tensor([0.1, 2.0, -0.2], dtype=torch.float64)
    return _link(memory, causal=False, lead=1, filter=taps.view(3, 1, 1))


SMALL = (
    Model("classical, 3 states, shots", partial(_classical, 3), 2000, shots=50),
    Model("quantum, size 2, pilots", partial(_quantum, 2), 2000, pilots=True),
    Model("quantum, size 2, cvxpylayers", partial(_quantum, 2, "cvxpylayers"), 2000, tolerance=1e-5),
    Model("readout, size 2, losses", partial(_readout, 2, losses=True), 2000),
    Model("trellis, 2 states, losses, pilots", partial(_lossy_link, 1), 2000, pilots=True),
    Model("trellis, 2 states, bursts", partial(_bursty_link, 1), 2000),
    Model("metric, 2 states, shots", partial(_metric, 1), 2000, shots=50, truth=partial(_link, 1)),
    Model("carrier phase, 4-QAM", partial(example, "phase-noise"), 500),
)
LARGE = (
    Model("classical, 64 states", partial(_classical, 64), 200_000),
    Model("quantum, size 4", partial(_quantum, 4), 200_000),
    Model("quantum, size 16", partial(_quantum, 16), 20_000),
    Model("readout, size 4", partial(_readout, 4), 100_000),
    Model("readout, size 8", partial(_readout, 8), 50_000),
    Model("trellis, 64 states", partial(_link, 6), 10_000),
    Model("trellis, 512 states", partial(_link, 9), 2000),
    Model("metric, 8 states", partial(_metric, 3), 200_000, truth=partial(_link, 3)),
    Model("carrier phase, 16-QAM", partial(example, "phase-noise", constellation="qam16", snr_db=15), 5000),
)
_QUBIT = {"model": "quantum", "size": 2}
FITS = (
    Fit("classical", "gilbert-elliott", {"model": "classical", "size": 2}),
    Fit("quantum", "quantum-gilbert-elliott", _QUBIT | {"constraint": "normalize"}),
    Fit("quantum, cvxpylayers", "quantum-gilbert-elliott", _QUBIT | {"constraint": "cvxpylayers"}),
    Fit("readout", "qubit-iq-readout", _QUBIT | {"constraint": "normalize"}),
    Fit("trellis", "dicode", {"model": "trellis", "size": 2}),
    Fit("carrier phase", "phase-noise", {"model": "trellis", "size": 1}, uses=2000),
)
