"""What is known of each kind of model before one is built. This imports neither torch nor NumPy."""

from dataclasses import dataclass
from typing import Any

from qsclearn import limits
from qsclearn.errors import InputError

CONSTRAINTS = ("normalize", "cvxpylayers")
NAMED_CONSTRAINTS = ("unital", "ppt")
_COPIES = 80  # of the transfer tensor: the optimiser's history, the gradients and autograd's intermediates


@dataclass(frozen=True)
class Family:
    """A kind of model.

    Attributes:
        name: the value of `model` in a fit, and of `kind` in a model file.
        wording: a model of the size {} in plain words.
        title: the same as the report's summary has it, if that differs.
        reads_labels, reads_samples: which outputs it takes. A record is quantised if no kind reads samples.
        power: a memory of size d has a state vector of d**power real numbers.
        entry_bytes: of one parameter.
        largest: the largest size that may be built.
        sizes: for a hidden memory that is found by a search, the candidates of a fit that is given no size.
        is_register: whether its state is the last inputs.
        is_metric: whether it is never a law of the outputs, and so has no objective but the bound.
        options: the settings of a fit that its constructor takes.
        optimizers: the methods that can train it.
        caution: what a reader must not conclude when it fits better than the other kinds.
    """

    name: str
    wording: str
    title: str | None = None
    reads_labels: bool = True
    reads_samples: bool = False
    power: int = 1
    entry_bytes: int = 8
    largest: int = 256
    sizes: tuple[int, ...] = ()
    is_register: bool = False
    is_metric: bool = False
    options: tuple[str, ...] = ()
    optimizers: tuple[str, ...] = ("lbfgs", "adam")
    caution: str | None = None

    def dimension(self, size: int) -> int:
        """D, the length of the state vector."""
        return int(size**self.power)

    def describe(self, size: int) -> str:
        """Such as "3 classical states"."""
        return "no memory" if size == 1 and self.sizes else self.wording.format(size)

    def parameters(self, inputs: int, outputs: int, size: int) -> int:
        """The number of free parameters of a law of full rank."""
        return inputs * self.dimension(size) * (outputs * self.dimension(size) - 1)

    def largest_within(self, span: int, inputs: int) -> int:
        """The largest size that can't follow a generator whose symbols are independent `span` at a time.

        A register must hold no more than those. A hidden memory could carry one parity bit from the first
        of them to the next symbol, if it had two states for each step.
        """
        return int(inputs ** (span - 1)) if self.is_register else 2 * span - 1

    def training_bytes(self, inputs: int, outputs: int, size: int) -> int:
        return inputs * outputs * self.dimension(size) ** 2 * self.entry_bytes * _COPIES

    def check_size(self, inputs: int, outputs: int, size: int) -> None:
        need = min(self.training_bytes(inputs, outputs, size), 1 << 100)  # so that it fits a float
        if max(inputs, outputs) > limits.MAX_SYMBOLS or size > self.largest or need > limits.MAX_BYTES:
            raise InputError(
                f"A {self.name} model of size {size} with {inputs} input and {outputs} output symbols is too "
                f"large: training it would need about {need / 2**30:,.1f} GiB of memory. The limits are "
                f"{limits.MAX_SYMBOLS} symbols a column, size {self.largest} and {limits.MAX_BYTES >> 30} "
                "GiB. Use a smaller --size, or fewer symbols (--levels)."
            )


CLASSICAL = Family(
    "classical",
    "{} classical states",
    "a classical memory of {} states",
    reads_samples=True,
    sizes=(1, 2, 3, 4, 8, 16, 32),
    optimizers=("lbfgs", "adam", "projected-gradient", "em"),
)
QUANTUM = Family(
    "quantum",
    "quantum memory of size {}",
    "a quantum memory of dimension {}",
    reads_samples=True,
    power=2,
    entry_bytes=16,
    largest=16,
    sizes=(1, 2, 3, 4, 6),
    optimizers=("lbfgs", "adam", "projected-gradient"),
    options=("rank", "constraint", "subject_to"),
    caution="A quantum model that fits best is no evidence of quantum memory: a larger classical model may "
    "do as well.",
)
TRELLIS = Family(
    "trellis",
    "a {}-state trellis",
    "a trellis of {} states",
    reads_labels=False,
    reads_samples=True,
    largest=4096,
    is_register=True,
)
EQUALISER = Family(
    "equaliser", "an equaliser", reads_labels=False, reads_samples=True, largest=1, is_metric=True
)


def listed_constraints(given: Any) -> tuple[Any, ...]:
    """`subject_to` as a tuple of names and functions, from one of them, a list, or names with commas."""
    listed: list[Any] = []
    for item in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        listed += [name.strip() for name in item.split(",")] if isinstance(item, str) else [item]
    for item in listed:
        if not (callable(item) or (isinstance(item, str) and item in NAMED_CONSTRAINTS)):
            raise InputError(
                f"subject_to takes {', '.join(NAMED_CONSTRAINTS)} or, in Python, a function that gives cvxpy "
                f"constraints on choi[x][y]; got {item!r}."
            )
    return tuple(dict.fromkeys(listed))
