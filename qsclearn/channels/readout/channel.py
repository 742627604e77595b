"""The module: a channel with discrete outcomes, and a density of the samples for each."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels.base import Channel, Matrices
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.indecomposability import Forgetting
from qsclearn.channels.metadata import Metadata
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.readout.law import ReadoutLaw
from qsclearn.channels.readout.layer import ReadoutLayer
from qsclearn.channels.sources import Source
from qsclearn.channels.validity import as_array, check_positive
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Coding, Label, Samples

_OF_THE_HIDDEN = (
    "law",
    "choi",
    "kraus",
    "to_memory_channel",
    "initial_state",
    "rank",
    "constraint",
    "subject_to",
)
_DENSITY_COST = 1e-7  # seconds for one density and its gradient


class ReadoutChannel(Channel):
    """W(y | x) = sum over outcomes k_1..k_n of W_hidden(k | x) prod_t f_{k_t}(y_t), with Gaussian f.

    `kind`, `size`, `outputs`, `law()`, `choi()`, `kraus()` and `initial_state()` are those of the hidden
    channel, whose outputs are the outcomes.

    Args:
        hidden: a quantum-state, finite-state or parametric channel.
        gaussians: a density for each of its outputs, or for all but the last, which is then a lost output.
        samples: what a use's columns are; by default, real samples.
    """

    def __init__(self, hidden: Any, gaussians: Gaussians, samples: Samples | None = None) -> None:
        self.outcomes, columns = gaussians.shifts.shape
        samples = replace(samples or Samples(columns, False), has_loss=hidden.outputs > self.outcomes)
        super().__init__(Coding(hidden.metadata.coding.inputs, samples), hidden.size)
        self.family, self.kind, self.outputs = hidden.family, hidden.kind, hidden.outputs
        self.hidden, self.gaussians = hidden, gaussians
        hidden.metadata = Metadata(Coding(hidden.inputs, hidden.outputs))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.hidden, name) if name in _OF_THE_HIDDEN else super().__getattr__(name)

    @property
    def output_labels(self) -> tuple[Label | None, ...]:
        """The numbers of the hidden outcomes."""
        return self.hidden.output_labels

    def to_quantum(self) -> Self:
        """The same readout, behind the hidden classical channel's `to_quantum()`."""
        other = self._with_hidden(self.hidden.to_quantum())
        other.family, other.kind = other.hidden.family, other.hidden.kind
        return other

    def extra_repr(self) -> str:
        return f"outcomes={self.outcomes}, {self.metadata.coding.outputs}"

    def constraint_residual(self) -> float:
        """The hidden channel's: each density integrates to 1 whatever its parameters."""
        return self.hidden.constraint_residual()

    def distribution(self) -> ReadoutLaw:
        return ReadoutLaw(self.hidden.transfer(), self.gaussians, self.floor)

    def layer(self) -> ReadoutLayer:
        return ReadoutLayer(self.hidden.transfer(), self.gaussians, self.floor)

    def set_floor(self, floor: float) -> None:
        super().set_floor(floor)
        self.hidden.set_floor(floor)

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        return [*self.hidden.trained_parameters(learn_start), *self.gaussians.parameters()]

    def check_optimizer(self, optimizer: str) -> None:
        if optimizer not in ("lbfgs", "adam"):
            raise InputError(f"The optimizer {optimizer!r} can't train a readout. Use lbfgs, adam.")

    @property
    def free_parameters(self) -> int:
        columns = self.gaussians.shifts.shape[1]
        return self.hidden.free_parameters + self.outcomes * columns * (columns + 3) // 2 + 1

    def cost(self, uses: int) -> float:
        """About the seconds that the likelihood's gradient takes: each outcome is a step of its own."""
        return self.hidden.cost(uses * self.outcomes) + uses * self.outcomes * _DENSITY_COST

    def forgetting(self, source: Source) -> Forgetting:
        return self.hidden.forgetting(source)

    def slowest_time_scale(self, source: Source) -> float:
        return self.hidden.slowest_time_scale(source)

    def has_own_start(self) -> bool:
        return self.hidden.has_own_start()

    def matrices(self) -> Matrices:
        return self.hidden.matrices()

    @torch.no_grad()
    def blobs(self) -> tuple[np.ndarray, np.ndarray]:
        standardiser, (means, roots) = self.gaussians.standardiser, self.gaussians.moments()
        roots = torch.linalg.inv(standardiser.whitening.double()).T @ roots
        return standardiser.inverse(means).cpu().numpy(), (roots @ roots.mT).cpu().numpy()

    @torch.no_grad()
    def arrays(self) -> dict[str, np.ndarray]:
        standardiser, (means, roots) = self.gaussians.standardiser, self.gaussians.moments()
        own = {
            "centre": standardiser.centre,
            "whitening": standardiser.whitening,
            "means": means,
            "covariances": roots @ roots.mT,
            "tail_weight": self.gaussians.tail_weight(self.floor),
        }
        arrays = {f"readout_{key}": part.double().cpu().numpy() for key, part in own.items()}
        if self.outputs > self.outcomes:
            arrays["readout_loss"] = np.array(True)
        return self.hidden.arrays() | arrays

    @classmethod
    def from_arrays(cls, entries: Entries, hidden_class: Any = None) -> Self:
        hidden = hidden_class.from_arrays(entries)
        means = as_array("readout_means", entries["readout_means"], float, 2)
        outcomes, columns = hidden.outputs, means.shape[1]
        if "readout_loss" in entries and entries.scalar("readout_loss"):
            outcomes -= 1
        shapes = {
            "means": (outcomes, columns),
            "covariances": (outcomes, columns, columns),
            "centre": (columns,),
            "whitening": (columns, columns),
            "tail_weight": (),
        }
        read = {key: as_array(f"readout_{key}", entries[f"readout_{key}"], float) for key in shapes}
        for key, shape in shapes.items():
            if read[key].shape != shape:
                raise InputError(f"readout_{key} must have shape {shape}; got {read[key].shape}.")
        check_positive("readout_covariances", read["covariances"])
        tensors = {key: torch.from_numpy(array) for key, array in read.items()}
        if (
            torch.linalg.cholesky_ex(tensors["covariances"]).info.any()
            or not np.linalg.slogdet(read["whitening"])[0]
        ):
            raise InputError("readout_covariances and readout_whitening must be invertible.")
        if not 0 <= read["tail_weight"] < 1:
            raise InputError(f"readout_tail_weight must lie in [0, 1); got {read['tail_weight']}.")
        standardiser = Standardiser(columns)
        standardiser.load_state_dict({key: tensors[key] for key in ("centre", "whitening")})
        weight = float(read["tail_weight"])
        return cls(hidden, Gaussians.of(standardiser, tensors["means"], tensors["covariances"], weight))

    def rebuilt(self, entries: Entries) -> Self:
        return self.from_entries(entries, self.hidden.stored_class)

    def blueprint(self) -> dict[str, Any]:
        own = {"readout_columns": self.gaussians.shifts.shape[1], "readout_outcomes": self.outcomes}
        return self.hidden.blueprint() | own

    def portable_state(self) -> dict[str, Tensor] | None:
        if (hidden := self.hidden.portable_state()) is None:
            return None
        own = {key: value for key, value in self.state_dict().items() if not key.startswith("hidden.")}
        return own | {f"hidden.{key}": value for key, value in hidden.items()}

    def _with_hidden(self, hidden: DiscreteChannel) -> Self:
        other = self.copy()
        other.hidden = hidden
        return other

    def unrestricted(self) -> Self:
        return self._with_hidden(self.hidden.unrestricted())

    def as_start(self, noise: float, floor: float, options: dict[str, Any]) -> Self:
        return self._with_hidden(self.hidden.as_start(noise, floor, options))

    def through_layer(self) -> Self | None:
        projected = self.hidden.through_layer()
        return None if projected is None else self._with_hidden(projected)

    def with_outcomes(self, origins: np.ndarray, gaussians: Gaussians) -> Self:
        """A copy whose outcome j has the density j of `gaussians`, and is a part of outcome `origins[j]`."""
        loss = np.arange(self.outcomes, self.outputs)  # if there is one, it stays last
        other = type(self)(self.hidden.with_split_outputs(np.append(origins, loss)), gaussians)
        other.metadata = self.metadata
        other.floor.copy_(self.floor)
        return other.to(self.floor.device)
