"""What every channel offers: to users, and to the code that trains, scores and draws it."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast
from warnings import warn

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels import tensors
from qsclearn.channels.distribution import Distribution, Loss
from qsclearn.channels.families import Family
from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.indecomposability import Forgetting, forgetting_of, time_scales
from qsclearn.channels.layer import Layer, MatrixLayer
from qsclearn.channels.metadata import Metadata
from qsclearn.channels.sources import Source, as_source
from qsclearn.channels.transfer import Transfer, gradient_cost
from qsclearn.engine.backends import is_transformed
from qsclearn.errors import InputError
from qsclearn.io import modelfile
from qsclearn.records.coding import Alphabet, Coding, Label
from qsclearn.records.detaching import warn_if_detached
from qsclearn.records.provenance import Provenance
from qsclearn.records.record import Record
from qsclearn.records.symbols import Symbols

Symbolic = int | Iterable[Label | None]

LIKELIHOOD = "likelihood/"  # in a tuned model's file, the keys of the likelihood fit that travels with it
TUNED = "This model was tuned for the bound, so it need not describe the channel."
USE_LIKELIHOOD = "Use the fit's likelihood.npz (result.likelihood_channel)."


class Matrices(NamedTuple):
    """A channel's matrices [x, y, row, column], their name, and whether they act on a density matrix."""

    values: np.ndarray
    name: str
    is_choi: bool


def alphabet_of(name: str, symbols: Symbolic) -> Alphabet | int:
    if isinstance(symbols, Iterable) and not isinstance(symbols, str):
        return Alphabet.of(symbols)
    return limits.whole(name, symbols)


def generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(limits.whole("seed", seed, 0))


class Channel(nn.Module, ABC):
    """A channel with memory, W(y | x). The module holds the parameters, and `metadata` travels with it.

    A new kind names its `family`, and writes `distribution`, `arrays` and `from_arrays`. If the distribution
    is a `Transfer`, the rest follows from its matrices.

    Attributes:
        kind: the name of its family, as in a fit's `model`.
        inputs, outputs, size: the numbers of symbols, and the size of the memory.
        source: the input law that it was fitted under or given, or None.
        floor: the probability that a use ignores the model, which keeps every output possible.
    """

    family: Family
    kind: str
    floor: Tensor

    def __init_subclass__(cls) -> None:
        if "family" in vars(cls):
            cls.kind = cls.family.name

    def __init__(self, coding: Coding, size: int) -> None:
        super().__init__()
        self.metadata = Metadata(coding)
        self.inputs, self.outputs = coding.sizes
        self.size = limits.whole("size", size)
        self.register_buffer("floor", torch.zeros((), dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}, size={self.size}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "source":  # as a submodule, it would join the channel's parameters and state_dict
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_coding" in state:  # pickled by version 0.1
            fitted = state.pop("_fitted_on")
            provenance = Provenance.from_dict(fitted) if fitted else None
            state["metadata"] = Metadata(state.pop("_coding"), state.pop("source"), provenance)
        super().__setstate__(state)

    @property
    def source(self) -> Source | None:
        """The law of the inputs that `simulate`, `rate`, `score` and `decode` assume. It can be set."""
        return self.metadata.source

    @source.setter
    def source(self, value: Source | None) -> None:
        self.metadata = replace(self.metadata, source=value)

    @property
    def input_labels(self) -> tuple[Label, ...]:
        """What a record holds for each input symbol, in the order of the index x."""
        return self.metadata.coding.alphabets()[0].labels

    @property
    def output_labels(self) -> tuple[Label | None, ...]:
        """What a record holds for each output symbol, in the order of the index y. None is a lost output."""
        return self.metadata.coding.alphabets()[1].names

    @property
    def delay(self) -> int:
        """The channel pairs x[t + delay] with y[t]."""
        return self.metadata.coding.delay

    def log_likelihood(self, record: Record) -> Tensor:
        """log2 W(y | x) / n, in bits per use. For analogue outputs, W is a density in y's own units.

        Args:
            record: n uses, which are read with the channel's labels, quantiser and delay.

        Returns:
            A scalar that is differentiable in the parameters; -inf if the record is impossible.
        """
        law = law_of(self, "has no likelihood")
        return law._log_likelihood(law.metadata.coding.encode(record))  # noqa: SLF001

    def _log_likelihood(self, symbols: Symbols) -> Tensor:
        return self.distribution().log_probability(symbols) / symbols.uses

    def forward(self, record: Record | Tensor, y: Tensor | None = None) -> Tensor:
        """`channel(record)` is `log_likelihood(record)`, and `channel(x, y)` is `log_prob(x, y)`."""
        if y is None:
            return self.log_likelihood(cast(Record, record))
        return self.log_prob(cast(Tensor, record), y)

    def log_prob(self, x: Tensor, y: Tensor) -> Tensor:
        """ln W(y | x) for each sequence; for weights w, ln sum_x W(y | x) prod_t w[t, x_t].

        The tensors are on the channel's device. No labels, quantiser or delay apply, and each sequence begins
        in the initial state. For analogue outputs, W is a density in y's own units.

        Args:
            x: [batch, n] indices into `input_labels`, or [batch, n, X] probabilities of the inputs.
            y: [batch, n] indices into `output_labels`, or real or complex samples; [batch, n, k] for k
                samples a use. A complex sample may be given as two real ones. NaN is a lost output.

        Returns:
            Float64 [batch], in nats, with derivatives of any order in the parameters, the weights and the
            samples. An impossible sequence has -inf and no gradient.

        >>> from qsclearn import example
        >>> flip = example("binary-symmetric", p=0.1)
        >>> flip.log_prob(torch.tensor([[0, 1]]), torch.tensor([[0, 0]])).exp().detach()
        tensor([0.0900], dtype=torch.float64)
        """
        require_law(self, "has no log_prob")
        x = tensors.checked_inputs(x, self.inputs, self.floor.device)
        y = tensors.checked_outputs(y, self.metadata.coding, self.floor.device)
        tensors.check_same_uses("x", x, y)
        return self.layer().log_prob(x, y)

    def posteriors(self, y: Tensor, prior: Tensor | None = None) -> Tensor:
        """P(x_t | y), given all outputs of its sequence: the BCJR algorithm, the paper's eqs. (53) and (54).

        Args:
            y: as in `log_prob`.
            prior: [batch, n, X], the probabilities of independent inputs; by default the channel's `source`,
                or else uniform. Under a source with memory, the result has no gradient.

        Returns:
            Float64 [batch, n, X], differentiable as `log_prob` is. An impossible y raises `InputError`.
        """
        require_law(self, "has no posteriors, though qsclearn.decode takes it")
        y = tensors.checked_outputs(y, self.metadata.coding, self.floor.device)
        if prior is not None:
            prior = tensors.checked_weights("prior", prior, self.inputs, y.device)
            tensors.check_same_uses("prior", prior, y)
        elif self.source is None:
            prior = torch.full(
                (*y.shape[:2], self.inputs), 1 / self.inputs, dtype=torch.float64, device=y.device
            )
        else:
            source = source_of(self, None)
            if source.states > 1:
                return self._posteriors_with_memory(y, source)
            prior = source()[0].detach().flatten().to(y.device).expand(*y.shape[:2], -1)
        found = self.layer().posteriors(y, prior)
        tensors.check_possible(found)
        return found

    def _posteriors_with_memory(self, y: Tensor, source: Source) -> Tensor:
        remedy = "Its source has memory. For gradients, give a prior; else use torch.no_grad()."
        if is_transformed():
            raise InputError("Under torch.func, give a prior: the channel's source has memory.")
        warn_if_detached("The channel or y", [y, *self.parameters()], remedy)
        with torch.no_grad():
            found = self.distribution().posteriors(tensors.as_symbols(y, self.metadata.coding), source)
        return torch.from_numpy(found).unflatten(0, y.shape[:2]).to(y.device)

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw y from W(y | x), as in the paper's eqs. (40) and (41).

        Args:
            x: as in `log_prob`. From weights, the inputs are drawn first.
            generator: by default, torch's global one.

        Returns:
            y as `log_prob` takes it, on the channel's device and with no gradient.
        """
        require_law(self, "predicts no outputs")
        if is_transformed():
            raise InputError("torch.func can't follow a draw. Call sample first, and pass y in.")
        if self.metadata.tuned:
            warn(f"{TUNED} {USE_LIKELIHOOD}", stacklevel=2)
        x = tensors.checked_inputs(x, self.inputs, self.floor.device)
        warn_if_detached(
            "x", x, "A draw has no derivative: differentiate channel.log_prob(x, y) at the draw."
        )
        device = "cpu" if generator is None else generator.device
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))
        lengths = np.full(len(x), x.shape[1])
        with torch.no_grad():
            drawn = self.distribution().sample(tensors.drawn_inputs(x, rng), lengths, rng)
        return tensors.outputs_of(drawn, self.metadata.coding).to(x.device)

    @torch.no_grad()
    def constraint_residual(self) -> float:
        """The largest |sum_y W(y | x, state) - 1| over inputs and states: the paper's eq. (57)."""
        tensor, _, readout = self.transfer()
        return float((readout @ tensor.sum(1) - readout).abs().max())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which `qsclearn.load` reads. An invalid channel is refused.

        Args:
            path: the file, by convention .npz. One that exists is replaced, whole or not at all.
        """
        entries = self.entries()
        try:
            self.rebuilt(modelfile.Entries(entries))
        except InputError as error:
            raise InputError(
                f"The parameters give no valid channel, so {path} was not written: {error}"
            ) from None
        modelfile.write(path, entries)

    # The rest serves the package's other layers, and is not public.

    @abstractmethod
    def distribution(self) -> Distribution:
        """The law at the present parameters, with the floor."""

    def transfer(self) -> Transfer:
        """The channel as real matrices for every input and output, with the floor."""
        found = self.distribution()
        if not isinstance(found, Transfer):
            raise NotImplementedError(f"A {self.kind} model has no matrices to derive this from.")
        return found

    def layer(self) -> Layer:
        """The same law, for batches of tensors."""
        return MatrixLayer(self.transfer())

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        """What an optimiser may change; the initial state only if `learn_start`."""
        return list(self.parameters())

    def cost(self, uses: int) -> float:
        """About the seconds that the likelihood's gradient takes for so many uses, on two cores."""
        return gradient_cost(self.dimension, self.inputs * self.outputs, uses)

    def check_optimizer(self, optimizer: str) -> None:
        if optimizer not in self.family.optimizers:
            allowed = ", ".join(self.family.optimizers)
            raise InputError(f"The optimizer {optimizer!r} can't train a {self.kind} model. Use {allowed}.")

    def projected_step(self, loss: Loss, step: float) -> Tensor:
        """One iteration of the paper's Algorithm 3, if the family has it. Gives the loss before it.

        The paper first projects the gradient on the trace constraint, which the convex program does anyway.
        """
        raise NotImplementedError

    def em_step(self, loss: Loss, *, learn_start: bool) -> Tensor:
        """One iteration of expectation-maximisation, if the family has it. Gives the loss before it."""
        raise NotImplementedError

    def predictions(self, symbols: Symbols, classes: np.ndarray) -> np.ndarray:
        """P(the output's class | this input and the past), as [use, class]. Output y is in `classes[y]`."""
        return self.transfer().predictions(symbols, classes)

    @torch.no_grad()
    def forgetting(self, source: Source) -> Forgetting:
        """How fast the memory forgets its initial state."""
        tensor, _, readout = (part.cpu().numpy() for part in self.transfer())
        return forgetting_of(tensor, readout, source.frequencies(), self.contraction_bound)

    @torch.no_grad()
    def slowest_time_scale(self, source: Source) -> float:
        """That of `forgetting`, without the proofs, which take far longer."""
        averaged = np.tensordot(source.frequencies(), self.transfer().tensor.sum(1).cpu().numpy(), 1)
        sizes = np.sort(np.abs(np.linalg.eigvals(averaged)))
        return float(time_scales(sizes[:-1]).max(initial=0))  # the last is the trace's own 1

    def contraction_bound(self, inputs: list[int]) -> float:
        """A bound on the factor by which a use with these inputs shrinks the distance of two states."""
        return 1.0

    @property
    def is_law(self) -> bool:
        """False for a decoding metric that is no distribution of y. That can only bound and decode."""
        return True

    @property
    def has_carrier(self) -> bool:
        """Whether it follows a carrier whose phase moves."""
        return False

    @property
    def feeds_back(self) -> bool:
        """Whether its metric reads the inputs before each use. It then bounds, but can't decode."""
        return False

    @property
    def reads_values(self) -> bool:
        """Whether it reads continuous inputs as they are, and not as the levels of its alphabet."""
        return False

    def values_read(self, symbols: Symbols) -> np.ndarray | None:
        """If it `reads_values`: those [use, stream], behind any nonlinearity that it has learned."""
        return None

    @property
    def tracks_over(self) -> float:
        """The earlier uses from which it follows a gain that moves; infinite if it follows none."""
        return math.inf

    @property
    def met_ghosts(self) -> bool:
        """Whether it has a long filter, and was fitted to a PRBS on a nonlinear link."""
        return False

    def confuses_inputs(self, source: Source) -> bool:
        """Whether a turn of the carrier phase explains the outputs as well with other inputs."""
        return False

    def has_own_start(self) -> bool:
        """Whether the initial state is other than uniform, as only a fit to shots makes it."""
        return False

    @property
    def window(self) -> tuple[int, int, int]:
        """The earlier inputs in the model's register, and the uses that its filter reads ahead and back."""
        return 0, 0, 0

    def carrier_phase(self, symbols: Symbols) -> np.ndarray | None:
        """[use], if it moves. It is found with the recorded inputs, so no bound may use it."""
        return None

    def set_floor(self, floor: float) -> None:
        self.floor.fill_(floor)

    # What pictures can show of a model. None where it has no such part.

    @torch.no_grad()
    def matrices(self) -> Matrices | None:
        """By default the transfer matrices, if they are those of classical states."""
        found = self.distribution()
        if not isinstance(found, Transfer) or (found.tensor < 0).any() or (found.readout != 1).any():
            return None
        return Matrices(found.tensor.cpu().numpy(), "transition_law", is_choi=False)

    def blobs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The means [outcome, column] and covariances [outcome, column, column] of y behind a readout."""
        return None

    def hidden_states(self) -> HiddenStates | None:
        """The states that change a link's noise or gain."""
        return None

    def state_chances(self, symbols: Symbols) -> np.ndarray | None:
        """Their posteriors [use, state], given the recorded inputs."""
        return None

    def impulse_response(self) -> np.ndarray | None:
        """What an input of 1 adds to the real or complex samples, as [lag, sample] from lag 0 on."""
        return None

    def filtered(self, symbols: Symbols) -> tuple[np.ndarray, np.ndarray] | None:
        """The samples behind the filter, less the carrier phase, and the means that the model expects.

        Both are real [use, 1 or 2]. They use the recorded inputs, so they serve pictures only.
        """
        return None

    def residuals(self, symbols: Symbols) -> np.ndarray | None:
        """The samples less their prediction from the inputs and earlier samples, in standard deviations.

        They are [use, column], and NaN where the output is missing. Under the model, they are white.
        """
        return None

    @property
    def dimension(self) -> int:
        """D, the length of the state vector."""
        return self.family.dimension(self.size)

    @property
    def free_parameters(self) -> int:
        """The number of degrees of freedom of the law."""
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def trained_freedom(self) -> int:
        """Those that training was free to set."""
        return self.free_parameters

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The model file's arrays: an exactly valid channel, with the floor mixed in."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, entries: modelfile.Entries) -> Self:
        """The inverse of `arrays`."""

    @classmethod
    def from_entries(cls, entries: modelfile.Entries, *details: Any) -> Self:
        """The channel in a model file, with its metadata. `details` go on to `from_arrays`."""
        channel = cls.from_arrays(entries, *details)
        if "meta" in entries:
            channel.metadata = channel.metadata.updated(entries.scalar("meta"))
        return channel

    def entries(self) -> dict[str, Any]:
        """All that the model file holds."""
        meta, described = self.metadata, self.metadata.likelihood
        header = {"format_version": meta.format_version, "kind": self.kind, "meta": meta.to_json()}
        nested = {} if described is None else described.entries()
        return header | self.arrays() | {LIKELIHOOD + key: value for key, value in nested.items()}

    def rebuilt(self, entries: modelfile.Entries) -> Self:
        """The channel in entries that this one wrote."""
        return self.from_entries(entries)

    def as_saved(self) -> Self:
        """The channel that `save` and `load` would give, without a likelihood fit that travels with it."""
        return self.rebuilt(modelfile.Entries(self.entries()))

    def blueprint(self) -> dict[str, Any]:
        """Plain values from which `loading.build` makes a channel that takes `portable_state`."""
        return {"kind": self.kind, **{key: values.tolist() for key, values in self.arrays().items()}}

    @classmethod
    def from_blueprint(cls, **plan: Any) -> Self:
        return cls.from_arrays(modelfile.Entries({"format_version": 1, **plan}))

    def portable_state(self) -> dict[str, Tensor] | None:
        """If `blueprint` can't hold all of this channel: the `state_dict` that gives the same law there."""
        return None

    def copy(self) -> Self:
        """A channel with parameters of its own, and the same metadata."""
        return copy.deepcopy(self, {id(self.metadata): self.metadata})

    def unrestricted(self) -> Self:
        """A copy whose parameters are no longer tied to each other."""
        return self.copy()

    def as_start(self, noise: float, floor: float, options: dict[str, Any]) -> "Channel":
        """A copy from which a fit can reach every channel of this kind and size.

        Args:
            noise: the least share of uses that must ignore the model, where zeros would get no gradient.
            floor: what the fit will add to that share, and may be taken from it now.
            options: the fit's, for a constructor.
        """
        return self.copy()

    def through_layer(self) -> Self | None:
        """The same channel behind the cvxpylayers projection, where a fit should end with that."""
        return None


def require_channel(name: str, value: object) -> None:
    if not isinstance(value, Channel):
        raise InputError(
            f"{name} must be a channel; got {type(value).__name__}. qsclearn.load reads one from a file."
        )


def require_law(channel: Channel, lack: str) -> None:
    if channel.is_law:
        return
    remedy = "Use the fit's likelihood.npz (result.likelihood_channel), which describes the channel."
    if channel.family.is_metric and channel.metadata.likelihood is None:
        remedy = "Its fit made no model of the channel."
    raise InputError(f"This model filters the outputs, so it is a decoding metric and {lack}. {remedy}")


def law_of(channel: Channel, lack: str) -> Channel:
    """The channel itself or, for a decoding metric, the likelihood fit that travels with it."""
    if not channel.is_law and channel.metadata.likelihood is not None:
        return channel.metadata.likelihood
    require_law(channel, lack)
    return channel


def source_of(channel: Channel, input_law: Any) -> Source:
    """The law that was asked for, else the channel's own, else the uniform one."""
    require_channel("channel", channel)
    return as_source(channel.source if input_law is None else input_law, channel.inputs)


def sized(name: str, labels: Iterable[Label | None] | None, size: int) -> Symbolic:
    """A constructor's `inputs` or `outputs`, from optional labels and the size that the arrays have."""
    if labels is None:
        return size
    listed = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else []
    if len(listed) != size:
        raise InputError(f"{name} must list {size} labels, one for each symbol; got {labels!r}.")
    return listed
