"""`compare`, and what it gives back."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel, require_channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.loading import load
from qsclearn.channels.parametric import ordinary
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.comparing import distances, gauge
from qsclearn.errors import InputError
from qsclearn.summaries import Block, Remarks, Row, Summarised, Table

MAX_DIMENSION, MAX_STATES = 6, 64  # of the memories that are aligned
Model = QuantumStateChannel | FiniteStateChannel


def _shown(distance: float) -> str:
    return f"{round(distance, 7):.4g}"


@dataclass(frozen=True, eq=False)
class Comparison(Summarised):
    """How far apart two models are. The figures are exact for these models, and hold no error of their fits.

    Attributes:
        inputs: the labels, in the first model's order.
        distances: [input], the diamond norm of the difference of one use, from 0 to 2, in the best gauge.
            None if the memories can't be aligned.
        law_distance: the total variation, from 0 to 1, between the laws of `uses` consecutive inputs and
            outputs in the steady state, for uniform inputs. It needs no gauge.
        initial_law_distance: the same for the first uses after each model's initial state.
        notes: what a reader must know.
    """

    inputs: tuple[Any, ...]
    distances: np.ndarray | None
    law_distance: float
    initial_law_distance: float
    uses: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as JSON takes them."""
        return {
            "inputs": [str(label) if isinstance(label, complex) else label for label in self.inputs],
            "distances": None if self.distances is None else self.distances.tolist(),
            "law_distance": self.law_distance,
            "initial_law_distance": self.initial_law_distance,
            "uses": self.uses,
            "notes": list(self.notes),
        }

    def summary(self) -> list[Block]:
        pairs = () if self.distances is None else zip(self.inputs, self.distances, strict=True)
        laws = {"in the steady state": self.law_distance, "from the initial state": self.initial_law_distance}
        return [
            Table(
                "Diamond distance of one use, in the best gauge (0 to 2)",
                [Row(f"input {label} ", _shown(distance)) for label, distance in pairs],
            ),
            Table(
                f"Total variation over {self.uses} use{'s' * (self.uses > 1)}, for uniform inputs (0 to 1)",
                [Row(name, _shown(distance)) for name, distance in laws.items()],
            ),
            Remarks("Notes", self.notes),
        ]


def _model(name: str, given: Any) -> Model:
    """Of a fit, or of a model that was tuned for a bound, the one that describes the data."""
    channel = load(given) if isinstance(given, str | os.PathLike) else given
    channel = getattr(channel, "likelihood_channel", channel)
    require_channel(name, channel)
    channel = ordinary(channel.metadata.likelihood or channel)
    if isinstance(channel, Model):
        return channel
    arrays = channel.arrays()
    if channel.metadata.coding.analogue or "choi" not in arrays:
        raise InputError(
            f"compare takes classical and quantum models of discrete outputs, and {name} is none."
        )
    plain = QuantumStateChannel.from_choi(arrays["choi"], arrays["initial_state"])
    plain.metadata = channel.metadata
    return plain


def _order(side: str, own: tuple[Any, ...], other: tuple[Any, ...]) -> list[int]:
    """Where the second model has each of the first one's labels. Files don't keep 0 and '0' apart."""
    for key in (lambda label: label), str:
        wanted, given = list(map(key, own)), list(map(key, other))
        if len(wanted) == len(given) and set(wanted) == set(given):
            return [given.index(label) for label in wanted]
    raise InputError(f"The models must have the same {side}; got {list(own)} and {list(other)}.")


def _notes(a: Channel, b: Channel) -> list[str]:
    notes = []
    if a.delay != b.delay:
        notes.append(f"The models have the delays {a.delay} and {b.delay}, and each is taken at its own.")
    if any(
        x.cuts != y.cuts for x, y in zip(*(each.metadata.coding.alphabets() for each in (a, b)), strict=True)
    ):
        notes.append("The models quantise at different cuts, so their symbols don't mean quite the same.")
    if a.metadata.tuned or b.metadata.tuned:
        notes.append("A model was tuned for a bound, so it need not describe its record. Use likelihood.npz.")
    return notes


def _diamonds(a: Model, b: Model, order: tuple[np.ndarray, ...]) -> np.ndarray:
    rng = np.random.default_rng(0)
    if isinstance(a, FiniteStateChannel) and isinstance(b, FiniteStateChannel):
        law = a.arrays()["law"]
        return np.abs(law - gauge.aligned_law(law, b.arrays()["law"][order], rng)).sum((1, 2)).max(1)
    own, other = (each.to_quantum() if isinstance(each, FiniteStateChannel) else each for each in (a, b))
    target, given = own.arrays()["choi"], other.arrays()["choi"][order]
    found = _each_diamond(target - gauge.aligned_choi(target, given, rng))
    # The least squares need not be the least diamond norms, so the given gauge competes where it might win.
    if np.abs(np.linalg.eigvalsh(target - given)).sum() / a.size < found.sum():
        return min(found, _each_diamond(target - given), key=np.sum)
    return found


def _each_diamond(differences: np.ndarray) -> np.ndarray:
    return np.array([distances.diamond(difference) for difference in differences])


def compare(a: Any, b: Any) -> Comparison:
    """How far apart two models are, such as two fits, or a fit and the ideal device.

    For each input x, the distance is ||N_a[. | x] - U N_b[. | x] U^H|| in the diamond norm, as Qiskit and
    QuTiP scale it, where both the output and the memory are seen. The gauge U is one for all inputs: a
    unitary with or without complex conjugation, or a renaming of classical states.

    Args:
        a, b: classical or quantum channels with the same labels, in any order; or their files, or the results
            of `fit`.

    Returns:
        A `Comparison`, with `distances` [input] and `law_distance`.

    >>> from qsclearn import example
    >>> found = compare(example("binary-symmetric", p=0.1), example("binary-symmetric", p=0.15))
    >>> found.distances.round(6)
    array([0.1, 0.1])
    """
    a, b = _model("a", a), _model("b", b)
    inputs = _order("inputs", a.input_labels, b.input_labels)
    order = np.ix_(inputs, _order("outputs", a.output_labels, b.output_labels))
    notes, diamonds = _notes(a, b), None
    largest = MAX_STATES if a.kind == b.kind == "classical" else MAX_DIMENSION
    if a.size != b.size:
        notes.append(f"The memories have the sizes {a.size} and {b.size}, so only the laws are compared.")
    elif a.size > largest:
        notes.append(f"Such memories are aligned only up to size {largest}, so only the laws are compared.")
    else:
        diamonds = _diamonds(a, b, order)
    uses, steady, initial = distances.enumerated_uses(a.inputs, a.outputs), [], []
    for channel, symbols in (a, ...), (b, order):
        tensor, start, readout = (part.detach().cpu().numpy() for part in channel.transfer())
        tensor = tensor[symbols]
        settled = distances.steady_state(tensor, start, readout)
        steady.append(distances.word_chances(tensor, settled, readout, uses))
        initial.append(distances.word_chances(tensor, start, readout, uses))
    variations = [float(np.abs(own - other).sum() / 2) for own, other in (steady, initial)]
    return Comparison(a.input_labels, diamonds, variations[0], variations[1], uses, tuple(notes))
