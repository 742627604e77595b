"""The equaliser as a model, and its file."""

import math
from typing import Any, Self

import numpy as np
from torch import nn

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.channels.equaliser.metric import EqualiserDistribution
from qsclearn.channels.equaliser.register import BehindFilter
from qsclearn.channels.equaliser.stages import Stages, estimates
from qsclearn.channels.equaliser.states import Chain
from qsclearn.channels.equaliser.warping import KNOTS
from qsclearn.channels.families import EQUALISER
from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.indecomposability import Forgetting
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.io import modelfile
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.symbols import Symbols

# The axes of each array in the file. Complex ones have a further axis, for their two parts.
_COMPLEX = {"taps": 3, **dict.fromkeys(("points", "register", "units"), 1)}
_COMPLEX |= dict.fromkeys(("gains", "noise", "feedback", "warp"), 2)
_REAL = {"centre": 1, "remaining": 1, **dict.fromkeys(("scale", "memory", "spread", "tail", "frequency"), 0)}
_STATES = {"state_gains": 1, "state_variances": 1, "state_moves": 2}
_WHOLE = "lead", "moving", "freedom", "bent"
MEMORIES = 4.0, 4096.0  # the shortest and the longest of a tracker


class EqualiserChannel(Channel):
    """A long linear filter of the outputs, then a Gaussian metric for each use and stream.

    Its `stages` have the equations. It is found by least squares, so it has no parameters to train.
    """

    family = EQUALISER

    def __init__(self, stages: Stages) -> None:
        outputs = Samples(len(stages.centre), is_complex=False)
        super().__init__(Coding(len(stages.points), outputs, streams=len(stages.remaining)), size=1)
        self.stages = stages

    def extra_repr(self) -> str:
        stages = self.stages
        parts = ", ".join(f"{name}={len(getattr(stages, name))}" for name in ("taps", "register", "feedback"))
        return f"inputs={self.inputs}, streams={len(stages.remaining)}, {parts}, moving={bool(stages.moving)}"

    def distribution(self) -> Distribution:
        return BehindFilter(self.stages) if len(self.stages.register) else EqualiserDistribution(self.stages)

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        raise InputError(
            "An equaliser is found by least squares, and has nothing to train. Use qsclearn.fit."
        )

    def constraint_residual(self) -> float:
        return 0.0

    def matrices(self) -> None:
        return None

    def forgetting(self, source: Source) -> Forgetting:
        """It has no hidden state."""
        return Forgetting(0.0, 0.0, np.zeros(0, complex))

    @property
    def is_law(self) -> bool:
        return False

    @property
    def feeds_back(self) -> bool:
        return self.stages.feeds_back

    @property
    def reads_values(self) -> bool:
        return self.stages.is_continuous

    def values_read(self, symbols: Symbols) -> np.ndarray | None:
        return self.stages.sent(symbols) if self.reads_values and symbols.values is not None else None

    @property
    def tracks_over(self) -> float:
        return self.stages.memory if self.stages.moving else math.inf

    @property
    def met_ghosts(self) -> bool:
        return bool(self.stages.bent)

    @property
    def window(self) -> tuple[int, int, int]:
        stages = self.stages
        return len(stages.register), stages.lead, len(stages.taps) - 1 - stages.lead + len(stages.feedback)

    @property
    def free_parameters(self) -> int:
        return self.stages.freedom

    def hidden_states(self) -> HiddenStates | None:
        """Their noise is the white one that would give their errors."""
        stages = self.stages
        if stages.states.size == 1:
            return None
        outputs = self.metadata.coding.outputs
        columns = 2 if isinstance(outputs, Samples) and outputs.is_complex else 1
        per_column = np.trace(stages.noise).real / (np.abs(stages.taps) ** 2).sum()
        return stages.states.described(stages.scale * math.sqrt(columns * per_column))

    def state_chances(self, symbols: Symbols) -> np.ndarray:
        return EqualiserDistribution(self.stages).state_chances(symbols)

    def filtered(self, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
        """Of the first stream."""
        found = self._estimates(symbols)[0][:, :1]
        return self._parts(found), self._parts(self.stages.sent(symbols)[:, :1])

    def residuals(self, symbols: Symbols) -> np.ndarray:
        """The errors of the estimates. Unlike those of a law, they need not be white."""
        found, variances = self._estimates(symbols)
        errors = self._parts((found - self.stages.sent(symbols)) / np.sqrt(variances))
        return errors * math.sqrt(errors.shape[1] / symbols.streams)

    def _parts(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([values.real, values.imag]) if self.stages.axes == 2 else values.real

    def _estimates(self, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
        """For pictures and checks, less what a register expects of the earlier inputs."""
        (found, variances), stages = estimates(self.stages, symbols), self.stages
        for lag, tap in enumerate(stages.register, 1):
            found[lag:, 0] -= tap / stages.gains[0, 0] * stages.points[symbols.x[:-lag]]
        return found, variances

    def arrays(self) -> dict[str, np.ndarray]:
        named = self.stages._asdict() | dict(zip(_STATES, self.stages.states, strict=True))
        arrays = {name: np.asarray(named[name]) for name in (*_REAL, *_STATES, *_WHOLE)}
        arrays["format_version"] = np.array(3)
        return arrays | {name: np.stack([named[name].real, named[name].imag], -1) for name in _COMPLEX}

    @classmethod
    def from_arrays(cls, entries: modelfile.Entries) -> Self:
        found: dict[str, Any] = {name: int(entries.scalar(name)) for name in _WHOLE}
        streams = entries["remaining"].size
        empty = {"feedback": (0, streams, 2), "register": (0, 2), "units": (0, 2), "warp": (0, KNOTS, 2)}
        for name, axes in (_COMPLEX | _REAL | _STATES).items():
            values = entries[name].astype(float)
            if name in empty and not values.size:  # a blueprint's list loses its shape
                values = values.reshape(empty[name])
            if values.shape[axes:] != (2,) * (name in _COMPLEX) or values.ndim < axes:
                raise InputError(f"{name!r} has the shape {values.shape}.")
            if not np.isfinite(values).all():
                raise InputError(f"{name!r} is not finite.")
            found[name] = values @ [1, 1j] if name in _COMPLEX else values if axes else float(values)
        states = _checked_states(Chain(*map(found.pop, _STATES)))
        return cls(_checked(Stages(**found, states=states)))


def _checked_states(states: Chain) -> Chain:
    if not states.size or {len(states.variances), *states.moves.shape} != {states.size}:
        raise InputError("the shapes of its states' arrays don't agree.")
    if not states.gains.all() or states.variances.min() <= 0:
        raise InputError("'state_gains' can't be 0, and 'state_variances' must be positive.")
    if states.moves.min() < 0 or not np.allclose(states.moves.sum(1), 1):
        raise InputError("each row of 'state_moves' must be a distribution.")
    return states


def _checked(stages: Stages) -> Stages:
    (taps, columns, width), streams = stages.taps.shape, len(stages.remaining)
    shapes = stages.centre.shape, stages.gains.shape, stages.noise.shape, stages.feedback.shape[1]
    if shapes != ((columns,), (streams + 1, width), (width, width), streams) or not streams * width:
        raise InputError("the shapes of its arrays don't agree.")
    if not 0 <= stages.lead < taps:
        raise InputError("'lead' must be one of the taps.")
    if stages.moving not in (0, streams, streams + 1):
        raise InputError("'moving' must be 0, the number of streams, or one more.")
    if not MEMORIES[0] <= stages.memory <= MEMORIES[1]:
        raise InputError(f"'memory' must lie between {MEMORIES[0]:g} and {MEMORIES[1]:g}.")
    if len(stages.register) and (streams * width * stages.states.size > 1 or stages.feeds_back):
        raise InputError("a 'register' needs one stream, with no feedback, states or gain that moves.")
    if len(stages.warp) and (stages.warp.shape != (3, KNOTS) or not stages.is_continuous):
        raise InputError(f"'warp' must be empty, or three rows of {KNOTS} beside 'units'.")
    if stages.is_continuous and (len(stages.units) != 2 or not stages.units[1] or len(stages.register)):
        raise InputError("'units' must be empty, or an origin and a scale beside no 'register'.")
    if stages.frequency and (columns % 2 or not stages.moving):
        raise InputError("a 'frequency' needs complex samples, and a gain that moves.")
    if np.linalg.eigvalsh(stages.noise).min() <= 0:
        raise InputError("'noise' must be a covariance.")
    if min(stages.scale, stages.spread, stages.tail) <= 0:
        raise InputError("'scale', 'spread' and 'tail' must be positive.")
    return stages
