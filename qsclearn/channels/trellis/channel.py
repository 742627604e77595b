"""The trellis model as a trainable module."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.families import TRELLIS
from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.indecomposability import Forgetting
from qsclearn.channels.sources import Source
from qsclearn.channels.trellis import diagnostics, file
from qsclearn.channels.trellis.distribution import TrellisDistribution
from qsclearn.channels.trellis.hidden import TrainedStates, chain_of
from qsclearn.channels.trellis.layer import TrellisLayer
from qsclearn.channels.trellis.values import USUAL_LIMIT, Values, memory_of
from qsclearn.io import modelfile
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.symbols import Symbols

# A unit step in any parameter should change the objective about equally. The floor and the phase step
# matter to few uses, so their logarithms move this many times faster than their parameters.
_FLOOR_GAIN, _STEP_GAIN = 10.0, 4.0
_DEVIATION_RANGE = 2.0  # of a branch's log deviation in training; clipped samples would drive it to -inf
_FLOOR_RANGE = 30.0  # of the floor's log odds in training, so that its weight never rounds to 1


@dataclass(frozen=True)
class Shape:
    """The sizes of a `TrellisChannel`, in the terms of `Values`.

    Attributes:
        inputs, size: X, and the X**m states.
        columns, width, rank: C, D and r.
        features: the number of fixed functions of a branch that its mean is linear in.
        free_means, free_deviations: whether each branch also trains a mean, or a deviation, of its own.
        has_loss, losses_vary: whether it has `survivals`, and `arrivals`.
        states, states_turn: the number of hidden states, and whether their gains are complex.
    """

    inputs: int
    size: int
    columns: int
    width: int
    rank: int
    taps: int
    lead: int
    causal: bool
    phases: int
    features: int
    free_means: bool
    free_deviations: bool
    has_loss: bool = False
    losses_vary: bool = False
    states: int = 1
    states_turn: bool = False


class Linear(NamedTuple):
    """Means that are linear in K features of a branch, and coordinates in which training converges fast.

    Args:
        features: `[B, K]`.
        coefficients: `[K, r]`, the part of the means that the features explain.
        mixing: `[P, P]`, invertible. The P rows of the filter, the bias and the coefficients are `mixing`
            times the trained `weights`.
    """

    features: Tensor
    coefficients: Tensor
    mixing: Tensor


class TrellisChannel(Channel):
    """A linear filter on analogue outputs, then a Gaussian for each pattern of the last m + 1 inputs.

    With y_t the row of real numbers of use t, and b = sum_k x[t - k] X**k its branch:

        s_t = (y_t - centre) @ whitening
        z_t = exp(-i frequency t) (bias + sum_j s[t + lead - j] @ filter[j])
        f_b(z_t) = (1 - floor) N(z_t; exp(i theta_t) means[b], deviations[b]**2 I) + floor T(z_t; spread)

    q(y | x) is the product of the f, averaged over the inputs before the sequence and over the carrier phase
    theta, a Wiener process with a uniform start. T is Student's density with 3 degrees of freedom. In the
    filter, s counts as 0 outside the sequence, where it is missing, and where it exceeds `limit`.

    A *causal* model has lead 0 and never leaves out s_t itself. With |det(whitening @ filter[0])| for each
    use, q is then a density of y: means by pattern, with autoregressive noise. Any other is a decoding
    *metric*, in which T gains the weight (E / 8)**2 where taps of energy E fall on an s that counts as 0.

    There may also be hidden states, which form a Markov chain. Each multiplies the means by its gain, and the
    deviations by its scale.

    If outputs can be lost, a use arrives with a chance that depends on b and on whether the last one did.

    `fit`, `load` and `example` make these channels.

    Attributes:
        shape: its sizes.
        memory: m. The `size` is X**m.
    """

    family = TRELLIS
    # What training leaves alone. The `base_` ones are the values where their parameters are 0.
    features: Tensor
    mixing: Tensor
    base_means: Tensor
    base_log_deviations: Tensor
    base_odds: Tensor
    base_step: Tensor
    limit: Tensor
    spread: Tensor
    earlier: Tensor
    frequency: Tensor
    survivals: Tensor
    arrivals: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__(Coding(shape.inputs, Samples(shape.columns, False, shape.has_loss)), shape.size)
        self.shape, self.memory = shape, memory_of(shape.inputs, shape.size)
        self.standardiser = Standardiser(shape.columns)
        branches, rows = shape.size * shape.inputs, shape.taps * shape.columns + 1 + shape.features
        need = 8 * (rows**2 + 2 * shape.taps**2 * shape.columns * shape.width)
        limits.check_memory(f"A filter of {shape.taps:,} taps", need, "Use a shorter one.")

        def filled(value: float, *size: int) -> Tensor:
            return torch.full(size, value, dtype=torch.float64)

        buffers = {
            "features": filled(0, branches, shape.features),
            "mixing": torch.eye(rows, dtype=torch.float64),
            "base_means": filled(0, branches, shape.rank),
            "base_log_deviations": filled(0, branches),
            "base_odds": filled(0),
            "base_step": filled(0),
            "limit": filled(USUAL_LIMIT),
            "spread": filled(1, shape.width),
            "earlier": filled(1 / shape.inputs, shape.inputs),
            "frequency": filled(0),
        }
        if shape.has_loss:
            buffers["survivals"] = filled(1, 2)
        if shape.losses_vary:
            buffers["arrivals"] = filled(1, branches)
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self.weights = nn.Parameter(torch.eye(rows, shape.width, dtype=torch.float64))
        self.floor_shift = nn.Parameter(filled(0))
        self.mean_shifts = nn.Parameter(filled(0, branches, shape.rank)) if shape.free_means else None
        self.deviation_shifts = nn.Parameter(filled(0, branches)) if shape.free_deviations else None
        self.step_shift = nn.Parameter(filled(0)) if shape.phases > 1 else None
        if shape.states > 1:
            self.states = TrainedStates(shape.states, shape.states_turn)

    @classmethod
    @torch.no_grad()
    def from_values(
        cls,
        values: Values,
        standardiser: Standardiser,
        linear: Linear | None = None,
        *,
        free_means: bool = True,
        free_deviations: bool = False,
    ) -> Self:
        """The channel with these values, on the CPU. The other arguments say how training may change it."""
        (taps, columns, width), (branches, rank) = values.filter.shape, values.means.shape
        sizes = values.inputs, branches // values.inputs, columns, width, rank, taps, values.lead
        features = 0 if linear is None else len(linear.coefficients)
        options = free_means, free_deviations, values.survivals is not None, values.arrivals is not None
        turns = values.states is not None and values.states.gains.shape[1] == 2
        channel = cls(
            Shape(*sizes, values.causal, values.phases, features, *options, values.state_count, turns)
        )
        channel.standardiser.load_state_dict(standardiser.state_dict())
        weights, means = torch.cat([values.filter.flatten(0, 1), values.bias[None]]), values.means
        if linear is not None:
            channel.features.copy_(linear.features)
            channel.mixing.copy_(linear.mixing)
            weights = torch.cat([weights, nn.functional.pad(linear.coefficients, (0, width - rank))])
            weights = torch.linalg.solve(linear.mixing, weights)
            means = means - linear.features @ linear.coefficients
        channel.weights.copy_(weights)
        channel.base_means.copy_(means)
        channel.base_log_deviations.copy_(values.log_deviations)
        channel.base_odds.copy_(values.floor / (1 - values.floor))
        channel.base_step.copy_(values.phase_step)
        for name in ("limit", "spread", "earlier", "frequency", "survivals", "arrivals"):
            if getattr(values, name) is not None:
                getattr(channel, name).copy_(getattr(values, name))
        if values.states is not None:
            channel.states.load_state_dict(values.states._asdict(), strict=False)
        return channel

    def values(self) -> Values:
        """The numbers of the equations, differentiable in the parameters."""
        shape, gain = self.shape, math.sqrt(len(self.base_means))  # a branch has that share of the uses
        weights = self.mixing.double() @ self.weights.double()
        taps, bias, coefficients = weights.split([shape.taps * shape.columns, 1, shape.features])
        means = self.base_means.double() + self.features.double() @ coefficients[:, : shape.rank]
        log_deviations, step = self.base_log_deviations.double(), self.base_step.double()
        if self.mean_shifts is not None:
            means = means + gain * self.mean_shifts
        if self.deviation_shifts is not None:
            shifts = gain * self.deviation_shifts / _DEVIATION_RANGE
            log_deviations = log_deviations + _DEVIATION_RANGE * shifts.tanh()
        if self.step_shift is not None:
            step = step * (_STEP_GAIN * self.step_shift).exp()
        odds = self.base_odds.double() * (_FLOOR_GAIN * self.floor_shift).clamp(max=_FLOOR_RANGE).exp()
        return Values(
            causal=shape.causal,
            lead=shape.lead,
            phases=shape.phases,
            filter=taps.view(shape.taps, shape.columns, shape.width),
            bias=bias[0],
            limit=self.limit.double(),
            means=means,
            log_deviations=log_deviations,
            floor=(self.floor + odds) / (1 + odds),
            spread=self.spread.double(),
            earlier=self.earlier.double(),
            phase_step=step,
            frequency=self.frequency.double(),
            survivals=self.survivals.double() if shape.has_loss else None,
            arrivals=self.arrivals.double() if shape.losses_vary else None,
            states=self.states(self.spread.double().norm()) if shape.states > 1 else None,
        )

    def extra_repr(self) -> str:
        shape = self.shape
        hidden = f", phases={shape.phases}" * (shape.phases > 1) + f", states={shape.states}" * (
            shape.states > 1
        )
        return f"inputs={self.inputs}, size={self.size}, taps={shape.taps}, causal={shape.causal}{hidden}"

    def distribution(self) -> TrellisDistribution:
        return TrellisDistribution(self.values(), self.standardiser)

    def layer(self) -> TrellisLayer:
        law = self.distribution()
        return TrellisLayer(law.values, law.standardiser, law.initial(), chain_of(law.values))

    def constraint_residual(self) -> float:
        """0: a causal model is normalised by its form, and a metric needn't be."""
        return 0.0

    def matrices(self) -> None:
        return None

    @property
    def is_law(self) -> bool:
        return self.shape.causal

    @property
    def dimension(self) -> int:
        return self.size * self.shape.phases * self.shape.states

    @property
    def free_parameters(self) -> int:
        shape, branches = self.shape, len(self.base_means)
        rows = branches if shape.free_means else min(shape.features, branches)
        means = shape.rank * (rows - (shape.phases == 1))  # unless it turns, their average is the bias
        rotations = shape.width * (shape.width - 1) // 2  # of z, which change nothing
        carrier = 2 * (shape.phases > 1)
        noise = 1 + (branches - 1) * shape.free_deviations
        losses = len(self.survivals) if shape.has_loss else 0
        if shape.losses_vary:
            losses += len(self.arrivals.unique()) - 1
        states = shape.states**2 - 1  # their moves and scales
        gains = len(self.states.gains.cpu().unique(dim=0)) - 1 if shape.states > 1 else 0
        if gains:
            states += gains * (1 + shape.states_turn) + shape.rank  # with the point about which they act
        linear = (shape.taps * shape.columns + 1) * shape.width - rotations
        return linear + means + noise + carrier + losses + states

    @torch.no_grad()
    def forgetting(self, source: Source) -> Forgetting:
        """The register forgets in m uses, the phase like exp(-step**2 / 2) a use, the states by their law."""
        values, modes = self.values(), []
        if self.has_carrier:
            modes.append(math.exp(-0.5 * min(float(values.phase_step), 2 * math.pi) ** 2))
        if values.states is not None:
            own = np.linalg.eigvals(values.states.moves.cpu().numpy())
            modes.extend(np.delete(own, np.abs(own - 1).argmin()))
        slowest = float(min(max(map(abs, modes), default=0), 1))
        return Forgetting(slowest, slowest, np.array(sorted(modes, key=abs, reverse=True), complex))

    @property
    def has_carrier(self) -> bool:
        return self.shape.phases > 1

    @torch.no_grad()
    def confuses_inputs(self, source: Source) -> bool:
        return self.has_carrier and diagnostics.has_rotational_symmetry(self.values(), source.frequencies())

    @property
    def window(self) -> tuple[int, int, int]:
        return self.memory, self.shape.lead, self.shape.taps - 1 - self.shape.lead

    def carrier_phase(self, symbols: Symbols) -> np.ndarray | None:
        if not self.has_carrier:
            return None
        return self.distribution().phase_estimates(symbols) + float(self.frequency) * symbols.positions()

    def hidden_states(self) -> HiddenStates | None:
        outputs = self.metadata.coding.outputs
        assert isinstance(outputs, Samples)
        if self.shape.states == 1:
            return None
        return diagnostics.described_states(self.distribution(), outputs.count)

    def state_chances(self, symbols: Symbols) -> np.ndarray | None:
        return self.distribution().state_chances(symbols) if self.shape.states > 1 else None

    def impulse_response(self) -> np.ndarray | None:
        coding = self.metadata.coding
        points = coding.alphabets()[0].points
        if not self.is_law or points is None or self.inputs == 1:
            return None
        response = diagnostics.impulse_response(self.distribution(), points)
        assert isinstance(coding.outputs, Samples)
        return coding.outputs.decode(response).reshape(len(response), -1)

    def filtered(self, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
        return diagnostics.filtered(self.distribution(), symbols)

    def residuals(self, symbols: Symbols) -> np.ndarray | None:
        return diagnostics.residuals(self.distribution(), symbols) if self.is_law else None

    def arrays(self) -> dict[str, np.ndarray]:
        return file.to_arrays(self.values(), self.standardiser)

    @classmethod
    def from_arrays(cls, entries: modelfile.Entries) -> Self:
        values, standardiser = file.from_arrays(entries)
        return cls.from_values(values, standardiser, free_deviations=bool(values.log_deviations.diff().any()))

    def blueprint(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self.shape)}

    @classmethod
    def from_blueprint(cls, **plan: Any) -> Self:
        return cls(Shape(**plan))
