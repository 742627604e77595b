"""What a fit of gate strings gives back."""

import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet
from qsclearn.gates.summary import blocks
from qsclearn.rates.deviance import Deviance
from qsclearn.summaries import Block, Summarised
from qsclearn.version import __version__

NO_BOUND = "Gate strings are designed, not drawn at random, so they give a model and no bound on a rate."
_BLOCH = np.array([[0, 1, 1, 0], [0, -1, 1, 0], [1, 0, 0, -1]]) / 2**0.5  # the Paulis, in real coordinates


class Tried(NamedTuple):
    """A size that was fitted on the training circuits, with its deviances per circuit."""

    size: int
    parameters: int
    training: float
    held_out: float | None
    chosen: bool


class Rotation(NamedTuple):
    """What no gauge changes of a qubit's gate, from its eigenvalues on the Bloch sphere.

    Attributes:
        degrees: the angle by which it turns, from 0 to 180.
        shrinkage: 1 less the mean modulus of the three.
    """

    degrees: float
    shrinkage: float


def rotations(qubit: GateSet, names: tuple[str, ...]) -> dict[str, Rotation]:
    values = np.linalg.eigvals(_BLOCH @ qubit.matrices().gates @ _BLOCH.T)
    return {
        name: Rotation(float(np.degrees(np.abs(np.angle(own)).max())), max(float(1 - np.abs(own).mean()), 0))
        for name, own in zip(names, values, strict=True)
    }


@dataclass(frozen=True)
class GateFit(Summarised):
    """What `fit` found for gate strings. A circuit's deviance is 2 sum_y n[y] ln(frequency[y] / p[y]).

    Attributes:
        channel: the model of the chosen size, fitted on all circuits. Its inputs are the gates and
            "measure", and its outputs are the outcomes and "silent".
        candidates: every size that was tried.
        converged: false if its training ran out of steps.
        doubt: why the data can't fix the gates, or None.
        preferred_size: the one that the held-out circuits ask for. It is chosen, unless a size was given.
        rotations: each gate in the best model of one qubit; empty if there is none, or it is not fixed.
        n_held_out: the circuits that chose the size.
        probabilities: [circuit, outcome], as `channel` gives them, in the file's order.
        out: the run's folder, or None.
    """

    channel: Channel = field(repr=False)
    candidates: tuple[Tried, ...]
    converged: bool
    doubt: str | None
    preferred_size: int
    rotations: dict[str, Rotation]
    n_held_out: int
    circuits: Circuits = field(repr=False)
    probabilities: np.ndarray = field(repr=False)
    judged: Deviance = field(repr=False)
    out: Path | None

    model = "quantum"
    lower_bound = None
    refusal = NO_BOUND

    @property
    def likelihood_channel(self) -> Channel:
        return self.channel

    @property
    def size(self) -> int:
        return self.channel.size

    @property
    def deviance(self) -> float:
        """Of all circuits together."""
        return self.judged.total

    @property
    def expected_deviance(self) -> float:
        """What shot noise alone would give."""
        return self.judged.expected

    @property
    def finding(self) -> str | None:
        """What the sizes that were tried say of the memory."""
        smallest, size = self.candidates[0].size, self.preferred_size
        system = {2: "the qubit", 4: "the two qubits"}.get(smallest, f"{smallest} levels")
        if len(self.candidates) == 1 or self.doubt is not None:
            return None
        if size == smallest:
            return f"Held-out circuits gain nothing clear from a memory larger than {system}."
        gain = f"Held-out circuits are predicted clearly better with a memory of dimension {size}."
        if size == smallest + 1:
            return (
                f"{gain} That suggests leakage out of {system}, to one more level. It is no proof: drift or "
                "another hidden memory can look alike."
            )
        return (
            f"{gain} That suggests memory beyond {system}, such as a coupled neighbour or noise that lasts "
            "through a circuit. It need not be quantum."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return (*filter(None, [self.finding]), NO_BOUND, *self.circuits.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        found = []
        if self.doubt is not None:
            found.append(
                f"The data can't fix the gates: {self.doubt}. Other gates fit as well, so don't quote these. "
                "The circuits of gate set tomography would fix them."
            )
        if self.judged.is_misfit:
            found.append(self._misfit())
        if not self.converged:
            found.append("The fit ran out of steps. Raise --max-steps.")
        return tuple(found)

    def _misfit(self) -> str:
        judged, lengths = self.judged, self.circuits.lengths
        excess, bands = judged.each - judged.noise, np.frexp(lengths)[1]
        band = lengths[bands == np.bincount(bands, excess).argmax()]
        span = f"{band.min():,} to {band.max():,}" if band.min() < band.max() else f"{band.max():,}"
        worst = textwrap.shorten(self.circuits.strings[excess.argmax()], 60, placeholder="a long one")
        return (
            f"There is a misfit: the deviance is {judged.total:,.0f}, where shot noise would give "
            f"{judged.expected:,.0f}. It shows most in strings of {span} gates, and the worst circuit is "
            f"{worst}. The device may have drifted between circuits, or have more memory than this model. "
            "Try a larger --size, or more --starts."
        )

    def summary(self) -> list[Block]:
        return blocks(self)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        plain = "model", "size", "lower_bound", "converged", "deviance", "expected_deviance"
        return {
            **{name: getattr(self, name) for name in plain},
            "fixes_gates": self.doubt is None,
            "deviance_sigmas": self.judged.sigmas,
            "gates": list(self.circuits.gates),
            "outcomes": list(self.circuits.outcomes),
            "n_circuits": len(self.circuits),
            "n_held_out": self.n_held_out,
            "longest": int(self.circuits.lengths.max()),
            "rotations": {name: rotation._asdict() for name, rotation in self.rotations.items()},
            "candidates": [tried._asdict() for tried in self.candidates],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "out": self.out and str(self.out),
            "version": __version__,
        }
